"""Roots at which under THINNEST_TIE of the population tie for an interval's last places.

The market gives such a tie worse odds than the solver's menu does, so the root is no equilibrium. Among many
intervals that is common. A levy on outbidding the tie, which one large type pays, turns a few of that type away and
leaves the tie room to widen. If they are few enough, the certificate, which knows of no levy, passes the result.
"""

from collections.abc import Callable, Iterator

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.continuation import ROOT
from carma_abm.equilibrium.mean_field.equations import Equations
from carma_abm.equilibrium.mean_field.market import THINNEST_TIE
from carma_abm.equilibrium.mean_field.prices import BIDS, SURE
from carma_abm.equilibrium.population import Demand
from carma_abm.equilibrium.roots import Point

_FIRST_LEVY = 0.002  # of c*
_TRIES = 24


def _ties(demand: Demand, intervals: int, thinnest: float) -> Floats:
    """By interval, in units of THINNEST_TIE. Infinite where there is none to speak of."""
    threshold = demand.prices[:intervals]
    tied = demand.use[0, len(BIDS) * np.arange(intervals) + (threshold >= 1)] / thinnest
    return np.where((threshold > 0) & (tied > 1e-3), tied, np.inf)


def with_wider_ties(equations: Equations, root: Point, solve_again: Callable[[Point], Point]) -> Iterator[Point]:
    """Roots with no thin tie, under ever lower levies, which are found by bisection. The caller ends the levy."""
    n, shares = len(equations.game.times), root.demand.choosers.share
    sure, point = len(BIDS) * np.arange(n) + SURE, root
    enough = (shares[:, None] * root.demand.responses.use[:, sure] / (3 * THINNEST_TIE)).clip(max=1)
    payer = (shares[:, None] * enough**2).argmax(axis=0)
    (levy, too_low), high_enough = np.zeros((2, n)), np.full(n, np.inf)
    for _ in range(_TRIES):
        thin = (_ties(point.demand, n, THINNEST_TIE * equations.game.trips_per_head) < 1) & (
            solved := point.error < ROOT
        )
        if solved and not thin.any() and levy.any():
            yield point
            if (levy - too_low <= 1e-3 * levy).all():
                return
        root = point if thin.any() else root
        too_low, high_enough = np.where(thin, levy, too_low), np.where(thin, high_enough, np.where(levy, levy, np.inf))
        raised = np.where(thin, 3 * levy + _FIRST_LEVY, levy)
        if not (levy := np.where(high_enough < np.inf, (too_low + high_enough) / 2, raised)).any():
            return
        equations.levy = np.zeros((len(shares), len(root.demand.whole_menu.bid)))
        equations.levy[payer, sure] = levy * equations.game.scale
        point = solve_again(root)
