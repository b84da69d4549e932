"""Where the gap between the simulation and the mean field comes from."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from carma_abm.plots.style import COLOURS, COST, GREY, group_rows, legend, prepared, required
from carma_abm.results.data import RunData


def plot_gap(result: RunData, ax: Axes | None = None) -> Axes:
    """Each type's cost above the mean field's: what finite size costs, and what the simulated policy adds to that."""
    finite = required(result.summary.get("finite"), "finite equilibrium")
    required(finite["gap"], "gap to the mean field")
    played = finite["simulated"] if finite["simulated"]["holds"] else finite
    labels = list(finite["types"]) * (len(finite["types"]) > 1)
    theory, finite_run, simulated = (
        np.array([block["cost"], *(block["types"][label]["cost"] for label in labels)], float)
        for block in (result.summary["mean_field"], played, result.summary["simulated"])
    )
    ax, rows = prepared(ax, "Cost of a trip above the mean field's (÷ mean VOT)", ""), np.arange(len(theory))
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
        "simulated": {
            "label": result.run_title("simulated"),
            "marker": "o",
            "mfc": "white",
            "ms": 5,
            "color": COLOURS[0],
        },
    }
    finite = "finite_simulated" if result.summary["simulated"] else "finite"
    looks[finite] = {"label": "finite equilibrium", "marker": "D", "ms": 4, "color": COLOURS[2]}
    ax, by_type = prepared(ax, COST, ""), result.comparison.drop_nulls("type")
    for source, look in looks.items():
        if len(costs := by_type.filter(source=source)["cost"]):
            ax.plot(costs.to_numpy(), range(len(costs)), linestyle="", **look)
    group_rows(ax, result.groups, list(result.groups.place))
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    legend(ax)
    return ax
