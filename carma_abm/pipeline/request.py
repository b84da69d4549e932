"""What is wanted of a scenario, as one value that never changes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from carma_abm import limits
from carma_abm.equilibrium.adapt import binned_for
from carma_abm.equilibrium.finite.solver import FiniteEquilibrium
from carma_abm.equilibrium.others import Equilibria, find_equilibria
from carma_abm.equilibrium.stepping import TIME_LIMIT
from carma_abm.errors import InputError
from carma_abm.files.text import StrPath
from carma_abm.pipeline.confirm import confirmed_finite
from carma_abm.policy.load import load_policy
from carma_abm.policy.policy import Policy
from carma_abm.scenario.fields import plain, whole
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.prices import check_prices
from carma_abm.simulation.settings import Settings


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise InputError(f"time_limit: use a number of seconds above 0; got {seconds}")
    return float(seconds or TIME_LIMIT)


@dataclass(frozen=True)
class Request:
    """Points of a sweep often have equal ones for their baselines, and then share the work."""

    scenario: Scenario
    policy: Policy | None = None  # the user's
    settings: Settings | None = None  # None for a prediction
    mean_field: bool = True
    finite: bool | None = None  # None leaves it to whether the mean-field policy holds
    or_finite: bool = False  # whether a prediction may fall back on the finite equilibrium
    starts: int | None = None
    time_limit: float = TIME_LIMIT
    progress: bool = False
    solver: Callable[..., Equilibria] = find_equilibria
    finite_solver: Callable[..., FiniteEquilibrium] = confirmed_finite

    @classmethod
    def checked(
        cls,
        scenario: Scenario,
        policy: Policy | StrPath | None = None,
        *,
        finite: bool | None = None,
        starts: int | None = None,
        time_limit: float | None = None,
        **more: Any,
    ) -> "Request":
        """From a user's arguments."""
        if not isinstance(finite := plain(finite), bool | None):
            raise InputError(f"finite: use true or false; got {finite!r:.60}")
        check_prices(scenario)
        policy = policy if policy is None or isinstance(policy, Policy) else load_policy(policy)
        return cls(
            binned_for(policy, scenario) if policy else scenario,
            policy,
            finite=finite,
            starts=None if starts is None else whole(starts, "starts", 1, limits.STARTS),
            time_limit=checked_time_limit(time_limit),
            **more,
        )

    @property
    def options(self) -> dict[str, Any]:
        """Those that were not left at their defaults."""
        options = {
            "finite": self.finite,
            "starts": self.starts,
            "mean_field": None if self.mean_field else False,
            "launch": True if self.settings and self.settings.launch else None,
            "engine": "counts" if self.settings and self.settings.engine == "counts" else None,
        }
        return {name: value for name, value in options.items() if value is not None}
