"""Nothing further down a page may change what a reader of its card would decide."""

import itertools
import re
from dataclasses import replace

import polars as pl
import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.inputs.clock import clock_time
from carma_abm.report.content import card_of
from carma_abm.report.figures import pictures
from carma_abm.report.page import page_html
from carma_abm.report.tables import sweep_table
from carma_abm.report.words.units import percent, told_apart
from tests.helpers import ROOT, preset, prose, said

BRIEF = {"days": 100, "burn_in": 100, "replications": 1}


JARGON = re.compile(r"[a-z]+[._][a-z_]+|mean.field|decay|equilibri|exploitab|\bcost|VOT| = ", re.I)
LANE = {"money.unit": "$", "toll.prices": {"0:00": 1, "1:00": 30, "2:30": 1}, "karma.decay": 0.1}
PILOT = LANE | {"auction.lane_share": 0.25, "non_adopters": 0.8}


def on_the_card(result):
    card = card_of(result)
    return " ".join([card.title, prose(card), *(cell for row in card.groups + card.rivals for cell in row)])


@pytest.mark.parametrize("changes", [{}, {"non_adopters": 0.95}, LANE, PILOT])
def test_it_is_short_and_has_no_key_or_term_of_ours(changes):
    result = carma.solve(preset(changes, "income"), progress=False)
    assert len(prose(card_of(result)).split()) < 100
    assert not JARGON.search(on_the_card(result))
    assert {"Karma", "A toll that fills the lane", "A lottery"} <= {row[0] for row in card_of(result).rivals}
    assert repr(result).startswith(card_of(result).title)


def test_a_name_means_the_same_people_everywhere_and_the_losers_are_counted():
    result = carma.solve(carma.load_scenario("income", {"non_adopters": 0.9}), progress=False)
    card, (name, group) = card_of(result), next(iter(result.answer["groups"].items()))
    assert [row[0] for row in card.groups[1:3]] == [f"{name} (taking part)", f"{name} (staying out)"]
    assert f"{name} ({abs(group['gain_minutes']):.1f} minutes)" in said(result)
    heads = {row[0]: int(row[1].replace(",", "")) for row in card.groups[1:]}
    losers = sum(heads[row[0]] for row in card.groups[1:] if row[-1] == "worse off")
    assert (sum(heads.values()), losers, result.answer["share_losing"]) == (9000, 8100, pytest.approx(0.9))
    assert card.losing == "90% of commuters are in a group that is worse off."


def test_it_tells_real_minutes_from_the_gain(solved):
    assert "Real time in the queue goes from 46 to 37 minutes a trip; the gain counts urgent" in prose(
        card_of(solved())
    )
    assert "urgent" not in prose(card_of(solved("income")))
    assert told_apart(10.47, 10.55) == ("10.47", "10.55")


@pytest.mark.long
def test_a_sweep_says_first_how_many_points_have_no_result():
    types = [{"name": "idle", "share": 0.02, "desired_arrival": 405}, {"name": "busy", "share": 0.98}]
    hoarders = carma.Scenario(types=types).resized(300)
    study = {"scenario": hoarders, "finite": False, **BRIEF, "vary": {"karma.cap": [30, "none"]}}
    sweep = carma.sweep(study, workers=1, progress=False)
    assert "1 of the 2 has no result" in card_of(sweep).trust
    assert not JARGON.search(on_the_card(sweep))
    assert "hoards karma" in said(sweep)


def test_a_launch_gives_its_worst_week():
    scenario = carma.load_scenario("homogeneous", {"behaviour": "day-to-day", "non_adopters": 0.9}, commuters=900)
    result = carma.run(scenario, launch=True, days=30, replications=1, progress=False)
    gains = result.launch.filter(pl.col("type").is_null())["gain"]
    assert result.summary["launch"]["worst_week_gain"] == pytest.approx(gains.rolling_mean(5).min())
    assert "These are its first 30 days. In the worst week a trip loses" in prose(card_of(result))
    assert ("not made up" in prose(card_of(result))) == (gains.sum() < 0)


@pytest.mark.parametrize(("until", "days"), [({}, 80), ({"until": 30}, 10), ({"until": 90}, 70)])
def test_days_on_which_the_road_was_not_the_usual_one_are_counted(until, days):
    scenario = preset({"disruptions": [{"day": 20, "fast_capacity": 0} | until]}, commuters=900)
    card = card_of(carma.run(scenario, finite=False, progress=False, **BRIEF))
    assert card.compared.endswith(f"On {days} of the 100 days, the fast lane was shut.")
    assert " over these days" in card.finding


