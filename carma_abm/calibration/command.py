"""`calibrate`: fit a road, check the fit, and give karma's gain over all the fits that the data allow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from carma_abm.api import Result
from carma_abm.calibration.alternatives import Alternative, alternatives_to, ranges, study_of
from carma_abm.calibration.fitting import Fit, check, error_of, fit
from carma_abm.calibration.stated import Source
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.equilibrium.threads import solver_threads
from carma_abm.labels import figure
from carma_abm.machine import one_blas_thread, use_polars
from carma_abm.pipeline.assemble import analyse
from carma_abm.pipeline.request import Request, checked_time_limit
from carma_abm.results.data import RANGED, RunData

_POOR_EXPRESS = 0.2
_BELIEVED = 3  # times the stated values of time, or that part of them
_POOR = 0.1  # as the error's share of the peak delay


def _doubts(found: Fit, table: pl.DataFrame, error: float) -> list[str]:
    doubts = list(found.profile.doubts)
    peak = found.profile.peak
    step = found.scenario.time.step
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
    if (off := _express_error(table)) and off > _POOR_EXPRESS:
        doubts.append(f"The express lane's counts fit poorly: they are off by {off:.0%}, so its revenue is rough.")
    if found.vot_factor and not 1 / _BELIEVED < found.vot_factor < _BELIEVED:
        doubts.append(
            f"To match the toll's revenue, time must be worth {found.values_of_time}. That is hard to believe. Check"
            " that vot is for an hour, and the toll's unit. If both are right, people pay for more than the time that"
            " they save, and all sums of money here are rough."
        )
    return doubts


def _express_error(table: pl.DataFrame) -> float | None:
    """As a share of the mean count."""
    error = error_of(table, "express_count")
    counts = table["observed_express_count"].drop_nulls().to_numpy()
    return error / float(counts.mean()) if error is not None and counts.any() else None


def _express_block(found: Fit, table: pl.DataFrame) -> dict[str, Any] | None:
    if not found.scenario.has_express_lane:
        return None
    tolled = table.drop_nulls(["observed_toll", "fitted_toll"])
    revenues = {
        f"{side}_revenue": tolled[f"{side}_toll"].dot(tolled["fitted_payers"]) for side in ("observed", "fitted")
    }
    vots = {kind.group: list(kind.vot) for kind in found.scenario.types}
    errors = {"count_error": _express_error(table), "toll_error": error_of(table, "toll")}
    return {"capacity": found.scenario.road.fast, **errors, **revenues, "vot_factor": found.vot_factor, "vot": vots}


def _with_ranges(solved: RunData, found: Mapping[str, Any]) -> RunData:
    """In the answer, and in the scenario for later runs of it."""
    if not (ends := {name: found[f"{name}_range"] for name in RANGED if found[f"{name}_range"]}):
        return solved
    scenario = solved.scenario.replace({"fitted.ranges": ends, "fitted.ranges_for": solved.scenario.digest})
    summary = solved.summary | {"scenario": scenario.to_dict(), "answer": solved.answer | scenario.fitted_ranges}
    return replace(solved, scenario=scenario, summary=summary)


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
    `study` of the other scenarios that fit about as well. Without `alternatives`, no others are tried. The fit has the
    `time_limit`, and so has each of the others.
    """
    use_polars()
    limit = checked_time_limit(time_limit)
    with one_blas_thread():
        found = fit(source, changes, progress)
    profile = found.profile
    with one_time_limit(), solver_threads(threads):
        table = check(found, limit)
        error = error_of(table) or 0.0
        marks = {"doubts": _doubts(found, table, error), "assumed_urgency": not found.stated.has_urgency}
        scenario = found.scenario.replace({"fitted": marks})
        solved = analyse(Request(scenario, or_finite=True, time_limit=limit, progress=progress))
        others = list[Alternative]()
        if alternatives and solved.answer["gain"] is not None:
            others = alternatives_to(found, solved.answer, max(1.5 * error, _POOR * profile.peak), limit, progress)
    solved.summary["name"] = found.stated.scenario.name
    solved.summary["calibration"] = {
        "first": float(profile.times[0]),
        "last": float(profile.times[-1]),
        "delay_error": error,
        "sd_error": error_of(table, "sd"),
        "count_error": error_of(table, "count"),
        "peak_delay": profile.peak,
        "peak_time": float(profile.times[np.nanargmax(profile.delay)]),
        "free_flow": profile.free_flow,
        "capacity": profile.capacity + scenario.road.fast * scenario.has_express_lane,
        "express": _express_block(found, table),
        "capacity_spread": scenario.road.capacity_spread,
        "commuters": scenario.commuters,
        "default_rule": not found.stated.has_rule,
        "account": found.account,
        "left_out": found.day.left_out,
        **ranges(solved.answer, others),
    }
    solved = _with_ranges(solved, solved.summary["calibration"])
    return Result(
        **vars(replace(solved, fit=table, observations=found.day.observations, study=study_of(scenario, others)))
    )
