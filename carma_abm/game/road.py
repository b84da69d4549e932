"""The road, in shares of the population: its places, and the slow lane's waits and costs on each kind of day.

There are F kinds of day, from the worst to the best, with chances p[f] and s[f, t] places in the slow lane.
With n[t] entering it, and queues counted in intervals of waiting,

    backlog[f, t] = (q[f, t - 1] s[f, t - 1] + n[t]) / s[f, t] - 1
    q[f, t]       = max(backlog[f, t], 0)
    w[f, t]       = step q[f, t]
    C[t]          = sum over f of p[f] c(t, w[f, t])           the slow lane's expected cost

The solvers round the max off, and take the worst day's backlogs z[t] as their unknowns. Those fix the inflows,
and so the other days' queues.
"""

from typing import Any, NamedTuple

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, kernel
from carma_abm.game.cost import Trip, late_days
from carma_abm.game.smoothing import compiled_ramp, ramp
from carma_abm.scenario.model import Scenario

_HALVINGS = 45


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


class Queues(NamedTuple):
    """What goes with some backlogs z. The last axis of each derivative is z's."""

    inflow: Floats  # (T,) n / s[0]
    inflow_derivatives: Floats  # (T, T)
    wait: Floats  # (F, T) minutes
    wait_derivatives: Floats  # (T, F, T)
    mean_wait: Floats  # (T,)


class SlowCosts(NamedTuple):
    """For G trips, at a VOT of 1: dC[g, t] = derivative[g, t] * sum over f of weights[g, t, f] dw[f, t]."""

    cost: Floats  # (G, T) C
    derivative: Floats  # (G, T) if every kind of day had a minute more
    weights: Floats  # (G, T, F) summing to 1


@kernel
def smoothed_queues(inflow: Floats, places: Floats, width: Floats) -> tuple[Floats, Floats, Floats]:
    """The backlogs, the queues, and the queues' derivatives in their own backlogs. Each is (F, T), like `places`."""
    backlog, queue, derivative = np.empty(width.shape), np.empty(width.shape), np.empty(width.shape)
    for f in range(len(places)):
        queued = 0.0
        for t in range(inflow.size):
            backlog[f, t] = (queued + inflow[t]) / places[f, t] - 1
            queue[f, t], derivative[f, t] = compiled_ramp(backlog[f, t], width[f, t])
            queued = queue[f, t] * places[f, t]
    return backlog, queue, derivative


@kernel
def carried(derivative: Floats, places: Floats, inflow_derivatives: Floats) -> Floats:
    """The queues' derivatives (T, F, P), from those of the inflows (T, P)."""
    intervals, unknowns = inflow_derivatives.shape
    derivatives = np.zeros((intervals, len(places), unknowns))
    for t in range(intervals):
        for f in range(len(places)):
            per_vehicle = derivative[f, t] / places[f, t]
            places_before = places[f, t - 1] * (t > 0)
            for j in range(unknowns):
                derivatives[t, f, j] = per_vehicle * (
                    derivatives[t - 1, f, j] * places_before + inflow_derivatives[t, j]
                )
    return derivatives


@kernel
def _smoothed_aims(wait: Floats, minutes: Floats, chances: Floats, shares: Floats) -> Floats:
    """For each of the `shares`, the aim (S, T) that makes one late on so many days, where lateness is rounded off.

    It minimises the smoothed cost, whose derivative in a wait can therefore be taken at a fixed minute.
    """
    aims = np.empty((shares.size, wait.shape[1]))
    for s in range(shares.size):
        for t in range(wait.shape[1]):
            low, high = np.inf, -np.inf
            for f in range(chances.size):
                low = min(low, wait[f, t] - minutes[f, t])
                high = max(high, wait[f, t] + minutes[f, t])
            for _ in range(_HALVINGS):
                aim, late = (low + high) / 2, 0.0
                for f in range(chances.size):
                    late += chances[f] * compiled_ramp(wait[f, t] - aim, minutes[f, t])[1]
                low, high = (aim, high) if late > shares[s] else (low, aim)
            aims[s, t] = (low + high) / 2
    return aims


