import numpy as np
import polars as pl
import pytest

import carma_abm as carma
from tests.helpers import preset


def run(events, changes=None, days=300, commuters=1000, **options):
    scenario = preset({"disruptions": events} | (changes or {}), commuters=commuters)
    return carma.run(scenario, days=days, burn_in=200, finite=False, progress=False, **options)


@pytest.mark.parametrize("behaviour", ["equilibrium", "actor-critic", "day-to-day", "pacing"])
@pytest.mark.long
def test_the_books_stay_exact_through_waves_and_caps(behaviour):
    events = [
        {"day": 10, "until": 30, "non_adopters": 0.4},
        {"day": 20, "until": 50, "cap": 12},
        {"day": 40, "until": 45, "non_adopters": 1},
    ]
    days = run(events, {"behaviour": behaviour, "redistribution.rule": "v-shaped"}, days=70, replications=1).days
    adopters = np.repeat([1000, 600, 1000, 0, 1000], [10, 20, 10, 5, 25])
    assert days["total_karma"].to_list() == (10 * adopters).tolist()
    assert days["max_karma"][20:50].max() <= 12 < days["max_karma"][10:20].max()


def test_a_closure_is_costed_against_the_same_luck():
    result = run([{"day": 50, "until": 55, "fast_capacity": 0}], commuters=9000)
    extra = result.days.group_by("day", maintain_order=True).agg((pl.col("cost") - pl.col("undisturbed_cost")).mean())[
        "cost"
    ]
    shock = result.summary["disruptions"][0]
    assert (extra[:50] == 0).all()
    assert result.days.filter(pl.col("day").is_between(50, 54))["fast_share"].max() == 0
    assert shock["extra_cost"] == pytest.approx(extra.sum())
    assert extra[50:55].min() > 3
    assert abs(extra[55 + shock["days_to_recover"] :].mean()) < 0.06


def test_a_lasting_change_is_not_called_a_recovery():
    shock = run([{"day": 20, "slow_capacity": 40}], commuters=9000).summary["disruptions"][0]
    assert shock["days_to_recover"] is None
    assert shock["lasting_extra_cost"] > 1


def test_random_capacity_keeps_its_mean_and_widens_the_days():
    days = run([{"day": 0, "capacity_noise": 0.1}], commuters=9000).days
    assert days["fast_share"].mean() == pytest.approx(0.22, abs=0.01)
    assert days["cost"].std() > 3 * days["undisturbed_cost"].std()
