"""A study file, and the scenarios that it expands into. All are checked before any work starts."""

import contextlib
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from carma_abm import limits
from carma_abm.behaviours.factory import check_behaviours
from carma_abm.equilibrium.adapt import adapt
from carma_abm.errors import blaming, check_format
from carma_abm.files.text import StrPath, read_toml
from carma_abm.game.game import Game
from carma_abm.inputs.code.fingerprint import fingerprint
from carma_abm.inputs.code.loader import classes_in, unsaved_warnings
from carma_abm.inputs.code.packing import packed
from carma_abm.inputs.fields import Section, Whole, plain, validated
from carma_abm.policy.load import load_policy
from carma_abm.results.storage import Sources, behaviour_files
from carma_abm.scenario.grid import rush_bounds, snapped_window
from carma_abm.scenario.load import PRESETS, load_scenario, stated_keys
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.overrides import value_of
from carma_abm.scenario.paths import anchored, located
from carma_abm.scenario.prices import check_prices
from carma_abm.scenario.recipe import reads_population
from carma_abm.scenario.timetable import LANES, scaled
from carma_abm.scenario.variants import launched
from carma_abm.simulation.settings import BurnIn, Days, EngineName, Replications, Seed, settings_for
from carma_abm.studies.sampling import Sample, dotted
from carma_abm.studies.tasks import Parcel
from carma_abm.version import FORMAT, __version__

RESIZE = "resize"  # varies the population and scales the capacities with it, as --commuters does
NAME = "name"  # of a listed point, which is then shown in place of its keys
WINDOW_KEYS = {"time", "time.first", "time.last"}
_Point = Annotated[dict[str, Any], BeforeValidator(lambda table: dotted(table))]


class Study(Section):
    scenario: Any = "homogeneous"
    days: Days | None = None
    burn_in: BurnIn | None = None
    replications: Replications | None = None
    seed: Seed | None = None
    policy: str | None = None
    resize: Whole | None = None
    mean_field: bool = True
    finite: bool | None = None
    starts: Annotated[Whole, Field(ge=1, le=limits.STARTS)] | None = None
    launch: bool | None = None
    tolerance: Any = None  # as under [set]
    engine: EngineName | None = None
    set: dict[str, Any] = {}  # noqa: RUF012
    vary: dict[str, Any] = {}  # noqa: RUF012
    points: Annotated[list[_Point], Field(min_length=1)] | None = None
    sample: Sample | None = None

    _flatten = field_validator("set", "vary", mode="before")(lambda table: dotted(table))

    @field_validator("scenario")
    @classmethod
    def _names_a_scenario(cls, scenario: Any) -> Any:
        if not isinstance(scenario, str | Path | Scenario):
            raise ValueError("needs a preset's name or a file name, in quotes; put changes to it under [set]")
        return scenario

    @field_validator("vary")
    @classmethod
    def _makes_a_grid(cls, vary: dict[str, Any]) -> dict[str, list[Any]]:
        for key, values in vary.items():
            if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
                raise ValueError(f'"{key}" needs a list with at least one value, such as [1, 2]; got {values!r:.60}')
        limits.check(math.prod(map(len, vary.values())), limits.SWEEP_POINTS, " x ".join(vary), "points")
        return {key: plain(list(values)) for key, values in vary.items()}

    @model_validator(mode="after")
    def _has_points(self) -> Self:
        if self.sample and (self.vary or self.points):
            raise ValueError("sample: it takes the place of [vary] and [[points]]; remove those, or move them to [set]")
        if not self.keys:
            raise ValueError('vary: is empty; add a key with a list of values, such as "karma.cap" = [15, 20]')
        if shared := [key for point in self.points or () for key in point if key in self.vary]:
            raise ValueError(f"points: {shared[0]} is in [vary] too; keep it in one of them")
        size = len(self.points or [{}]) * math.prod(map(len, self.vary.values()))
        limits.check(size, limits.SWEEP_POINTS, "points x vary", "points")
        return self

    @property
    def keys(self) -> list[str]:
        """Those that differ between points."""
        listed = [self.sample.ranges] if self.sample else self.points or []
        return list(dict.fromkeys(key for table in (*listed, self.vary) for key in table))

    @property
    def quotes_finite(self) -> bool:
        """Over sizes, a change of source would show as a change in the gain."""
        return self.finite is not False and not self.launch and not {RESIZE, "commuters"}.isdisjoint(self.keys)

    @property
    def shown_keys(self) -> list[str]:
        return [NAME, *self.vary] if self.points and all(NAME in point for point in self.points) else self.keys


