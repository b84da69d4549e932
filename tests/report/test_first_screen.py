"""Nothing further down a page may change what a reader of its first screen would decide."""

import re
from dataclasses import replace

import polars as pl
import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.inputs.clock import clock_time
from carma_abm.report.content import opening_of
from carma_abm.report.figures import pictures
from carma_abm.report.page import page_html
from carma_abm.report.tables import sweep_table
from carma_abm.report.words.units import percent
from tests.helpers import ROOT, preset, said

BRIEF = {"days": 100, "burn_in": 100, "replications": 1}


def first_screen(result):
    opening = opening_of(result)
    return " ".join([opening.title, opening.scheme, opening.verdict, *opening.findings, *opening.doubts])


def test_whole_groups_lead_where_half_of_each_stays_out():
    result = carma.solve(carma.load_scenario("income", {"non_adopters": 0.5}), progress=False)
    said, (name, group) = first_screen(result), next(iter(result.answer["groups"].items()))
    halves = [result.answer["types"][label]["gain_minutes"] for label in (name, f"{name}:non-adopters")]
    assert group["gain_minutes"] == pytest.approx(sum(halves) / 2)
    assert said.index(f"{name} ({group['gain_minutes']:.1f} minutes)") < said.index(f"those in {name} who take part")
    assert ":non-adopters" not in said


@pytest.mark.long
def test_a_sweep_says_first_how_many_points_have_no_result():
    types = [{"name": "idle", "share": 0.02, "desired_arrival": 405}, {"name": "busy", "share": 0.98}]
    hoarders = carma.Scenario(types=types).resized(300)
    study = {"scenario": hoarders, "finite": False, **BRIEF, "vary": {"karma.cap": [30, "none"]}}
    opening = opening_of(carma.sweep(study, workers=1, progress=False))
    assert opening.verdict.startswith("1 of 2 points has no result. At karma.cap = none: ")
    assert "hoards karma" in opening.verdict
    assert "No group loses, at any point." not in opening.findings


def test_a_launch_gives_its_worst_week():
    scenario = carma.load_scenario("homogeneous", {"behaviour": "day-to-day", "non_adopters": 0.9}, commuters=900)
    result = carma.run(scenario, launch=True, days=30, replications=1, progress=False)
    gains = result.launch.filter(pl.col("type").is_null())["gain"]
    assert result.summary["launch"]["worst_week_gain"] == pytest.approx(gains.rolling_mean(5).min())
    assert "In the worst week, from day" in first_screen(result)
    assert ("the losses are not made up" in first_screen(result)) == (gains.sum() < 0)


@pytest.mark.parametrize(("until", "lasts"), [({}, True), ({"until": 30}, False)])
def test_a_disruption_that_lasts_is_told_from_the_usual_road(until, lasts):
    scenario = carma.load_scenario(
        "homogeneous", {"disruptions": [{"day": 20, "slow_capacity": 40} | until]}, commuters=900
    )
    said = first_screen(carma.run(scenario, finite=False, progress=False, **BRIEF))
    assert ("This is not the usual road. From day 20 to the end, which is 80% of the days" in said) == lasts


@pytest.mark.parametrize(("total", "margin", "ranked"), [(1.5, 0.1, False), (0.5, 0.6, False), (0.5, 0.1, True)])
def test_an_index_that_cannot_be_or_settles_nothing_ranks_no_key(total, margin, ranked):
    sweep = carma.load_sweep(ROOT / "tests/stored/format-1/5713aa6/sample")
    bounds = {"total": pl.lit(total), "total_low": pl.lit(total - margin), "total_high": pl.lit(total + margin)}
    said = first_screen(replace(sweep, sensitivity=sweep.sensitivity.with_columns(**bounds)))
    assert ("Keys by their total share" in said, "The sample is too small" in said) == (ranked, not ranked)


