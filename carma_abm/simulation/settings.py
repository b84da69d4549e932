"""How long and how often to simulate, and what to keep."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from carma_abm import limits
from carma_abm.errors import InputError
from carma_abm.game.cohorts import cohorts_of
from carma_abm.inputs.fields import Section, Whole, validated
from carma_abm.machine import check_memory, cores
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import SOLVED, TABLE_LEARNERS
from carma_abm.simulation.randomness import replication_key
from carma_abm.simulation.strata import days_to_meet_every_kind

Days = Annotated[Whole, Field(ge=1, le=limits.DAYS)]
BurnIn = Annotated[Whole, Field(ge=0, le=limits.DAYS)]
Replications = Annotated[Whole, Field(ge=1, le=limits.REPLICATIONS)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
EngineName = Literal["commuters", "counts"]

COUNTED_DAY = 30_000  # commuter-days that take about as long as one cohort's day on counts
_BURN_IN, _LEARNERS_BURN_IN = 1000, 18_000
_MEMORIES = 10  # of 1 / the decay, after which the first balances are forgotten
_SHORTEST_BURN_IN = 200
USUAL_DAYS = 2000
FEWEST_DAYS, MOST_DAYS = 250, 8000  # of a run that goes on until its gain is known
_PER_COMMUTER_ROWS = 1_000_000


class Settings(Section):
    days: Days = USUAL_DAYS
    burn_in: BurnIn = _BURN_IN
    replications: Replications = 4
    seed: Seed = 1
    threads: Annotated[Whole, Field(ge=1, le=limits.THREADS)] = Field(default_factory=cores)
    trace: Annotated[Whole, Field(ge=0)] = 0
    engine: EngineName = "commuters"
    launch: bool = False  # whether the first days are the ones studied
    per_commuter: bool = False
    diagnostics: bool = True  # exploitability and the karma distribution
    curve: bool = True  # learners' exploitability as they learn
    open_ended: bool = False  # whether `days` is only a first try

    def in_brief(self) -> "Settings":
        """For a run that only serves a comparison: the same days, with no personal histories."""
        return self.model_copy(update={"per_commuter": False, "trace": 0, "curve": False})


def _needs_individuals(scenario: Scenario, settings: Settings) -> list[str]:
    behaviours = sorted(scenario.behaviours - set(SOLVED))
    return [f"behaviour {name!r}" for name in behaviours] + (["trace"] if settings.trace else [])


def counts_would_be_faster(scenario: Scenario, settings: Settings) -> bool:
    """By ten times, on a run that takes about half a minute or more."""
    work = scenario.commuters * (settings.burn_in + settings.days) * settings.replications
    large = scenario.commuters > 10 * COUNTED_DAY * len(cohorts_of(scenario)) and work > 5e9
    return large and settings.engine == "commuters" and not _needs_individuals(scenario, settings)


def _check_engine(scenario: Scenario, settings: Settings) -> None:
    if settings.engine == "counts":
        if needs := _needs_individuals(scenario, settings) + (["per_commuter"] if settings.per_commuter else []):
            raise InputError(f'engine: "counts" has no individuals, which {needs[0]} needs; use the commuters engine')
        return
    fix = "use fewer, or --engine counts"
    limits.check(scenario.commuters, limits.INDIVIDUALS, "commuters", "individuals", fix)
    karma = scenario.commuters * scenario.karma.average
    limits.check(karma, limits.TOTAL_KARMA, "commuters x karma.average", "credits", fix)


def _check_size(scenario: Scenario, settings: Settings) -> None:
    size = scenario.commuters if settings.engine == "commuters" else COUNTED_DAY
    days, runs = settings.burn_in + settings.days, settings.replications
    limits.check(size * days * runs, limits.COMMUTER_DAYS, "commuters x days x replications", "commuter-days")
    labels = len({cohort.label for cohort in cohorts_of(scenario)})
    daily = runs * days * (100 + 120 * labels) * (2 if scenario.disruptions else 1)
    traces = runs * max(settings.days, 512) * min(settings.trace, size) * 200
    crowds = min(runs, settings.threads) * size * 32 + runs * size * 100 * settings.per_commuter
    needs = {"days x replications": daily, "trace x days x replications": traces, "commuters x replications": crowds}
    check_memory(sum(needs.values()), max(needs, key=lambda keys: needs[keys]))


def _burn_in_for(scenario: Scenario) -> int:
    if not scenario.behaviours.isdisjoint(TABLE_LEARNERS):
        return _LEARNERS_BURN_IN
    if scenario.karma.decay and scenario.on_fixed_policies:
        return min(max(math.ceil(_MEMORIES / scenario.karma.decay), _SHORTEST_BURN_IN), _BURN_IN)
    return _BURN_IN


def settings_for(scenario: Scenario, may_stop_early: bool = False, **given: Any) -> Settings:
    """Checked settings. Those given as None get a default that suits the scenario.

    Only days that are all alike can stop early: learners may cycle, and a disruption has its own calendar.
    """
    given = {key: value for key, value in given.items() if value is not None}
    if given.get("launch"):
        if given.get("burn_in"):
            raise InputError("burn_in: a launch is measured from its first day; leave burn_in out")
        given = {"days": 500, "burn_in": 0, "replications": 8} | given
    may_lengthen = "days" not in given and not scenario.disruptions
    if may_stop_early and may_lengthen and scenario.on_fixed_policies:
        given |= {"days": FEWEST_DAYS, "open_ended": True}
    settings = validated(Settings, {"burn_in": _burn_in_for(scenario)} | given)
    if may_lengthen:  # a rare kind of day must come up often enough to be weighted
        keys = (replication_key(settings.seed, replication) for replication in range(settings.replications))
        lengths = range(settings.days, MOST_DAYS + 1, FEWEST_DAYS)
        days = days_to_meet_every_kind(keys, settings.burn_in, scenario.road.days()[1], lengths)
        settings = settings.model_copy(update={"days": days})
    if "per_commuter" not in given:
        small = scenario.commuters * settings.replications <= _PER_COMMUTER_ROWS and settings.engine == "commuters"
        settings = settings.model_copy(update={"per_commuter": small})
    _check_engine(scenario, settings)
    _check_size(scenario, settings)
    return settings
