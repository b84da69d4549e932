"""Surprises: carrying a policy over to a scenario that it was not made for."""

import re
from dataclasses import replace

import numpy as np

from carma_abm.arrays import Flags
from carma_abm.equilibrium.mean_field.market import market_of
from carma_abm.errors import InputError, blaming, listed
from carma_abm.game.access import KARMA, TOLL
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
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
    first = policy.departures[0]
    last = policy.departures[-1]
    shift = (first - times[0]) / step
    if abs(shift - round(shift)) > 1e-6 or round(shift) < 0 or last > times[-1] + 1e-6:
        raise InputError(
            f"time.first, time.last: the window {times[0]:g} to {times[-1]:g} does not hold the policy's "
            f"departures; use {first:g} to {last:g}, or widen that by whole steps"
        )
    return round(shift)


def _toll_is_worthwhile(policy: Policy, game: Game, cohort: Cohort) -> Flags:
    """By VOT state and option of the policy, at the waits of the road that it was made for."""
    usual = Game(policy.made_for or game.scenario)
    times = np.array(policy.departures)
    worthwhile = np.zeros((len(cohort.urgency), len(times) + 1), bool)
    if policy.made_for is not None and all(one.name in policy.tables for one in usual.present):
        slow = cohort.trip.expected_cost(times, *market_of(usual, policy.tables).wait_chances())
        stated = np.interp(times, game.times, game.gates.money[TOLL, :-OFF_ROAD])
        tolls = stated if policy.tolls is None else policy.tolls
        worthwhile[:, :-1] = np.outer(cohort.urgency, slow - cohort.trip.cost(times)) > tolls / cohort.money_per_cost
    return worthwhile


def _as_non_adopter(parent: Table, policy: Policy, game: Game, cohort: Cohort) -> Table:
    """Leave when the parent type does, given the VOT state. Pay a toll when it does, or for a bid if that pays."""
    access = parent.access
    if game.route(cohort)[TOLL] == TOLL and parent.highest_bid:
        worthwhile = _toll_is_worthwhile(policy, game, cohort)[parent.vot_state, parent.interval]
        access = np.where((parent.bid > 0) & worthwhile, TOLL, access)
    chances = np.zeros((parent.vots, parent.interval.max() + 1, 1 + game.tolls))
    # The small constant gives a VOT state that the parent is never in some departures too.
    np.add.at(chances, (parent.vot_state, parent.interval, access - KARMA), parent.flow + 1e-15 * parent.probability)
    return Table.without_bids(chances / chances.sum(axis=(1, 2), keepdims=True), cohort.vot_shares)


def _table_for(game: Game, cohort: Cohort, policy: Policy) -> Table | None:
    scenario = game.scenario
    table = policy.table_for(cohort)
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
    requested = np.maximum(game.route(cohort)[table.access], KARMA)
    if (requested != table.access).any() or table.highest_bid > game.rules.max_bid:  # they keep their departures
        actions = table.interval, requested, np.minimum(table.bid, game.rules.max_bid)
        table = Table.from_rows(table.state, actions, table.probability, table.distribution)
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
    with blaming(f"policy {policy.source}: "):
        shift = _shift(policy, scenario)
        found = {cohort.name: _table_for(game, cohort, policy) for cohort in game.cohorts}
    moved = np.r_[np.arange(len(policy.departures)) + shift, game.alternative]
    tables = {name: table for name, table in found.items() if table}
    if len(policy.departures) != len(game.times):
        tables = {name: replace(table, interval=moved[table.interval]) for name, table in tables.items()}
    tolls = None if policy.tolls is None else np.interp(game.times, policy.departures, policy.tolls)
    return replace(policy, departures=scenario.departures, step=scenario.time.step, tables=tables, tolls=tolls)
