"""Finite-population simulation of CARMA, compared with its mean-field equilibrium.

The names in `__all__` and the functions in `carma_abm.plots` are the public API. They load on
first use, so that importing the package and `carma --help` stay quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from carma_abm.errors import BehaviourError, CarmaError, HoardingError, InputError, NotCertifiedError
from carma_abm.version import __version__

if TYPE_CHECKING:
    from carma_abm import plots
    from carma_abm.api import run, solve
    from carma_abm.behaviours.commuter import Commuter, Morning, Outcome
    from carma_abm.mean_field.certificate import Certificate, certify
    from carma_abm.mesa_model import CarmaModel
    from carma_abm.policy.load import load_policy
    from carma_abm.policy.policy import Policy
    from carma_abm.results.result import Result
    from carma_abm.results.storage import load_result
    from carma_abm.results.sweep_result import SweepResult, load_sweep
    from carma_abm.scenario.load import load_scenario, presets
    from carma_abm.scenario.model import Scenario
    from carma_abm.studies.design import design
    from carma_abm.studies.sweep import sweep

_HOMES = {
    "api": ("run", "solve"),
    "behaviours.commuter": ("Commuter", "Morning", "Outcome"),
    "mean_field.certificate": ("Certificate", "certify"),
    "mesa_model": ("CarmaModel",),
    "policy.load": ("load_policy",),
    "policy.policy": ("Policy",),
    "results.result": ("Result",),
    "results.storage": ("load_result",),
    "results.sweep_result": ("SweepResult", "load_sweep"),
    "scenario.load": ("load_scenario", "presets"),
    "scenario.model": ("Scenario",),
    "studies.design": ("design",),
    "studies.sweep": ("sweep",),
}

__all__ = [
    "BehaviourError",
    "CarmaError",
    "CarmaModel",
    "Certificate",
    "Commuter",
    "HoardingError",
    "InputError",
    "Morning",
    "NotCertifiedError",
    "Outcome",
    "Policy",
    "Result",
    "Scenario",
    "SweepResult",
    "__version__",
    "certify",
    "design",
    "load_policy",
    "load_result",
    "load_scenario",
    "load_sweep",
    "plots",
    "presets",
    "run",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("carma_abm.plots")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"carma_abm.{home}"), name)
    raise AttributeError(f"module 'carma_abm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
