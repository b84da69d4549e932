"""A scenario's `Scheme` as checked tables, and all that follows from them.

A day takes a balance k through four steps, of which this is the one home:

    k1 = k - payment(bid, won)
    k2 = k1 - tax(k1)                  rounded without bias
    k3 = k2 + grant                    rounded without bias
    k' = min(k3, cap)
"""

import copy
import hashlib
from typing import Any, NamedTuple

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints
from carma_abm.compiled import inlined
from carma_abm.errors import InputError
from carma_abm.game.auction import mean_excess, price_chances
from carma_abm.game.grants import NO_CAP, landing, rounded
from carma_abm.game.scheme import BUILT_IN, own_scheme, replaces
from carma_abm.game.scheme_checks import checked_scheme, table_of
from carma_abm.scenario.model import Scenario

LOST, WON = range(2)


class Tariff(NamedTuple):
    """The tables, as compiled code reads them."""

    payment: Floats  # (2, B) by outcome and bid
    capped: bool  # a winner pays no more than the going price: the highest losing bid, or the posted one
    tax: Floats  # (K,) by balance after payment; empty if there is never any


@inlined
def charge(tariff: Tariff, bid: int, won: int, going_price: float) -> float:
    """What a bid pays."""
    own_price = float(tariff.payment[won, bid])
    return min(own_price, going_price) if tariff.capped else own_price


def first_grid(average: int) -> int:
    """The highest balance of the karma grid that the solvers begin with."""
    return 4 * average + 8


class Rules:
    """Tables grow as higher balances come into play, so a rule is asked only about those."""

    def __init__(self, scenario: Scenario) -> None:
        kind = own_scheme(scenario)
        payment = scenario.auction.payment
        decay = float(scenario.karma.decay)
        built_in = BUILT_IN["own-bid" if payment == "posted" else payment]()
        built_in.decay = decay
        self._taxing = own = checked_scheme(kind, decay) if kind else built_in
        self._charging = own if replaces(own, "payment") else built_in
        self._is_users = kind is not None
        if self._charging is not built_in and payment != "own-bid":
            raise InputError(
                f'auction.payment: "{payment}" and {type(own).__name__}.payment both say what is paid;'
                " remove one of them"
            )
        self._payments = np.zeros((2, 0))
        self._taxes = np.zeros(0)
        caps = [scenario.karma.cap or "none", *(event.cap for event in scenario.disruptions if event.cap)]
        self._highest = max(cap if isinstance(cap, int) else NO_CAP for cap in caps)

        self.follows_rivals = payment == "threshold"
        """Whether a price depends on the others' bids."""
        self.max_bid = scenario.auction.max_bid or NO_CAP
        self.posted = payment == "posted"
        self.taxed = own.decay > 0 or replaces(own, "tax")

        average = scenario.karma.average
        top = first_grid(average) if self._highest == NO_CAP else min(self._highest, limits.KARMA_GRID)
        self.payments(top + 1 if kind else 1)
        taxes = self.taxes(top if kind else average + 1)
        self.marginal_tax = float(np.clip(taxes[average] - taxes[average - 1], 0, 1)) if self.taxed else 0.0
        """The tax on one more credit, at the average balance."""
        self.digest = hashlib.sha256(self._payments.tobytes() + self._taxes.tobytes()).hexdigest()
        """Of the first tables. It tells apart rules that one class gives under other circumstances."""

    def untaxed(self) -> "Rules":
        """For a road on which karma is of no account, so that balances stay as they are."""
        rules = copy.copy(self)
        rules.taxed = False
        rules.marginal_tax = 0.0
        rules._taxes = np.zeros(0)
        return rules

    def payments(self, bids: int) -> Floats:
        """By outcome, and by bid below `bids`. Nobody can bid above the cap, so the last bid stands for those."""
        if bids > self._payments.shape[1]:
            asked = min(bids, self._highest + 1)
            won, bid = np.indices((2, asked)).reshape(2, -1)
            table = table_of(self._charging, "payment", self._is_users, bid=bid, won=won == WON).reshape(2, asked)
            self._payments = np.pad(table, ((0, 0), (0, bids - asked)), "edge")
        return self._payments[:, :bids]

    def taxes(self, top: int) -> Floats:
        """By balance, from 0 to `top`. Empty if there is never any."""
        if self.taxed and top >= len(self._taxes):
            balance = np.arange(min(top, self._highest) + 1)
            table = table_of(self._taxing, "tax", self._is_users, balance=balance)
            self._taxes = np.pad(table, (0, top + 1 - len(table)), "edge")
        return self._taxes[: top + 1]

    def tariff(self, bids: int, top: int) -> Tariff:
        return Tariff(self.payments(bids).copy(), self.follows_rivals or self.posted, self.taxes(top).copy())

    def is_monotone(self, top: int) -> bool:
        """Whether more karma never leaves less after tax, and neither a higher bid nor a win ever costs less."""
        payments = self.payments(top + 1)
        dearer = (np.diff(payments) >= 0).all() and (payments[WON] >= payments[LOST]).all()
        return bool(dearer and (np.diff(self.taxes(top)) <= 1 + 1e-12).all())

    def known_payments(self, bid: Ints, highest_losing: Any) -> Floats:
        """By outcome, in the shape of `bid`, where the highest losing bid is certain."""
        paid = self.payments(int(bid.max()) + 1)[:, bid]
        return np.minimum(paid, highest_losing) if self.follows_rivals else paid

    def mean_payments(self, win: Floats, outright: Floats, share_back: Any = 0.0) -> Floats:
        """By outcome, in the shape of `win`, where the highest losing bid differs from day to day.

        Among finitely many, a `share_back` of what one adds to the pool returns in one's own grant. That has a first
        axis by outcome. A winner adds their payment, less the fall in that of whoever they displace.
        """
        table = self.payments(win.shape[-1])
        paid = np.stack([table[LOST] + 0 * win, table[WON] + 0 * win])
        above_displaced = mean_excess(table[WON] - table[LOST], win, outright)
        if self.follows_rivals:
            paid[WON] -= above_displaced
            return paid
        added = np.stack([paid[LOST], paid[LOST] + above_displaced])
        return np.asarray(paid - share_back * added)

    def price_chances(self, win: Floats, outright: Floats) -> Floats | None:
        """None where a winner knows what they will pay."""
        return price_chances(win, outright) if self.follows_rivals else None

    def settlement(self, paid: Floats, grant: Any) -> tuple[Ints, Floats]:
        """A mean payment as whole credits that are due, and the change in balance apart from the tax on the rest."""
        due = np.ceil(paid - 1e-12)
        change = (1 - self.marginal_tax) * np.maximum(due - paid, 0)
        return due.astype(np.int64), grant - due + change

    def overnight(self, karma: Ints, paid: Floats, grant: Any, top: int) -> list[tuple[Ints, Floats]]:
        """Each balance that can follow `karma`, with its chance. Weights move forward by these, and values back."""
        due, net = self.settlement(paid, grant)
        losses: list[tuple[Any, Any]] = [(0, 1.0)]
        if self.taxed:
            lost, one_more = rounded(self.taxes(top)[(karma - due).clip(0, top)])
            losses = [(lost, 1 - one_more), (lost + 1, one_more)]
        outcomes = []
        for loss, chance in losses:
            low, high, up = landing(karma - loss, net, top)
            outcomes += [(np.maximum(low, 0), chance * (1 - up)), (np.maximum(high, 0), chance * up)]
        return outcomes
