"""What karma is measured against. Each rival is a scenario, for the one solver. The closed forms check them."""

from dataclasses import replace

import polars as pl

from carma_abm import limits
from carma_abm.equilibrium.analytic import closed_form, numerical
from carma_abm.equilibrium.analytic.closed_form import Benchmark
from carma_abm.equilibrium.analytic.first_best import first_best
from carma_abm.errors import NotCertifiedError
from carma_abm.game.counted import Sum
from carma_abm.game.game import Game
from carma_abm.pipeline.answer import Answer
from carma_abm.pipeline.request import Request
from carma_abm.pipeline.solving import Outcomes, attempt, mean_field, open_lane
from carma_abm.results.compare import compare
from carma_abm.results.data import RANGED
from carma_abm.results.measures import LOGSUM, MONEY, Gain, in_money
from carma_abm.results.outcome import Failure, Json, Outcome, from_trips, known
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.recipe import keys_of
from carma_abm.scenario.timetable import LANE_FILLING
from carma_abm.scenario.variants import as_today, by_lot, tolled, with_plain_road

_FINE_INTERVALS = 75
_LONG_QUEUE = 3  # hours
_IN_THE_ANSWER = {"lane-filling toll": "toll_on_grid", "lottery": "lottery", "open lane": "no_control_on_grid"}
_OF_A_RIVAL = (*RANGED, "gain_parts", "daily_revenue", "daily_delay_hours", "share_losing")


def _solved(request: Request, scenario: Scenario) -> Outcome | Failure:
    outcome = mean_field(request.about(scenario))
    return outcome and replace(outcome, notes={})


def _analytic(game: Game, benchmark: Benchmark, **notes: object) -> Outcome:
    outcome = from_trips(game, benchmark.per_trip(game.present), method=benchmark.method, **notes)
    return outcome.with_costs_less(-outcome.sums[:, Sum.TOLLS])


