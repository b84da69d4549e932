"""What each action leads to. The mean field and a simulation each make odds, and one best response reads them."""

from dataclasses import dataclass, replace

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.game.access import Way
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD, PAY_TOLL
from carma_abm.game.rules import LOST, Rules


@dataclass(frozen=True)
class Odds:
    """By option, and by the `bids` of `Game.bid_columns`. The highest beats everyone else's.

    Any toll's column is the last, so that PAY_TOLL indexes it.
    """

    bids: Ints  # (B,)
    win: Floats  # (T + 2, B) psi
    cost: Floats  # (T + 2, B) expected, at a VOT of 1
    toll: Floats  # (T + 2, B) expected, as a normalised cost
    payment: Floats  # (2, T + 2, B) on average, after losing and after winning
    grant: Floats  # (2, T + 2, B) likewise
    weights: Floats  # (T + 2,) see `option_weights`
    rules: Rules
    prices: Floats | None = None  # (T + 2, B, B) see `price_chances`; None where a winner knows what they will pay

    def with_bids(self, bids: int) -> "Odds":
        """With columns for all bids below this. The new ones win as the last does, and differ in what they pay."""
        known = int(self.bids.max()) + 1
        if bids <= known or self.prices is not None or self.rules.posted:
            return self
        wanted = np.r_[np.arange(bids), self.bids[known:]]
        column, table = np.minimum(wanted, known - 1), self.rules.payments(bids)
        dearer = table[:, wanted.clip(min=0)] - table[:, column.clip(min=0)]
        return replace(
            self,
            bids=wanted,
            win=self.win[:, column],
            cost=self.cost[:, column],
            toll=self.toll[:, column],
            payment=self.payment[..., column] + dearer[:, None],
            grant=self.grant[..., column],
        )

    def daily_cost(self, urgency: Floats, option: Ints, bid: Ints) -> Floats:
        """Normalised, with any toll. Arrays broadcast."""
        return np.asarray(urgency * self.cost[option, bid] + self.toll[option, bid])


def credits_paid(game: Game, asked: Ints, in_the_auction: Floats) -> Floats:
    """By outcome, for actions by interval and bid that ask for these ways."""
    posted = game.gates.credits[asked, np.arange(len(game.times))[:, None]]
    is_a_bid = (asked == Way.KARMA) & ~game.gates.by_lot[asked]
    return np.where(is_a_bid, in_the_auction, np.stack([0 * posted, posted]))


def odds_of(
    game: Game,
    cohort: Cohort,
    bids: Ints,
    win: Floats,
    road_cost: Floats,
    paid: Floats,
    grant: Floats,
    prices: Floats | None = None,
) -> Odds:
    """From the cohort's `win` and cost (T, B), what a bid is `paid` (2, T, B), and a `grant` that broadcasts."""
    asked = game.ways_asked(cohort, bids)
    off_road: Floats = np.zeros((OFF_ROAD, len(bids)))
    toll = win * game.gates.money[asked, np.arange(len(win))[:, None]] / cohort.money_per_cost
    win, cost, tolls = (np.vstack([on_road, off_road]) for on_road in (win, road_cost, toll))
    cost[game.alternative] = cohort.alternative_cost
    unused_bids = game.rules.payments(len(bids))[LOST, bids.clip(min=0)] + np.zeros((2, OFF_ROAD, 1))  # they lose
    paid = np.concatenate([credits_paid(game, asked, paid), unused_bids], axis=1)
    grant = np.broadcast_to(grant * cohort.holds_karma, (2, *win.shape))
    if prices is not None:
        prices = np.pad(prices, ((0, OFF_ROAD), (0, 0), (0, 0)))
        prices[:, bids == PAY_TOLL] = np.arange(len(bids)) == 0
    return Odds(bids, win, cost, tolls, paid, grant, game.option_weights, game.rules, prices)
