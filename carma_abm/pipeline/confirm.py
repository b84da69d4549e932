"""Choosing a finite policy that a simulation confirms.

The finite equilibrium takes rivals as independent. But who loses today keeps their karma and comes back tomorrow, and
that feedback can make real days noisier, or let a fixed policy drift off. Where a trial run shows this, the rivals'
real variance is measured, and a policy is solved for it. That one is *tuned*: its evidence is the simulation, and its
certificate and its costs are still worked out for the scenario's own population.

The trial has a seed of its own, so every command makes the same choice.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.analysis.benchmarks.on_grid import yardstick
from carma_abm.analysis.holds import excess
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium, examine_finite, find_finite, finite_game
from carma_abm.equilibrium.threads import lent_threads
from carma_abm.errors import NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.policy.adapt import adapt
from carma_abm.policy.policy import Method, Policy
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import on_finite_equilibrium
from carma_abm.simulation.base import BaseEngine
from carma_abm.simulation.behaviour import FixedPolicy
from carma_abm.simulation.counts.engine import CountsEngine
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.replications import simulate
from carma_abm.simulation.settings import COUNTED_DAY, Settings

TUNED = "tuned by simulation"
_TRIED = range(1000, limits.INDIVIDUALS)  # commuters. Below, independence errs the other way.
_SEED, _BURN_IN, _DAYS = 2**62, 500, 2000
_GLANCE = 0.2  # of the trial, which settles it if the policy is well within bounds, or far outside them
_WELL_WITHIN, _ADRIFT = 0.5, 10.0  # of the room allowed. Balances that drift so far off are unstable, and not noisy.
_ROUNDS = 3  # of measuring and solving
_NOISE = 0.5, 4.0  # the range that is believed


def _engines(found: FiniteEquilibrium) -> tuple[Game, Callable[..., BaseEngine], bool]:
    """The trial's game, a maker of its engines, and whether the one on counts is the quicker."""
    game = Game(on_finite_equilibrium(found.game.scenario).replace({"disruptions": []}))
    tables = adapt(found.policy, game).tables

    def engine(seed: int, replication: int, kind: type[BaseEngine], **options: Any) -> BaseEngine:
        behaviours = [FixedPolicy(cohort, tables[cohort.name]) for cohort in game.cohorts]
        return kind(game, behaviours, seed, replication, start=tables, **options)

    return game, engine, game.scenario.commuters > COUNTED_DAY * len(game.cohorts)


def _excess(found: FiniteEquilibrium, time_limit: float) -> float:
    """How far a trial run is from holding, as a multiple of the room allowed."""
    game, engine, on_counts = _engines(found)
    settings = Settings(
        replications=2, seed=_SEED, threads=lent_threads(), engine="counts" if on_counts else "commuters"
    )
    for share in (_GLANCE, 1):
        length = {"burn_in": int(share * _BURN_IN), "days": int(share * _DAYS)}
        simulation = simulate(game.scenario, engine, settings.model_copy(update=length), progress=False)
        over = excess(game, simulation, found, yardstick(game, time_limit))
        if not _WELL_WITHIN <= over <= _ADRIFT:
            break
    return over


def measured_noise(found: FiniteEquilibrium) -> float:
    """The variance of the demand that just fills each fast lane, over that of independent rivals."""
    game, engine, on_counts = _engines(found)
    market, t = found.market, np.arange(len(game.times))
    marginal_bid = abs(np.tensordot(market.heads, market.at_least, 1) - market.places).argmin(axis=1)
    chances = market.at_least[:, t, marginal_bid]
    independent = market.heads @ (chances * (1 - chances))

    days, demands = engine(_SEED, 0, CountsEngine if on_counts else Engine), []
    days.advance(_BURN_IN)
    for _ in range(_DAYS):
        days.advance(1)
        by_bid = days.world.scratch.demand[t]
        demands.append((by_bid * (np.arange(by_bid.shape[1]) >= marginal_bid[:, None])).sum(axis=1))
    # About the mean that was solved for, since a lasting shift misleads a commuter just as noise does.
    real = ((np.array(demands) - market.heads @ chances) ** 2).mean(axis=0)
    expected = marginal_bid @ independent  # dear places matter most
    ratio = marginal_bid @ real / expected if expected > 0 else 1.0
    return float(np.clip(ratio, *_NOISE).round(2))


def _as_noisy(scenario: Scenario, noise: float) -> Scenario:
    """Rivals who vary `noise` times as much as independent ones give the odds of a population that much smaller."""
    return scenario.resized(max(1, round(scenario.commuters / noise)))


def given_finite(scenario: Scenario, policy: Policy) -> FiniteEquilibrium | None:
    """A policy that was solved, or tuned, for this very population."""
    game = finite_game(scenario)
    solved_for = game if policy.noise == 1 else finite_game(_as_noisy(scenario, policy.noise))
    found = examine_finite(solved_for, policy)
    if not found.certificate.certified:
        return None
    return found if solved_for is game else examine_finite(game, policy)


def _tuned(game: Game, start: Policy, noise: float, **options: Any) -> FiniteEquilibrium:
    found = find_finite(_as_noisy(game.scenario, noise), start, routes=range(2), **options)
    if not found.policy.tables.keys() >= {cohort.name for cohort in game.present}:  # some rounded down to nobody
        raise NotCertifiedError
    method = Method(TUNED, found.policy.method.evaluations if found.policy.method else 0)
    return examine_finite(game, replace(found.policy, noise=noise, made_for=game.scenario, method=method))


def _others(first: FiniteEquilibrium, start: Policy, **options: Any) -> Iterator[FiniteEquilibrium]:
    """Tuned policies, and then the equilibrium that another route leads to."""
    found, tried = first, [1.0]
    with suppress(NotCertifiedError):
        for _ in range(_ROUNDS):
            noise = measured_noise(found)
            if any(abs(noise / before - 1) < 0.08 for before in tried):
                break
            tried.append(noise)
            yield (found := _tuned(first.game, start, noise, **options))
    for route in (1, 2):
        with suppress(NotCertifiedError):
            yield find_finite(first.game.scenario, start, routes=range(route, route + 1), **options)


def confirmed_finite(
    scenario: Scenario, start: Policy | None, time_limit: float, progress: bool, routes: int
) -> FiniteEquilibrium:
    """The first that holds in a trial, or else the nearest. Raises NotCertifiedError if there is none at all."""
    best = find_finite(scenario, start, time_limit=time_limit, progress=progress, routes=range(routes))
    if scenario.commuters not in _TRIED or not best.game.fast_places:
        return best
    least = _excess(best, time_limit)
    if not 1 < least <= _ADRIFT:
        return best
    for other in _others(best, start or best.policy, time_limit=time_limit, progress=progress):
        if (over := _excess(other, time_limit)) < least:
            best, least = other, over
        if least <= 1:
            break
    return best
