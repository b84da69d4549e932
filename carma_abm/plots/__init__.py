"""Plots of results. Each takes a result and, optionally, a matplotlib `Axes`, and returns the `Axes`."""

from carma_abm.plots.days import plot_days, plot_exploitability, plot_learning, plot_traces
from carma_abm.plots.people import plot_fairness, plot_karma, plot_policy, plot_spread
from carma_abm.plots.road import plot_departures, plot_grants, plot_thresholds, plot_waits
from carma_abm.plots.sweeps import plot_differences, plot_heat_map, plot_sweep, plot_sweep_shocks, plot_sweep_types

__all__ = [
    "plot_days",
    "plot_departures",
    "plot_differences",
    "plot_exploitability",
    "plot_fairness",
    "plot_grants",
    "plot_heat_map",
    "plot_karma",
    "plot_learning",
    "plot_policy",
    "plot_spread",
    "plot_sweep",
    "plot_sweep_shocks",
    "plot_sweep_types",
    "plot_thresholds",
    "plot_traces",
    "plot_waits",
]
