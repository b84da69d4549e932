"""The summary's theory blocks: the mean field and the benchmarks."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from carma_abm.analysis.benchmarks import closed_form, numerical
from carma_abm.analysis.benchmarks.closed_form import Benchmark
from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.summary import Block
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.cohorts import head_counts
from carma_abm.game.game import Game
from carma_abm.simulation.disruptions import change_days, conditions_on


def _block(game: Game, rows: Sequence[Mapping[str, float]], **more: Any) -> Block:
    """Means weighted by share, overall and by reported type. There is a row for each cohort that is present."""
    shares, values = np.array([c.share for c in game.present]), np.array([list(row.values()) for row in rows])

    def means(weights: Any) -> dict[str, Any]:
        found = (weights @ values / weights.sum()).tolist() if weights.any() else [None] * len(rows[0])
        return dict(zip(rows[0], found, strict=True))

    types = {label: means(shares * [cohort.label == label for cohort in game.present]) for label in game.labels}
    return cast(Block, means(shares) | {"types": types} | more)


def equilibrium_block(equilibrium: Solution[Any]) -> Block:
    game, rows, own = equilibrium.game, equilibrium.measures(), equilibrium.certificate
    return _block(game, rows, exploitability=own.exploitability, tolerance=own.tolerance, certified=own.certified)


def grid_block(game: Game, time_limit: float) -> Block:
    """Raises NotCertifiedError if it cannot be solved."""
    rows = no_control_on_grid(game, time_limit)
    return _block(game, [rows[cohort.trip] for cohort in game.present])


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


def disrupted_block(game: Game, days: int, time_limit: float) -> Block:
    """No control on the grid, averaged over the roads of the measured days. A type counts while it has members."""
    scenario, names = game.scenario, ("cost", "queue_delay", "wait")
    starts = sorted({0, *(day for day in change_days(scenario) if day < days)})
    labelled = np.vstack([np.ones(len(game.cohorts)), game.label_of == np.arange(len(game.labels))[:, None]])
    sums, counted = np.zeros((len(labelled), len(names))), np.zeros(len(labelled))
    for first, end in itertools.pairwise([*starts, days]):
        now = conditions_on(scenario, first)
        heads = labelled * head_counts(scenario, game.cohorts, now["non_adopters"])
        for weather, weight in zip(*np.polynomial.legendre.leggauss(3 if now["capacity_noise"] else 1), strict=True):
            capacity = (now["fast_capacity"] + now["slow_capacity"]) * (1 + weather * now["capacity_noise"])
            rows = no_control_on_grid(game, time_limit, capacity)
            values = np.array([[rows.get(cohort.trip, {}).get(name, 0.0) for name in names] for cohort in game.cohorts])
            sums += (end - first) * weight / 2 * heads @ values / heads.sum(axis=1, keepdims=True).clip(min=1)
        counted += (end - first) * heads.any(axis=1)
    means = [
        dict(zip(names, (own / n).tolist() if n else [None] * len(names), strict=True))
        for own, n in zip(sums, counted, strict=True)
    ]
    return cast(Block, means[0] | {"types": dict(zip(game.labels, means[1:], strict=True))})
