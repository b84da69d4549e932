"""The gain's units and its parts."""

import polars as pl
import pytest

import carma_abm as carma
from carma_abm.results.measures import OF_AN_OUTCOME, OF_THE_GAIN
from carma_abm.scenario.variants import without_fast_lane
from tests.helpers import QUICK, preset, said

MIXED = [
    {"name": "a", "share": 0.6, "vot": [10, 60], "taste": 0.5, "travel_chance": 0.9},
    {"name": "b", "share": 0.4, "vot": [20, 50], "alternative_cost": 9, "desired_arrival": 105},
]


def mixed(scale=1.0):
    """Type b's costs are in another unit, which changes nothing that it does."""
    own = {"penalties": {"queue": 6.4 * scale, "early": 4 * scale, "late": 16 * scale}, "alternative_cost": 9 * scale}
    return carma.Scenario(types=[MIXED[0], MIXED[1] | own], karma={"cap": 30}, money={"unit": "$"}, non_adopters=0.1)


@pytest.fixture(scope="module")
def solved_mix():
    return carma.solve(mixed(), progress=False)


def test_the_parts_match_the_traces_of_every_trip(solved):
    scenario = preset(commuters=9000)
    options = QUICK | {"trace": 9000, "days": 20, "replications": 1, "mean_field": False, "policy": solved().policy}
    result = carma.run(scenario, **options)
    baseline = carma.run(without_fast_lane(scenario), **options | {"policy": None})

    def minutes(run):
        weighted, plain = pl.col("cost") / 2, pl.col("cost") / pl.col("vot")
        return run.traces.select((weighted - plain).mean() * 60 / 6.4).item(), run.days["wait"].mean()

    urgency, waiting = (before - after for before, after in zip(minutes(baseline), minutes(result), strict=True))
    assert result.answer["gain_parts"]["urgency"] == pytest.approx(urgency)
    assert result.answer["gain_parts"]["waiting"] == pytest.approx(waiting)


@pytest.mark.long
def test_the_parts_sum_to_the_gain_and_the_groups_to_the_days_total(solved_mix):
    for answer in (solved_mix.answer, carma.run(mixed(2).resized(900), **QUICK).answer):
        for entry in (answer, *answer["types"].values()):
            assert sum(entry["gain_parts"].values()) == pytest.approx(entry["gain_minutes"], abs=1e-9)
        for name in ("daily_gain_hours", "daily_gain_money"):
            assert sum(entry[name] for entry in answer["types"].values()) == pytest.approx(answer[name])
    trips = 9000 * (0.6 * 0.9 + 0.4)
    assert solved_mix.answer["daily_gain_hours"] == pytest.approx(trips * solved_mix.answer["gain_minutes"] / 60)


def test_urgency_adds_nothing_where_no_vot_varies(solved):
    assert solved("income").answer["gain_parts"]["urgency"] == 0


def test_with_no_fast_lane_every_part_is_nothing():
    answer = carma.run(preset({"road.fast_share": 0}, commuters=300), **QUICK).answer
    assert (answer["daily_gain_hours"], answer["fast_lane_use"]) == (0, None)
    assert not any(answer["gain_parts"].values())


def test_the_unit_of_a_types_own_penalties_changes_no_minute_and_no_money(solved_mix):
    other = carma.solve(mixed(scale=0.5), progress=False)
    for name in ("gain_minutes", "gain_money"):
        assert other.answer[name] == pytest.approx(solved_mix.answer[name], rel=0.02)
        assert other.schemes[name].to_list() == pytest.approx(solved_mix.schemes[name].to_list(), rel=0.03, abs=0.1)


def test_own_penalties_in_a_file_give_the_gain_of_the_same_ratios(tmp_path):
    header = "desired_arrival,vot,urgent_vot,urgent_chance,count,queue_penalty,early_penalty,late_penalty"
    (file := tmp_path / "people.csv").write_text(f"{header}\n8:00,10,60,0.2,9000,1,0.625,2.5")
    result = carma.solve(preset({"population": str(file), "money.unit": "$"}), progress=False)
    assert result.answer["gain_minutes"] == pytest.approx(22.1, abs=0.05)
    assert result.answer["gain_money"] == pytest.approx(7.37, abs=0.02)
    assert result.rows["gain_money"][0] == pytest.approx(result.answer["gain_money"], rel=1e-12)
    assert "22 minutes of queueing, or $7.37" in said(result)


@pytest.mark.long
def test_every_measure_reaches_a_sweep():
    pilot = {"money.unit": "$", "toll.prices": {"0": 1}, "auction.lane_share": 0.5}
    scenario = preset(pilot, commuters=300)
    counts = {"days": 100, "burn_in": 60, "replications": 2, "finite": False}
    same_window = {"scenario": scenario, "set": {"time.first": 0}, "vary": {"karma.average": [10]}}
    sweep = carma.sweep(same_window | counts, workers=1, progress=False)
    answer, point = carma.run(scenario, **counts, progress=False).answer, sweep.everyone.row(0, named=True)
    assert {"answer_delay_95", "answer_late_share", "answer_peak_wait", "answer_daily_gain_hours"} < point.keys()
    for measure in OF_AN_OUTCOME + OF_THE_GAIN:
        assert point[measure.column("answer")] == pytest.approx(measure.value_in(answer), rel=1e-3) != 0


def test_rational_commuters_among_others_are_told_to_respond():
    class Overbidding(carma.BatchCommuters):
        def choose(self, today):
            departure, bid = self.sample_policy(today)
            return departure, bid + (today.karma - bid) // 3 * (today.vot_state == 0)

    types = [{"name": "rational", "share": 0.5}, {"name": "lab", "share": 0.5, "behaviour": Overbidding}]
    doubts = carma.run(carma.Scenario(types=types, karma={"cap": 30}), **QUICK).answer["doubts"]
    [doubt] = [text for text in doubts if "other rivals" in text]
    assert "(rational)" in doubt
    assert 'types.rational.behaviour = "best-response"' in doubt


def test_a_population_gets_the_default_rule_unless_one_is_stated(tmp_path):
    (file := tmp_path / "people.csv").write_text("desired_arrival,vot,count\n8:00,1,500\n11:00,1,100")
    usual = preset({"population": str(file)})
    assert (usual.karma.decay, usual.karma.cap) == (0.1, None)
    assert any("No karma rule was stated" in note for note in usual.notes)
    for rule in ({"karma.cap": 20}, {"karma.cap": "none"}, {"karma.decay": 0}):
        assert usual.replace(rule) == preset({"population": str(file)} | rule)
        assert usual.replace(rule).karma.decay == preset().karma.decay == 0