def read_study(source: StrPath | Mapping[str, Any], overrides: Mapping[str, Any]) -> Study:
    """Paths in a file are relative to it. `overrides` replace its keys, except that `set` adds to its own."""
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    keys = plain(dict(source)) if isinstance(source, Mapping) else read_toml(Path(source))
    check_format(keys.pop("format", FORMAT), source)
    keys = anchored("", keys, folder)
    for key, keywords in (("scenario", PRESETS), ("policy", ("base",))):
        if isinstance(keys.get(key), str | Path) and keys[key] not in keywords:
            keys[key] = located(str(keys[key]), folder)
    extra = anchored("", plain(dict(overrides.get("set") or {})), Path())
    keys |= {key: value for key, value in overrides.items() if value is not None and key != "set"}
    study = validated(Study, keys)
    extra |= {} if study.tolerance is None else {"tolerance": study.tolerance}
    return study.model_copy(update={"set": study.set | extra})


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


def mean_field_key(scenario: Scenario) -> str:
    """Equal for scenarios with the same equilibrium."""
    keys = scenario.to_dict()
    per_head = {lane: scaled(keys["road"][lane], 1, scenario.commuters) for lane in keys["road"].keys() & LANES}
    road = keys["road"] | json.loads(json.dumps(per_head), parse_float=lambda number: f"{float(number):.11e}")
    types = [kind | {"behaviour": None} for kind in keys["types"]]
    shared = [keys[key] for key in ("non_adopters", "time", "penalties", "redistribution")]
    rules = scenario.scheme, scenario.auction, scenario.karma.model_dump(exclude={"start"})
    return digest(road, types, shared, keys.get("toll"), scenario.tolerance, *rules)


