"""What each action leads to. The mean field and a simulation each make odds, and one best response reads them."""

from dataclasses import dataclass

from carma_abm.arrays import Floats


@dataclass(frozen=True)
class Odds:
    """By interval t and bid b. The last column's bid always beats everyone else's."""

    win: Floats  # (T, B) psi
    cost: Floats  # (T, B) expected, at a VOT of 1
    payment: Floats  # (T, B) a winner's
    grant: Floats  # (2, T, B) after losing and after winning
