"""The summary's theory blocks: the mean field and the benchmarks."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from carma_abm.analysis.benchmarks import closed_form, numerical
from carma_abm.analysis.benchmarks.closed_form import Benchmark
from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.summary import Block
from carma_abm.equilibrium.mean_field.solver import Equilibrium
from carma_abm.game.game import Game


def _block(game: Game, rows: Sequence[Mapping[str, float]], **more: Any) -> Block:
    """Means weighted by share, overall and by reported type. There is a row for each cohort that is present."""
    shares, values = np.array([c.share for c in game.present]), np.array([list(row.values()) for row in rows])

    def means(weights: Any) -> dict[str, Any]:
        found = (weights @ values / weights.sum()).tolist() if weights.any() else [None] * len(rows[0])
        return dict(zip(rows[0], found, strict=True))

    types = {label: means(shares * [cohort.label == label for cohort in game.present]) for label in game.labels}
    return cast(Block, means(shares) | {"types": types} | more)


def equilibrium_block(game: Game, equilibrium: Equilibrium) -> Block:
    rows = [equilibrium.market.measures(cohort, equilibrium.policy.tables[cohort.name]) for cohort in game.present]
    own = equilibrium.certificate
    return _block(game, rows, exploitability=own.exploitability, tolerance=own.tolerance, certified=own.certified)


def grid_block(game: Game, time_limit: float) -> Block:
    """Raises NotCertifiedError if it cannot be solved."""
    return _block(game, no_control_on_grid(game, time_limit))


def _plain_block(game: Game, benchmark: Benchmark, **more: Any) -> Block:
    measures = {name: values for name, values in vars(benchmark).items() if isinstance(values, np.ndarray)}
    rows = [dict(zip(measures, row, strict=True)) for row in zip(*measures.values(), strict=True)]
    return _block(game, rows, method=benchmark.method, **more)


def continuous_block(game: Game, tolled: bool) -> Block | None:
    """The paper's closed form if it has one. Where that is not exact, the numerical solution comes with it."""
    formula = (closed_form.toll if tolled else closed_form.no_control)(game.scenario, game.present)
    if formula and not formula.caveat:
        return _plain_block(game, formula)
    solved = numerical.solve(game.scenario, game.present, tolled)
    block = _plain_block(game, solved) if solved else None
    return _plain_block(game, formula, caveat=formula.caveat, numerical=block) if formula else block
