"""Laying out the world's arrays for day 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints, mostly_zeros
from carma_abm.game.access import KARMA
from carma_abm.game.cohorts import Cohort, head_counts
from carma_abm.game.counted import Sum, Tally
from carma_abm.game.game import Game
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.road import Road
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.choice import choose
from carma_abm.simulation.memory import no_waits_yet
from carma_abm.simulation.randomness import CHOICE, START, stream
from carma_abm.simulation.state import (
    CACHE_LINE,
    Account,
    AliasTables,
    ByInterval,
    Cells,
    Conditions,
    Crowd,
    Cut,
    Log,
    Scratch,
    Total,
    Trace,
    World,
)

LOGGED_DAYS = 512


def _vot_steps(chains: Sequence[Floats]) -> Ints:
    states = max(map(len, chains))
    steps = np.zeros((len(chains), states - 1, states), np.uint32)
    for g, chain in enumerate(chains):
        steps[g, : len(chain) - 1, : len(chain)] = np.round(chain.cumsum(axis=1).T[:-1] * 2**31)
    return steps


def _move_vot(crowd: Crowd, key: np.uint64) -> None:
    """One step of the VOT chains, with nobody choosing an action."""
    no_tables = AliasTables(np.zeros(0, np.uint32), *np.full((4, len(crowd.holds_karma)), -1))
    for part in range(len(crowd.parts) - 1):
        choose(crowd, no_tables, np.uint64(key), np.uint64(0), part, np.zeros(0, np.uint32))


def _crowd(scenario: Scenario, cohorts: Sequence[Cohort], cells: Cells, key: np.uint64, parts: int, size: int) -> Crowd:
    counts = head_counts(scenario, cohorts, scenario.non_adopters)
    holds_karma = np.array([cohort.holds_karma for cohort in cohorts], np.int64)
    crowd = Crowd(
        karma=np.repeat((holds_karma * scenario.karma.average).astype(np.int32), counts if size else 0),
        vot_state=np.zeros(size, np.uint8),
        cell=np.zeros(size, np.uint32),
        rank=np.zeros(size, np.uint32),
        bounds=np.r_[0, counts.cumsum()],
        parts=np.arange(parts + 1) * size // parts,
        holds_karma=holds_karma,
        vot_steps=_vot_steps([np.tile(cohort.vot_shares, (len(cohort.chain), 1)) for cohort in cohorts]),
        vot_states=np.array([len(cohort.chain) for cohort in cohorts]),
        travel_chance=(travel_chance := np.array([cohort.kind.travel_chance for cohort in cohorts], float)),
        home_cell=np.where(travel_chance < 1, cells.cohort.searchsorted(np.arange(len(cohorts)), "right") - 1, -1),
    )
    _move_vot(crowd, stream(key, 0, START))
    return crowd._replace(vot_steps=_vot_steps([cohort.chain for cohort in cohorts]))


def _cells(game: Game, behaviours: Sequence[Behaviour], parts: int, spare: int) -> Cells:
    """A cohort with days off gets one more, after its behaviour's own. The `spare` ones belong to no cohort yet."""
    home = np.array([[0], [game.home], [KARMA], [0]])
    cells = [np.c_[np.array(b.cells), home[:, : int(b.cohort.kind.travel_chance < 1)]] for b in behaviours]
    urgency = [b.cohort.urgency[of_cohort[0]] for b, of_cohort in zip(behaviours, cells, strict=True)]
    cells.append(np.zeros((4, spare), np.int64))
    sizes = [of_cohort.shape[1] for of_cohort in cells]
    _, interval, access, bid = np.concatenate(cells, axis=1)
    return Cells(
        cohort=np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes),
        interval=interval.astype(np.uint32),
        access=access.astype(np.uint8),
        bid=bid.astype(np.int32),
        urgency=np.concatenate([*urgency, np.zeros(spare)]),
        heads=np.zeros((parts, len(bid) + CACHE_LINE), np.uint32),
        tickets=np.zeros((parts, len(bid) + CACHE_LINE), np.uint32),
    )


def _tables(behaviours: Sequence[Behaviour], home_cell: Ints) -> AliasTables:
    needed = np.array([behaviour.slots for behaviour in behaviours])
    ends = (room := needed + (needed > 0)).cumsum()
    slots = mostly_zeros((int(ends[-1]), 3), np.uint32)  # a learner needs room for every action, and uses few
    slots[ends[needed > 0] - 1, 1:] = home_cell[needed > 0, None].clip(min=0)
    return AliasTables(
        slots=slots.ravel(),
        first_slot=np.where(needed > 0, ends - room, -1),
        slot_bits=np.ones(len(needed), np.int64),
        top=np.array([behaviour.top for behaviour in behaviours]),
        home_slot=needed,
    )


def lanes_of(road: Road, times: Floats, step: float) -> dict[str, Any]:
    """Its part of the `Conditions`."""
    fast, slow = road.fast_capacities(times, step), road.slow_capacities(times, step)
    return {"has_fast_lane": bool(fast.any()), "fast_capacities": fast, "slow_capacities": slow}


