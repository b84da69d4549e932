"""What a point of the smoothed equations says: its policy, who hoards, and whether the grid is long enough."""

import numpy as np

from carma_abm.equilibrium.offer import requested
from carma_abm.equilibrium.population import Demand, Population
from carma_abm.equilibrium.response import ACTION, END, FIRST, VOT_STATE
from carma_abm.equilibrium.stacked import BIDDERS
from carma_abm.errors import HoardingError, listed
from carma_abm.game.access import KARMA, LaneFillingToll
from carma_abm.game.cohorts import Cohort
from carma_abm.game.grants import NO_CAP, grants_at
from carma_abm.game.rules import LOST, WON
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.crowding import quiet_road_warnings


def _table(population: Population, demand: Demand, problem: int, cohort: Cohort) -> Table:
    game, menu, distribution = population.game, demand.layout.menu, demand.mass(problem)
    (rows, chances), (balances, vots) = demand.choices(problem), distribution.shape
    taken = (np.arange(balances) >= rows[:, FIRST, None]) & (np.arange(balances) < rows[:, END, None])
    row, karma = np.nonzero(taken & (menu.interval[rows[:, ACTION], None] != game.home))
    state, action, chance = karma * vots + rows[row, VOT_STATE], rows[row, ACTION], chances[row, karma]
    interval, access, bid = menu.interval[action], requested(menu)[action], menu.bid[action]
    if not game.bids(cohort):
        chances = np.zeros((vots, game.home, 1 + game.tolls))
        np.add.at(chances, (state, interval, access - KARMA), chance)
        return Table.without_bids(chances, cohort.vot_shares, game.average * cohort.holds_karma)
    if not population.bidders:  # with nobody to pay, the grant is arbitrary and balances stay as on day 0
        distribution = np.outer(np.arange(balances) == game.average, cohort.vot_shares)
    table = Table.from_rows(state, (interval, access, bid), chance, distribution / distribution.sum())
    # On the longest grid, the certificate also tests whether this type would gain by saving as much as any other.
    beyond = population.top - table.top
    return table.regridded(np.pad(table.distribution, ((0, beyond), (0, 0)))) if beyond else table


def policy_at(population: Population, demand: Demand) -> Policy:
    """Non-adopters with no share get no table, so that a later wave of them follows its parent type."""
    game, shared, tables = population.game, dict[int, Table](), {}
    for cohort, problem in zip(game.cohorts, game.problem_of, strict=True):
        if not (game.bids(cohort) and problem in shared):
            shared[problem] = _table(population, demand, problem, cohort)
        if cohort.share > 0 or cohort.holds_karma == cohort.kind.takes_part:
            tables[cohort.name] = shared[problem]
    tables |= population.given
    filling = (one.clearing.price for one in demand.offer.rationings if isinstance(one.access, LaneFillingToll))
    return Policy(game.scenario.departures, game.step, tables, made_for=game.scenario, tolls=next(filling, None))


def _bidding(population: Population) -> list[int]:
    return [index for index, problem in enumerate(population.game.problems) if problem.bids and problem.share > 0]


def _hoarders(population: Population, demand: Demand, early: bool = False) -> list[int]:
    """The problems whose balances pile up because they receive grants and, in effect, never pay.

    That shows `early` in a type that sits at the end of the grid, where karma is free to it, and still
    spends under half of its grants. A longer grid would only let it drain the others further.
    """
    menu, game, found = demand.layout.menu, population.game, list[int]()
    if game.cap != NO_CAP or game.rules.taxes(population.top).any():
        return found
    grant = grants_at(demand.offer.prices[population.intervals], game.weights, population.top)[0][menu.interval]
    net = (1 - menu.win) * menu.net[:, LOST] + menu.win * menu.net[:, WON]
    for index in _bidding(population):
        taken, karma = demand.responses.use[index, :-1], demand.responses.use[index, -1]
        paid, received = taken @ (grant - net), taken @ grant
        never_pays = not early and paid < 1e-3 * received and karma > 1.0001 * game.average
        # On a shorter grid, prices may yet fall until it spends its grants.
        long_grid = population.tops[index] >= 16 * game.average
        sits_at_the_end = long_grid and demand.mass(index)[-1].sum() > 0.5
        if never_pays or (sits_at_the_end and paid < 0.5 * received):
            found.append(index)
    return found


def edge_masses(population: Population, demand: Demand) -> dict[int, float]:
    """By problem whose karma grid could be longer, the share at its end. Hoarders are left out.

    It counts as 1 where the grid stops short of what others bid.
    """
    skipped, made = _hoarders(population, demand), demand.use[BIDDERS] > 0
    highest_bid = demand.offer.menu.bid[made].max(initial=0)
    return {
        index: float(demand.mass(index)[-1].sum()) if population.tops[index] >= highest_bid else 1.0
        for index in _bidding(population)
        if index not in skipped and population.tops[index] < population.highest_top
    }


def refuse_hoarding(population: Population, demand: Demand, early: bool = False) -> None:
    game, hoarding = population.game, _hoarders(population, demand, early)
    if names := [c.name for c, p in zip(game.cohorts, game.problem_of, strict=True) if p in hoarding and c.share]:
        others = f" The same goes for {listed(map(game.scenario.describe, names[1:]), 2)}." if names[1:] else ""
        cause = "".join(f"{text}\nAs it stands, " for text in quiet_road_warnings(game.scenario))
        raise HoardingError(
            f"{cause}type {game.scenario.describe(names[0])} hoards karma: it receives far more in grants than it"
            f" has any use for, and so drains everyone else.{others} Set a cap, such as karma.cap ="
            f" {3 * game.average}, or let balances decay, as with karma.decay = 0.05"
        )
