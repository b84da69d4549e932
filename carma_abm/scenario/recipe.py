"""How a scenario was made, so that a later change has the effect that it would have had from the start.

Types that come from a population file depend on the time step and the penalties. So a change to those,
or to the file, makes the scenario again from its stated keys, and replays every change since. So does a karma rule that
takes the place of the default one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from carma_abm.errors import InputError
from carma_abm.inputs.fields import validated
from carma_abm.scenario import default_rule
from carma_abm.scenario.overrides import apply_overrides
from carma_abm.scenario.population import Library, states_a_step, with_population
from carma_abm.scenario.population.binning import SurveyRows
from carma_abm.scenario.population.survey import Survey, is_survey_key
from carma_abm.scenario.sections import ScenarioKeys
from carma_abm.scenario.timetable import LANES, scaled

Keys = dict[str, Any]
Step = Keys | int  # changes, or a new size


def reads_population(key: str) -> bool:
    return key == "population" or is_survey_key(key)


def shapes_types(key: str) -> bool:
    """Whether the types of a population file depend on this key."""
    return reads_population(key) or key in ("time", "time.step") or key.partition(".")[0] == "penalties"


def keys_of(scenario: ScenarioKeys) -> Keys:
    return scenario.model_dump(mode="json", exclude_none=True)


def _resized(keys: Keys, commuters: int) -> Keys:
    """Every capacity is scaled in proportion. The keys must be complete."""

    def wider(table: Keys) -> Keys:
        return table | {lane: scaled(table[lane], commuters, keys["commuters"]) for lane in table.keys() & LANES}

    note = f" They were then resized to {commuters:,}, and the road with them."
    return keys | {
        "commuters": commuters,
        "road": wider(keys["road"]),
        "disruptions": list(map(wider, keys["disruptions"])),
        "notes": [*keys["notes"][:-1], *(account + note for account in keys["notes"][-1:])],
    }


def after(keys: Keys, step: Step) -> Keys:
    """For a step that leaves the population file as it was read."""
    if isinstance(step, int):
        return _resized(keys, step)
    return apply_overrides(keys, {key: value for key, value in step.items() if not reads_population(key)}, ScenarioKeys)


@dataclass(frozen=True, eq=False)
class Recipe:
    stated: Keys  # as they were written, with no file read and no default filled in
    name: str = ""
    preset: bool = False
    steps: tuple[Step, ...] = ()
    library: Library = field(default_factory=Library)  # shared by all scenarios that are made from this one

    @property
    def changes(self) -> Keys:
        """All of them, each where it was last made."""
        merged: Keys = {}
        for step in self.steps:
            if isinstance(step, dict):
                merged = {key: value for key, value in merged.items() if key not in step} | step
        return merged

    @property
    def population(self) -> Any:
        return self.changes.get("population", self.stated.get("population"))

    def then(self, step: Step) -> "Recipe":
        return replace(self, steps=(*self.steps, step))

    def must_replay(self, changes: Mapping[str, Any]) -> bool:
        other_types = any(map(shapes_types if self.population else reads_population, changes))
        return other_types or self.has_default_rule != self.then(dict(changes)).has_default_rule

    def _as_written(self) -> Keys:
        """A preset's road, grid and lack of a cap were made for its own commuters, and say nothing of other people."""
        keys = dict(self.stated)
        if not (self.preset and self.population):
            return keys
        keys.pop("road", None)
        if keys.get("redistribution", {}).get("rule", "uniform") == "uniform":
            keys.pop("time", None)
        if "karma" in keys:
            keys["karma"] = {key: value for key, value in keys["karma"].items() if (key, value) != ("cap", "none")}
        return keys

    @property
    def has_default_step(self) -> bool:
        return self.population is not None and not states_a_step(self._as_written(), self.changes)

    @property
    def has_default_rule(self) -> bool:
        return self.population is not None and not default_rule.states_a_rule(self._as_written(), self.changes)

    def _with_types(self) -> tuple[Keys, SurveyRows | None]:
        keys, changes = self._as_written(), self.changes
        if keys.pop("population", None) is not None and keys.keys() & {"commuters", "types"}:
            raise InputError("population: it takes the place of commuters and [[types]]; remove those")
        reading = {key: value for key, value in changes.items() if is_survey_key(key)}
        if self.population is None:
            if reading or "survey" in keys:
                raise InputError('survey: it says how to read a population file; add one, as population = "people.csv"')
            return keys, None
        survey = Survey.changed(keys.pop("survey", {}), reading)
        return with_population(keys, changes, self.population, survey, self.library)

    def resolved(self) -> tuple[Keys, SurveyRows | None]:
        """The scenario's keys, not yet checked, and the rows of any population file."""
        if "observed" in self.stated:
            raise InputError("observed: this road has yet to be fitted; give the file to carma calibrate, with --out")
        keys, rows = self._with_types()
        if "behaviour" in keys:  # for the types that name none
            usual = {"behaviour": keys.pop("behaviour")}
            types = keys.get("types", [{}])
            if isinstance(types, list):
                keys["types"] = [usual | kind if isinstance(kind, dict) else kind for kind in types]
        for number, step in enumerate(self.steps):
            keys = after(keys_of(validated(ScenarioKeys, keys)) if number or isinstance(step, int) else keys, step)
        if self.has_default_rule and default_rule.is_needed(validated(ScenarioKeys, keys).present_types):
            remarks, account = keys["notes"][:-1], keys["notes"][-1:]
            keys = after(keys, {"karma.decay": default_rule.DECAY, "notes": [*remarks, default_rule.NOTE, *account]})
        return keys, rows