def _conditions(game: Game, cells: Cells, top: int, key: np.uint64) -> Conditions:
    return Conditions(
        key=key,
        times=game.times,
        step=game.step,
        trips=np.array([cohort.trip for cohort in game.cohorts]),
        alternative_cost=np.array([cohort.alternative_cost for cohort in game.cohorts]),
        weights=game.weights,
        winners_from=int(game.winners_from),
        first_class=np.array([game.grant_classes(cohort)[0, 0] for cohort in game.cohorts], np.int64),
        lightest=float(min(cohort.kind.grant_weight for cohort in game.cohorts)),
        tariff=game.stated_rules.tariff(int(cells.bid.max(initial=0)) + 1, top),
        holds_karma=np.array([cohort.holds_karma for cohort in game.cohorts], np.int64),
        routes=np.array([game.route(cohort) for cohort in game.cohorts]),
        money_per_cost=np.array([cohort.money_per_cost for cohort in game.cohorts]),
        gates=game.gates,
        label=game.label_of,
        weighted=bool(np.ptp(game.weights)),
        **lanes_of(game.scenario.road, game.times, game.step),
        day_chances=game.road.chances,
        capacity_noise=0.0,
        cap=game.cap,
    )


def _scratch(game: Game, cells: Cells, parts: int, size: int) -> Scratch:
    scenario = game.scenario
    intervals = game.options
    accesses = len(game.gates.share)
    caps = [cap for cap in (scenario.karma.cap, *(e.cap for e in scenario.disruptions)) if isinstance(cap, int)]
    balances = min(max(caps, default=0), size * scenario.karma.average) + 1
    return Scratch(
        demand=np.zeros((intervals, cells.bid.max(initial=0) + 1)),
        asking=np.zeros((accesses, intervals)),
        offered=np.zeros((accesses, intervals)),
        left=np.zeros(len(game.times)),
        slow_capacity=np.zeros(len(game.times)),
        cut=np.zeros((accesses, intervals, len(Cut)), np.int64),
        rounding=np.zeros(len(game.times)),
        access=np.zeros(len(cells.bid), np.uint8),
        by_interval=np.zeros((ByInterval.LOT + accesses, intervals)),
        lot=np.zeros(size + 8, np.uint8),
        price=np.zeros(2 * len(cells.bid), np.int32),
        grant_class=np.zeros(2 * len(cells.bid), np.uint32),
        grant=np.zeros(len(game.weights)),
        occupied=np.zeros(len(cells.bid) + 1, np.uint32),
        heads=np.zeros(2 * len(cells.bid)),
        cost=np.zeros(2 * len(cells.bid)),
        delay=np.zeros(2 * len(cells.bid)),
        holders=np.zeros((parts, len(game.weights) * balances + CACHE_LINE), np.uint32),
        accounts=np.zeros(len(Account), np.int64),
        wait_bin=np.zeros(intervals, np.int64),
        held=np.zeros(parts, np.int64),
        richest=np.zeros(parts, np.int64),
        taxed=np.zeros(parts, np.int64),
        recent=no_waits_yet(len(game.times) if scenario.time.leeway else 0),
    )


def build_world(
    game: Game, behaviours: Sequence[Behaviour], key: np.uint64, parts: int, individuals: bool, spare_cells: int
) -> World:
    """Without `individuals`, the arrays by commuter are empty."""
    scenario = game.scenario
    cohorts = game.cohorts
    size = scenario.commuters * individuals
    cells = _cells(game, behaviours, parts, spare_cells)
    conditions = _conditions(game, cells, max(behaviour.top for behaviour in behaviours), key)
    scratch = _scratch(game, cells, parts, size)
    log = Log(
        by_interval=np.zeros((LOGGED_DAYS, *scratch.by_interval.shape)),
        sums=np.zeros((LOGGED_DAYS, len(cohorts), len(Sum))),
        books=np.zeros((LOGGED_DAYS, len(Total)), np.int64),
        totals=np.zeros(0),
        fast_days=np.zeros(0, np.uint32),
        days_off=np.zeros(0, np.uint32),
        traced=np.zeros(0, np.int64),
        traces=np.zeros((LOGGED_DAYS, 0, len(Trace))),
        tally=Tally.empty(0),
    )
    crowd = _crowd(scenario, cohorts, cells, key, parts, size)
    world = World(crowd, _tables(behaviours, crowd.home_cell), cells, conditions, scratch, log)
    for index, behaviour in enumerate(behaviours):
        behaviour.enter(world, index, int(cells.cohort.searchsorted(index)))
    return world


def draw_balances(
    world: World, cohorts: Sequence[Cohort], tables: Mapping[str, Table], rng: np.random.Generator
) -> None:
    """Draw each adopter's karma from their table's distribution, given the VOT they will have on day 0."""
    crowd = world.crowd._replace(vot_state=world.crowd.vot_state.copy())
    _move_vot(crowd, stream(world.conditions.key, 0, CHOICE))
    for g, cohort in enumerate(cohorts):
        members = slice(crowd.bounds[g], crowd.bounds[g + 1])
        for u, shares in enumerate(tables[cohort.name].distribution.T if cohort.name in tables else ()):
            chosen = crowd.vot_state[members] == u
            if cohort.holds_karma and shares.any():
                crowd.karma[members][chosen] = rng.choice(len(shares), chosen.sum(), p=shares / shares.sum())