@pytest.mark.parametrize(("total", "margin", "ranked"), [(1.5, 0.1, False), (0.5, 0.6, False), (0.5, 0.1, True)])
def test_an_index_that_cannot_be_or_settles_nothing_ranks_no_key(total, margin, ranked):
    sweep = carma.load_sweep(ROOT / "tests/stored/format-1/5713aa6/sample")
    bounds = {"total": pl.lit(total), "total_low": pl.lit(total - margin), "total_high": pl.lit(total + margin)}
    text = said(replace(sweep, sensitivity=sweep.sensitivity.with_columns(**bounds)))
    assert ("Keys by their total share" in text, "The sample is too small" in text) == (ranked, not ranked)


def test_small_shares_and_times_before_midnight_read_as_they_are():
    assert [percent(share) for share in (0.002, 0.2, 0.998, 1)] == ["0.2%", "20%", "99.8%", "100%"]
    assert clock_time(-120) == "22:00"


def test_it_says_how_much_of_the_gain_needs_only_the_toll_to_go():
    unused_lane = carma.Scenario(money={"unit": "$"}, toll={"prices": {"-600": 1000}})
    [gain] = [row[1] for row in card_of(carma.solve(unused_lane, progress=False)).rivals if "open" in row[0]]
    # With the lane empty, today is an open road of 48 vehicles a minute in place of 60.
    window = {"first": unused_lane.departures[0], "last": unused_lane.departures[-1]}
    narrow, wide = (
        carma.solve(carma.Scenario(road={"fast_capacity": 0, "slow_capacity": capacity}, time=window), progress=False)
        for capacity in (48, 60)
    )
    assert float(gain) == pytest.approx((narrow.answer["cost"] - wide.answer["cost"]) * 60 / 6.4, abs=0.05)


def test_the_chart_has_the_gain_and_its_parts(solved):
    answer, axes = solved().answer, carma.plots.plot_gain(solved(), Figure().subplots())
    *parts, total = (bar.get_width() for bar in axes.patches)
    assert pictures(solved(), most=1)[0].name == "gain"
    assert (sum(parts), total) == pytest.approx([answer["gain_minutes"]] * 2)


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
    assert "everyone knows from the first day" in said(result)
    assert result.answer["types"]["buses"]["verdict"] == "no change"
    assert "buses with no clear change" in said(result)


def test_what_a_commuter_could_save_is_given_once():
    options = {"days": 300, "burn_in": 50, "replications": 2, "progress": False}
    result = carma.run(preset({"behaviour": "day-to-day"}, commuters=300), **options)
    doubts = " ".join(doubt for doubt in result.answer["doubts"] if not doubt.startswith("Without karma"))
    assert "not in equilibrium" in doubts
    assert "over a quarter of the" in doubts
    assert doubts.count("minutes a trip by acting otherwise") == 1


@pytest.mark.browser
def test_the_finding_and_its_doubts_are_on_the_first_screen(page, tmp_path):
    manual = (ROOT / "docs/express-lanes.md").read_text(encoding="utf-8")
    (tmp_path / "lane.csv").write_text(re.search(r"```csv\n(.*?)```", manual, re.S)[1])
    pl.read_csv(tmp_path / "lane.csv", columns=[0, 1, 2]).slice(2).write_csv(tmp_path / "road.csv")
    (tmp_path / "lane.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.S)[1])
    quietly, few = {"progress": False}, preset({"non_adopters": 0.95}, commuters=900)
    results = {
        "run": carma.run(few, **BRIEF, **quietly),
        "calibration": carma.calibrate({"observed": {"file": tmp_path / "road.csv"}}, {"time.step": 30}, **quietly),
        "express": carma.calibrate(tmp_path / "lane.toml", {"types.*.vot": [1, 2]}, alternatives=False, **quietly),
        "pilot": carma.pilot(preset(LANE), places=[0.25], members=[0.2], **quietly),
        "launch": carma.run(few.replace({"behaviour": "day-to-day"}), launch=True, days=30, **quietly),
    }
    for name, result in results.items():
        result.save(tmp_path / name)
    study = {"resize": 900, "finite": False, **BRIEF, "vary": {"non_adopters": [0, 0.95]}}
    carma.sweep(study, out=tmp_path / "sweep", workers=1, **quietly)
    for name, (width, height) in itertools.product([*results, "sweep"], [(1280, 800), (390, 720)]):
        page.set_viewport_size({"width": width, "height": height})
        page.goto((tmp_path / name / "report.html").as_uri())
        has_doubts = name in ("run", "pilot", "launch") or bool(page.locator(".card .doubts").count())
        for part in (".finding", ".trust", *[".doubts"] * has_doubts):
            box = page.locator(f".card {part}").bounding_box(timeout=2000)
            assert box["y"] + box["height"] <= height, (name, part, width)
        assert page.locator(".card img").count() == 1, name
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
    page.emulate_media(media="print")
    assert not page.locator("details").is_visible()
