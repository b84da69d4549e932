"""Where the gap between the simulation and the mean field comes from."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from carma_abm.plots.style import COLOURS, COST, GREY, group_rows, has, legend, prepared, required
from carma_abm.results.data import RunData, SweepData


def _sizes(sweep: SweepData) -> str | None:
    return next((key for key in ("resize", "commuters") if key in sweep.keys), None)


def has_sizes(sweep: SweepData) -> bool:
    """Whether it varies only the size, and has gaps."""
    return sweep.keys == [_sizes(sweep)] and has(sweep.everyone, "gap")


def _convergence(sweep: SweepData, ax: Axes | None) -> Axes:
    """The rate is fitted to the gaps that stand clear of the solvers' error and of their own interval."""
    required(has_sizes(sweep) or None, "gaps over sizes alone (vary only resize)")
    points = sweep.everyone.drop_nulls("gap").sort(size := sweep.keys[0])
    sizes = points[size].to_numpy()
    error = points["gap_error"].to_numpy()
    noise = (points["gap_high"] - points["gap"]).fill_null(0).to_numpy()
    ax = prepared(ax, "Commuters", "Gap to the mean field's cost (÷ mean VOT)")
    gaps = {"gap": ("simulated as stated", error + noise), "finite_gap": ("finite equilibrium", error)}
    for (column, (name, floor)), colour in zip(gaps.items(), COLOURS, strict=False):
        if not points[column].count():
            continue
        gap = np.abs(points[column].to_numpy())
        if len(set(sizes[is_clear := gap > floor])) > 1:
            rate, level = np.polyfit(np.log(sizes[is_clear]), np.log(gap[is_clear]), 1)
            ax.plot(sizes[is_clear], np.exp(level) * sizes[is_clear] ** rate, color=colour, linewidth=1)
            name += f": rate {rate:.2f}"
        ax.plot(sizes, gap, "o", color=colour, markersize=4.5, label=name)
    ax.set(xscale="log", yscale="log")
    ax.fill_between(sizes, ax.get_ylim()[0], error, color=GREY, alpha=0.15, linewidth=0, label="the solvers' error")
    legend(ax)
    return ax


def plot_gap(result: RunData | SweepData, ax: Axes | None = None) -> Axes:
    """Each type's cost above the mean field's: what finite size costs, and what the simulated policy adds to that.

    For a sweep over sizes, it is the whole gap against the size, with the power of the size at which it falls.
    """
    if isinstance(result, SweepData):
        return _convergence(result, ax)
    finite = required(result.summary.get("finite"), "finite equilibrium")
    required(finite["simulated"] and finite["gap"] and finite["gap"]["cost"]["size"], "gap beyond the solvers' error")
    played = finite["simulated"] if finite["simulated"]["holds"] else finite
    labels = list(finite["types"]) * (len(finite["types"]) > 1)
    theory, finite_run, simulated = (
        np.array([block["cost"], *(block["types"][label]["cost"] for label in labels)], float)
        for block in (result.summary["mean_field"], played, result.summary["simulated"])
    )
    ax = prepared(ax, "Cost of a trip above the mean field's (÷ mean VOT)", "")
    rows = np.arange(len(theory))
    ax.barh(rows - 0.18, finite_run - theory, 0.34, color=COLOURS[2], label="finite size")
    ax.barh(rows + 0.18, simulated - finite_run, 0.34, color=COLOURS[1], label="the simulated policy")
    ax.axvline(0, color=GREY, linewidth=0.8)
    group_rows(ax, result.groups, labels, ["everyone"])
    legend(ax)
    return ax


def plot_costs(result: RunData, ax: Axes | None = None) -> Axes:
    """Each group's cost in the mean field and in each simulation, beside no control's and the toll's on the grid."""
    looks: dict[str, dict[str, Any]] = {
        "no_control_on_grid": {"label": "no control", "marker": "|", "ms": 14, "mew": 2, "color": GREY},
        "toll_on_grid": {"label": "toll, before payment", "marker": "^", "color": COLOURS[1]},
        "mean_field": {"label": "mean field", "marker": "x", "ms": 9, "color": COLOURS[0]},
        "simulated": {"label": result.run_title("simulated"), "marker": "o", "mfc": "w", "ms": 5, "color": COLOURS[0]},
    }
    finite = "finite_simulated" if result.summary["simulated"] else "finite"
    looks[finite] = {"label": "finite equilibrium", "marker": "D", "ms": 4, "color": COLOURS[2]}
    ax = prepared(ax, COST, "")
    by_type = result.comparison.drop_nulls("type")
    for source, look in looks.items():
        if len(costs := by_type.filter(source=source)["cost"]):
            ax.plot(costs.to_numpy(), range(len(costs)), linestyle="", **look)
    group_rows(ax, result.groups, list(result.groups.place))
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    legend(ax)
    return ax
