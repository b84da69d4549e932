"""Choosing a finite policy that a simulation confirms.

The finite equilibrium takes rivals as independent. But who loses today keeps their karma and comes back tomorrow, and
that feedback can make real days noisier, or let a fixed policy drift off. A trial run shows both.

- Against noise, the rivals' real variance is measured, and a policy is solved for it.
- Against drift, the policy is smoothed. An exact one can send everyone with one balance to one interval, so a small
  shift in balances crowds it, and that shifts balances further. One that mixes among nearly equal actions damps this.

Such a policy is *tuned*: its evidence is the simulation, and its certificate and its costs are still worked out for
the scenario's own population.

The trial has a seed of its own, so every command makes the same choice.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.finite.solver import (
    FiniteEquilibrium,
    examine_finite,
    find_finite,
    finite_game,
    smoothed_finites,
)
from carma_abm.equilibrium.threads import lent_threads
from carma_abm.errors import NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.policy.policy import TUNED, Method, Policy
from carma_abm.results.holds import SAVING_ROOM, excess
from carma_abm.results.outcome import predicted
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import on_finite_equilibrium
from carma_abm.simulation.behaviour import FixedPolicy
from carma_abm.simulation.counts.engine import CountsEngine
from carma_abm.simulation.engine import BaseEngine, Engine
from carma_abm.simulation.replications import simulate
from carma_abm.simulation.settings import COUNTED_DAY, Settings

_TRIED = range(1000, limits.INDIVIDUALS)  # commuters. Below, independence errs the other way.
_SEED, _BURN_IN, _DAYS = 2**62, 500, 2000
_GLANCE = 0.2  # of the trial, which settles it if the policy is well within bounds, or far outside them
_WELL_WITHIN, _ADRIFT = 0.5, 10.0  # of the room allowed. Balances that drift so far off are unstable, and not noisy.
_IN_VAIN = 3.0  # of that room, at a glance: the exact policy is then not worth finishing
_ROUNDS = 3  # of each kind of tuning
_NOISE = 0.5, 4.0  # the range that is believed. More than that is drift.
_SMOOTHING_ROOM = 0.7 * SAVING_ROOM  # of the yardstick, that smoothing may cost a commuter


def _engines(found: FiniteEquilibrium) -> tuple[Game, Callable[..., BaseEngine], bool]:
    """The trial's game, a maker of its engines, and whether the one on counts is the quicker."""
    game = Game(on_finite_equilibrium(found.game.scenario, disruptions=[]))
    tables = adapt(found.policy, game).tables

    def engine(seed: int, replication: int, kind: type[BaseEngine], **options: Any) -> BaseEngine:
        behaviours = [FixedPolicy(cohort, tables[cohort.name]) for cohort in game.cohorts]
        return kind(game, behaviours, seed, replication, start=tables, **options)

    return game, engine, game.scenario.commuters > COUNTED_DAY * len(game.cohorts)


def _excess(found: FiniteEquilibrium, yardstick: float, shares: Sequence[float] = (_GLANCE, 1)) -> float:
    """How far a trial run is from holding, as a multiple of the room allowed."""
    game, engine, on_counts = _engines(found)
    settings = Settings(
        replications=2, seed=_SEED, threads=lent_threads(), engine="counts" if on_counts else "commuters"
    )
    for share in shares:
        length = {"burn_in": int(share * _BURN_IN), "days": int(share * _DAYS)}
        simulation = simulate(game.scenario, engine, settings.model_copy(update=length), progress=False)
        over = excess(game, simulation, predicted(found), yardstick)
        if not _WELL_WITHIN <= over <= _ADRIFT:
            break
    return over


def measured_noise(found: FiniteEquilibrium) -> float:
    """The variance of the demand that just fills each fast lane, over that of independent rivals."""
    game, engine, on_counts = _engines(found)
    market = found.market
    t = np.arange(len(game.times))
    places = game.karma_places * game.scenario.commuters
    marginal_bid = abs(np.tensordot(market.heads, market.at_least, 1) - places).argmin(axis=1)
    chances = market.at_least[:, t, marginal_bid]
    independent = market.heads @ (chances * (1 - chances))

    days = engine(_SEED, 0, CountsEngine if on_counts else Engine)
    demands = []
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


def given_finite(scenario: Scenario, policy: Policy, yardstick: float) -> FiniteEquilibrium | None:
    """A policy that was solved, or tuned, for this very population."""
    game = finite_game(scenario)
    if policy.noise != 1:
        noisy = examine_finite(finite_game(_as_noisy(scenario, policy.noise)), policy)
        return examine_finite(game, policy) if noisy.certificate.certified else None
    found = examine_finite(game, policy)
    if policy.method and policy.method.route == TUNED:
        as_many = policy.made_for is not None and policy.made_for.commuters == scenario.commuters
        return found if as_many and found.certificate.saving_per_trip <= _SMOOTHING_ROOM * yardstick else None
    return found if found.certificate.certified else None


def _for_real_noise(exact: FiniteEquilibrium, start: Policy, **options: Any) -> Iterator[FiniteEquilibrium]:
    game, found, tried = exact.game, exact, [1.0]
    with suppress(NotCertifiedError):
        while (noise := measured_noise(found)) < _NOISE[1] and all(abs(noise / old - 1) >= 0.08 for old in tried):
            tried.append(noise)
            policy = find_finite(_as_noisy(game.scenario, noise), start, **options).policy
            if not policy.tables.keys() >= {cohort.name for cohort in game.present}:  # some rounded down to nobody
                return
            method = Method(TUNED, policy.method.evaluations if policy.method else 0)
            found = examine_finite(game, replace(policy, noise=noise, made_for=game.scenario, method=method))
            yield found


def _nearest_to_holding(
    exact: FiniteEquilibrium, start: Policy | None, yardstick: float, **options: Any
) -> FiniteEquilibrium:
    best, least = exact, _excess(exact, yardstick)
    if least <= 1:
        return exact
    noisy = _for_real_noise(exact, start or exact.policy, **options)
    smoothed = smoothed_finites(exact, _SMOOTHING_ROOM * yardstick, **options)
    for cure in [smoothed] if least > _ADRIFT else [noisy, smoothed]:
        for other in itertools.islice(cure, _ROUNDS):
            over = _excess(other, yardstick)
            if over <= 1:
                return other
            if over < least:
                best, least = other, over
            elif cure is noisy:  # then noise is not the cause
                break
    return best


def confirmed_finite(
    scenario: Scenario, start: Policy | None, yardstick: float, time_limit: float, progress: bool
) -> FiniteEquilibrium:
    """The first that holds in a trial, or else the nearest. Raises NotCertifiedError if there is none at all."""
    options: dict[str, Any] = {"time_limit": time_limit, "progress": progress}
    solve = partial(find_finite, scenario, start, **options)
    if scenario.commuters not in _TRIED or not scenario.road.fast:
        return solve()
    found = solve(in_vain=lambda so_far: _excess(so_far, yardstick, [_GLANCE]) > _IN_VAIN)
    if not found.certificate.certified:
        for smoothed in itertools.islice(smoothed_finites(found, _SMOOTHING_ROOM * yardstick, **options), _ROUNDS):
            if _excess(smoothed, yardstick) <= 1:
                return smoothed
        found = solve()
    if found.certificate.saving_per_trip > _SMOOTHING_ROOM * yardstick:  # a long, mild queue costs far less than c*
        with suppress(NotCertifiedError):
            found = find_finite(scenario, found.policy, most_saving=_SMOOTHING_ROOM * yardstick, **options)
    return _nearest_to_holding(found, start, yardstick, **options)
