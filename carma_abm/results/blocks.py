"""The summary's theory blocks: the mean field and the benchmarks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.benchmarks import closed_form, numerical
from carma_abm.benchmarks.on_grid import no_control_on_grid
from carma_abm.benchmarks.outcome import Benchmark
from carma_abm.errors import NotCertifiedError
from carma_abm.mean_field.solver import Equilibrium
from carma_abm.scenario.cohorts import Cohort, cohorts_of, labels_of
from carma_abm.scenario.model import Scenario

Block = dict[str, Any]


def _present(scenario: Scenario) -> list[Cohort]:
    return [cohort for cohort in cohorts_of(scenario) if cohort.share > 0]


def _block(scenario: Scenario, measures: Mapping[str, Floats | Sequence[float]]) -> Block:
    """Means weighted by share, overall and by reported type. `measures` cover the cohorts with a share."""
    present = _present(scenario)
    shares = np.array([cohort.share for cohort in present])

    def means(weights: Floats) -> dict[str, float | None]:
        total = weights.sum()
        return {name: float(weights @ values / total) if total else None for name, values in measures.items()}

    labels = labels_of(cohorts_of(scenario))[0]
    types = {label: means(shares * [cohort.label == label for cohort in present]) for label in labels}
    return means(shares) | {"types": types}


def _equilibrium_block(scenario: Scenario, equilibrium: Equilibrium, names: Sequence[str]) -> Block:
    tables = equilibrium.policy._tables
    rows = [equilibrium.market.measures(cohort, tables[cohort.name]) for cohort in _present(scenario)]
    return _block(scenario, {name: [row[name] for row in rows] for name in names})


def mean_field_block(scenario: Scenario, equilibrium: Equilibrium) -> Block:
    block = _equilibrium_block(scenario, equilibrium, ("cost", "queue_delay", "wait", "fast_share", "karma"))
    certificate = equilibrium.certificate
    return block | {
        "exploitability": float(certificate.exploitability),
        "tolerance": certificate.tolerance,
        "certified": certificate.certified,
    }


def grid_block(scenario: Scenario, warnings: list[str]) -> Block | None:
    try:
        return _equilibrium_block(scenario, no_control_on_grid(scenario), ("cost", "queue_delay", "wait"))
    except NotCertifiedError as error:
        warnings.append(f"no_control_on_grid is missing: {error}")
        return None


def _plain_block(scenario: Scenario, benchmark: Benchmark) -> Block:
    measures = {name: values for name, values in vars(benchmark).items() if isinstance(values, np.ndarray)}
    return _block(scenario, measures) | {"method": benchmark.method}


def _benchmark_block(scenario: Scenario, tolled: bool) -> Block | None:
    """The paper's closed form if it has one. Where that is not exact, the numerical solution comes with it."""
    cohorts = _present(scenario)
    formula = (closed_form.toll if tolled else closed_form.no_control)(scenario, cohorts)
    if formula and not formula.caveat:
        return _plain_block(scenario, formula)
    solved = numerical.solve(scenario, cohorts, tolled)
    block = _plain_block(scenario, solved) if solved else None
    return _plain_block(scenario, formula) | {"caveat": formula.caveat, "numerical": block} if formula else block


def most_exact(block: Block | None) -> Block | None:
    return block and (block.get("numerical") or block)


def benchmark_blocks(scenario: Scenario, warnings: list[str]) -> dict[str, Block | None]:
    """No control, in continuous time and on the grid, and the optimal toll."""
    blocks = {"no_control": _benchmark_block(scenario, False), "toll": _benchmark_block(scenario, True)}
    warnings += [f"{name} is missing: its numerical solution did not settle" for name in blocks if not blocks[name]]
    return blocks | {"no_control_on_grid": grid_block(scenario, warnings)}
