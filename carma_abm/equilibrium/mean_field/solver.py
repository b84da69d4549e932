"""Finding a certified equilibrium: solve the smoothed equations, cool them, and test what comes out.

Whole credits make demand a sawtooth in each threshold, with flat stretches between the teeth. So drifting prices mostly
either settle at once, or circle for ever. The cure is to give up soon, and follow a tether instead. Should that get
lost, the point is warmed a little and tried again at other speeds.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.certificate import TOLERANCE, Certificate, certificate_of
from carma_abm.equilibrium.continuation import COLDEST, EXACT, ROUGH, Continuation, Solution
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.market import MeanFieldMarket, market_of
from carma_abm.equilibrium.mean_field.prices import Stage
from carma_abm.equilibrium.readout import policy_at
from carma_abm.equilibrium.roots import Point, cooled
from carma_abm.equilibrium.stepping import NEARLY, TIME_LIMIT, OutOfTimeError, solving
from carma_abm.errors import HoardingError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.policy.policy import Policy

Equilibrium = Solution[MeanFieldMarket]

# Temperatures are in units of c*, and halve from one to the next.
_HALVING = np.log(2)
_EASES = (0.0, 0.2, 0.5, 1.5, 3.0)  # see `Stage`
_SEED = 0  # of the restarts
_REHEATS = 3  # from one start
_LOST = 0.1  # a residual at which a point is not worth reheating
_TETHERED = 24  # evaluations along a tether, for each step of drift that was allowed
_PATIENCE = 15  # more steps at each temperature, for each new descent
# In a smooth game: the fall in temperature at each step, the residual on the way, and the paces of `Start`.
_STRIDE, _IN_PASSING, _HURRIED_PACES = 8, 0.2, (20.0, 1.0)
_EFFORT = 37_500  # descents times the square of the intervals, after which the search gives up


def examine(game: Game, policy: Policy) -> Equilibrium:
    """A policy that fits the game, with the market that it makes and its certificate."""
    game = game.at_prices(policy.tolls)
    market = market_of(game, policy.tables)
    return Solution(game, policy, certificate_of(game, policy.tables, market), market)


@dataclass(frozen=True)
class Start:
    route: str  # for `Method`
    unknowns: Floats
    temperature: float = 0.064
    whole_credits_from: float = 0.004
    ease: float = 0.0
    paces: tuple[float, float] = (1.0, 1.0)  # of the waits and of the grant, against the thresholds'


def _any_paces(rng: np.random.Generator) -> tuple[float, float]:
    return 10 ** rng.uniform(0, 1.5), 10 ** rng.uniform(-0.3, 0.7)


def _cooling_after(missed: Certificate) -> float:
    """Smoothing costs in proportion to the temperature. After a near miss a short step will do, and keeps the root."""
    excess = missed.saving_per_trip / missed.tolerance
    return float(np.log(excess / 0.9)) if 1 < excess < 1.2 else _HALVING


class Search(Continuation[Equations]):
    """Points are put to the certificate from temperature `test_from` down. Its random draws are always the same."""

    def __init__(self, game: Game, time_limit: float, progress: object, test_from: float = TOLERANCE) -> None:
        super().__init__(Equations(game), time_limit, progress)
        self._test_from, self._rng, self._intervals = test_from, np.random.default_rng(_SEED), len(game.times)
        self._steps = 40 + self._intervals  # at each temperature: thresholds pass whole numbers one at a time
        self._stalled: Point | None = None

    def _pace(self, waits: float, grant: float) -> Floats:
        n, game = self._intervals, self.game
        return np.repeat([waits, grant, waits, 1.0], (n, 1, n * len(game.rationed), n * game.has_auction))

    def _solved(self, point: Point, tolerance: float, pace: Floats, briefly: bool = False) -> Point:
        pace = np.r_[pace, np.ones(len(point.stage.widened))]
        pace[[self.equations.auction + t for t in point.stage.widened]] = (
            30.0  # so thin a tie hardly moves its threshold
        )
        if briefly:
            return self.settle(point, tolerance, 20, pace)
        return self.settle(point, tolerance, self._steps, pace, _TETHERED * self._steps)

    def _cooled(self, point: Point, cooling: float = _HALVING) -> Point:
        if point.error < ROUGH:
            return cooled(self.move, point, cooling, has_folds=not point.stage.divisible)
        return self.move(point, 0 * point.unknowns, cooling)

    def with_divisible_credits(self, start: Start, down_to: float) -> Point:
        point = self.evaluate(start.unknowns, start.temperature, Stage(divisible=True), None)
        while True:
            point = self._solved(point, ROUGH, self._pace(*start.paces))
            if point.temperature < 1.5 * down_to:
                return point
            point = self._cooled(point)

    def _examine(self, point: Point) -> Equilibrium | None:
        found = examine(self.game, policy_at(self.equations, point.demand))
        return found if self.passes(found.certificate) else None

    def _with_wider_ties(self, point: Point) -> Point | None:
        """The market gives a thin tie worse odds than the menu does, which no cooling mends. A subsidy widens it.

        That uses up part of the certificate's tolerance, and is hard to cool afterwards. So the point is cooled first.
        """
        if point.temperature > 0.75 * TOLERANCE:
            return None
        if widened := self.equations.with_wider_ties(point):
            unknowns, stage = widened
            return self.evaluate(unknowns, point.temperature, stage, point)
        return None

    def _sharpened(self, point: Point, pace: Floats) -> Equilibrium | None:
        """Try briefly for a point four times colder, which takes most of the smoothing out of the costs."""
        with contextlib.suppress(OutOfTimeError):
            if (point := self._solved(self._cooled(point), ROUGH, pace, briefly=True)).error < ROUGH:
                point = self._solved(self._cooled(point), EXACT, pace, briefly=True)
            return self._examine(point) if point.error < EXACT else None
        return None

    def _descend(self, point: Point, pace: Floats) -> Equilibrium | None:
        """With whole credits, until a root is certified or the search stalls."""
        misses = 0
        while point.temperature > 1.001 * self._test_from:
            self._stalled = point = self._solved(point, ROUGH, pace)
            if (misses := misses + (point.error >= ROUGH)) > 1:
                return None
            point = self._cooled(point)
        while point.temperature > COLDEST:
            self._stalled = point = self._solved(point, EXACT, pace)
            if point.error >= NEARLY:
                return None
            self.refuse_hoarding(point)
            found = examine(self.game, policy_at(self.equations, point.demand))
            if self.passes(found.certificate):
                return self._sharpened(point, pace) or found
            point = self._with_wider_ties(point) or self._cooled(point, _cooling_after(found.certificate))
        return None

    def _from(self, start: Start) -> Equilibrium | None:
        self.equations.regrid(0)
        near, self._stalled = None, None
        if start.temperature > start.whole_credits_from:
            near = self.with_divisible_credits(start, start.whole_credits_from)
            start = replace(start, unknowns=near.unknowns, temperature=near.temperature)
        return self._descend(
            self.evaluate(start.unknowns, start.temperature, Stage(ease=start.ease), near), self._pace(*start.paces)
        )

    def _in_long_strides(self) -> Equilibrium | None:
        """Straight down to the temperature that `_sharpened` would reach. Credits are whole only there."""
        start, last, pace = next(self.starts()), self._test_from / 4, self._pace(*_HURRIED_PACES)
        point = self.evaluate(start.unknowns, start.temperature / 2, Stage(divisible=True), None)
        while True:
            point = self.settle(point, _IN_PASSING, self._steps, pace)
            if point.error >= _IN_PASSING:
                return None
            if point.temperature <= 1.001 * last * _STRIDE:
                break
            point = cooled(self.move, point, np.log(_STRIDE))
        point = self.evaluate(point.unknowns, last, Stage(ease=start.ease), point)
        point = self.settle(point, EXACT, self._steps, pace)
        if point.error >= NEARLY:
            return None
        self.refuse_hoarding(point)
        if found := self._examine(point):
            return found
        return self._descend(self._with_wider_ties(point) or self._cooled(point), pace)

    def _reheated(self) -> Equilibrium | None:
        if (point := self._stalled) is None or point.error > _LOST:
            return None
        rng = self._rng
        self._steps += _PATIENCE
        pace = self._pace(*_any_paces(rng))
        pace *= 10 ** rng.uniform(-0.5, 0.5, len(pace))
        stage, unknowns = Stage(ease=float(rng.choice(_EASES))), point.unknowns[: len(pace)]
        return self._descend(self.evaluate(unknowns, TOLERANCE * 2 ** rng.integers(4), stage, point), pace)

    def starts(self) -> Iterator[Start]:
        """The usual one, and then scattered ones."""
        guess, rng = self.equations.first_guess(), np.random.default_rng(_SEED + 1)
        # Where there are several equilibria, as in `double-peak`, these numbers decide which is found.
        yield Start("cooling", guess, ease=0.5, paces=(5.0, 1.0))
        while True:
            self._steps += _PATIENCE
            temperatures = 10 ** rng.uniform(-1.5, -0.6), 10 ** rng.uniform(-3.2, -1.8)
            yield Start(
                "another start",
                guess * rng.uniform(0.3, 3, guess.size),
                *temperatures,
                rng.choice(_EASES),
                _any_paces(rng),
            )

    def _descents(self, starts: Iterable[Start]) -> Iterator[tuple[str, Callable[[], Equilibrium | None]]]:
        for start in starts:
            yield start.route, partial(self._from, start)
            yield from itertools.repeat((f"{start.route}, reheated", self._reheated), _REHEATS)

    def run(self, starts: Iterable[Start], descents: int | None = None, hurried: bool = False) -> Equilibrium:
        """If `hurried`, long strides are tried before any of the `starts`."""
        descents = descents or min(max(_EFFORT // self._intervals**2, 2 + _REHEATS), 150)
        routes = itertools.islice(self._descents(starts), descents)
        first = [("quick cooling", self._in_long_strides)] * hurried
        return self.first_success(itertools.chain(first, routes), self._examine, "equilibrium")


def find_equilibrium(
    game: Game,
    *,
    time_limit: float = TIME_LIMIT,
    progress: bool = False,
    test_from: float = TOLERANCE,
    descents: int | None = None,
) -> Equilibrium:
    """The first that one of so many `descents` leads to. Raises NotCertifiedError rather than return anything less."""
    with solving(progress, "solving") as steps:
        search = Search(game, time_limit, steps, test_from)
        try:
            return search.run(search.starts(), 3 if game.rules.follows_rivals else descents, hurried=game.is_smooth)
        except NotCertifiedError as error:
            if not game.rules.follows_rivals or isinstance(error, HoardingError):
                raise
        raise NotCertifiedError(
            "no equilibrium was found, and with threshold payment there may be none: among infinitely many, "
            "the price jumps from one whole bid to the next. A finite population's does not."
        )


def rough_policy(game: Game, temperature: float) -> Policy:
    """A smoothed equilibrium with divisible credits. It is quick to find, and exists even if no real one does."""
    with solving(False, "") as steps:
        search = Search(game, np.inf, steps)
        return policy_at(search.equations, search.with_divisible_credits(next(search.starts()), temperature).demand)
