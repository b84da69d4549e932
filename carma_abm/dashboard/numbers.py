"""The dashboard's answer: running means beside theory, and what speaks against them."""

from contextlib import suppress
from dataclasses import dataclass

from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.blocks import means_of
from carma_abm.analysis.holds import judged
from carma_abm.analysis.simulated import estimates, measured_sums
from carma_abm.analysis.summary import HEADLINES, fault_text
from carma_abm.arrays import Floats
from carma_abm.dashboard.watch import Watch
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.pipeline.answers import Answers, plays_equilibrium
from carma_abm.pipeline.assemble import warnings_of
from carma_abm.pipeline.prepare import Experiment
from carma_abm.scenario.sections import FINITE
from carma_abm.simulation.replications import Simulation

EVERYONE = "Everyone", False
Who = tuple[str, bool]  # a title, and whether it is one of the user's groups


@dataclass(frozen=True)
class Figures:
    """One measure of some commuters. What is not known is None."""

    simulated: float | None
    margin: float | None
    mean_field: float | None
    no_control: float | None


class Theory:
    """The mean field and no control, for any of the cohorts."""

    def __init__(self, experiment: Experiment) -> None:
        game, solved = experiment.game, experiment.try_to_solve()
        self.game, self.mean_field, self.no_control = game, solved.measures if solved else [], []
        with suppress(NotCertifiedError):
            rows = no_control_on_grid(game, experiment.time_limit)
            self.no_control = [rows[cohort.daily_problem] for cohort in game.present]

    def figures(self, members: list[bool], sums: Floats | None) -> dict[str, Figures]:
        """By measure, for some of the cohorts that are present, given their `sums` by measured day."""
        simulated, found = {} if sums is None else estimates(sums, not self.game.scenario.disruptions), {}
        theories = [means_of(self.game, rows, members) if rows else {} for rows in (self.mean_field, self.no_control)]
        for name in map(str, HEADLINES):
            bounds = simulated.get(f"{name}_interval")
            margin = (bounds and (bounds[1] - bounds[0]) / 2) or None
            found[name] = Figures(simulated.get(name), margin, *(theory.get(name) for theory in theories))
        return found


def table_of(theory: Theory, watch: Watch | None, simulation: Simulation | None) -> dict[Who, dict[str, Figures]]:
    game, sums = theory.game, measured_sums(simulation.records, simulation.settings) if simulation else None
    table = {EVERYONE: theory.figures([True] * len(game.present), None if sums is None else sums.sum(axis=2))}
    for adopts, title in ((1, "Adopters"), (0, "Non-adopters")) if len({c.adopts for c in game.cohorts}) > 1 else ():
        own = (
            watch.by_adoption[None, simulation.settings.burn_in : watch.engine.day, adopts]
            if watch and simulation
            else None
        )
        table[title, False] = theory.figures([cohort.adopts == adopts for cohort in game.present], own)
    for i, label in enumerate(game.labels if len({c.kind.group or c.kind.name for c in game.cohorts}) > 1 else ()):
        table[label, True] = theory.figures(
            [c.label == label for c in game.present], None if sums is None else sums[:, :, i]
        )
    return table


def cautions(experiment: Experiment, watch: Watch | None) -> list[str]:
    """The warnings that `carma run` gives for these days, and its finding if the policy does not hold."""
    scenario = experiment.scenario
    said = ["Disruptions count from day 0. The mean field and no control are for the usual road."] * bool(
        scenario.disruptions
    )
    if watch and watch.engine.day:
        with suppress(InputError):  # nobody has made a trip yet
            prediction = experiment.prediction
            judge = plays_equilibrium(experiment) and not scenario.disruptions
            simulation = watch.so_far(with_tables=True)
            block = judged(experiment.game, simulation, prediction if judge else None)
            if block["holds"] is False and simulation.settings.days >= 100:
                cure = f" For the figure to quote, choose the behaviour {FINITE}." * (
                    prediction is experiment.solved is not None
                )
                said.append(f"This policy does not hold: {fault_text(block)}.{cure}")
            return said + warnings_of(experiment, Answers(simulation=simulation, simulated=block), "Play more days.")
    if experiment.solved:
        return said + warnings_of(experiment, Answers())
    return [*said, *scenario.notes, f"mean_field is missing: {experiment.failure}"]
