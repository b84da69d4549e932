"""Every pair of features on one small road, checked against what must hold whatever the numbers are.

Name two features to check only their pair.
"""

import itertools
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import carma_abm as carma

Keys = dict[str, Any]
_SAME = {"desired_arrival": "8:00", "probabilities": [0.8, 0.2]}
_TYPES = [
    _SAME | {"name": "low", "share": 0.65, "vot": [8, 40]},
    _SAME | {"name": "high", "share": 0.35, "vot": [24, 120]},
]
_CARPOOLS = _SAME | {"name": "pool", "share": 0.1, "vot": [12, 60], "access": "free"}
_NOBODY = [
    _CARPOOLS | {"name": "no carpools", "share": 0},
    _SAME | {"name": "no learners", "share": 0, "desired_arrival": "7:00", "behaviour": "actor-critic"},
]
_ROAD = carma.Scenario(
    commuters=4500,
    types=_TYPES,
    road={"fast_capacity": 10, "slow_capacity": 30},
    time={"step": 30, "first": "4:30", "last": "10:30"},
    karma={"decay": 0.1},
    money={"unit": "$"},
)
_WAVE = {"day": 30, "non_adopters": 0.5}
_LEARNERS = ("day-to-day", "pacing", "actor-critic")


class Rational(carma.BatchCommuters):
    def choose(self, today: carma.Morning) -> tuple[Any, Any]:
        return self.sample_policy(today)


FEATURES: dict[str, Keys] = {
    "toll": {"toll.prices": {"4:00": 2, "7:00": 12, "8:30": 2}},
    "carpools": {"types": [*(kind | {"share": 0.9 * kind["share"]} for kind in _TYPES), _CARPOOLS]},  # type: ignore[operator]
    "pilot": {"auction.lane_share": 0.4},
    "posted prices": {"auction.payment": "posted", "auction.prices": {"5:00": 2, "7:00": 6, "9:00": 1}},
    "non-adopters": {"non_adopters": 0.3},
    "disruptions": {"disruptions": [{"day": 10, "until": 20, "slow_capacity": 24}, _WAVE]},
    "launch": {},
    "surprise": {},
    "learners": {"learning.start": "no-control"},
    "own agents": {"types.low.behaviour": Rational},
    "tastes": {"types.*.taste": 0.5},
    "days off": {"types.low.travel_chance": 0.7},
    "alternative": {"types.low.alternative_cost": 4.5},
    "varying road": {"road.capacity_spread": 0.08},
    "any minute": {"time.leave": "any-minute"},
}
_OF_KARMA_ALONE: dict[str, Keys] = {
    "the rule": {"karma.decay": 0.2, "karma.cap": 25, "redistribution.fast_lane": 0.5},
    "who takes part": {"non_adopters": 0.6, "auction.lane_share": 0.7},
}


@dataclass(frozen=True)
class Case:
    features: tuple[str, ...]
    seed: int
    changes: Keys = field(default_factory=dict)

    def but(self, changes: Keys) -> "Case":
        return replace(self, changes=self.changes | changes)

    def _scenario(self, changes: Keys) -> carma.Scenario:
        keys = {key: value for name in FEATURES if name in self.features for key, value in FEATURES[name].items()}
        if "learners" in self.features:
            keys["types.high.behaviour"] = _LEARNERS[self.seed % len(_LEARNERS)]
        return _ROAD.replace(keys).replace(changes)

    @property
    def scenario(self) -> carma.Scenario:
        return self._scenario(self.changes)

    def run(self, days: int = 60) -> carma.Result:
        """A surprise keeps the policy of a wider road, on which everyone took part."""
        options: Keys = {"launch": True} if "launch" in self.features else {"burn_in": 60}
        if "surprise" in self.features:
            before = self._scenario(self.changes | {"road.slow_capacity": 34, "non_adopters": 0, "disruptions": []})
            options["policy"] = carma.solve(before.replace({"behaviour": "equilibrium"}), progress=False).policy
        return carma.run(self.scenario, days=days, replications=2, seed=self.seed, threads=1, progress=False, **options)


def _margin(block: Keys) -> float:
    return float(np.ptp(block["cost_interval"] or 0)) / 2


