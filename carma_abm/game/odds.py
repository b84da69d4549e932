"""What each action leads to. The mean field and a simulation each make odds, and one best response reads them."""

from dataclasses import dataclass

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD


@dataclass(frozen=True)
class Odds:
    """By option and bid. The last column's bid always beats everyone else's."""

    win: Floats  # (T + 2, B) psi
    cost: Floats  # (T + 2, B) expected, at a VOT of 1
    payment: Floats  # (T + 2, B) a winner's, on average
    grant: Floats  # (2, T + 2, B) after losing and after winning
    weights: Floats  # (T + 2,) see `option_weights`
    decay: float
    prices: Floats | None = None  # (T + 2, B, B) see `price_chances`; None where a winner knows what they will pay


def odds_of(
    game: Game,
    cohort: Cohort,
    win: Floats,
    road_cost: Floats,
    paid: Floats,
    grant: Floats,
    prices: Floats | None = None,
) -> Odds:
    """From the road's `win`, cost and payment, each (T, B), and the `grant`, which broadcasts to (2, T + 2, B)."""
    off_road = np.zeros((OFF_ROAD, win.shape[1]))
    win, cost, paid = (np.vstack([part, off_road]) for part in (win * cohort.adopts, road_cost, paid))
    cost[game.alternative] = cohort.alternative_cost
    grant = np.broadcast_to(grant * cohort.adopts, (2, *win.shape))
    prices = None if prices is None else np.pad(prices, ((0, OFF_ROAD), (0, 0), (0, 0)))
    return Odds(win, cost, paid, grant, game.option_weights, game.decay, prices)
