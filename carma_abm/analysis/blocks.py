"""The summary's theory blocks: the mean field and the benchmarks."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from carma_abm.analysis.benchmarks import closed_form, numerical
from carma_abm.analysis.benchmarks.closed_form import Benchmark
from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.benchmarks.priced import in_fine_steps
from carma_abm.analysis.summary import Block
from carma_abm.equilibrium.continuation import Solution
from carma_abm.game.game import Game
from carma_abm.policy.policy import Method
from carma_abm.scenario.variants import with_plain_road

BY_HEAD = ("karma", "drive_share")  # other measures are means over trips


def means_of(game: Game, rows: Sequence[Mapping[str, float]], members: Sequence[bool]) -> dict[str, Any]:
    """Over some of the cohorts that are present, each of which has a row. None if there are no `members`."""
    pairs = list(itertools.compress(zip(game.present, rows, strict=True), members))
    values = [list(row.values()) for _, row in pairs]
    weights = [[c.share * (1 if name in BY_HEAD else c.kind.travel_chance) for name in row] for c, row in pairs]
    return dict(zip(rows[0], np.average(values, 0, weights).tolist() if pairs else [None] * len(rows[0]), strict=True))


def block_of(game: Game, rows: Sequence[Mapping[str, float]], **more: Any) -> Block:
    """Means overall and by reported type. There is a row for each cohort that is present."""
    types = {label: means_of(game, rows, [cohort.label == label for cohort in game.present]) for label in game.labels}
    return cast(Block, means_of(game, rows, [True] * len(rows)) | {"types": types} | more)


def equilibrium_block(equilibrium: Solution[Any]) -> Block:
    game, rows, certificate = equilibrium.game, equilibrium.measures, equilibrium.certificate
    savings = {"exploitability": certificate.exploitability, "saving_per_trip": certificate.saving_per_trip}
    method = (equilibrium.policy.method or Method("given", 0))._asdict()
    return block_of(
        game, rows, **savings, tolerance=certificate.tolerance, certified=certificate.certified, method=method
    )


def grid_block(game: Game, time_limit: float) -> Block:
    """Raises NotCertifiedError if it cannot be solved."""
    rows = no_control_on_grid(game, time_limit)
    return block_of(game, [rows[cohort.daily_problem] for cohort in game.present])


def _plain_block(game: Game, benchmark: Benchmark, **more: Any) -> Block:
    measures = {name: values for name, values in vars(benchmark).items() if isinstance(values, np.ndarray)}
    rows = [dict(zip(measures, row, strict=True)) for row in zip(*measures.values(), strict=True)]
    return block_of(game, rows, method=benchmark.method, **more)


def continuous_block(game: Game, tolled: bool, time_limit: float) -> Block | None:
    """The paper's closed form if it has one. Where that is not exact, the numerical solution comes with it."""
    if game.road.varies or any(cohort.kind.taste for cohort in game.present):
        rows, method = in_fine_steps(game, tolled, time_limit), "extrapolated from fine grids"
        if not tolled and (cost := closed_form.no_control_when_varying(game.scenario, game.present)):
            rows, method = [row | {"cost": cost, "logsum": cost} for row in rows], f"closed form; delay {method}"
        return block_of(game, rows, method=method)
    scenario = with_plain_road(game.scenario, tolled)
    formula = (closed_form.toll if tolled else closed_form.no_control)(scenario, game.present)
    if formula and not formula.caveat:
        return _plain_block(game, formula)
    solved = numerical.solve(scenario, game.present, tolled)
    block = _plain_block(game, solved) if solved else None
    return _plain_block(game, formula, caveat=formula.caveat, numerical=block) if formula else block
