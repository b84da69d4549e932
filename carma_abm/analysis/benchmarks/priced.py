"""Karma's rivals on the same grid and the same people: a toll, a lottery, and the first best.

None links one day to the next, so each is a market of 2T prices: what admission to the fast lane takes,
and the wait. Commuters are classes, by VOT state and, where money is paid, by their own level of VOT.
Choice is smoothed by a temperature, which is then lowered until it no longer shows.
"""

import math
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from carma_abm.analysis.benchmarks.lanes import (
    FIRST_BEST,
    GIVEN_TOLL,
    LOTTERY,
    TOLL,
    Classes,
    LaneChoices,
    LaneOffer,
    choose_lanes,
    lane_use,
)
from carma_abm.analysis.benchmarks.levels import vot_levels
from carma_abm.arrays import Floats, Ints
from carma_abm.equilibrium.roots import Point, cooled
from carma_abm.equilibrium.stepping import OutOfTimeError, Stepper, solving
from carma_abm.errors import NotCertifiedError
from carma_abm.game.cohorts import distinct
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.game.options import taste_term
from carma_abm.game.road import Queues, SlowCosts
from carma_abm.game.smoothing import ramp
from carma_abm.scenario.grid import rush_bounds, snapped_window
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.recipe import keys_of
from carma_abm.scenario.timetable import mean_prices
from carma_abm.scenario.variants import NO_RULES, one_lane

Rule = Literal["toll", "given toll", "lottery", "first best"]
MEASURES = ("cost", "queue_delay", "wait", "logsum", "drive_share", "toll_paid")
_RULES = {"toll": TOLL, "given toll": GIVEN_TOLL, "lottery": LOTTERY, "first best": FIRST_BEST}
_COLD = 6e-5  # of c*
_WARM = 0.02  # above which a fifth of the levels of VOT will do
_STEPS, _TETHERED = 120, 600  # evaluations for one root: while prices drift, and then along a tether
_LEVELS = 600  # classes that the toll is cleared with, about. Results are then worked out for each own VOT.


def _classes(game: Game, cohorts: Ints, scales: Floats, in_money: bool) -> Classes:
    """Each VOT state of each of these members, who are given by their cohort and their multiple of its VOT."""
    states = np.array([len(cohort.urgency) for cohort in game.present])
    owner = np.arange(len(cohorts)).repeat(states[cohorts])
    state = np.arange(len(owner)) - owner.searchsorted(owner) + (states.cumsum() - states)[cohorts[owner]]
    chance, urgency = (
        np.concatenate([getattr(c, name) for c in game.present])[state] for name in ("vot_shares", "urgency")
    )
    money, minutes = np.array([(c.money_per_cost, c.minutes_per_cost) for c in game.present])[cohorts].T
    return Classes(cohorts[owner], chance, urgency, (money * scales if in_money else minutes)[owner])


class _Prices(NamedTuple):
    admission: Floats  # what clears the fast lane
    admission_slopes: Floats
    queues: Queues


