"""What each action leads to. The mean field and a simulation each make odds, and one best response reads them."""

from dataclasses import dataclass, replace

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.game.access import Requests
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.rules import LOST, Rules


@dataclass(frozen=True)
class Odds:
    """By option and request. The highest bid beats everyone else's."""

    requests: Requests  # (B,)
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
        if bids <= self.requests.bids or self.prices is not None or self.rules.posted:
            return self
        wanted = Requests.of(bids, len(self.requests.bid) - self.requests.bids)
        column = self.requests.column(*wanted)
        table = self.rules.payments(bids)
        dearer = table[:, wanted.bid] - table[:, self.requests.bid[column]]
        return replace(
            self,
            requests=wanted,
            win=self.win[:, column],
            cost=self.cost[:, column],
            toll=self.toll[:, column],
            payment=self.payment[..., column] + dearer[:, None],
            grant=self.grant[..., column],
        )

    def daily_cost(self, urgency: Floats, option: Ints, column: Ints) -> Floats:
        """Normalised, with any toll. Arrays broadcast."""
        return np.asarray(urgency * self.cost[option, column] + self.toll[option, column])


def credits_paid(game: Game, used: Ints, in_the_auction: Floats) -> Floats:
    """By outcome, for actions by interval and request that use these accesses."""
    posted = game.gates.credits[used, np.arange(len(game.times))[:, None]]
    return np.where(game.gates.by_bid[used], in_the_auction, np.stack([0 * posted, posted]))


def odds_of(
    game: Game,
    cohort: Cohort,
    requests: Requests,
    win: Floats,
    road_cost: Floats,
    paid: Floats,
    grant: Floats,
    prices: Floats | None = None,
) -> Odds:
    """From the cohort's `win` and cost (T, B), what a bid is `paid` (2, T, B), and a `grant` that broadcasts."""
    used = game.accesses_used(cohort, requests)
    off_road: Floats = np.zeros((OFF_ROAD, win.shape[1]))
    toll = win * game.gates.money[used, np.arange(len(win))[:, None]] / cohort.money_per_cost
    win, cost, tolls = (np.concatenate([on_road, off_road]) for on_road in (win, road_cost, toll))
    cost[game.alternative] = cohort.alternative_cost
    unused_bids = game.rules.payments(win.shape[1])[LOST, requests.bid] + np.zeros((2, OFF_ROAD, 1))  # they lose
    paid = np.concatenate([credits_paid(game, used, paid), unused_bids], axis=1)
    grant = grant * cohort.holds_karma + np.zeros((2, *win.shape))
    if prices is not None:
        prices = np.pad(prices, ((0, OFF_ROAD), (0, 0), (0, 0)))
        prices[:, requests.bids :] = np.arange(win.shape[1]) == 0
    return Odds(requests, win, cost, tolls, paid, grant, game.option_weights, game.rules, prices)