class Bottleneck:
    def __init__(self, scenario: Scenario, times: Floats) -> None:
        self.times, self.step = times, float(scenario.time.step)
        per_interval = self.step / scenario.commuters
        self.chances = scenario.road.days()[1]
        self.fast_places = scenario.road.fast_capacities(times, self.step) * per_interval  # (T,)
        self.slow_places = scenario.road.slow_capacities(times, self.step) * per_interval  # (F, T)
        self.varies = len(self.chances) > 1
        self._carried_over = self.slow_places[0, :-1] / self.slow_places[0, 1:]  # a queue of 1, in the next's unit

    def waits(self, inflow: Floats) -> tuple[Floats, Floats]:
        """The exact wait and queue delay in minutes, each (F, T)."""
        wait, delay = np.empty((2, len(self.chances), len(inflow)))
        for f, places in enumerate(self.slow_places):
            fill_queue(inflow, places / self.step, self.step, wait[f], delay[f])
        return wait, delay

    def exact_backlogs(self, inflows: Floats) -> Floats:
        """From many days' inflows (T, days), those on each kind of road: (T, F, days)."""
        places = self.slow_places.T[..., None]
        vehicles = inflows[:, None] - places
        for t in range(1, len(vehicles)):
            vehicles[t] += np.maximum(vehicles[t - 1], 0)
        return np.asarray(vehicles / places)

    def _widths(self, width: Any) -> Floats:
        return np.zeros((len(self.chances), len(self.times))) + width

    def backlogs(self, inflow: Floats, width: Any) -> Floats:
        """z, for these inflows."""
        return np.asarray(smoothed_queues(inflow, self.slow_places, self._widths(width))[0][0])

    def smoothed(self, backlog: Floats, width: Any) -> Queues:
        """With the corner of each queue rounded over a `width` that broadcasts to (F, T)."""
        widths = self._widths(width)
        worst, worst_derivative = ramp(backlog, widths[0])
        inflow = 1 + backlog
        inflow[1:] -= worst[:-1] * self._carried_over
        inflow_derivatives = np.eye(len(backlog)) - np.diag(worst_derivative[:-1] * self._carried_over, -1)
        if not self.varies:
            wait = self.step * worst
            return Queues(inflow, inflow_derivatives, wait[None], np.diag(self.step * worst_derivative)[:, None], wait)
        _, queue, derivative = smoothed_queues(inflow * self.slow_places[0], self.slow_places, widths)
        wait_derivatives = self.step * carried(
            derivative, self.slow_places, inflow_derivatives * self.slow_places[0, :, None]
        )
        return Queues(inflow, inflow_derivatives, self.step * queue, wait_derivatives, self.step * self.chances @ queue)

    def smoothed_costs(self, trips: Trip, wait: Floats, minutes: Any) -> SlowCosts:
        """For trips of shape (G, 1). The kink at the desired arrival is rounded over `minutes`, which may be by day."""
        minutes, departure = self._widths(minutes), self.times
        if trips.leeway.any():
            shares, which = np.unique(late_days(trips.early, trips.late), return_inverse=True)
            aims = _smoothed_aims(np.ascontiguousarray(wait), minutes, self.chances, shares)
            departure = trips.departure(self.times, aims[which.ravel()])
        cost, derivative = trips.smoothed_cost(departure, wait[:, None], minutes[:, None])  # each (F, G, T)
        if not self.varies:
            return SlowCosts(cost[0], derivative[0], np.ones((*cost[0].shape, 1)))
        weighted = np.moveaxis(derivative, 0, -1) * self.chances
        mean_derivative = weighted.sum(axis=-1)
        return SlowCosts(np.tensordot(self.chances, cost, 1), mean_derivative, weighted / mean_derivative[..., None])
