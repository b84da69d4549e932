"""Sizing a pilot on an express lane. Each is solved in the mean field, beside a lottery on the same places.

An agency can measure the time in the queue. A trial sets its mean over n days against as many days before, and finds a
change d at the 5% level four times in five if

    n >= 2 (2.8 s / d)^2

where s is the standard deviation of a day's mean wait.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from carma_abm import limits
from carma_abm.api import PilotResult
from carma_abm.equilibrium.continuation import one_time_limit
from carma_abm.equilibrium.threads import side_by_side, solver_threads
from carma_abm.errors import InputError, NotCertifiedError
from carma_abm.files.text import StrPath
from carma_abm.game.counted import Sum
from carma_abm.inputs.fields import is_number, whole
from carma_abm.machine import use_polars
from carma_abm.pipeline.answer import answer
from carma_abm.pipeline.outcomes import outcomes_of
from carma_abm.pipeline.request import Request, checked_time_limit
from carma_abm.pipeline.rivals import with_rivals
from carma_abm.pipeline.solving import mean_field
from carma_abm.progress import bar
from carma_abm.report.pilot import check_pilot_destination
from carma_abm.results.outcome import Json, known
from carma_abm.results.pilots import COLUMNS, pilot_scenario
from carma_abm.results.statistics import daily_mean
from carma_abm.results.storage import read_result
from carma_abm.scenario.load import ScenarioSource, load_scenario
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import as_today, by_lot, in_equilibrium
from carma_abm.simulation.settings import settings_for

PLACES, MEMBERS = (0.05, 0.1, 0.25, 0.5), (0.05, 0.2, 0.5)
_DETECTABLE = 1.96 + 0.84  # standard errors
_MORE_EXACT = 4  # times
_MOST_PILOTS, _FEWEST_DAYS = 400, 5
_NO_SPREAD = (
    "Nothing that was observed shows how days differ on this road, so the days needed allow only for the model's own"
    " chance. A real trial needs far more. Calibrate on a file with dates, or with travel_time_sd."
)


def _shares(key: str, shares: Sequence[float]) -> list[float]:
    if not len(shares) or not all(is_number(share) and 0 < share <= 1 for share in np.asarray(shares).tolist()):
        raise InputError(f"{key}: use shares above 0 and up to 1, such as 0.1; got {shares!r:.60}")
    return sorted(set(map(float, shares)))


def _observed_spread(source: ScenarioSource) -> float | None:
    """From a calibration's folder: over its days, or else from its deviations, as if each day were bad throughout."""
    folder = Path(source) if isinstance(source, str | Path) else None
    folder = folder.parent if folder and folder.name == "scenario.toml" else folder
    if not (folder and (folder / "fit.parquet").is_file() and (fitted := read_result(folder)).fit is not None):
        return None
    if fitted.observations is not None:
        time_of_day = (pl.col("time") - fitted.fit["time"].min()) % 1440
        kept = fitted.observations.filter(
            pl.col("left_out").is_null(), time_of_day <= np.ptp(fitted.fit["time"].to_numpy())
        )
        excess = kept.select("day", pl.col("travel_time") - pl.col("travel_time").mean().over("time"))
        if len(by_day := excess.group_by("day").mean()) >= _FEWEST_DAYS:
            return float(by_day["travel_time"].to_numpy().std(ddof=1))
    deviations = fitted.fit["observed_sd"].drop_nulls().to_numpy()
    return float(deviations.mean()) if deviations.any() else None


def _simulated_spread(today: Request) -> float:
    settings = settings_for(today.scenario, days=250, burn_in=50, replications=1, per_commuter=False, engine="counts")
    simulation = known(outcomes_of(replace(today, settings=settings, finite=False))["simulated"]).simulation
    assert simulation
    return float(daily_mean(simulation.measured_sums().sum(axis=2), Sum.WAIT).std())


def _solved(request: Request) -> Json:
    with one_time_limit():
        found = answer(request)
        baseline = known(found.baseline)
        lottery = mean_field(request.about(by_lot(request.scenario)))
    return with_rivals(found, {"today": baseline, "lottery": lottery}).block


