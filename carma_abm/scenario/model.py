"""The scenario: one validated, immutable description of a road and its commuters."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import tomli_w
from pydantic import PrivateAttr, ValidationError, model_validator

from carma_abm import limits
from carma_abm.inputs.clock import clock_time
from carma_abm.inputs.fields import explain, plain, whole
from carma_abm.labels import NON_ADOPTERS
from carma_abm.scenario.chain import normalised
from carma_abm.scenario.grid import departures, grant_weights
from carma_abm.scenario.overrides import checked_changes
from carma_abm.scenario.paths import anchored
from carma_abm.scenario.population.binning import SurveyRows
from carma_abm.scenario.recipe import Keys, Recipe, Step, after, keys_of
from carma_abm.scenario.schedule import change_days, road_on
from carma_abm.scenario.sections import SOLVED, ScenarioKeys


def _to_nine_figures(number: str) -> str:
    return f"{float(number):.8e}"


class Scenario(ScenarioKeys):
    """A road, its commuters and the karma rules. Arguments are the keys of a scenario file.

    Tables may be given as dicts: `Scenario(karma={"cap": 20})`. Bad values raise `InputError`.
    """

    _rows: SurveyRows | None = PrivateAttr(None)
    _recipe: Recipe | None = PrivateAttr(None)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**plain(keys))
        except ValidationError as error:
            raise explain(Scenario, error) from None

    def _content(self) -> tuple[Any, ...]:
        return tuple(value for name, value in self if name not in ("notes", "fitted"))

    def __eq__(self, other: object) -> bool:
        """Notes and `fitted` say where a scenario came from, not what it is."""
        return isinstance(other, Scenario) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    @model_validator(mode="after")
    def _types_are_consistent(self) -> Self:
        try:
            normalised([kind.share for kind in self.types])
        except ValueError as error:
            raise ValueError(f"types.share: {error}") from None
        for kind in self.types:
            if (penalties := self.penalties_of(kind)).early >= penalties.queue:
                raise ValueError(
                    f"types.{kind.name}.penalties: early ({penalties.early:g}) must be below queue"
                    f" ({penalties.queue:g}), or commuters would queue on purpose; lower it"
                )
        names = Counter(kind.name for kind in self.types)
        for name, count in names.items():
            if count > 1 or name + NON_ADOPTERS in names:
                raise ValueError(f"types.name: {name!r} names more than one type; give each its own name")
        return self

    @model_validator(mode="after")
    def _caps_leave_room(self) -> Self:
        caps = {f"disruptions[{index}].cap": event.cap for index, event in enumerate(self.disruptions)}
        for key, cap in ({"karma.cap": self.karma.cap} | caps).items():
            if isinstance(cap, int) and cap <= self.karma.average:
                raise ValueError(
                    f'{key}: {cap} is not above karma.average ({self.karma.average}); raise it, or use "none"'
                )
        return self

    @model_validator(mode="after")
    def _disruptions_leave_a_slow_lane(self) -> Self:
        for day in change_days(self) if self.road.days()[0][0] < 1 else ():
            road_on(self, day).check_slow_lane(f" in the disruption of day {day}")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        cells = sum(len(kind.vot) for kind in self.types) * 6 * self.karma.average * len(grant_weights(self))
        limits.check(cells, limits.POLICY_CELLS, "types x vot x karma.average x intervals", "policy cells")
        return self

    @property
    def departures(self) -> tuple[float, ...]:
        """The departure time of each interval, in minutes."""
        return tuple(departures(self).tolist())

    @property
    def no_control_cost(self) -> float:
        """c*: the normalised cost with no control, were everyone to drive daily and want the same arrival."""
        rush = self.commuters / self.road.mean_open_capacity
        costs = [
            penalties.early * penalties.late / (penalties.early + penalties.late) * rush / 60
            for penalties in map(self.penalties_of, self.types)
        ]
        return costs[0] + sum(kind.share * (cost - costs[0]) for kind, cost in zip(self.types, costs, strict=True))

    @property
    def daily_trips(self) -> float:
        return self.commuters * sum(kind.share * kind.travel_chance for kind in self.types)

    @property
    def adopting(self) -> float:
        """The share of commuters who take part."""
        return (1 - self.non_adopters) * sum(kind.share for kind in self.types if kind.takes_part)

    def in_minutes(self, cost: Any, group: str | None = None) -> Any:
        """The queueing that a normalised cost is worth on the average trip of a reported type, or of everyone."""
        name = group and group.removesuffix(NON_ADOPTERS)
        kinds = [kind for kind in self.types if (kind.group or kind.name) in (group, name)] or self.types
        trips = [kind.share * kind.travel_chance + 1e-300 for kind in kinds]
        rates = [60 / self.penalties_of(kind).queue for kind in kinds]
        return None if cost is None else cost * fmean(rates, trips)

    @property
    def survey_rows(self) -> SurveyRows | None:
        """The rows of the population file that the types were made from, if they were."""
        return self._rows

    @property
    def name(self) -> str:
        """Of the preset or the file that it came from. Empty if it was made in Python.

        A preset with other commuters is no longer the paper's case, and takes the name of their file.
        """
        recipe = recipe_of(self)
        return Path(recipe.population).stem if recipe.preset and recipe.population else recipe.name

    @property
    def digest(self) -> str:
        """Of the road, the people and the rules, however they were written down."""
        keys = {key: value for key, value in self.to_dict().items() if key not in ("fitted", "notes")}
        keys["karma"]["start"] = None
        keys["types"] = [
            kind | {"behaviour": kind["behaviour"] in SOLVED or kind["behaviour"]} for kind in keys["types"]
        ]
        alike = json.loads(json.dumps(keys), parse_int=_to_nine_figures, parse_float=_to_nine_figures)
        return hashlib.sha256(json.dumps(alike, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def fitted_ranges(self) -> dict[str, list[float]]:
        """A calibration's, for as long as the scenario is as it was fitted."""
        if not (self.fitted and self.fitted.ranges and self.fitted.ranges_for == self.digest):
            return {}
        return {f"{name}_range": list(ends) for name, ends in self.fitted.ranges.items()}

    def describe(self, name: str) -> str:
        """A type's name for a message. One that was numbered from a population file comes with who it is."""
        kind = next((kind for kind in self.types if name in (kind.name, kind.name + NON_ADOPTERS)), None)
        if kind is None or not re.search(r" #\d+$", kind.name):
            return repr(name)
        return (
            f"{name!r} ({round(kind.share * self.commuters):,} commuters who want to arrive at "
            f"{clock_time(kind.desired_arrival)}, with VOT {' or '.join(f'{vot:.3g}' for vot in kind.vot)})"
        )

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with some keys changed, as `--set` does: `scenario.replace({"karma.cap": 20})`."""
        changes = anchored("", checked_changes(changes), Path())
        if recipe_of(self).must_replay(changes):
            return made_from(recipe_of(self).then(dict(changes)))
        return self._after(dict(changes))

    def resized(self, commuters: int) -> "Scenario":
        """A copy with this many commuters, and every capacity scaled in proportion."""
        return self._after(whole(commuters, "commuters", 1, limits.COMMUTERS))

    def _after(self, step: Step) -> "Scenario":
        return _made(after(keys_of(self), step), self._rows, recipe_of(self).then(step))

    def to_dict(self) -> dict[str, Any]:
        """Every key with its resolved value, the window included, as a scenario file would hold it."""
        keys = keys_of(self)
        keys["time"] |= {"first": self.departures[0], "last": self.departures[-1]}
        keys["karma"].setdefault("cap", "none")
        for table, kind in zip(keys["types"], self.types, strict=True):
            if kind.transition is None:
                table["probabilities"] = kind.chain()[0].tolist()
        return {key: value for key, value in keys.items() if value != []}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())


def recipe_of(scenario: Scenario) -> Recipe:
    return scenario._recipe or Recipe(scenario.model_dump(mode="json", exclude_none=True, exclude_unset=True))


def _made(keys: Keys, rows: SurveyRows | None, recipe: Recipe) -> Scenario:
    """Rows are dropped if the types are no longer theirs."""
    scenario = Scenario(**keys)
    scenario._rows = rows if rows and rows.types == [kind.name for kind in scenario.types] else None
    scenario._recipe = recipe
    return scenario


def made_from(recipe: Recipe) -> Scenario:
    return _made(*recipe.resolved(), recipe)
