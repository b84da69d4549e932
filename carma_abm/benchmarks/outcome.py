"""A benchmark's result."""

from dataclasses import dataclass

from carma_abm.arrays import Floats


@dataclass(frozen=True)
class Benchmark:
    """Arrays are by cohort. Costs and tolls are divided by the cohort's mean VOT, and delays are minutes."""

    method: str
    cost: Floats
    queue_delay: Floats
    toll_paid: Floats | None = None
    caveat: str = ""  # why the paper's closed form is not exact here, if it is not
