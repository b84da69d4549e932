"""What the finite solver's stand-ins take from the real odds: their widths, and corrections for all that is left.

Once the corrections stop changing, the stand-ins give the real odds.
"""

from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.equilibrium.finite.curve import WinCurve
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.equilibrium.finite.win import like_rivals

_RAMP = 1.6  # standard deviations, at which a ramp matches the mean of a normal variable's positive part


@dataclass(frozen=True)
class Fit:
    demand: Floats  # (T, B + 1) D, in that market
    backlog: Floats  # (T,) z, in that market
    stretch: Floats  # (T,) of the win curve
    queue_width: Floats  # (F, T)
    log_odds: Floats  # (G, T, B) added to those of winning
    cost: Floats  # (G, T, B) added to the slow lane's
    payment: Floats  # (2, G, T, B) added to what is paid
    prices: Floats | None  # (G, T, B, B) the chance of each, if they depend on rivals


def _logit(chance: Floats) -> Floats:
    return np.log((chance.clip(0, 1) + 1e-7) / (1 - chance.clip(0, 1) + 1e-7))


def _stretch(market: FiniteMarket, curve: WinCurve, demand: Floats) -> Floats:
    """The rivals' standard deviation at the bid that about fills the lane, over the curve's."""
    marginal_bid = abs(demand - curve.full).argmin(axis=1)
    rivals = like_rivals(market.heads, market.at_least[:, np.arange(len(demand)), marginal_bid])
    variance = 1 - market.places / np.maximum(rivals, 1e-9)
    return np.asarray(np.sqrt(variance.clip(0.1, 1) / curve.unit) / curve.spread)


def fit_to(market: FiniteMarket, curve: WinCurve, close: bool = False) -> Fit:
    """Until the solution is `close`, the spread of threshold prices misleads, and winners pay the mean."""
    game, size = market.game, market.game.scenario.commuters
    shares = market.heads / size
    demand = np.tensordot(shares, market.at_least, 1) * (size - 1) / curve.unit
    stretch = _stretch(market, curve, demand)
    win = curve.wins(demand[:, :-1], demand[:, 1:], stretch[:, None]).chance
    outright = curve.at(demand[:, :-1], stretch[:, None])[0]

    leaving, bidding = np.tensordot(shares, market.flow, 1), np.tensordot(shares * market.adopts, market.flow, 1)
    width = _RAMP * market.queue_spread + 1e-9
    backlog = game.road.backlogs((leaving - win * bidding).sum(axis=1), width)
    waits = game.road.smoothed(backlog, width).wait
    cost = game.road.smoothed_costs(game.problem_trips, waits, game.step * width[:, None]).cost

    types = [market.type_of.get(problem.cohort.name, 0) for problem in game.problems]
    return Fit(
        demand=demand,
        backlog=backlog,
        stretch=stretch,
        queue_width=width,
        log_odds=(_logit(market.win[types]) - _logit(win)).clip(-3, 3),
        cost=market.slow_cost[types] - cost[..., None],
        payment=market.payment[:, types] - game.rules.mean_payments(win, outright)[:, None],
        prices=market.prices[types] if close and market.prices is not None else None,
    )