def _extrapolated(request: Request, own: Outcome, tolled: bool) -> Outcome:
    """Richardson's, from two fine grids. The error halves with the step, so the limit is 2 finer - fine."""
    scenario, intervals = own.game.scenario, len(own.game.times)
    parts = max(1, _FINE_INTERVALS // intervals)
    if 2 * parts * intervals > limits.INTERVALS or scenario.time.leeway:  # any minute is as good as continuous time
        return replace(own, notes={"method": "on the scenario's own grid"})
    binned = Scenario(**keys_of(scenario))  # whose types stay as they are

    def split_in(pieces: int) -> Outcome:
        return known(_solved(request, binned.replace({"time.step": scenario.time.step / pieces})))

    fine = split_in(parts) if parts > 1 else own
    finer = split_in(2 * parts)
    sums, method = 2 * finer.sums - fine.sums, "extrapolated from fine grids"
    has_formula = not (tolled or scenario.road.has_timetable)
    if has_formula and (cost := closed_form.no_control_when_varying(scenario, own.game.present)):
        sums[:, Sum.COST] = cost * sums[:, Sum.TRIPS]
        method = f"closed form; delay {method}"
    return replace(finer, sums=sums, notes={"method": method})


def _continuous(request: Request, on_the_grid: Outcome | Failure, tolled: bool) -> Outcome:
    """The paper's closed form if it has one. Where that is not exact, the numerical solution is its other."""
    game = request.game
    if game.road.varies or game.scenario.road.has_timetable or any(cohort.kind.taste for cohort in game.present):
        return _extrapolated(request, known(on_the_grid), tolled)
    scenario = with_plain_road(game.scenario, tolled)
    formula = (closed_form.toll if tolled else closed_form.no_control)(scenario, game.present)
    if formula and not formula.caveat:
        return _analytic(game, formula)
    solved = numerical.solve(scenario, game.present, tolled)
    exact = [_analytic(game, solved)] if solved else []
    if formula:
        return replace(_analytic(game, formula, caveat=formula.caveat), others=exact)
    if not exact:
        raise NotCertifiedError("its numerical solution did not settle")
    return exact[0]


def rival_schemes(request: Request) -> Outcomes:
    """By their names in the summary, on the usual road."""
    scenario, game = request.scenario, request.game
    no_control = open_lane(scenario, request.time_limit)
    rivals = {"no_control_on_grid": no_control and replace(no_control, notes={})}
    for name, rival in (("toll_on_grid", tolled(scenario, LANE_FILLING)), ("lottery", by_lot(scenario))):
        rivals[name] = _solved(request, rival) if game.fast_places else rivals["no_control_on_grid"]
    if scenario.has_express_lane:
        rivals["today"] = _solved(request, as_today(scenario))
    return rivals


def rivals_of(request: Request) -> Outcomes:
    """With the benchmarks."""
    rivals, game = rival_schemes(request), request.game
    return {
        **rivals,
        "first_best": attempt(lambda: from_trips(game, first_best(game, request.time_limit))),
        "no_control": attempt(_continuous, request, open_lane(request.scenario, request.time_limit), False),
        "toll": attempt(_continuous, request, rivals["toll_on_grid"], True),
    }


def _against(baseline: Outcome, rival: Outcome, yardstick: float) -> Json:
    block = compare(rival, baseline, yardstick)
    if not baseline.game.scenario.money:
        for entry in (block, *block["types"].values()):
            entry["daily_revenue"] = None
    types = {label: {key: entry[key] for key in _OF_A_RIVAL} for label, entry in block["types"].items()}
    return {key: block[key] for key in (*_OF_A_RIVAL, "peak_wait")} | {"types": types}


def _drained_queue(today: Outcome, filled: Json) -> list[str]:
    """A queue that lasts for hours is drained by a few more vehicles an hour. Real roads fill up again."""
    waits = today.lanes.wait
    delay = today.total(Sum.WAIT)[0] / 60
    hours = (waits > waits.max() / 5).sum() * today.game.step / 60
    if hours < _LONG_QUEUE or not filled["daily_delay_hours"] < delay / 2:
        return []
    return [
        f"The lane is given more places than it carries today, and filling them, by any scheme, drains"
        f" {1 - filled['daily_delay_hours'] / delay:.0%} of a queue that lasts {hours:.0f} hours. On a real road other"
        " traffic would come back, so that part of the gain is far too high."
    ]


def with_rivals(found: Answer, rivals: Outcomes) -> Answer:
    """Each is set against karma's baseline, in theory."""
    scenario, block = found.request.scenario, found.block
    baseline = rivals["today" if scenario.baseline_name == "today" else "no_control_on_grid"]
    if not baseline:
        return found
    solved = {name: rivals.get(key) for name, key in _IN_THE_ANSWER.items()}
    entries = {name: _against(baseline, rival, block["yardstick"]) for name, rival in solved.items() if rival}
    block = block | {"rivals": entries}
    if scenario.road.as_today() and scenario.baseline_name == "today" and (filled := entries.get("lane-filling toll")):
        doubts = _drained_queue(baseline, filled)
        block |= {"more_places": {key: filled[key] for key in ("daily_gain_hours", "daily_net_money")}}
        block |= {"doubts": block["doubts"] + doubts, "doubt_kinds": block["doubt_kinds"] + ["places"] * len(doubts)}
    return replace(found, block=block)


def _handed_back(toll: Outcome) -> Outcome:
    """With its revenue shared equally."""
    heads = toll.sums[:, Sum.COMMUTERS]
    rates = [cohort.money_per_cost for cohort in toll.game.cohorts]
    return toll.with_costs_less(toll.sums[:, Sum.REVENUE].sum() / heads.sum() * heads / rates)


def schemes_frame(karma: Outcome | None, rivals: Outcomes) -> pl.DataFrame:
    """What karma and the rivals gain over no control, by reported type. A null type is everyone."""
    toll, no_control = rivals["toll_on_grid"], rivals["no_control_on_grid"]
    schemes = {"karma": karma, "today": rivals.get("today"), "toll": toll}
    schemes |= {"toll handed back": toll and _handed_back(toll), "lottery": rivals["lottery"]}
    schemes |= {"first best": rivals["first_best"]}
    rows = []
    for name, scheme in schemes.items():
        if scheme and no_control:
            gain = Gain(scheme, no_control)
            gains = (
                gain.per_trip(*LOGSUM),
                gain.minutes(*LOGSUM),
                in_money(gain.per_trip(*LOGSUM, rate=MONEY), no_control),
            )
            paid = in_money(scheme.per_trip(Sum.TOLLS, rate=MONEY), no_control), scheme.per_trip(Sum.TOLLS)
            rows += [[name, *row] for row in zip([None, *scheme.game.labels], *gains, *paid, strict=False)]
    numbers = dict.fromkeys(("gain", "gain_minutes", "gain_money", "paid_money", "paid"), pl.Float64)
    return pl.DataFrame(rows, {"scheme": pl.String, "type": pl.String} | numbers, orient="row").fill_nan(None)