class PricedMarket:
    """The unknowns are the T prices of admission, and then the T backlogs of `game.road`.

    The first best is for one `kind_of_day`, since its planner knows the day's capacity.
    """

    def __init__(self, game: Game, rule: Rule, kind_of_day: int = 0) -> None:
        self.game, self.rule, self.takes_money = game, rule, rule in ("toll", "given toll")
        self.unknowns: Floats = np.zeros(2 * len(game.times))
        present, self.temperature = game.present, 0.128
        self.trips = Trip(*np.array([cohort.trip for cohort in present]).T[:, :, None])
        traits = [(c.alternative_cost, c.kind.taste, c.kind.travel_chance) for c in present]
        self.alternative, self.taste, self.travel = np.array(traits, float).T.copy()
        self._fast = self.trips.cost(game.times)
        self.places = game.road.metered_places[kind_of_day] if rule == "first best" else game.fast_places

        keys = ((c.daily_problem, c.urgency.round(10).tobytes(), c.vot_shares.round(12).tobytes()) for c in present)
        alike = distinct(keys)[1]
        levels = max(6, _LEVELS // 2 // (alike.max() + 1)) if self.takes_money else 1
        self.classes, self.mass = self._rough = self._merged(alike, levels)
        if levels > 1:
            self._rough = self._merged(alike, levels // 5)
        vot = self.classes.urgency * self.classes.rate
        self.unit = game.scale * float(np.average(vot, weights=self.mass * vot))  # of a price

    def _merged(self, alike: Ints, levels: int) -> tuple[Classes, Floats]:
        """The classes and their masses, with so many levels of VOT among the cohorts that are `alike`."""
        present, members = self.game.present, []
        for group in range(alike.max() + 1):
            indices = np.flatnonzero(alike == group)
            vots, mass = vot_levels([present[g] for g in indices], levels)
            members += [
                (indices[0], vot / present[indices[0]].money_per_cost, share)
                for vot, share in zip(vots, mass, strict=True)
            ]
        cohort, scale, share = np.array(members).T
        classes = _classes(self.game, cohort.astype(np.int64), scale, self.takes_money)
        states = [len(present[int(g)].urgency) for g in cohort]
        return classes, share.repeat(states) * classes.chance * self.travel[classes.cohort]

    def _toll_and_luck(self, price: Floats) -> tuple[Floats, Floats]:
        """p and L, given the price that clears the fast lane."""
        scenario, free = self.game.scenario, np.zeros(len(price))
        if not self.places:
            return free, free
        if self.rule == "lottery":
            return free, np.exp(-price)
        if self.rule == "given toll" and scenario.toll:
            return mean_prices(scenario.toll.prices, self.game.times, self.game.step) / self.unit, np.exp(-price)
        return price, np.ones(len(price))

    def _choose(self, who: Classes, prices: _Prices, temperature: float, slopes: bool) -> tuple[LaneChoices, SlowCosts]:
        """With no taste, the weights of options shift scores by a little that vanishes with the temperature."""
        game, n, classes = self.game, len(self.game.times), len(who.cohort)
        softness, kink = temperature * game.scale, self.trips.early + self.trips.late
        slow = game.road.smoothed_costs(self.trips, prices.queues.wait, 60 * softness / kink.mean())
        toll, luck = self._toll_and_luck(prices.admission)
        offer = LaneOffer(
            rule=_RULES[self.rule] if self.places else LOTTERY,
            fast=self._fast,
            slow=np.ascontiguousarray(slow.cost),
            slope=np.ascontiguousarray(slow.slope),
            toll=toll,
            luck=luck,
            unit=self.unit,
            alternative=self.alternative,
            width=self.taste + softness,
            softness=softness,
            alternative_weight=game.option_weights[game.alternative] / game.option_weights[0],
        )
        shape = 2, classes if slopes else 0, n
        found = LaneChoices(np.zeros((classes, n + 1)), np.zeros((classes, n)), np.zeros(shape), np.zeros(shape))
        choose_lanes(who, offer, found)
        return found, slow

    def _prices(self, unknowns: Floats, temperature: float) -> _Prices:
        (price, backlog), corner = unknowns.reshape(2, -1), min(temperature, 0.1)
        return _Prices(*ramp(price, corner), self.game.road.smoothed(backlog, corner))

    def evaluate(self, unknowns: Floats, temperature: float) -> Point:
        """The equations are those of `mean_field.equations`, without karma."""
        road, n, prices = self.game.road, len(self.game.times), self._prices(unknowns, temperature)
        who, mass = self._rough if temperature > _WARM else (self.classes, self.mass)
        found, slow = self._choose(who, prices, temperature, slopes=True)
        weights = slow.weights[who.cohort] if road.varies and self.rule != "first best" else None
        use, slopes = lane_use(mass, found, weights, prices.queues.wait_slopes)

        places = np.repeat([self.places or 1.0, road.slow_places[0]], n)
        slack = prices.admission - unknowns[:n]
        residual = np.r_[1 - slack, prices.queues.inflow] - use / places
        jacobian = -slopes / places[:, None]
        jacobian[:, :n] *= prices.admission_slopes
        jacobian[np.diag_indices(n)] += 1 - prices.admission_slopes
        jacobian[n:, n:] += prices.queues.inflow_slopes
        return Point(unknowns, temperature, residual, jacobian, np.repeat([0.5, max(0.5, 15 / self.game.step)], n))

    def start_from(self, coarse: "PricedMarket") -> None:
        """Take over the prices of the same market on a coarser grid."""
        price, queue = (
            np.interp(self.game.times, coarse.game.times, prices) for prices in coarse.unknowns.reshape(2, -1)
        )
        self.unknowns = np.r_[price, np.where(queue > 0, queue * coarse.game.step / self.game.step, queue)]
        self.temperature = max(coarse.temperature, 0.004)

    def clear(self, time_limit: float) -> "PricedMarket":
        """Raises NotCertifiedError if the markets do not clear."""
        if (
            self.rule == "first best"
            and self.places * len(self.game.times) < (self.mass * np.isinf(self.alternative[self.classes.cohort])).sum()
        ):
            raise NotCertifiedError("the window is too short to let everyone through with no queue")

        with solving(False, "") as steps:
            stepper = Stepper(lambda unknowns, temperature, *_: self.evaluate(unknowns, temperature), time_limit, steps)
            try:
                self._cool(stepper)
            except OutOfTimeError:
                raise NotCertifiedError("its markets did not clear in time") from None
            except (FloatingPointError, np.linalg.LinAlgError):
                raise NotCertifiedError("its markets did not clear") from None
        return self

    def _cool(self, stepper: Stepper) -> None:
        """In long strides, which shorten wherever one fails."""
        coldest, cooling = max(_COLD, 1e-3 * self.taste.min() / self.game.scale), 4.0
        point, last = stepper.evaluate(self.unknowns, self.temperature, None, None), None
        while True:
            cold = point.temperature <= 1.001 * coldest
            tolerance = 1e-4 if cold else 0.02
            point = stepper.root_near(point, tolerance, _STEPS, np.ones(len(self.unknowns)), _TETHERED)
            if point.error < tolerance:
                self.unknowns, self.temperature, last = point.unknowns, point.temperature, point
                if cold:
                    return
            elif (cooling := cooling**0.5) < 1.05:
                raise FloatingPointError
            temperature = max(self.temperature / cooling, coldest)
            if last:
                point = cooled(stepper.move, last, math.log(last.temperature / temperature))
            else:
                point = stepper.evaluate(self.unknowns, temperature, None, None)

    def outcomes(self, cohorts: Ints, scales: Floats) -> Floats:
        """`MEASURES` for members of these cohorts with these multiples of their VOT, shape (members, 6)."""
        game, who, prices = (
            self.game,
            _classes(self.game, cohorts, scales, self.takes_money),
            self._prices(self.unknowns, self.temperature),
        )
        (chances, share, _, _), g = self._choose(who, prices, self.temperature, slopes=False)[0], who.cohort
        fast, slow, wait = chances[:, :-1] * share, chances[:, :-1] * (1 - share), prices.queues.mean_wait
        slow_cost = self.trips.expected_cost(game.times, prices.queues.wait, game.road.chances)
        cost = (fast * self._fast[g] + slow * slow_cost[g]).sum(axis=1)
        cost = who.urgency * (cost + chances[:, -1] * np.nan_to_num(self.alternative[g], posinf=0))
        tastes = (chances * taste_term(chances, game.option_weights[:-1], self.taste[g, None])).sum(axis=1)
        paid = self.takes_money * self.unit * (fast @ self._toll_and_luck(prices.admission)[0]) / who.rate
        driving = self.travel[g] * (1 - chances[:, -1])
        values = np.c_[cost, slow @ (wait + np.r_[0, wait[:-1]]) / 2, slow @ wait, cost + tastes, driving, paid]
        states = np.array([len(cohort.urgency) for cohort in game.present])[cohorts]
        return np.add.reduceat(who.chance[:, None] * values, states.cumsum() - states)

    @property
    def tolls(self) -> Floats:
        """By interval, in the unit of which a VOT is so much an hour."""
        toll = self._toll_and_luck(self._prices(self.unknowns, self.temperature).admission)[0]
        return toll * self.unit

    @cached_property
    def by_level(self) -> list[Floats]:
        """`outcomes` for each level of each present cohort's `vot_spread`."""
        spreads = [np.array(cohort.kind.vot_spread or [1.0]) for cohort in self.game.present]
        sizes = np.array(list(map(len, spreads)))
        return np.split(
            self.outcomes(np.arange(len(sizes)).repeat(sizes), np.concatenate(spreads)), sizes.cumsum()[:-1]
        )

    def rows(self) -> list[dict[str, float]]:
        """By cohort that is present."""
        names = MEASURES if self.takes_money else MEASURES[:-1]
        return [dict(zip(names, levels.mean(axis=0).tolist(), strict=False)) for levels in self.by_level]


def cleared(game: Game, rule: Rule, time_limit: float) -> PricedMarket:
    """On a road that varies, the first best's outcomes are their mean over the kinds of day."""
    market = PricedMarket(game, rule).clear(time_limit)
    if rule == "first best" and game.road.varies:
        days = [market]
        for kind in range(1, len(game.road.chances)):
            days.append(PricedMarket(game, rule, kind))
            days[-1].start_from(days[-2])
            days[-1].clear(time_limit)
        by_cohort = zip(*(day.by_level for day in days), strict=True)
        market.by_level = [np.tensordot(game.road.chances, levels, 1) for levels in by_cohort]
    return market


def in_fine_steps(game: Game, tolled: bool, time_limit: float) -> list[dict[str, float]]:
    """Continuous time, where tastes make departures smooth: from two fine grids, as the error halves with the step."""
    scenario, markets = Scenario(**keys_of(game.scenario)), list[PricedMarket]()  # its types stay as they were binned
    first, last = snapped_window(game.times[0], game.step, *rush_bounds(scenario))
    first, last = min(first, game.times[0]), max(last, game.times[-1])
    steps = (last - first) / game.step
    parts = 75 // steps or 1 / math.ceil(steps / 75)
    changes: dict[str, Any] = NO_RULES | {"disruptions": []} | ({} if tolled else one_lane(scenario.road.capacity))
    for step in (game.step / parts, game.step / parts / 2):
        window = {"step": step, "first": first, "last": first + step * math.ceil((last - first) / step - 1e-6)}
        fine = Game(scenario.replace(changes | {"time": window}))
        markets.append(PricedMarket(fine, "toll" if tolled else "lottery"))
        if len(markets) > 1:
            markets[1].start_from(markets[0])
        markets[-1].clear(time_limit)
    found = [market.rows() for market in markets]
    return [
        {name: 2 * finer[name] - coarser[name] for name in coarser if name != "wait"}
        for coarser, finer in zip(*found, strict=True)
    ]
