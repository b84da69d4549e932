"""The layout of summary.json. docs/results.md says what each key means."""

from typing import Any, Literal, TypedDict

HEADLINES: tuple[Literal["cost", "queue_delay"], ...] = ("cost", "queue_delay")
Verdict = Literal["gains", "loses", "no change"]
Measures = dict[str, Any]  # cost, queue_delay and more, of one reported type; None where it has nobody in it


class Block(TypedDict, total=False):
    """One source's results: the mean field, a simulation or a benchmark."""

    cost: float
    queue_delay: float
    wait: float
    fast_share: float
    karma: float
    types: dict[str, Measures]
    # Equilibria and simulations
    exploitability: float
    exploitability_error: float | None
    tolerance: float
    certified: bool
    cost_interval: list[float] | None
    queue_delay_interval: list[float] | None
    cycling: dict[str, float] | None
    # Benchmarks
    method: str
    toll_paid: float
    caveat: str
    numerical: "Block | None"


class Gains(TypedDict):
    gain: dict[str, float | None]
    verdict: dict[str, Verdict]
    strong_pareto: bool
    weak_pareto: bool
    equity_gap: float
    equitable: bool


class Fairness(TypedDict):
    mean_field: Gains | None
    simulated: Gains | None
    toll: Gains | None
    commuters: dict[str, Any] | None


class Summary(TypedDict):
    format: int
    version: str
    seed: int | None
    settings: dict[str, int] | None
    scenario: dict[str, Any]
    policy_source: str
    mean_field: Block | None
    simulated: Block | None
    no_control: Block | None
    toll: Block | None
    no_control_on_grid: Block | None
    gap: dict[str, float] | None
    fairness: Fairness
    disruptions: list[dict[str, Any]]
    warnings: list[str]


def most_exact(block: Block | None) -> Block | None:
    """Where the paper's formula for a benchmark is only approximate, the numerical solution."""
    return (block.get("numerical") or block) if block else None
