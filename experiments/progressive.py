"""A rule of one's own: a tax that takes a larger share of a larger balance."""

from typing import Any

import carma_abm


class Progressive(carma_abm.Scheme):
    def tax(self, balance: Any) -> Any:
        return 0.002 * balance**2
