"""The benchmarks of an experiment, and what each scheme gains over no control."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import polars as pl

from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid, no_control_profile
from carma_abm.analysis.benchmarks.priced import PricedMarket, Rule, cleared
from carma_abm.analysis.blocks import block_of, continuous_block, disrupted_block, grid_block
from carma_abm.analysis.frames import mean_by_interval
from carma_abm.analysis.gain import Gain
from carma_abm.analysis.schemes import Levels
from carma_abm.analysis.side import predicted_side
from carma_abm.analysis.summary import Block
from carma_abm.arrays import Floats
from carma_abm.errors import NotCertifiedError
from carma_abm.pipeline.answer import Answer
from carma_abm.pipeline.prepare import Experiment
from carma_abm.simulation.state import ByInterval

_RULES: dict[str, Rule] = {
    "toll_on_grid": "toll",
    "given_toll": "given toll",
    "lottery": "lottery",
    "first_best": "first best",
}


class Benchmarks:
    """`blocks` by name, and in `missing` why any is None. Without `every` one, only no control on the grid is found."""

    def __init__(self, experiment: Experiment, answer: Answer, every: bool) -> None:
        self._experiment, self._answer, self._game = experiment, answer, experiment.game
        self._markets: dict[Rule, PricedMarket] = {}
        self.blocks: dict[str, Block | None] = {}
        self.missing: list[str] = []
        for name, make in self._makers(every).items():
            try:
                self.blocks[name], reason = make(), "its numerical solution did not settle"
            except NotCertifiedError as error:
                self.blocks[name], reason = None, str(error)
            if self.blocks[name] is None:
                self.missing.append(f"{name} is missing: {reason}")

    def _makers(self, every: bool) -> dict[str, Callable[[], Block | None]]:
        game, time_limit, stated = self._game, self._experiment.time_limit, self._answer.runs.stated
        makers: dict[str, Callable[[], Block | None]] = {"no_control_on_grid": partial(grid_block, game, time_limit)}
        if every:
            makers["no_control"] = partial(continuous_block, game, False, time_limit)
            makers["toll"] = partial(continuous_block, game, True, time_limit)
            makers |= {name: partial(self._priced, rule) for name, rule in _RULES.items()}
            if game.scenario.toll is None:
                del makers["given_toll"]
        days = stated.simulation.settings.days if stated else 0
        if any(event.day < days for event in game.scenario.disruptions):
            makers["no_control_disrupted"] = partial(disrupted_block, game, days, time_limit)
        return makers

    def _priced(self, rule: Rule) -> Block:
        self._markets[rule] = cleared(self._game, rule, self._experiment.time_limit)
        return block_of(self._game, self._markets[rule].rows())

    def _karmas_gain(self, no_control: Floats) -> Floats | None:
        """By cohort, in the mean field like the others. Failing that the answer's, if it is for usual days."""
        answer, experiment = self._answer, self._experiment
        if experiment.solved:
            return no_control - predicted_side(self._game, experiment.solved).per_trip.logsum
        usual = not (experiment.scenario.disruptions or answer.runs.options.get("launch"))
        return Gain(answer.karma, answer.baseline.side).by_cohort if usual and answer.baseline.side else None

    @cached_property
    def schemes(self) -> dict[str, Levels]:
        if not self.blocks["no_control_on_grid"]:
            return {}
        rows = no_control_on_grid(self._game, self._experiment.time_limit)
        no_control = np.array([rows.get(c.daily_problem, {}).get("logsum", 0.0) for c in self._game.cohorts])
        schemes = {str(rule): Levels.priced(market, no_control) for rule, market in self._markets.items()}
        if not self._game.fast_places:  # these are then no control, and any difference is the solvers'
            schemes |= {name: Levels.of(self._game, 0 * no_control) for name in schemes.keys() - {"first best"}}
        gain = self._karmas_gain(no_control)
        return schemes if gain is None else schemes | {"karma": Levels.of(self._game, gain)}

    def profiles(self) -> list[pl.Series]:
        """By interval: the baseline's wait and vehicles, the optimal toll, and both sides' bands of waits."""
        wait = vehicles = toll = np.full(len(self._game.times), np.nan)
        if run := self._answer.baseline.run:
            wait, vehicles = mean_by_interval(run.simulation.records)[[ByInterval.WAIT, ByInterval.SLOW]]
        elif self.blocks["no_control_on_grid"]:
            wait, vehicles = no_control_profile(self._game, self._experiment.time_limit)
        if market := self._markets.get("toll"):
            toll = market.tolls
        columns = {"no_control_wait": wait, "no_control_vehicles": vehicles, "toll": toll}
        karma, baseline = self._answer.karma, self._answer.baseline.side
        bands = {
            "answer": karma.lanes.band,
            "no_control": baseline.lanes.band if baseline else np.nan * karma.lanes.band,
        }
        for name, band in bands.items():
            columns[f"{name}_wait_low"], columns[f"{name}_wait_high"] = band
        return [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
