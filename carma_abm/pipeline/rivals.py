"""The benchmarks of an experiment, and the costs that gains in money are worked out from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.benchmarks.priced import MEASURES, PricedMarket, Rule
from carma_abm.analysis.blocks import block_of, continuous_block, disrupted_block, disrupted_means, grid_block
from carma_abm.analysis.money import Costs, by_type
from carma_abm.analysis.simulated import cohort_totals
from carma_abm.analysis.summary import Block
from carma_abm.arrays import Floats
from carma_abm.equilibrium.continuation import Solution
from carma_abm.errors import NotCertifiedError
from carma_abm.pipeline.answers import Answers
from carma_abm.pipeline.prepare import Experiment

_RULES: dict[str, Rule] = {"toll_on_grid": "toll", "lottery": "lottery", "first_best": "first best"}


class Rivals:
    """`blocks` by name, and in `missing` why any is None. Without `every` one, only no control on the grid is found."""

    def __init__(self, experiment: Experiment, answers: Answers, every: bool) -> None:
        self.experiment, self.answers, self.game = experiment, answers, experiment.game
        game, time_limit, self._toll = self.game, experiment.time_limit, list[PricedMarket]()
        self.days = answers.simulation.settings.days if answers.simulation else 0
        makers: dict[str, Callable[[], Block | None]] = {"no_control_on_grid": partial(grid_block, game, time_limit)}
        if every:
            makers |= {
                name: partial(continuous_block, game, name == "toll", time_limit) for name in ("no_control", "toll")
            }
            makers |= {name: partial(self._priced, rule) for name, rule in _RULES.items()}
        if any(event.day < self.days for event in game.scenario.disruptions):
            makers["no_control_disrupted"] = partial(disrupted_block, game, self.days, time_limit)
        self.blocks, self.missing = dict[str, Block | None](), list[str]()
        for name, make in makers.items():
            try:
                self.blocks[name], reason = make(), "its numerical solution did not settle"
            except NotCertifiedError as error:
                self.blocks[name], reason = None, str(error)
            self.missing += [f"{name} is missing: {reason}"] * (self.blocks[name] is None)

    def _priced(self, rule: Rule) -> Block:
        market = PricedMarket(self.game, rule).clear(self.experiment.time_limit)
        self._toll += [market] * (rule == "toll")
        return block_of(self.game, market.rows())

    def _karma(self) -> Floats:
        """From the source that the verdicts rest on."""
        game, answers = self.game, self.answers
        if simulation := {"simulated": answers.simulation, "finite": answers.finite_simulation}.get(answers.basis):
            trips, cost, _ = cohort_totals(game, simulation)
            return by_type(game, cost / trips.clip(min=1), trips)
        solved: Solution[Any] = self.experiment.solved or self.experiment.finite_equilibrium()
        costs = {c.name: own["cost"] for c, own in zip(solved.game.present, solved.measures, strict=True)}
        values = np.array([costs.get(cohort.name, np.nan) for cohort in game.cohorts])
        return by_type(game, values, np.array([cohort.share for cohort in solved.game.cohorts]))

    def costs(self) -> Costs:
        game, time_limit, kinds = self.game, self.experiment.time_limit, self.game.scenario.types
        grid = no_control_on_grid(game, time_limit) if self.blocks["no_control_on_grid"] else {}
        costs = {c.kind.name: grid.get(c.daily_problem, {}).get("cost", np.nan) for c in game.cohorts}
        same_roads = untolled = np.array(list(costs.values()))
        if self.blocks.get("no_control_disrupted"):
            members = np.array([[cohort.kind is kind for cohort in game.cohorts] for kind in kinds], float)
            same_roads = np.array([own["cost"] for own in disrupted_means(game, self.days, time_limit, members)], float)
        toll = None
        if self._toll and grid:
            levels = dict(zip((cohort.kind.name for cohort in game.present), self._toll[0].by_level(), strict=True))
            toll = [levels.get(k.name, np.full((len(k.vot_spread or [1]), len(MEASURES)), np.nan)) for k in kinds]
        return Costs(self._karma(), same_roads, untolled, toll)
