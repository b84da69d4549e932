"""Rational commuters among others: an equilibrium among the `best-response` types, given what the rest really do.

    1. Simulate, and tabulate the others' choices by balance and VOT state.
    2. Take some proximal steps of the finite solver against those, while the others' balances settle.
    3. Go on until the rational types have little left to save in the simulation.

The others may answer in turn, so each round's tables are mixed with those before.
The rounds have a seed of their own, so every command makes the same choice.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, padded_sum
from carma_abm.equilibrium.finite.solver import respond_to
from carma_abm.errors import NotCertifiedError
from carma_abm.game.access import KARMA
from carma_abm.game.game import Game
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.results.holds import SAVING_ROOM
from carma_abm.scenario.sections import BEST_RESPONSE
from carma_abm.simulation.experience import savings
from carma_abm.simulation.recorder import Record
from carma_abm.simulation.settings import Settings, settings_for
from carma_abm.simulation.state import Trace

Tables = Mapping[str, Table]
_SEED, _ROUNDS = 2**62 + 1, 10
_DAYS, _TRACED = 1000, 1000  # in a round
_NEW = 0.6  # the weight of the latest round
_PACE = 3  # days by which the others' balances move in a step, times their share. Later rounds take fewer.
_FEW = 0.01  # a smaller share moves no faster
_WELL_WITHIN = 0.45  # of the saving that a simulation may have, and hold


def _tabulated(game: Game, record: Record, g: int) -> Table | None:
    """What the traced members of a cohort did on days with a trip. None if there were none."""
    days = np.concatenate(record.traces).reshape(-1, len(Trace)).astype(np.int64).T
    days = days[:, (days[Trace.COHORT] == g) & (days[Trace.INTERVAL] != game.home)]
    if not days.size:
        return None
    vots = len(game.cohorts[g].chain)
    karma = days[Trace.KARMA]
    state = karma * vots + days[Trace.VOT_STATE]
    distribution = np.bincount(state, minlength=(karma.max() + 1) * vots).reshape(-1, vots) / len(state)
    actions = days[Trace.INTERVAL], KARMA + days[Trace.PAYS_TOLL], days[Trace.BID]
    return Table.from_rows(state, actions, np.ones(len(state)), distribution)


def _mixed(old: Table, new: Table) -> Table:
    actions = [np.r_[one, other] for one, other in zip(old.actions(), new.actions(), strict=True)]
    flows = np.r_[(1 - _NEW) * old.flow, _NEW * new.flow]
    distribution: Floats = padded_sum((1 - _NEW) * old.distribution, _NEW * new.distribution)
    return Table.from_rows(np.r_[old.state, new.state], actions, flows, distribution)


def _completed(table: Table, cap: int) -> Table:
    """With room for balances to grow. A state that was never seen acts as the next poorer one, or else richer."""
    top = min(cap, 2 * table.top + 8) if table.top else 0
    distribution = padded_sum(table.distribution, np.zeros((top + 1, 1)))
    karma, vot_state = np.divmod(np.arange(distribution.size), table.vots)
    place = vot_state * len(distribution) + karma
    seen = np.unique(table.state)
    seen = seen[place[seen].argsort()]
    poorer = place[seen].searchsorted(place, "right") - 1
    is_alike = (poorer >= 0) & (vot_state[seen[poorer]] == vot_state)
    source = seen[np.where(is_alike, poorer, np.minimum(poorer + 1, len(seen) - 1))]
    first, end = table.state.searchsorted([source, source + 1])
    state = np.repeat(np.arange(distribution.size), end - first)
    rows = np.concatenate([np.arange(*ends) for ends in zip(first, end, strict=True)])
    interval, access, bid = table.actions(rows)
    actions = interval, access, np.minimum(bid, karma[state])
    return Table.from_rows(state, actions, table.probability[rows], distribution)


def best_responses(
    game: Game, start: Policy, play: Callable[[Tables, Settings], Record], yardstick: float, time_limit: float
) -> Tables:
    """The tables that came nearest to holding. `play` simulates on some tables, from their balances."""
    rational = [g for g, cohort in enumerate(game.cohorts) if cohort.kind.behaviour == BEST_RESPONSE]
    others = {g: cohort.name for g, cohort in enumerate(game.cohorts) if g not in rational and cohort.share}
    others_share = max(sum(game.cohorts[g].share for g in others), _FEW)
    counts: dict[str, Any] = {"days": _DAYS, "replications": 1, "seed": _SEED, "trace": _TRACED, "per_commuter": False}
    settings = settings_for(game.scenario, **counts)
    travel = np.array([c.kind.travel_chance for c in game.cohorts])
    policy = start
    seen = dict[str, Table]()
    tried = list[tuple[float, Tables]]()
    with suppress(NotCertifiedError):
        for number in range(_ROUNDS):
            record = play(policy.tables, settings.model_copy(update={"curve": False}))
            could_save = savings(itertools.chain(*record.batches), game, record.tables, rational) / travel
            tried.append((float(np.nanmax(could_save[rational], initial=0)), policy.tables))
            if number and tried[-1][0] <= _WELL_WITHIN * SAVING_ROOM * yardstick:
                break
            for g, name in others.items():
                table = _tabulated(game, record, g) or seen.get(name) or start.tables[name]
                seen[name] = _mixed(seen[name], table) if name in seen else table
            given = {name: _completed(table, game.cap) for name, table in seen.items()}
            if number:  # the solver's balances are steadier than a simulation's
                given = {name: table.held_by(policy.tables[name].distribution) for name, table in given.items()}
            days = math.ceil(_PACE / (others_share * (number + 1)))
            policy = respond_to(
                given, game.scenario, replace(policy, tables={**policy.tables, **given}), days, time_limit
            )
    return min(tried, key=lambda attempt: attempt[0])[1] if tried else start.tables
