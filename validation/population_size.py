"""The gap to the mean field, and the mean-field policy's exploitability, against the population's size."""

import sys

import numpy as np
from matplotlib.figure import Figure

import carma_abm as carma
from validation import OUT

SIZES = (90, 300, 900, 3000, 9000, 30_000, 90_000, 300_000, 900_000)
EXPECTED = {900: (5.78, 0.03), 9000: (5.663, 0.01)}


def main() -> int:
    theory, rows = carma.solve(), []
    expected = EXPECTED | {900_000: (theory.summary["mean_field"]["cost"], 0.005)}
    failed = False
    print("| Commuters | Cost | Gap to the mean field (95%) | Exploitability (standard error) |\n" + "|---" * 4 + "|")
    for size in SIZES:
        scenario = carma.load_scenario(commuters=size)
        summary = carma.run(
            scenario, policy=theory.policy, days=max(2000, 9_000_000 // size), per_commuter=False
        ).summary
        own, gap = summary["simulated"], summary["gap"]["cost"]
        margin, saving, error = (
            own["cost_interval"][1] - own["cost"],
            own["exploitability"],
            own["exploitability_error"],
        )
        rows.append((gap, margin, saving, 2 * error))
        failed |= size in expected and not abs(own["cost"] - expected[size][0]) <= expected[size][1]
        print(f"| {size:,} | {own['cost']:.4f} | {gap:.4f} ± {margin:.4f} | {saving:.4f} ({error:.4f}) |", flush=True)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    labels = ("Simulated minus mean-field cost", "Exploitability (cost per day)")
    for ax, (values, errors), label in zip(
        figure.subplots(1, 2), np.array(rows).T.reshape(2, 2, -1), labels, strict=True
    ):
        ax.errorbar(SIZES, values, errors, fmt="o-", color="#0072B2", markersize=4)
        ax.set(xscale="log", yscale="log", xlabel="Commuters", ylabel=label)
        ax.grid(color="#e6e6e6")
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "population-size.png", dpi=130)
    print("A cost is outside its expected range." if failed else f"The figure is in {OUT}.")
    return failed


if __name__ == "__main__":
    sys.exit(main())