def test_small_shares_and_times_before_midnight_read_as_they_are():
    assert [percent(share) for share in (0.002, 0.2, 0.998, 1)] == ["0.2%", "20%", "99.8%", "100%"]
    assert clock_time(-120) == "22:00"


def test_it_says_how_much_of_the_gain_needs_only_the_toll_to_go():
    unused_lane = carma.Scenario(money={"unit": "$"}, toll={"prices": {"-600": 1000}})
    gain = re.search(r"no karma, would gain (\d+) minutes", first_screen(carma.solve(unused_lane, progress=False)))[1]
    # With the lane empty, today is an open road of 48 vehicles a minute in place of 60.
    window = {"first": unused_lane.departures[0], "last": unused_lane.departures[-1]}
    narrow, wide = (
        carma.solve(carma.Scenario(road={"fast_capacity": 0, "slow_capacity": capacity}, time=window), progress=False)
        for capacity in (48, 60)
    )
    assert int(gain) == round((narrow.answer["cost"] - wide.answer["cost"]) * 60 / 6.4)


def test_the_lead_chart_and_the_text_name_their_waits_apart(solved):
    result = solved()
    chart, axes = pictures(result, most=1)[0], carma.plots.plot_answer(result, Figure().subplots())
    assert chart.caption.startswith("The wait of those who queue")
    assert max(max(line.get_ydata()) for line in axes.get_lines()) == pytest.approx(result.answer["peak_wait"], abs=0.1)
    assert f"the slow lane waits {result.answer['peak_wait']:.0f} minutes" in first_screen(result)
    assert f"The average trip waits {result.answer['wait']:.1f} minutes" in page_html(result, [])


def test_a_toll_that_todays_beats_is_not_called_the_best():
    free = {"money.unit": "$", "toll.prices": {"0": 0}, "baseline": "no-control"}
    result = carma.solve(carma.load_scenario("homogeneous", free), progress=False)
    gains, page = dict(result.schemes.filter(pl.col("type").is_null())["scheme", "gain"].rows()), page_html(result, [])
    assert gains["today"] > gains["toll"]
    assert "another toll may leave commuters better off" in page
    assert not re.search("(best|optimal) toll", page, re.I)


def test_a_page_says_who_stays_out_in_words(solved):
    before_the_files = page_html(solved("half-adoption"), []).partition("Run it again")[0]
    assert "all (staying out)" in before_the_files
    assert ":non-adopters" not in before_the_files


@pytest.mark.long
def test_a_sweep_gives_money_its_unit_and_the_wait_of_the_answer():
    study = {"resize": 300, "finite": False, **BRIEF, "set": {"money.unit": "$"}, "vary": {"karma.cap": [30]}}
    sweep = carma.sweep(study, workers=1, progress=False)
    cells, point = dict(zip(*sweep_table(sweep, 1), strict=True)), sweep.everyone.row(0, named=True)
    assert cells["In money"] == f"${point['answer_gain_money']:.2f}"
    assert cells["Wait (min)"] == f"{point['answer_wait']:.1f}"


def test_a_launch_on_a_fixed_policy_says_that_nobody_has_to_learn():
    types = [{"name": "drivers", "share": 0.95}, {"name": "buses", "share": 0.05, "access": "free"}]
    result = carma.run(preset({"types": types}, commuters=900), launch=True, days=20, replications=2, progress=False)
    assert "everyone knows from the first day" in " ".join(opening_of(result).findings)
    assert result.answer["types"]["buses"]["verdict"] == "no change"
    assert "buses with no clear change" in said(result)


def test_what_a_commuter_could_save_is_given_once():
    options = {"days": 300, "burn_in": 50, "replications": 2, "progress": False}
    result = carma.run(preset({"behaviour": "day-to-day"}, commuters=300), **options)
    doubts = " ".join(doubt for doubt in opening_of(result).doubts if not doubt.startswith("Without karma"))
    assert "not in equilibrium" in doubts
    assert "over a quarter of the" in doubts
    assert doubts.count("minutes a trip by acting otherwise") == 1
