"""The learners against the mean-field policy at the same size: the last 2,000 of 20,000 days, on five seeds."""

import sys

import carma_abm as carma

SCENARIOS = {
    "homogeneous": carma.load_scenario("homogeneous"),
    "vot-spread": carma.load_scenario("vot-spread"),
    "homogeneous, cap 20": carma.load_scenario("homogeneous", {"karma.cap": 20}),
}
SEEDS = range(1, 6)


def main() -> int:
    print("| Scenario | Reference cost | Learner | Cost against it | Highest exploitability |\n" + "|---" * 5 + "|")
    failed = False
    for name, scenario in SCENARIOS.items():
        summary = carma.run(scenario, finite=False).summary
        reference = summary["simulated"]["cost"]
        for learner in ("actor-critic", "day-to-day", "pacing"):
            learning = scenario.replace({"behaviour": learner})
            runs = [
                carma.run(
                    learning, days=2000, burn_in=18_000, replications=1, seed=seed, mean_field=False, progress=False
                )
                for seed in SEEDS
            ]
            costs = [run.summary["simulated"]["cost"] for run in runs]
            low, high = min(costs) / reference - 1, max(costs) / reference - 1
            saving = max(run.summary["simulated"]["exploitability"] for run in runs)
            if learner == "pacing":
                failed |= not max(costs) < summary["no_control_on_grid"]["cost"]
            else:
                failed |= not (max(-low, high) <= 0.02 and saving <= 0.1)
            print(f"| {name} | {reference:.3f} | {learner} | {low:+.1%} to {high:+.1%} | {saving:.3f} |", flush=True)
    print("A learner missed its target." if failed else "All targets are met.")
    return failed


if __name__ == "__main__":
    sys.exit(main())
