import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from carma_abm.studies.sampling import _MEASURES, Sample, sensitivity
from carma_abm.studies.study import Plan, read_study

BRIEF = {"resize": 300, "days": 20, "burn_in": 0, "replications": 1, "finite": False}


def test_a_closed_form_gets_its_known_indices_and_gaps_get_none():
    """For y = ab on the unit square, each factor has first-order index 3/7 and total index 4/7."""
    sample = Sample(points=1024, ranges={"a": [0, 1], "b": [0, 1], "idle": [0, 1]})
    points = pl.DataFrame(list(sample.values(1))).with_columns(
        type=pl.lit(None, pl.String), cost=pl.col("a") * pl.col("b")
    )
    empty = ("mean_field_cost", "mean_field_queue_delay", "no_control_on_grid_cost", "answer_gain")
    points = points.with_columns(queue_delay=pl.when(pl.col("a") < 0.99).then("cost"), **dict.fromkeys(empty))
    found, said = sensitivity(sample, points, 1)
    cost = found.filter(measure="cost")
    np.testing.assert_allclose(cost["first_order", "total"], [[3 / 7, 4 / 7]] * 2 + [[0, 0]], atol=0.02)
    assert cost["total_low"][0] < 4 / 7 < cost["total_high"][0]
    assert found.filter(measure="queue_delay")["total"].count() == 0
    assert "queue_delay" in said[0]


@pytest.mark.long
def test_a_sampled_study_finds_the_key_that_cannot_matter(tmp_path):
    ranges = {"penalties.early": [2, 5], "learning.smoothing": [0.1, 0.9]}
    carma.sweep(BRIEF | {"sample": {"points": 4, "ranges": ranges}}, out=tmp_path, workers=1, progress=False)
    sweep = carma.load_sweep(tmp_path)
    total = sweep.sensitivity.filter(pl.col("type").is_null(), measure="cost")["total"]
    assert total[0] > 0.2 > 1e-9 > total[1]
    assert "The sample is too small to tell how much each key matters for cost" in " ".join(repr(sweep).split())
    assert (tmp_path / "figures/sensitivity.svg").exists()
    assert Plan(read_study(tmp_path / "again.toml", {}), 1).fingerprint == sweep.summary["study"]["fingerprint"]


def test_whole_numbers_are_sampled_evenly_with_both_ends():
    values = Sample(method="latin", points=12, ranges={"karma.average": [5, 8]}).values(1)
    assert sorted(own["karma.average"] for own in values) == [5] * 3 + [6] * 3 + [7] * 3 + [8] * 3


@pytest.mark.long
def test_listed_points_are_crossed_with_a_grid(tmp_path):
    study = BRIEF | {"points": [{"karma": {"cap": 30}}, {"karma.decay": 0.1}], "vary": {"non_adopters": [0, 0.5]}}
    whole = carma.sweep(study, out=tmp_path, workers=1, progress=False).points.filter(pl.col("type").is_null())
    assert whole["karma.cap", "karma.decay", "non_adopters"].rows() == [
        (30, None, 0),
        (30, None, 0.5),
        (None, 0.1, 0),
        (None, 0.1, 0.5),
    ]
    assert (tmp_path / "figures/points.svg").exists()


@pytest.mark.parametrize(
    ("sample", "said"),
    [
        ({"ranges": {}}, "ranges"),
        ({"ranges": {"penalties.early": [3, 3]}}, "penalties.early"),
        ({"ranges": {"penalties.early": [5, 2]}}, "penalties.early"),
        ({"ranges": {"karma.start": [0, 1]}}, "karma.start"),
        ({"ranges": {"karma.cap": [15.5, 20]}}, "whole numbers"),
        ({"points": 50, "ranges": {"karma.cap": [15, 20]}}, "such as 64"),
        ({"points": 2**16, "ranges": {"karma.cap": [15, 20]}}, "over the limit"),
    ],
)
def test_a_bad_sample_is_refused_before_any_work(sample, said, tmp_path):
    with pytest.raises(carma.InputError, match=said):
        carma.sweep({"sample": sample}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_range_beyond_any_key_is_refused():
    with pytest.raises(carma.InputError, match=r"karma\.average.*narrow"):
        carma.sweep({"sample": {"ranges": {"karma.average": [-1e308, 1e308]}}})


def test_shares_outside_0_to_1_come_with_a_warning():
    def warnings(size):
        sample = Sample(points=size, ranges={"a": [0, 1], "b": [0, 1]})
        values = pl.DataFrame(sample.values(seed=1)).select(answer_cost=pl.col("a") + 2 * pl.col("b") ** 2)
        points = values.with_columns(
            type=None, **dict.fromkeys(set(_MEASURES) - {"answer_cost"}, pl.lit(None, pl.Float64))
        )
        return sensitivity(sample, points, 1)[1]

    assert "2 points are too few" in warnings(2)[0]
    assert warnings(256) == []
