"""Choosing a finite equilibrium that a simulation confirms.

Its odds take rivals as independent. But who loses today keeps their karma and comes back tomorrow, and
that feedback can make real days noisier, or let a fixed policy drift off. Where a trial run shows this,
other equilibria are tried, and ones whose odds allow for more noise or less. The trial has a seed of its own,
so every command makes the same choice.
"""

import time
from contextlib import suppress
from typing import Any

from carma_abm.analysis.benchmarks.on_grid import yardstick
from carma_abm.analysis.blocks import equilibrium_block
from carma_abm.analysis.holds import COST_ROOM, SAVING_ROOM
from carma_abm.analysis.simulated import simulated_block
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium, find_finite
from carma_abm.errors import NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Policy
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.sections import FINITE
from carma_abm.simulation.behaviour import FixedPolicy
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.replications import simulate
from carma_abm.simulation.settings import Settings

_FALLBACKS = ((2.0, 0), (0.85, 0), (1.0, 1), (1.5, 0), (2.0, 1), (3.0, 0), (1.0, 2))  # noise, and the solver's route
_FINER = ((1.75, 0), (2.0, 0), (1.5, 0))  # for threshold payment, whose prices move all winners' balances together
_CLOSE = 1 / 3  # of the room allowed, at which those end
_TRIED_SIZES = range(1000, 200_001)  # below, independence errs the other way; above, a trial takes too long
_TRIAL: dict[str, Any] = {"days": 2000, "burn_in": 500, "replications": 2, "seed": 2**62, "threads": 1}


def _excess(scenario: Scenario, found: FiniteEquilibrium, time_limit: float) -> float:
    """How far a trial run is from holding, as a multiple of the room allowed. Sampling error counts against it."""
    trial = scenario.replace({"behaviour": FINITE, "karma.start": "stationary", "disruptions": []})
    tables = adapt(found.policy, game := Game(trial)).tables

    def engine(seed: int, replication: int, kind: type[Engine], **options: Any) -> Engine:
        return kind(
            game, [FixedPolicy(c, tables[c.name]) for c in game.cohorts], seed, replication, start=tables, **options
        )

    block = simulated_block(game, simulate(trial, engine, Settings(**_TRIAL), progress=False))
    predicted = equilibrium_block(found)["types"]  # with those who will opt out in a disruption, whom the trial lacks
    pairs = [(own["cost"], predicted[name]["cost"]) for name, own in block["types"].items()]
    off = max(abs(own - theory) for own, theory in pairs if own is not None and theory is not None)
    return float(max(off / COST_ROOM, block["saving_per_trip"] / SAVING_ROOM) / yardstick(game, time_limit))


def confirmed_finite(
    scenario: Scenario, start: Policy | None, time_limit: float, progress: bool, routes: int
) -> FiniteEquilibrium:
    """The first that holds in a trial, or else the nearest. Raises NotCertifiedError if there is none at all."""
    began = time.monotonic()
    best = find_finite(scenario, start, time_limit=time_limit, progress=progress, routes=range(routes))
    least = _excess(scenario, best, time_limit) if scenario.commuters in _TRIED_SIZES and best.game.fast_places else 0.0
    start, finer = start or best.policy, _FINER * best.game.pays_threshold
    for number, (noise, route) in enumerate(finer + _FALLBACKS):
        left = time_limit - (time.monotonic() - began)
        if least <= (_CLOSE if number < len(finer) else 1) or left <= 0:
            break
        with suppress(NotCertifiedError):
            other = find_finite(
                scenario, start, time_limit=left, progress=progress, routes=range(route, route + 1), noise=noise
            )
            if (
                len(other.game.present) == len(best.game.present)
                and (excess := _excess(scenario, other, time_limit)) < least
            ):
                best, least = other, excess
    return best
