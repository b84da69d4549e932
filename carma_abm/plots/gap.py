"""Where the gap between the simulation and the mean field comes from."""

import numpy as np
from matplotlib.axes import Axes

from carma_abm.analysis.data import RunData
from carma_abm.plots.style import COLOURS, GREY, legend, literals, prepared, required


def plot_gap(result: RunData, ax: Axes | None = None) -> Axes:
    """Each type's cost above the mean field's: what finite size costs, and what the simulated policy adds to that."""
    finite = required(result.summary.get("finite"), "finite equilibrium")
    required(finite["gap"], "gap to the mean field")
    played = finite["simulated"] if finite["simulated"]["holds"] else finite
    labels = list(finite["types"]) * (len(finite["types"]) > 1)
    theory, own, simulated = (
        np.array([block["cost"], *(block["types"][label]["cost"] for label in labels)], float)
        for block in (result.summary["mean_field"], played, result.summary["simulated"])
    )
    ax, rows = prepared(ax, "Cost per day above the mean field's (÷ mean VOT)", ""), np.arange(len(theory))
    ax.barh(rows - 0.18, own - theory, 0.34, color=COLOURS[2], label="finite size")
    ax.barh(rows + 0.18, simulated - own, 0.34, color=COLOURS[1], label="the simulated policy")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(rows, ["everyone", *literals(labels, 32)], fontsize=9 if len(rows) <= 8 else 7)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    legend(ax)
    return ax