def _differences(what: str, first: Keys, second: Keys, names: tuple[str, ...]) -> Iterator[str]:
    """Beyond sampling error, and the 2% by which a simulation that holds may differ from its theory."""
    share = 0.02 + min(np.hypot(_margin(first), _margin(second)) / first["cost"], 0.03)
    for name in names:
        room = share * first["cost"] if name != "daily_revenue" else 2.5 * share * first[name] + 1e-6
        if abs(first[name] - second[name]) > room:
            yield f"{what} moves {name} from {first[name]:.4g} to {second[name]:.4g}"


def karma_leaves_the_baseline(case: Case, answer: Keys) -> Iterator[str]:
    variants = dict(_OF_KARMA_ALONE)
    if "disruptions" in case.features:
        variants["when they opt out"] = {"disruptions": FEATURES["disruptions"]["disruptions"][:1]}
    for what, changes in variants.items():
        other = case.but(changes).run().answer["baseline"]
        yield from _differences(f"in the baseline, {what}", answer["baseline"], other, ("cost", "daily_revenue"))


def the_lane_is_used_from_the_first_day(case: Case) -> Iterator[str]:
    steady = tuple(name for name in case.features if name not in ("surprise", "disruptions"))
    launch = replace(case, features=(*steady, "toll", "launch", "learners"))
    today = carma.solve(launch.scenario.replace({"behaviour": "equilibrium"}), progress=False).answer["baseline"]
    at_first = launch.run(days=3)
    revenue = at_first.answer["baseline"]["daily_revenue"]
    if abs(revenue / today["daily_revenue"] - 1) > 0.1:
        yield f"a launch's baseline takes {revenue:.0f} a day at first, and today's lane {today['daily_revenue']:.0f}"


def an_own_agent_equals_its_twin(case: Case) -> Iterator[str]:
    built_in, own = (
        case.but({"types.low.behaviour": who}).run().summary["simulated"] for who in ("equilibrium", Rational)
    )
    yield from _differences("an own agent", built_in["types"]["low"], own["types"]["low"], ("cost", "logsum"))


def an_empty_type_changes_nothing(case: Case, answer: Keys) -> Iterator[str]:
    other = case.but({"types": [*case.scenario.to_dict()["types"], *_NOBODY]}).run().answer
    if (answer["source"], answer["baseline"]["name"]) != (other["source"], other["baseline"]["name"]):
        yield f"an empty type makes the answer {other['source']}, against {other['baseline']['name']}"
    for first, second in ((answer, other), (answer["baseline"], other["baseline"])):
        yield from _differences("an empty type", first, second, ("cost", "daily_revenue"))


def groups_add_up(answer: Keys) -> Iterator[str]:
    for key, name in itertools.product(("types", "groups"), ("daily_gain_hours", "daily_gain_money", "daily_revenue")):
        total = sum(entry[name] or 0 for entry in answer[key].values())
        if not np.isclose(total, answer[name], rtol=1e-3, atol=0.05):
            yield f"{key} add up to a {name} of {total:.5g}, and not {answer[name]:.5g}"


def faults_of(pair: tuple[str, ...]) -> list[str]:
    case = Case(pair, seed=sum(map(list(FEATURES).index, pair)))
    answer = case.run().answer
    return [
        *karma_leaves_the_baseline(case, answer),
        *the_lane_is_used_from_the_first_day(case),
        *an_own_agent_equals_its_twin(case),
        *an_empty_type_changes_nothing(case, answer),
        *groups_add_up(answer),
    ]


def _attempt(pair: tuple[str, ...]) -> list[str]:
    try:
        return faults_of(pair)
    except Exception as error:
        return [f"{type(error).__name__}: {error}"]


def main(*picked: str) -> int:
    pairs, failed = [picked] if picked else list(itertools.combinations(FEATURES, 2)), 0
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for pair, faults in zip(pairs, pool.map(_attempt, pairs), strict=True):
            failed += bool(faults)
            for fault in faults:
                print(f"{' with '.join(pair)}: {fault}", flush=True)
    print(f"{len(pairs) - failed} of {len(pairs)} pairs pass.")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