class Plan:
    """The points of a study. They are rebuilt on demand, so memory hardly grows with their number."""

    def __init__(self, study: Study, threads: int) -> None:
        self.study = study
        self.unvaried = load_scenario(study.scenario, study.set)  # not yet resized
        self._listed = (
            list(study.sample.values(1 if study.seed is None else study.seed)) if study.sample else study.points or [{}]
        )
        self._window: tuple[float, float] | None = None
        self.base = self._stated({})
        self._share_a_window()
        self.base = self.scenario({})
        self.policy = load_policy(study.policy) if study.policy not in (None, "base") else None
        self.files: Sources = {}  # behaviour files, read once, by path
        self.classes: dict[str, bytes] = {}  # those given in Python, packed for the workers
        self.notes: dict[str, None] = {}  # on each distinct population that was read
        self.equilibria: list[str] = []  # each point's mean-field key
        counts = study.model_dump(include={"days", "burn_in", "replications", "seed", "launch", "engine"})
        counts |= {"threads": threads, "per_commuter": False}
        self.settings = settings_for(self.base, **counts)
        contents = [self._admit(self.base, counts)]
        for changes in self.points():
            with self._blaming(changes):
                scenario = self.scenario(changes)
                contents[1:] = [digest(contents, self._admit(scenario, counts))]
            self.equilibria.append(mean_field_key(scenario))
        policy = [self.policy.actions.rows(), self.policy.distribution.rows()] if self.policy else study.policy
        settings = self.settings.model_dump(exclude={"threads"})
        self.fingerprint = digest(
            __version__, study.keys, contents, settings, policy, study.mean_field, study.finite, study.starts
        )

    def _admit(self, scenario: Scenario, counts: dict[str, Any]) -> str:
        """Check one scenario, and return a digest of all that its result depends on."""
        settings = settings_for(scenario, **counts)
        longest = {name: max(getattr(settings, name), getattr(self.settings, name)) for name in ("burn_in", "days")}
        self.settings = self.settings.model_copy(update=longest)  # points must share their days to share their luck
        rule = ""  # what a scheme does, which may depend on more than its code
        if self.policy or scenario.scheme:
            game = Game(scenario)  # which checks the scheme
            rule = game.stated_rules.digest
            if self.policy:
                adapt(self.policy, game)
        check_behaviours(scenario)
        check_prices(scenario)
        keys = scenario.to_dict()
        classes = classes_in(keys)
        files = [behaviour_files(keys, self.files), *map(fingerprint, classes.values())]
        self.notes |= dict.fromkeys(scenario.notes)
        if new := {file: packed(kind) for file, kind in classes.items() if file not in self.classes}:
            self.classes |= new
            self.notes |= dict.fromkeys(unsaved_warnings(scenario.to_dict()))
        return digest(keys, rule, *files)

    def parcel(self, scenario: Scenario) -> Parcel:
        keys = scenario.model_dump(mode="json", exclude_none=True)
        classes = {file: self.classes[file] for file in classes_in(keys)}
        return Parcel(keys, behaviour_files(keys, self.files, skip_classes=True), classes)

    def base_values(self) -> dict[str, Any]:
        """Of the varied keys, where the base scenario has one."""
        read = stated_keys(self.study.scenario) if any(map(reads_population, self.study.keys)) else {}
        keys: dict[str, Any] = self.base.model_dump(mode="json")
        keys |= {"time": self.base.to_dict()["time"], RESIZE: self.base.commuters}
        keys["road"]["fast_share"] = round(self.base.road.fast / self.base.road.capacity, 9)
        keys |= {key: read[key] for key in ("population", "survey") if key in read}
        found = {key: value_of(keys, key) for key in self.study.keys}
        found |= {key: value for key, value in self.study.set.items() if key in found and reads_population(key)}
        return {key: value for key, value in found.items() if value is not ...}

    def points(self) -> Iterator[dict[str, Any]]:
        for listed, *values in itertools.product(self._listed, *self.study.vary.values()):
            yield listed | dict(zip(self.study.vary, values, strict=True))

    def _blaming(self, changes: Mapping[str, Any]) -> contextlib.AbstractContextManager[None]:
        table = "sample" if self.study.sample else "points" if self.study.points else "vary"
        point = ", ".join(f"{key} = {value!r}" for key, value in changes.items())
        return blaming(f"{table}: at {point}: ")

    def _stated(self, changes: Mapping[str, Any]) -> Scenario:
        changes = dict(changes)
        changes.pop(NAME, None)
        size = changes.pop(RESIZE, self.study.resize)
        scenario = load_scenario(self.unvaried, changes, commuters=size)
        return launched(scenario) if self.study.launch else scenario

    def _share_a_window(self) -> None:
        if WINDOW_KEYS & {*self.study.set, *self.study.keys}:
            return
        earliest, latest = math.inf, -math.inf
        for changes in itertools.chain([{}], self.points()):
            with self._blaming(changes):
                scenario = self._stated(changes)
            for time in (*rush_bounds(scenario), scenario.departures[0], scenario.departures[-1]):
                earliest, latest = min(earliest, time), max(latest, time)
        self._window = earliest, latest

    def scenario(self, changes: Mapping[str, Any]) -> Scenario:
        scenario = self._stated(changes)
        if self._window is None or scenario.redistribution.rule != "uniform":
            return scenario
        grid = self.base if scenario.time.step == self.base.time.step else scenario
        first, last = snapped_window(grid.departures[0], scenario.time.step, *self._window)
        return scenario.replace({"time.first": first, "time.last": last})
