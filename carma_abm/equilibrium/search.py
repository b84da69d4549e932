"""What both of karma's solvers add to the path follower: grids that grow, a point's policy, and its certificate."""

import contextlib
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import EDGE_MASS, Certificate
from carma_abm.equilibrium.continuation import EXACT, ROUGH, PathFollower, S
from carma_abm.equilibrium.market import Market, Use
from carma_abm.equilibrium.offer import requested
from carma_abm.equilibrium.population import Demand, Population
from carma_abm.equilibrium.response import ACTION, END, FIRST, VOT_STATE
from carma_abm.equilibrium.roots import Point
from carma_abm.equilibrium.stacked import BIDDERS
from carma_abm.errors import HoardingError, listed
from carma_abm.game.access import KARMA, LaneFillingToll
from carma_abm.game.cohorts import Cohort
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.game.grants import NO_CAP, grants_at
from carma_abm.game.rules import LOST, WON
from carma_abm.policy.policy import Method, Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.crowding import quiet_road_warnings

E = TypeVar("E", bound=Population)
M = TypeVar("M", bound=Market)


def _table(population: Population, demand: Demand, problem: int, cohort: Cohort) -> Table:
    game = population.game
    menu = demand.layout.menu
    distribution = demand.mass(problem)
    rows, chances = demand.choices(problem)
    balances, vots = distribution.shape
    taken = (np.arange(balances) >= rows[:, FIRST, None]) & (np.arange(balances) < rows[:, END, None])
    row, karma = np.nonzero(taken & (menu.interval[rows[:, ACTION], None] != game.home))
    state = karma * vots + rows[row, VOT_STATE]
    action = rows[row, ACTION]
    chance = chances[row, karma]
    interval = menu.interval[action]
    access = requested(menu)[action]
    bid = menu.bid[action]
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
    game = population.game
    shared = dict[int, Table]()
    tables = {}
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
    menu = demand.layout.menu
    game = population.game
    found = list[int]()
    if game.cap != NO_CAP or game.rules.taxes(population.top).any():
        return found
    grant = grants_at(demand.offer.prices[population.intervals], game.weights, population.top)[0][menu.interval]
    net = (1 - menu.win) * menu.net[:, LOST] + menu.win * menu.net[:, WON]
    for index in _bidding(population):
        taken = demand.responses.use[index, :-1]
        karma = demand.responses.use[index, -1]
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
    skipped = _hoarders(population, demand)
    made = demand.use[BIDDERS] > 0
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


@dataclass(frozen=True)
class Solution(Generic[M]):
    """A stationary Nash equilibrium of the `game`, if its certificate says so."""

    game: Game
    policy: Policy
    certificate: Certificate
    market: M

    @cached_property
    def uses(self) -> list[Use]:
        """By cohort that is present."""
        return [self.market.use(cohort, self.policy.tables[cohort.name]) for cohort in self.game.present]

    @property
    def costs(self) -> list[float]:
        return [float(use.sums[Sum.COST]) for use in self.uses]

    @property
    def cost(self) -> float:
        return self.game.mean_over_trips(self.costs)


class Search(PathFollower[S, Solution[M]], Generic[S, M, E]):
    def __init__(self, equations: E, time_limit: float) -> None:
        super().__init__(equations.evaluate, time_limit)
        self.equations, self.game = equations, equations.game
        self._closest: Certificate | None = None
        self._hopeless = np.inf  # see `certificate_of`

    def settle(self, point: Point, tolerance: float, speeds: Floats, steps: int, homotopy_steps: int) -> Point:
        """The root near by, on a karma grid that holds the distribution."""
        spill = max(EDGE_MASS / 10, 0 if tolerance < 1e-5 else point.temperature / 100)
        self.equations.accuracy = min(max(tolerance / 30, 1e-7), 1e-3)
        while True:
            point = self.root_near(point, tolerance, speeds, steps, homotopy_steps)
            if point.temperature > 0.02 or min(self.equations.tops) == self.equations.highest_top:
                return point
            if point.error < ROUGH and point.temperature <= 0.008:
                refuse_hoarding(self.equations, point.demand, early=True)
            spilling = {i: mass for i, mass in edge_masses(self.equations, point.demand).items() if mass >= spill}
            if not spilling:
                return point
            if point.error < EXACT and max(spilling.values()) < EDGE_MASS:  # long enough to judge by, if only just
                refuse_hoarding(self.equations, point.demand)
            self.equations.lengthen(spilling)
            point = self.move(point, 0 * point.unknowns)

    @abstractmethod
    def solution_of(self, policy: Policy) -> Solution[M]:
        """With the market that it makes, and its certificate."""

    def examine(self, point: Point) -> Solution[M]:
        method = Method(self.start.route, self.evaluations)
        found = self.solution_of(replace(policy_at(self.equations, point.demand), method=method))
        is_closer = self._closest is None or found.certificate.exploitability < self._closest.exploitability
        if is_closer and found.certificate.saving_per_trip <= self._hopeless:
            self._closest = found.certificate
        return found

    def why_not(self, reason: str) -> str:
        if self._closest is None and self.latest is not None:
            self._hopeless = np.inf
            with contextlib.suppress(ValueError):
                self.examine(self.latest)
        said = super().why_not(reason)
        if self._closest and (failures := "; ".join(self._closest.failures)):
            said += f" The best exploitability reached was {self._closest.exploitability:.3g} ({failures})."
        return (
            f"{said} Try a longer --time-limit, a karma.cap, a lower karma.average, a discount further from 1,"
            " or a longer time.step"
        )
