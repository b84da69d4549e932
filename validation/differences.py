"""Evidence on the causes of the differences that `validation.paper` shows."""

from collections.abc import Mapping
from typing import Any

import carma_abm as carma

DISCOUNTS = (0.988, 0.989, 0.991, 0.992)
VARIATIONS = (
    {"karma.average": 8},
    {"karma.cap": 30},
    {"redistribution.edge_multiplier": 6},
    {"redistribution.lowest_at": 60},
)


def _show(label: str, block: Mapping[str, Any]) -> None:
    types = (
        "{} {cost:.3f} / {queue_delay:.2f} (plain wait {wait:.2f})".format(n, **own)
        for n, own in block["types"].items()
    )
    print(f"  {label}: {block['cost']:.3f};", "; ".join(types), flush=True)


def other_equilibria(scenario: carma.Scenario) -> None:
    """A policy solved for a slightly different discount counts if it passes this scenario's certificate."""
    for discount in DISCOUNTS:
        nearby = scenario.replace({f"types.{kind.name}.discount": discount for kind in scenario.types})
        policy = carma.solve(nearby).policy
        assert policy is not None
        if (certificate := carma.certify(scenario, policy)).certified:
            result = carma.solve(scenario, policy=policy)
            _show(f"exploitability {certificate.exploitability:.4f}", result.summary["mean_field"])
            print("    thresholds", result.intervals["mean_field_threshold_bid"].round(2).to_list())


def main() -> None:
    for preset in ("single-peak", "carma-plus"):
        print(f"{preset}: other certified equilibria")
        other_equilibria(carma.load_scenario(preset))
    print("carma-plus: other settings")
    for changes in VARIATIONS:
        _show(str(changes), carma.solve(carma.load_scenario("carma-plus", changes)).summary["mean_field"])
    print("single-peak: 90,000 simulated commuters")
    for choice in ({}, {"karma.start": "stationary"}, {"behaviour": "day-to-day"}, {"behaviour": "actor-critic"}):
        result = carma.run(carma.load_scenario("single-peak", choice, commuters=90_000), replications=2, finite=False)
        _show(str(choice), result.summary["simulated"])
        print(*(f"    {warning}" for warning in result.warnings), sep="\n")


if __name__ == "__main__":
    main()
