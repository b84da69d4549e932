"""What each action leads to. The mean field and a simulation each make odds, and one best response reads them."""

from dataclasses import dataclass, replace

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.rules import LOST, Rules


@dataclass(frozen=True)
class Odds:
    """By option and bid. The last column's bid always beats everyone else's."""

    win: Floats  # (T + 2, B) psi
    cost: Floats  # (T + 2, B) expected, at a VOT of 1
    payment: Floats  # (2, T + 2, B) on average, after losing and after winning
    grant: Floats  # (2, T + 2, B) likewise
    weights: Floats  # (T + 2,) see `option_weights`
    rules: Rules
    prices: Floats | None = None  # (T + 2, B, B) see `price_chances`; None where a winner knows what they will pay

    def with_bids(self, bids: int) -> "Odds":
        """With columns for all bids below this. The new ones win as the last does, and differ in what they pay."""
        known = self.win.shape[1]
        if bids <= known or self.prices is not None:
            return self
        column = np.minimum(np.arange(bids), known - 1)
        table = self.rules.payments(bids)
        payment = self.payment[..., column] + (table - table[:, column])[:, None]
        return replace(
            self, win=self.win[:, column], cost=self.cost[:, column], payment=payment, grant=self.grant[..., column]
        )


def odds_of(
    game: Game,
    cohort: Cohort,
    win: Floats,
    road_cost: Floats,
    paid: Floats,
    grant: Floats,
    prices: Floats | None = None,
) -> Odds:
    """From the road's `win` and cost (T, B), what is `paid` (2, T, B), and a `grant` that broadcasts by option."""
    off_road = np.zeros((OFF_ROAD, win.shape[1]))
    win, cost = np.vstack([win * cohort.adopts, off_road]), np.vstack([road_cost, off_road])
    cost[game.alternative] = cohort.alternative_cost
    unused_bids = game.rules.payments(win.shape[1])[LOST] + np.zeros((2, OFF_ROAD, 1))  # off the road, a bid loses
    paid = np.concatenate([paid, unused_bids], axis=1)
    grant = np.broadcast_to(grant * cohort.adopts, (2, *win.shape))
    if prices is not None:
        prices = np.pad(prices, ((0, OFF_ROAD), (0, 0), (0, 0)))
    return Odds(win, cost, paid, grant, game.option_weights, game.rules, prices)
