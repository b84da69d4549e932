"""Back to the survey: each row's gain, and the toll on the rows' own VOT."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import lognorm

import carma_abm as carma
from carma_abm.report.tables import by_vot
from tests.helpers import QUICK, preset


def survey(tmp_path, frame, **changes):
    frame.write_csv(tmp_path / "people.csv")
    return preset({"population": tmp_path / "people.csv"} | changes)


def test_the_toll_is_worked_out_on_each_rows_own_vot(tmp_path):
    vot = lognorm(0.7, scale=12).ppf((np.arange(3000) + 0.5) / 3000).round(3)
    people = pl.DataFrame(
        {"id": [f"00{i}" for i in range(3000)], "desired_arrival": "8:30", "vot": vot, "urgent_vot": 6 * vot}
    )
    result = carma.solve(survey(tmp_path, people.with_columns(urgent_chance=0.2)), progress=False)

    daily, chance = np.r_[vot, 6 * vot], np.repeat([0.8, 0.2], 3000) / 3000  # the fast lane's windows nest
    order = np.argsort(-daily)
    reach = np.minimum((chance[order].cumsum() - chance[order] / 2) / 0.2, 1)
    expected = 8 * (chance * np.repeat([0.5, 3], 3000))[order] @ reach
    assert result.summary["toll"]["cost"] == pytest.approx(expected, abs=0.01)
    assert result.summary["toll_on_grid"]["cost"] == pytest.approx(expected, abs=0.05)
    assert not result.summary["fairness"]["toll"]["strong_pareto"]

    rows = result.rows
    assert (rows["id"].to_list(), rows["row"][0]) == (people["id"].to_list(), 2)
    np.testing.assert_allclose(rows["gain"], 2 * vot * (8 - result.summary["mean_field"]["cost"]), rtol=1e-3)
    assert 8 - (rows["toll_gain"] / (2 * vot)).mean() == pytest.approx(result.summary["toll_on_grid"]["cost"], abs=0.01)
    assert (rows["toll_gain"] - rows["toll_paid"]).min() > -0.05
    fifths = result.summary["fairness"]["by_vot"]
    assert fifths["karma"] == pytest.approx(rows["gain"].to_numpy().reshape(5, -1).mean(axis=1), rel=0.02)
    assert np.subtract(fifths["toll_handed_back"], fifths["toll"]) == pytest.approx(rows["toll_paid"].mean(), rel=0.02)
    assert "Toll, after payment" in by_vot(result)[0][0]


@pytest.mark.long
def test_trait_columns_are_used_and_commuters_lead_back_to_their_rows(tmp_path):
    people = pl.DataFrame(
        {
            "group": ["a", "b", "b"],
            "weight": [300.0, 200.5, 99.5],
            "desired_arrival": "8:00",
            "vot": [10, 20, 20],
            "late_penalty": [32, None, None],
            "travel_chance": ["80%", "", ""],
            "alternative_cost": ["none", "5", "5"],
            "taste": [0.0, 0.5, 0.5],
        }
    )
    scenario = survey(tmp_path, people, **{"karma.cap": 30})
    assert [(k.penalties.late, k.travel_chance, k.alternative_cost, k.taste) for k in scenario.types] == [
        (32, 0.8, None, 0),
        (16, 1, 5, 0.5),
    ]
    carma.run(scenario, **QUICK).save(tmp_path / "out")
    result = carma.load_result(tmp_path / "out")
    assert result.commuters.filter(replication=0)["row"].value_counts().sort("row")["count"].to_list() == [300, 201, 99]
    gain = {label: entry["gain"] for label, entry in result.answer["types"].items()}
    assert result.rows["gain"].to_list() == pytest.approx([8 * gain["a"], 20 * gain["b"], 20 * gain["b"]])


@pytest.mark.parametrize(
    ("column", "value"),
    [("early_penalty", 6.4), ("queue_penalty", 3), ("travel_chance", 0), ("travel_chance", 2), ("taste", -1)],
)
def test_a_bad_trait_is_refused_by_row_and_column(tmp_path, column, value):
    with pytest.raises(carma.InputError, match=f"row 3, column {column}"):
        survey(tmp_path, pl.DataFrame({"desired_arrival": "8:00", "vot": 1, column: [None, value]}))


def test_binning_keeps_unlike_commuters_apart_and_says_what_it_moved(tmp_path):
    rng, kind = np.random.default_rng(1), np.arange(2000) % 2
    people = {
        "desired_arrival": rng.integers(440, 540, 2000),
        "vot": 1,
        "travel_chance": rng.uniform(0.7, 0.8, 2000).round(3),
    }
    people |= {"late_penalty": 4 + 28 * kind, "alternative_cost": np.where(kind, "none", "5")}
    scenario = survey(tmp_path, pl.DataFrame(people), **{"survey.time_unit": "minutes"})
    assert {(k.penalties.late, k.alternative_cost) for k in scenario.types} == {(4, 5), (32, None)}
    assert "travel_chance by" in scenario.notes[0]


def test_a_rows_gain_counts_its_own_days(tmp_path):
    chances = np.linspace(0.3, 1, 80).round(3)
    people = pl.DataFrame({"count": 50, "desired_arrival": "8:00", "vot": 2, "travel_chance": chances})
    result = carma.solve(survey(tmp_path, people, **{"karma.cap": 30}), progress=False)
    per_trip = result.rows.group_by("type").agg(own=pl.col("gain") / pl.col("travel_chance"))["own"]
    assert len(result.scenario.types) < 80
    assert (per_trip.list.max() - per_trip.list.min()).max() < 1e-9
