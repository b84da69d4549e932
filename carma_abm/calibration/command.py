"""`calibrate`: fit a road, check the fit, and give karma's gain over all the fits that the data allow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.analysis.benchmarks.on_grid import no_control_on_grid
from carma_abm.analysis.gain import in_minutes
from carma_abm.calibration.assumptions import ASSUMPTIONS, Assumption, assuming
from carma_abm.calibration.fitting import Fit, Source, check, error_of, fit
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.equilibrium.stepping import one_time_limit
from carma_abm.equilibrium.threads import solver_threads
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.game.game import Game
from carma_abm.labels import figure
from carma_abm.machine import cores, one_blas_thread, use_polars
from carma_abm.pipeline.assemble import analyse
from carma_abm.pipeline.prepare import Experiment, checked_time_limit
from carma_abm.pipeline.runs import play
from carma_abm.progress import bar
from carma_abm.result import Result
from carma_abm.scenario.fields import whole
from carma_abm.scenario.model import Scenario
from carma_abm.version import FORMAT

_POOR = 0.1  # as the error's share of the peak delay
_DESCENTS = 3  # for each other fit, which is left out if they fail


@dataclass(frozen=True)
class _Alternative:
    name: str
    assumptions: Sequence[Assumption]
    scenario: Scenario | None = None
    error: float | None = None
    gain_minutes: float | None = None  # None if it does not fit, or could not be solved
    reason: str = ""


def _gain_minutes(scenario: Scenario, time_limit: float) -> float:
    """In the mean field."""
    game = Game(scenario)
    karma, no_control = (
        find_equilibrium(game, time_limit=time_limit, descents=_DESCENTS),
        no_control_on_grid(game, time_limit),
    )
    gains = [
        no_control[c.daily_problem]["logsum"] - measures["logsum"]
        for c, measures in zip(game.present, karma.measures, strict=True)
    ]
    return float(in_minutes(scenario, game.mean_over_trips(gains)))


def _tried(
    found: Fit, name: str, assumptions: Sequence[Assumption], worst_error: float, time_limit: float
) -> _Alternative:
    tried = _Alternative(name, assumptions)
    try:
        scenario = found.refitted(assuming(found.keys, assumptions))
        tried = replace(tried, scenario=scenario, error=error_of(check(found.profile, scenario, time_limit)))
        if (tried.error or 0) > worst_error:
            return replace(tried, reason="it fits clearly worse")
        return replace(tried, gain_minutes=_gain_minutes(scenario, time_limit))
    except NotCertifiedError:
        return replace(tried, reason="it could not be solved")
    except InputError:
        return replace(tried, reason="it is over a size limit")


def _alternatives(found: Fit, gain: float, worst_error: float, time_limit: float, progress: bool) -> list[_Alternative]:
    """One assumption at a time; then all those together that lower the gain, and all that raise it."""
    with bar(progress, "trying other assumptions", len(ASSUMPTIONS) + 2, " fits") as fits:
        tried = []
        for assumption in ASSUMPTIONS:
            tried.append(_tried(found, assumption.name, [assumption], worst_error, time_limit))
            fits.update()
        gains = {trial.assumptions[0]: trial.gain_minutes for trial in tried if trial.gain_minutes is not None}
        for name, sign in (("all that lower the gain", -1), ("all that raise the gain", 1)):
            helping = sorted(
                (change for change in gains if sign * (gains[change] - gain) > 0),
                key=lambda change: sign * gains[change],
            )
            if len(together := list({change.about: change for change in helping}.values())) > 1:
                tried.append(_tried(found, name, together, worst_error, time_limit))
            fits.update()
    return tried


def _study(scenario: Scenario, alternatives: Sequence[_Alternative]) -> dict[str, Any]:
    fits = {"as fitted": scenario} | {
        other.name: other.scenario for other in alternatives if other.scenario and not other.reason
    }
    keys = ("commuters", "time", "penalties", "types")
    points: list[dict[str, Any]] = [
        {"name": name} | {key: fitted.to_dict()[key] for key in keys} for name, fitted in fits.items()
    ]
    for point in points:  # the behaviours of the base scenario name copies of the user's files
        point["types"] = [{key: value for key, value in kind.items() if key != "behaviour"} for kind in point["types"]]
    return {"format": FORMAT, "scenario": "scenario.toml", "days": 1000, "replications": 2, "points": points}


def _range(gain: float | None, alternatives: Sequence[_Alternative]) -> dict[str, Any]:
    gains = [other.gain_minutes for other in alternatives if other.gain_minutes is not None]
    by_subject: dict[str, list[float]] = {}
    for other in alternatives:
        if gain is not None and other.gain_minutes is not None and len(other.assumptions) == 1:
            by_subject.setdefault(other.assumptions[0].about, [gain]).append(other.gain_minutes)
    return {
        "gain_minutes_range": [min(gain, *gains), max(gain, *gains)] if gain is not None and gains else None,
        "matters_most": max(by_subject, key=lambda about: np.ptp(by_subject[about]), default=None),
        "alternatives": [
            {
                "name": other.name,
                "delay_error": other.error,
                "gain_minutes": other.gain_minutes,
                "left_out": other.reason or None,
            }
            for other in alternatives
        ],
    }


def _doubts(found: Fit, table: pl.DataFrame, error: float) -> list[str]:
    doubts, peak, step = list(found.profile.doubts), found.profile.peak, found.scenario.time.step
    if error > _POOR * peak:
        doubts.append(
            f"The fit is poor: its error of {figure(error)} minutes is over a tenth of the peak delay of"
            f" {figure(peak)}. Check the period and the free-flow time, or try a shorter time.step."
        )
    if (miscount := error_of(table, "count")) and miscount > _POOR * found.profile.capacity * step:
        doubts.append(
            f"The counts fit poorly: they are off by {figure(miscount / step)} vehicles a minute. One bottleneck with"
            " one capacity cannot give both them and the delays, so the number of commuters is rough."
        )
    return doubts


def calibrate(
    source: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    alternatives: bool = True,
    threads: int | None = None,
    time_limit: float | None = None,
    progress: bool = True,
) -> Result:
    """Fit a scenario to a road's observed delays, and solve it.

    `source` is a scenario file with an [observed] table, or its keys; `changes` are as in `load_scenario`.
    The result is that of `solve` for the fitted `scenario`, with the table `fit`, `summary["calibration"]`, and a
    `study` of the other scenarios that fit about as well. Without `alternatives`, no others are tried.
    """
    use_polars()
    limit = checked_time_limit(time_limit)
    threads = cores() if threads is None else whole(threads, "threads", 1, limits.THREADS)
    with one_blas_thread():
        found = fit(source, changes)
    scenario, profile = found.scenario, found.profile
    with one_time_limit(), solver_threads(threads):
        table = check(profile, scenario, limit)
        experiment = Experiment(scenario, time_limit=limit, progress=progress)
        solved = analyse(experiment, play(experiment, None, or_finite=True))
        error, gain, others = error_of(table) or 0.0, solved.answer["gain_minutes"], list[_Alternative]()
        if alternatives and gain is not None:
            others = _alternatives(found, gain, max(1.5 * error, _POOR * profile.peak), limit, progress)

    summary, doubts = solved.summary, _doubts(found, table, error)
    summary["name"] = found.name
    summary["calibration"] = {
        "delay_error": error,
        "sd_error": error_of(table, "sd"),
        "count_error": error_of(table, "count"),
        "peak_delay": profile.peak,
        "peak_time": float(profile.times[np.nanargmax(profile.delay)]),
        "free_flow": profile.free_flow,
        "capacity": profile.capacity,
        "capacity_spread": found.road.spread,
        "commuters": scenario.commuters,
        "account": found.account,
        **_range(gain, others),
    }
    summary["answer"]["doubts"] += doubts
    summary["warnings"] += doubts
    return Result(**vars(replace(solved, fit=table, study=_study(scenario, others))))
