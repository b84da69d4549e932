"""Solves and simulates every preset, redraws the paper's figures, and fails on a mismatch."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import carma_abm as carma
from validation import OUT
from validation.paper_figures import draw
from validation.reference import INDEPENDENT, NO_CONTROL, PAPER, TOLERANCE, TOLL

# Where the independent implementation also differs from the paper. See docs/validation.md.
KNOWN_DIFFERENCES = {("single-peak", "early"), ("carma-plus", "all")}
UNSTABLE = {"single-peak"}  # on the mean-field policy


def _off(block: Mapping[str, Any], measure: str, expected: Sequence[float], tolerance: float) -> list[str]:
    pairs = zip(block["types"].items(), expected, strict=False)
    return [name for (name, own), value in pairs if not abs(own[measure] - value) <= tolerance]


def mismatches(preset: str, summary: Mapping[str, Any], large: Mapping[str, Any]) -> Iterator[str]:
    theory = summary["mean_field"]
    for name in _off(theory, "cost", INDEPENDENT[preset].cost, TOLERANCE.get(preset, 0.005)):
        yield f"{name} differs from the independent cost"
    if preset in PAPER:
        off = {*_off(theory, "cost", PAPER[preset].cost, 0.05), *_off(theory, "queue_delay", PAPER[preset].delay, 0.5)}
        yield from (f"{name} differs from the paper" for name in off if (preset, name) not in KNOWN_DIFFERENCES)
    for block, table in (("no_control", NO_CONTROL), ("toll", TOLL)):
        for measure, expected in zip(("cost", "queue_delay"), table.get(preset, ()), strict=False):
            yield from (f"{name}: {block} {measure} is off" for name in _off(summary[block], measure, expected, 0.005))
    if not summary["finite"]["simulated"]["holds"]:
        yield "the finite equilibrium does not hold"
    if (abs(large["simulated"]["cost"] / theory["cost"] - 1) > 0.01) != (preset in UNSTABLE):
        yield f"90,000 on the mean-field policy should {'not ' * (preset in UNSTABLE)}be within 1% of the mean field"


def main() -> int:
    OUT.mkdir(parents=True, exist_ok=True)
    print("| Preset | Type | Paper | Independent | Mean field | Its policy | Finite equilibrium |\n" + "|---" * 7 + "|")
    failures = []
    for preset in carma.presets():
        usual = carma.run(preset, trace=500, finite=True)
        large = carma.run(
            carma.load_scenario(preset, commuters=90_000), policy=usual.policy, replications=2, finite=False
        )
        draw(preset, usual).savefig(OUT / f"{preset}.png", dpi=110)
        failures += [f"{preset}: {problem}" for problem in mismatches(preset, usual.summary, large.summary)]
        for index, name in enumerate(usual.summary["mean_field"]["types"]):
            quoted = [
                " / ".join(f"{values[index]:g}" for values in table.get(preset, ()) if values) or "-"
                for table in (PAPER, INDEPENDENT)
            ]
            blocks = (usual.summary["mean_field"], usual.summary["simulated"], usual.summary["finite"]["simulated"])
            ours = ["{cost:.3f} / {queue_delay:.2f}".format(**block["types"][name]) for block in blocks]
            print("|", " | ".join([preset, name, *quoted, *ours]), "|", flush=True)
    print(f"\nEach cell is cost / queue delay. Figures are in {OUT}.", *failures or ["No mismatch."], sep="\n")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
