"""The benchmarks of an experiment, and what each scheme gains over no control."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import polars as pl

from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid, no_control_profile
from carma_abm.analysis.benchmarks.priced import PricedMarket, Rule, cleared
from carma_abm.analysis.blocks import block_of, continuous_block, grid_block
from carma_abm.analysis.frames import mean_by_interval
from carma_abm.analysis.schemes import Levels
from carma_abm.analysis.side import Side, predicted_side
from carma_abm.analysis.summary import Block
from carma_abm.arrays import Floats
from carma_abm.errors import NotCertifiedError
from carma_abm.pipeline.answer import Answer
from carma_abm.pipeline.prepare import Experiment
from carma_abm.pipeline.request import Request
from carma_abm.scenario.variants import as_today
from carma_abm.simulation.state import ByInterval

_RULES: dict[str, Rule] = {
    "toll_on_grid": "toll",
    "given_toll": "given toll",
    "lottery": "lottery",
    "first_best": "first best",
}


def _attempt(make: Callable[[], Block | None]) -> tuple[Block | None, str]:
    """With the reason, should there be no block."""
    try:
        return make(), "its numerical solution did not settle"
    except NotCertifiedError as error:
        return None, str(error)


class Benchmarks:
    """`blocks` by name, and in `missing` why any is None. Without `every` one, only no control on the grid is found."""

    def __init__(self, answer: Answer, every: bool) -> None:
        experiment = answer.runs.experiment
        self._experiment, self._answer, self._game = experiment, answer, experiment.game
        self._markets: dict[Rule, PricedMarket] = {}
        self.blocks: dict[str, Block | None] = {}
        self.missing: list[str] = []
        for name, make in self._makers(every).items():
            self.blocks[name], reason = _attempt(make)
            if self.blocks[name] is None:
                self.missing.append(f"{name} is missing: {reason}")

    def _makers(self, every: bool) -> dict[str, Callable[[], Block | None]]:
        game, time_limit = self._game, self._experiment.request.time_limit
        makers: dict[str, Callable[[], Block | None]] = {"no_control_on_grid": partial(grid_block, game, time_limit)}
        if every:
            makers["no_control"] = partial(continuous_block, game, False, time_limit)
            makers["toll"] = partial(continuous_block, game, True, time_limit)
            makers |= {name: partial(self._priced, rule) for name, rule in _RULES.items()}
            if game.scenario.toll is None:
                del makers["given_toll"]
        return makers

    def _priced(self, rule: Rule) -> Block:
        self._markets[rule] = cleared(self._game, rule, self._experiment.request.time_limit)
        return block_of(self._game, self._markets[rule].rows())

    def _levels(self, side: Side, no_control: Floats) -> Levels:
        return Levels.of(self._game, no_control - side.per_trip.logsum + side.per_trip.toll, side.per_trip.toll)

    def _karma(self, no_control: Floats) -> Levels | None:
        """In the mean field like the others. Failing that the answer's, if it is for usual days."""
        answer, experiment = self._answer, self._experiment
        if experiment.solved:
            return self._levels(predicted_side(self._game, experiment.solved), no_control)
        if experiment.scenario.disruptions or experiment.request.options.get("launch") or not answer.baseline.side:
            return None
        against_today = experiment.scenario.baseline_name == "today"
        return self._levels(answer.karma, no_control if against_today else answer.baseline.side.per_trip.logsum)

    def _today(self, no_control: Floats) -> Levels | None:
        scenario, baseline = self._experiment.scenario, self._answer.baseline
        if not scenario.has_express_lane:
            return None
        if scenario.baseline_name == "today" and self._answer.runs.source == "mean_field" and baseline.side:
            return self._levels(baseline.side, no_control)
        today = Experiment.of(Request(as_today(scenario), time_limit=self._experiment.request.time_limit))
        solved = today.with_mean_field().solved
        return self._levels(predicted_side(today.game, solved), no_control) if solved else None

    @cached_property
    def schemes(self) -> dict[str, Levels]:
        if not self.blocks["no_control_on_grid"]:
            return {}
        rows = no_control_on_grid(self._game, self._experiment.request.time_limit)
        no_control = np.array([rows.get(c.daily_problem, {}).get("logsum", 0.0) for c in self._game.cohorts])
        schemes = {str(rule): Levels.priced(market, no_control) for rule, market in self._markets.items()}
        if not self._game.fast_places:  # these are then no control, and any difference is the solvers'
            schemes |= {name: Levels.of(self._game, 0 * no_control) for name in schemes.keys() - {"first best"}}
        ours = {"karma": self._karma(no_control), "today": self._today(no_control)}
        return schemes | {name: levels for name, levels in ours.items() if levels}

    def profiles(self) -> list[pl.Series]:
        """By interval: the baseline's wait and vehicles, the optimal toll, and both sides' bands of waits."""
        wait = vehicles = toll = np.full(len(self._game.times), np.nan)
        if run := self._answer.baseline.run:
            wait, vehicles = mean_by_interval(run.simulation.records)[[ByInterval.WAIT, ByInterval.SLOW]]
        elif self._game.scenario.baseline_name == "today" and (side := self._answer.baseline.side):
            wait, vehicles = side.lanes.wait, side.lanes.slow
        elif self.blocks["no_control_on_grid"]:
            wait, vehicles = no_control_profile(self._game, self._experiment.request.time_limit)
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
