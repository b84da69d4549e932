"""The karma rules that can be replaced: what a bid costs, and what a balance loses overnight."""

from typing import Any

from carma_abm.arrays import Flags, Ints
from carma_abm.inputs.code.loader import load_class, own_class
from carma_abm.scenario.model import Scenario


class Scheme:
    """Subclass this for a rule of your own, and name the subclass under the scenario's key `scheme`.

    Both methods work on NumPy arrays, element by element. They are called only to fill tables, which the solvers and
    the compiled engine read, so they may be slow, and they must not be random.
    """

    decay: float = 0.0
    """The scenario's `karma.decay`."""

    def payment(self, bid: Ints, won: Flags) -> Any:
        """Whole credits, from 0 to the bid, that go to the day's pool."""
        return bid * won

    def tax(self, balance: Ints) -> Any:
        """Credits, from 0 to the balance, that join the pool after payment. A fraction is rounded without bias."""
        return self.decay * balance


class AllPay(Scheme):
    """Losers pay their bid too."""

    def payment(self, bid: Ints, won: Flags) -> Any:
        return bid


BUILT_IN = {"own-bid": Scheme, "threshold": Scheme, "all-pay": AllPay}  # by `auction.payment`


def own_scheme(scenario: Scenario) -> type[Scheme] | None:
    """The user's class, if the scenario names one."""
    named = own_class(scenario.scheme or "")
    return load_class("scheme", *named, (Scheme,)) if named else None


def replaces(scheme: Scheme, method: str) -> bool:
    """In its class, or in `__init__`."""
    return method in vars(scheme) or getattr(type(scheme), method) is not getattr(Scheme, method)
