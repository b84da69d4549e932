"""The layout of summary.json. docs/results.md says what each key means."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from carma_abm.labels import figure
from carma_abm.scenario.model import Scenario

BLOCKS = ("simulated", "mean_field", "no_control_on_grid", "no_control", "toll")  # in every summary
HEADLINES: tuple[Literal["cost", "queue_delay"], ...] = ("cost", "queue_delay")
RANGES = ("gain_minutes_range", "daily_gain_hours_range", "range_steps")  # of the answer
Basis = Literal["simulated", "finite", "mean_field"]
Verdict = Literal["gains", "loses", "no change"]
Measures = dict[str, Any]  # cost, queue_delay and more, of one reported type; None where it has nobody in it


class Block(TypedDict, total=False):
    """One source's results: the mean field, a simulation or a benchmark."""

    cost: float
    queue_delay: float
    wait: float
    fast_share: float
    logsum: float
    drive_share: float
    karma: float
    types: dict[str, Measures]
    # Equilibria and simulations
    exploitability: float
    exploitability_error: float | None
    exploitability_type: str
    saving_per_trip: float
    saving_per_trip_error: float | None
    deviation: dict[str, Any]  # the saving that `holds` rests on
    tolerance: float
    certified: bool
    cost_interval: list[float] | None
    queue_delay_interval: list[float] | None
    cycling: dict[str, float] | None
    holds: bool | None
    faults: dict[str, Any]  # why it does not
    noise: float
    others: "list[Block]"
    starts: dict[str, int]
    simulated: "Block | None"
    gap: dict[str, dict[str, float]] | None
    # Benchmarks
    method: Any  # a benchmark's, in words; an equilibrium's `route` and `evaluations`
    toll_paid: float
    caveat: str
    numerical: "Block | None"


class Gains(TypedDict):
    verdict: dict[str, Verdict]
    strong_pareto: bool
    weak_pareto: bool
    equity_gap: float
    equitable: bool


class Fairness(TypedDict):
    mean_field: Gains | None
    simulated: Gains | None
    finite: Gains | None
    toll: Gains | None
    toll_on_grid: Gains | None
    basis: Basis
    by_vot: dict[str, Any] | None
    commuters: dict[str, Any] | None


class Summary(TypedDict):
    format: int
    version: str
    seed: int | None
    settings: dict[str, int] | None
    options: dict[str, Any]
    scenario: dict[str, Any]
    name: str
    policy_source: str
    answer: dict[str, Any]
    mean_field: Block | None
    simulated: Block | None
    finite: Block | None
    no_control: Block | None
    toll: Block | None
    no_control_on_grid: Block | None
    toll_on_grid: Block | None
    given_toll: Block | None
    lottery: Block | None
    first_best: Block | None
    gap: dict[str, float] | None
    fairness: Fairness
    adoption: dict[str, dict[str, float | None]] | None
    launch: dict[str, Any] | None
    disruptions: list[dict[str, Any]]
    warnings: list[str]
    warning_kinds: list[str]


def most_exact(block: Block | None) -> Block | None:
    """Where the paper's formula for a benchmark is only approximate, the numerical solution."""
    return (block.get("numerical") or block) if block else None


def sources(summary: Mapping[str, Any]) -> dict[str, Block]:
    """The blocks that a summary has, each at its most exact."""
    finite = summary["finite"]
    blocks = {name: summary[name] for name in BLOCKS}
    blocks |= {"finite": finite, "finite_simulated": finite and finite["simulated"]}
    rivals = ("toll_on_grid", "given_toll", "lottery", "first_best")
    blocks |= {name: summary[name] for name in rivals}
    return {name: exact for name, block in blocks.items() if (exact := most_exact(block))}


def fault_text(block: Mapping[str, Any], scenario: Scenario) -> str:
    """Why a simulation does not hold."""
    faults, said = block["faults"], []

    def who(fault: Mapping[str, Any]) -> str:
        return "a commuter" if len(block["types"]) == 1 else f"a commuter in the group {fault['type']}"

    if cost := faults.get("cost"):
        excess = scenario.in_minutes(cost["simulated"] - cost["expected"], cost["type"])
        said.append(
            f"{who(cost)} pays {figure(abs(excess))} minutes a trip {'more' if excess > 0 else 'less'} than predicted"
        )
    if deviation := faults.get("exploitability"):
        saving, limit = (
            figure(scenario.in_minutes(deviation[name], deviation["type"])) for name in ("simulated", "expected")
        )
        subject = "" if cost and cost["type"] == deviation["type"] else f"{who(deviation)} "
        said.append(f"{subject}could save {saving} minutes a trip by acting otherwise (the limit is {limit})")
    return ", and ".join(said)
