"""Surprises: carrying a policy over to a scenario that it was not made for."""

import re
from dataclasses import replace

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.equilibrium.mean_field.market import market_of
from carma_abm.errors import InputError, listed
from carma_abm.game.access import Way
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import PAY_TOLL
from carma_abm.labels import NON_ADOPTERS
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario, recipe_of
from carma_abm.scenario.sections import FINITE


def _shift(policy: Policy, scenario: Scenario) -> int:
    """How many intervals into the scenario's window the policy's window starts."""
    step, times = scenario.time.step, scenario.departures
    if abs(policy.step - step) > 1e-9:
        raise InputError(f"time.step: is {step:g} but the policy's is {policy.step:g}; make them the same")
    first, last = policy.departures[0], policy.departures[-1]
    shift = (first - times[0]) / step
    if abs(shift - round(shift)) > 1e-6 or round(shift) < 0 or last > times[-1] + 1e-6:
        raise InputError(
            f"time.first, time.last: the window {times[0]:g} to {times[-1]:g} does not hold the policy's "
            f"departures; use {first:g} to {last:g}, or widen that by whole steps"
        )
    return round(shift)


def _toll_is_worthwhile(policy: Policy, game: Game, cohort: Cohort) -> Flags:
    """By VOT state and interval of the policy, at the waits of the road that it was made for."""
    usual, times = Game(policy.made_for or game.scenario), np.array(policy.departures)
    if policy.made_for is None or not all(one.name in policy.tables for one in usual.present):
        return np.zeros((len(cohort.urgency), len(times)), bool)
    slow = cohort.trip.expected_cost(times, *market_of(usual, policy.tables).wait_chances())
    toll = np.interp(times, game.times, game.ways[Way.TOLL].money) / cohort.money_per_cost
    return np.outer(cohort.urgency, slow - cohort.trip.cost(times)) > toll


def _as_non_adopter(parent: Table, policy: Policy, game: Game, cohort: Cohort) -> Table:
    """Leave when the parent type does, given the VOT state. Pay the toll when it does, or for a bid if that pays."""
    tolled, intervals = parent.bid == PAY_TOLL, len(policy.departures)
    if cohort.may_pay_toll and parent.highest_bid:
        worthwhile = _toll_is_worthwhile(policy, game, cohort)
        tolled |= (parent.bid > 0) & worthwhile[parent.vot_state, parent.interval.clip(max=intervals - 1)]
    chances = np.zeros((2, parent.vots, parent.interval.max() + 1))
    # The small constant gives a VOT state that the parent is never in some departures too.
    np.add.at(
        chances, (tolled.astype(int), parent.vot_state, parent.interval), parent.flow + 1e-15 * parent.probability
    )
    chances /= chances.sum(axis=(0, 2), keepdims=True)
    return Table.without_bids(chances[0], cohort.vot_shares, tolled=chances[1])


def _table_for(game: Game, cohort: Cohort, policy: Policy) -> Table | None:
    scenario = game.scenario
    table = policy.tables.get(cohort.name) or policy.tables.get(cohort.kind.name)
    if table is None:
        follows = cohort.kind.behaviour == "equilibrium" or (policy.finite and cohort.kind.behaviour == FINITE)
        if not (follows and cohort.kind.share):
            return None
        groups = dict.fromkeys(re.sub(" #[0-9]+", "", name) for name in policy.tables)
        raise InputError(
            f"types.name: the policy has no type {scenario.describe(cohort.name)}, only types of {listed(groups)}; "
            "rename the type, or solve without --policy"
        )
    if not np.isfinite(table.probability.sum() + table.distribution.sum()):
        raise InputError(f"probability: type {scenario.describe(cohort.name)} needs finite numbers; solve again")
    if cohort.kind.alternative_cost is None and (table.interval == len(policy.departures)).any():
        raise InputError(
            f"types.{cohort.kind.name}.alternative_cost: the policy takes an alternative, and the type has none; "
            "give it one, or solve without --policy"
        )
    if table.vots != len(cohort.kind.vot):
        raise InputError(
            f"types.{cohort.kind.name}.vot: {scenario.describe(cohort.name)} has {len(cohort.kind.vot)} "
            f"values but the policy has {table.vots} VOT states; make them match, or solve without --policy"
        )
    if not cohort.may_pay_toll and (table.bid == PAY_TOLL).any():  # with no toll in force, they keep their departures
        table = Table.from_rows(
            table.state, table.interval, table.bid.clip(min=0), table.probability, table.distribution
        )
    return table if cohort.holds_karma or table.top == 0 else _as_non_adopter(table, policy, game, cohort)


def _is_for(policy: Policy, scenario: Scenario) -> bool:
    """Whether its types are the scenario's. Bins are numbered, so their names alone may agree by chance."""
    if policy.made_for is None:
        return {name.removesuffix(NON_ADOPTERS) for name in policy.tables} == {kind.name for kind in scenario.types}
    theirs, ours = ({kind.name: kind.desired_arrival for kind in one.types} for one in (policy.made_for, scenario))
    return theirs == ours


def binned_for(policy: Policy, scenario: Scenario) -> Scenario:
    """With its population file at the policy's step, unless one is stated, and in coarse bins if it was made so."""
    if recipe_of(scenario).has_default_step and scenario.time.step != policy.step:
        scenario = scenario.replace({"time.step": policy.step})
    if scenario.survey_rows is None or (policy.made_for is not None and _is_for(policy, scenario)):
        return scenario
    coarse = scenario.replace({"survey.bins": "coarse"})
    return coarse if _is_for(policy, coarse) else scenario


def adapt(policy: Policy, game: Game) -> Policy:
    """`policy` on the scenario's window, with a table for each cohort that follows it."""
    scenario = game.scenario
    try:
        shift = _shift(policy, scenario)
        found = {cohort.name: _table_for(game, cohort, policy) for cohort in game.cohorts}
    except InputError as error:
        raise InputError(f"policy {policy.source}: {error}") from None
    moved = np.r_[np.arange(len(policy.departures)) + shift, game.alternative]
    same = len(policy.departures) == len(game.times)
    tables = {
        name: table if same else replace(table, interval=moved[table.interval])
        for name, table in found.items()
        if table
    }
    return replace(policy, departures=scenario.departures, step=scenario.time.step, tables=tables)
