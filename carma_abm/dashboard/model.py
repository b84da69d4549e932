"""The dashboard's settings, and the model that it plays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.analysis.frames import INTERVAL_COLUMNS, intervals_frame
from carma_abm.errors import InputError
from carma_abm.experiment.answers import Answers
from carma_abm.experiment.assemble import summarise
from carma_abm.mesa_model import CarmaModel
from carma_abm.scenario.load import load_scenario
from carma_abm.scenario.model import Scenario

AS_IN_SCENARIO = "as in the scenario"
_MOST_COMMUTERS = 10_000_000


@dataclass(frozen=True)
class Choices:
    """As typed."""

    source: str
    commuters: str
    adoption: str  # percent
    cap: str
    behaviour: str = AS_IN_SCENARIO

    @classmethod
    def of(cls, source: str) -> "Choices":
        scenario = load_scenario(source)
        adoption = f"{100 * (1 - scenario.non_adopters):g}"
        return cls(source, str(scenario.commuters), adoption, str(scenario.karma.cap or "none"))

    def scenario(self) -> Scenario:
        try:
            adoption = float(self.adoption.rstrip("% "))
        except ValueError:
            adoption = -1
        if not 0 <= adoption <= 100:
            raise InputError(f"adoption: write a percentage from 0 to 100; got {self.adoption!r}")
        if not (size := self.commuters.strip()).isdecimal() or len(size) > 20:
            raise InputError(f"commuters: write a whole number, such as 9000; got {size!r}")
        limits.check(int(size), _MOST_COMMUTERS, "commuters", "commuters in the dashboard")
        changes: dict[str, Any] = {
            "non_adopters": round(1 - adoption / 100, 12),
            "karma.cap": self.cap.strip() or "none",
        }
        if self.behaviour != AS_IN_SCENARIO:
            changes["behaviour"] = self.behaviour
        return load_scenario(self.source, changes, commuters=int(size))


class WatchedModel(CarmaModel):
    """A `CarmaModel` that also holds the mean field to draw itself against, if that can be certified."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, seed=1)
        self.played, self.equilibrium = scenario, self._experiment.try_to_solve()
        theory = summarise(self._experiment, Answers())["mean_field"] if self.equilibrium else None
        self.mean_field_cost = theory["cost"] if theory else None
        self._theory = intervals_frame(self._engine.game, self.equilibrium, [])

    def compared_intervals(self) -> pl.DataFrame:
        today = self.intervals
        return self._theory.with_columns(
            today[name].alias(f"simulated_{name}") for name in INTERVAL_COLUMNS if self.day
        )

    def compared_karma(self) -> pl.DataFrame:
        """All adopters together."""
        crowd, cohorts = self._engine.world.crowd, self._engine.cohorts
        counts = np.bincount(
            crowd.karma[np.repeat(crowd.adopts > 0, np.diff(crowd.bounds))].clip(max=limits.KARMA_GRID)
        )
        tables = self.equilibrium.policy.tables if self.equilibrium else {}
        shares = np.zeros((2, max([len(counts), *(table.top + 1 for table in tables.values())])))
        shares[1, : len(counts)] = counts
        for cohort in cohorts:
            if cohort.adopts and (table := tables.get(cohort.name)):
                shares[0, : table.top + 1] += cohort.share * table.distribution.sum(axis=1)
        with np.errstate(invalid="ignore"):
            theory, simulated = shares / shares.sum(axis=1, keepdims=True)
        columns = {"karma": np.arange(len(theory)), "mean_field": theory, "simulated": simulated}
        return pl.DataFrame(columns).fill_nan(None).with_columns(type=pl.lit("adopters"))
