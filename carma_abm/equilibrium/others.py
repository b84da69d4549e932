"""Looking for more than one mean-field equilibrium.

Under a tight cap, the way down from a high temperature can end where few bid and everyone stays near
the cap, although a far cheaper equilibrium exists. So others are sought from a looser cap, from
where a finite population lands, and by a slower way down. None depends on the scenario's own size, so all
commands agree.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from carma_abm.equilibrium.adapt import adapt
from carma_abm.equilibrium.continuation import TIME_LIMIT
from carma_abm.equilibrium.finite.solver import AFRESH, find_finite
from carma_abm.equilibrium.mean_field.solver import Equilibrium, MeanFieldSearch, examine, find_equilibrium
from carma_abm.errors import NotCertifiedError, TimeLimitError
from carma_abm.game.game import TOLERANCE, Game
from carma_abm.policy.policy import Policy
from carma_abm.progress import bar

TIGHT = 2  # times the average karma: caps up to this are searched by default
_PLACES = 40  # in each interval's fast lane, of the finite population that serves as a start
_MOST_INTERVALS = 60  # on a finer grid, that start takes many times as long as the others


class Starts(NamedTuple):
    """Of the search. Fewer ran than were wanted only if the time limit was reached."""

    ran: int
    wanted: int


ONE_START = Starts(1, 1)


@dataclass(frozen=True)
class Equilibria:
    """Certified equilibria of one game, in the order that they were found; and the one that is reported."""

    found: tuple[Equilibrium, ...]
    chosen: Equilibrium
    starts: Starts = ONE_START

    @classmethod
    def of(cls, *found: Equilibrium) -> "Equilibria":
        return cls(found, min(found, key=lambda solution: solution.cost))

    @property
    def others(self) -> list[Equilibrium]:
        return sorted((one for one in self.found if one is not self.chosen), key=lambda one: one.cost)

    def is_new(self, candidate: Equilibrium) -> bool:
        """Whether some type's cost tells it from each known one, beyond the solver's accuracy."""
        accuracy = 8 * TOLERANCE * candidate.game.scale
        return all(np.abs(np.subtract(known.costs, candidate.costs)).max() > accuracy for known in self.found)


def equilibrium_near(game: Game, policy: Policy, time_limit: float) -> Equilibrium:
    """From the prices that `policy` makes, and cold enough not to slide back to the usual branch."""
    search = MeanFieldSearch(game, time_limit)
    unknowns = search.equations.guess_from(examine(game, adapt(policy, game)).market)
    starts = (
        search.start_at("from another policy", unknowns, warmth, whole_credits_from=1) for warmth in (0.002, 0.006)
    )
    return search.follow(starts)


def _further_starts(game: Game, time_limit: float) -> Iterator[Callable[[], Equilibrium]]:
    """The likeliest first."""
    looser = Game(game.scenario.replace({"karma.cap": 3 * game.average})) if game.cap < 3 * game.average else game
    loose = cache(lambda: find_equilibrium(looser, time_limit=time_limit, restarts=1).policy)

    def from_finite() -> Equilibrium:
        reference = game.scenario.resized(max(1, min(round(_PLACES / game.karma_places), 100_000)))
        finite = find_finite(reference, loose(), time_limit=time_limit, routes=[AFRESH])
        return equilibrium_near(game, finite.policy, time_limit)

    def by_slow_cooling() -> Equilibrium:
        search = MeanFieldSearch(game, time_limit)
        guess = search.equations.first_guess()
        return search.follow([search.start_at("slow cooling", guess, 0.064, stride=1.4, whole_credits_from=0.003)])

    def scattered(attempt: int) -> Equilibrium:
        search = MeanFieldSearch(game, time_limit)
        return search.follow(itertools.islice(search.scattered_starts(), attempt, attempt + 1))

    if looser is not game:
        yield lambda: equilibrium_near(game, loose(), time_limit)
    if len(game.times) <= _MOST_INTERVALS:
        yield from_finite
    yield by_slow_cooling
    yield from (partial(scattered, attempt) for attempt in itertools.count())


def find_equilibria(
    game: Game, *, starts: int | None = None, time_limit: float = TIME_LIMIT, progress: bool = False
) -> Equilibria:
    """`starts` counts the usual one. Under a tight cap there are at least 4."""
    known = Equilibria.of(find_equilibrium(game, time_limit=time_limit, progress=progress))
    credits_count = any(map(game.bids, game.present)) and (game.has_auction or bool(game.gates.credits.any()))
    more = max((starts or 1) - 1, 3 * (game.cap <= TIGHT * game.average)) * credits_count
    cut_short = 0
    with bar(progress, "looking for other equilibria", more, " starts") as tried:
        for start in itertools.islice(_further_starts(game, time_limit), more):
            try:
                if known.is_new(candidate := start()):
                    known = Equilibria.of(*known.found, candidate)
            except NotCertifiedError as error:
                cut_short += isinstance(error, TimeLimitError)
            tried.update()
    return replace(known, starts=Starts(1 + more - cut_short, 1 + more))
