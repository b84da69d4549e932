"""The slow lane's queue."""

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, kernel


@inlined
def next_queue(queue: float, joining: float, served: float) -> float:
    """q[t], from q[t - step] and the vehicles that join and can be served in the interval."""
    return max(0.0, queue + joining - served)


@kernel
def fill_queue(slow: Floats, capacity: Floats, step: float, wait: Floats, delay: Floats) -> None:
    """From the `slow` lane's departures per interval, fill the `wait` and the queue `delay`, in minutes.

    The wait, w[t], enters the cost. The delay is the paper's reported measure: the mean of the
    waits at both ends of the interval. `capacity` is by interval and per minute, and the queue is empty each morning.
    """
    queue = 0.0
    previous = 0.0
    for t in range(slow.size):
        queue = next_queue(queue, slow[t], capacity[t] * step)
        wait[t] = queue / capacity[t]
        delay[t] = (previous + wait[t]) / 2
        previous = wait[t]
