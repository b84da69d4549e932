"""Finite-population simulation of CARMA, compared with its mean-field equilibrium.

The names in `__all__` and the functions in `carma_abm.plots` are the public API. They load on
first use, so that importing the package and `carma --help` stay quick.
"""

import lazy_loader

from carma_abm import machine as _machine  # noqa: F401 (it must see every fork)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
