"""The mean-field policy and the finite equilibrium of `homogeneous`, against the population's size."""

import sys

import numpy as np
from matplotlib.figure import Figure

import carma_abm as carma
from validation import OUT
from validation.reference import FINITE

SIZES = (100, 300, 900, 3000, 9000, 30_000, 90_000)
ON_THE_POLICY = {900: (5.78, 0.03), 9000: (5.663, 0.01)}


def main() -> int:
    rows, failed = [], False
    titles = ["Commuters", "Mean-field policy", "Finite equilibrium", "Its predicted cost", "Independent"]
    print("|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")
    for size in SIZES:
        scenario = carma.load_scenario(commuters=size)
        summary = carma.run(scenario, days=max(2000, 9_000_000 // size), per_commuter=False, finite=True).summary
        blind, finite = summary["simulated"], summary["finite"]
        blocks = blind, finite["simulated"]
        rows.append([[own["cost"], own["exploitability"]] for own in blocks])
        if size in ON_THE_POLICY:
            failed |= not abs(blind["cost"] - ON_THE_POLICY[size][0]) <= ON_THE_POLICY[size][1]
        if size in FINITE:
            failed |= not np.allclose([blocks[1]["cost"], finite["cost"]], FINITE[size], rtol=0, atol=0.015)
        failed |= not blocks[1]["exploitability"] <= (0.1 if size == 100 else 0.03)
        cells = ["{cost:.3f} / {exploitability:.3f}".format(**own) for own in blocks]
        independent = f"{FINITE[size][0]:.3f}" if size in FINITE else "-"
        print(f"| {size:,} | {' | '.join(cells)} | {finite['cost']:.3f} | {independent} |", flush=True)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    cost, saving = figure.subplots(1, 2)
    for ax, values, label in zip(
        (cost, saving), np.array(rows).T, ("Cost", "Exploitability (cost per day)"), strict=True
    ):
        ax.plot(SIZES, values[0], "o-", color="#D55E00", markersize=4, label="mean-field policy")
        ax.plot(SIZES, values[1], "D-", color="#009E73", markersize=4, label="finite equilibrium")
        ax.set(xscale="log", xlabel="Commuters", ylabel=label)
        ax.grid(color="#e6e6e6")
    cost.axhline(summary["mean_field"]["cost"], color="black", linestyle="--", linewidth=1, label="mean field")
    cost.legend(frameon=False)
    saving.set_yscale("log")
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "population-size.png", dpi=130)
    print(
        "A figure is outside its expected range."
        if failed
        else f"Cells are cost / exploitability. The figure is in {OUT}."
    )
    return failed


if __name__ == "__main__":
    sys.exit(main())
