"""The [road] table: the lanes' capacities, and how they vary from day to day."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from carma_abm import limits
from carma_abm.arrays import Floats, weighted_count
from carma_abm.inputs.fields import Fraction, NotNegative, Number, Positive, Section, is_number
from carma_abm.scenario.chain import normalised
from carma_abm.scenario.timetable import (
    OR_A_TIMETABLE,
    Capacity,
    all_day,
    as_written,
    both_lanes,
    by_interval,
    values_of,
)

LEAST_CAPACITY = 1e-6
_QUANTILES = np.array([NormalDist().inv_cdf(middle / 18) for middle in range(1, 18, 2)])
SPREAD_POINTS: Floats = _QUANTILES / np.sqrt(np.mean(_QUANTILES**2))  # z, with a variance of 1
if TYPE_CHECKING:
    FastCapacity = Capacity
    SlowCapacity = Capacity
else:  # one number gets the plain errors of a number
    FastCapacity = Annotated[NotNegative, *OR_A_TIMETABLE]
    SlowCapacity = Annotated[Positive, Field(ge=LEAST_CAPACITY), *OR_A_TIMETABLE]


def _few_enough(factors: tuple[float, ...]) -> tuple[float, ...]:
    if not 1 <= len(factors) <= limits.CAPACITY_FACTORS:
        raise ValueError(f"has {len(factors)} values; give from 1 to {limits.CAPACITY_FACTORS}")
    return factors


class Road(Section):
    """Capacities are in vehicles per minute, as one number or a timetable.

    Each day the total is multiplied by one factor. The fast lane keeps its places, so the slow lane takes the whole
    change; and as it is open to all, it also loses the share `queue_loss`.
    """

    fast_capacity: FastCapacity = 12
    slow_capacity: SlowCapacity = 48
    fast_capacity_today: FastCapacity | None = None  # where karma is given more places than the lane now carries
    capacity_factors: Annotated[tuple[Annotated[Positive, Field(le=100)], ...], AfterValidator(_few_enough)] | None = (
        None
    )
    capacity_chances: Annotated[tuple[Fraction, ...], AfterValidator(normalised)] | None = None
    capacity_spread: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    queue_loss: Annotated[Number, Field(ge=0, lt=1)] = 0.0

    optional_keys = ("capacity_spread", "queue_loss")

    @property
    def fast(self) -> float:
        """The most that the fast lane takes at any time."""
        return max(values_of(self.fast_capacity))

    @property
    def slow(self) -> float:
        """The least that the slow lane takes at any time."""
        return min(values_of(self.slow_capacity))

    @property
    def capacity(self) -> float:
        """The most that both take together, as stated."""
        return max(values_of(both_lanes(self.fast_capacity, self.slow_capacity)))

    @property
    def has_timetable(self) -> bool:
        return isinstance(self.fast_capacity, tuple) or isinstance(self.slow_capacity, tuple)

    def as_today(self) -> dict[str, Any]:
        """The changes that give the fast lane today's places, and leave the slow lane as it is on every kind of day."""
        if self.fast_capacity_today is None:
            return {}
        wider = self.capacity / max(values_of(both_lanes(self.fast_capacity_today, self.slow_capacity)))
        lanes = {"road.fast_capacity": as_written(self.fast_capacity_today), "road.fast_capacity_today": None}
        if self.capacity_factors:
            return lanes | {"road.capacity_factors": [1 + (factor - 1) * wider for factor in self.capacity_factors]}
        return lanes | {"road.capacity_spread": self.capacity_spread * wider}

    def days(self) -> tuple[Floats, Floats]:
        """The factors that can come up, from the worst day to the best, and their chances."""
        usual = 1 + self.capacity_spread * SPREAD_POINTS if self.capacity_spread else np.ones(1)
        factors = np.array(self.capacity_factors or usual, float)
        chances = np.array(self.capacity_chances or np.full(len(factors), 1 / len(factors)))
        distinct, which = np.unique(factors[chances > 0], return_inverse=True)
        return distinct, weighted_count(which, chances[chances > 0])

    @property
    def varies(self) -> bool:
        return len(self.days()[0]) > 1

    def fast_capacities(self, times: Floats, step: float) -> Floats:
        """By interval."""
        return by_interval(self.fast_capacity, times, step)

    def _slow_lane(self, stated: Any) -> Floats:
        return np.asarray(np.add.outer((self.days()[0] - 1) * self.capacity, stated))

    def slow_capacities(self, times: Floats, step: float) -> Floats:
        """On each of the `days`, and by interval."""
        return self._slow_lane(by_interval(all_day(self.slow_capacity), times, step)) * (1 - self.queue_loss)

    def metered_capacities(self, times: Floats, step: float) -> Floats:
        """The same for the whole road, where nobody queues."""
        return self.slow_capacities(times, step) / (1 - self.queue_loss) + self.fast_capacities(times, step)

    def slow_by_day(self) -> Floats:
        """At its least, on each of the `days`."""
        return self._slow_lane(self.slow) * (1 - self.queue_loss)

    def open_capacities(self) -> Floats:
        """On each of the `days`, with the whole road open to all."""
        return self.capacity * self.days()[0] * (1 - self.queue_loss)

    @property
    def mean_open_capacity(self) -> float:
        return float(self.days()[1] @ self.open_capacities())

    def check_slow_lane(self, when: str = "") -> None:
        """Raises ValueError if the worst day leaves it nothing."""
        if self.slow < LEAST_CAPACITY:
            raise ValueError("road.slow_capacity: the slow lane is never shut; give it a capacity above 0 at each time")
        if self.slow_by_day()[0] < LEAST_CAPACITY / 2:
            key = "capacity_spread" if self.capacity_spread else "capacity_factors"
            raise ValueError(
                f"road.{key}: a factor of {self.days()[0][0]:.3g} leaves the slow lane nothing{when}, as the fast lane "
                f"keeps its places; every factor must be above {1 - self.slow / self.capacity:.3g}"
            )

    @model_validator(mode="after")
    def _days_are_well_stated(self) -> Self:
        factors, chances = self.capacity_factors, self.capacity_chances
        if self.capacity_spread and (factors or chances):
            raise ValueError("give either road.capacity_spread, or road.capacity_factors with their chances; not both")
        if chances and len(chances) != len(factors or ()):
            raise ValueError(
                f"road.capacity_chances has {len(chances)} values, and road.capacity_factors has {len(factors or ())}; "
                "give one chance for each factor"
            )
        self.check_slow_lane()
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _split_anew(cls, keys: Any, validate: Any) -> Any:
        """`fast_share` is not kept: it divides the total of the two capacities."""
        if not isinstance(keys, dict) or "fast_share" not in keys:
            return validate(keys)
        others = {key: value for key, value in keys.items() if key != "fast_share"}
        share = keys["fast_share"]
        if not is_number(share) or not 0 <= share < 1:
            raise ValueError(f"road.fast_share needs a number from 0 up to, but not including, 1; got {share!r:.60}")
        total = validate({lane: keys[lane] for lane in ("fast_capacity", "slow_capacity") if lane in keys}).capacity
        if any(isinstance(keys.get(lane), dict) for lane in ("fast_capacity", "slow_capacity")):
            raise ValueError("road.fast_share cannot divide a timetable; state road.fast_capacity in its place")
        lanes = {"fast_capacity": round(share * total, 12), "slow_capacity": round((1 - share) * total, 12)}
        return validate(others | lanes)