def _answer_of(request: Request) -> Json | str:
    """Or why there is none. A pilot's gain is small, so it is solved more exactly than usual if it can be."""
    scenario, game = request.scenario, request.game
    exact = scenario.replace({"tolerance": scenario.tolerance or game.tolerance * game.scale / _MORE_EXACT})
    with suppress(NotCertifiedError):
        return _solved(replace(request, scenario=exact, time_limit=request.time_limit / 3))
    try:
        return _solved(request)
    except NotCertifiedError as error:
        return str(error)


def _row(scenario: Scenario, block: Json | str, spread: float) -> dict[str, Any]:
    size = {"places_percent": 100 * scenario.auction.lane_share, "commuters_percent": 100 * (1 - scenario.non_adopters)}
    size = {name: round(percent, 6) for name, percent in size.items()}
    if isinstance(block, str):
        return size | {"doubts": f"It could not be solved: {block}"}
    change = -block["gain_parts"]["waiting"]
    revenue = block["daily_revenue"]
    days = 2 * (_DETECTABLE * spread / change) ** 2 if change else math.inf
    return (
        size
        | {name: block[name] for name in block.keys() & COLUMNS}
        | {
            "revenue_lost": None if revenue is None else block["baseline"]["daily_revenue"] - revenue,
            "lottery_daily_gain_hours": block["rivals"].get("lottery", {}).get("daily_gain_hours"),
            "wait_change": change,
            "days_needed": max(math.ceil(days), 1) if days < limits.DAYS else None,
            "doubts": " ".join(block["doubts"]) or None,
        }
    )


def pilot(
    source: ScenarioSource,
    *,
    days: int = 60,
    out: StrPath | None = None,
    force: bool = False,
    places: Sequence[float] = PLACES,
    members: Sequence[float] = MEMBERS,
    threads: int | None = None,
    time_limit: float | None = None,
    progress: bool = True,
) -> PilotResult:
    """Try each share of an express lane's `places` with each share of commuters as `members`, and name the best.

    `source` is a calibration's folder, whose observed days tell how long a trial must last, or a scenario.
    The trial may last so many `days`. Each pilot has the `time_limit` to itself.
    """
    use_polars()
    is_folder = isinstance(source, str | Path) and (Path(source) / "scenario.toml").is_file()
    stated = load_scenario(Path(str(source)) / "scenario.toml" if is_folder else source)
    if stated.baseline_name != "today":
        where = f"{source}: " if isinstance(source, str | Path) else ""
        raise InputError(
            f'{where}toll: a pilot is set against today\'s lane; add its toll, or a type with access = "free"'
        )
    sizes = list(itertools.product(_shares("places", places), _shares("members", members)))
    limits.check(len(sizes), _MOST_PILOTS, "places x members", "pilots")
    days = whole(days, "days", 1, limits.DAYS)
    limit = checked_time_limit(time_limit)
    scenario = in_equilibrium(stated)
    if out is not None:
        check_pilot_destination(Path(out), force)

    requests = [Request.checked(pilot_scenario(scenario, *size), time_limit=limit) for size in sizes]
    observed = _observed_spread(source)
    with solver_threads(threads), bar(progress, "solving", len(sizes), " pilots") as done:
        spread = observed or _simulated_spread(Request(as_today(scenario), time_limit=limit))
        blocks = []
        for block in side_by_side(_answer_of, requests):
            blocks.append(block)
            done.update()
    rows = [_row(request.scenario, block, spread) for request, block in zip(requests, blocks, strict=True)]
    answers = [None if isinstance(block, str) else block for block in blocks]
    doubts = [] if observed or scenario.road.varies else [_NO_SPREAD]
    name = Path(str(source)).name if is_folder else stated.name
    result = PilotResult(scenario, name, days, spread, pl.DataFrame(rows, COLUMNS), answers, doubts)
    if out is not None:
        result.save(out, force=force)
    return result
