"""A change means the same by every route."""

import json

import pytest
import tomli_w
from hypothesis import example, given, settings
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.cli.commands import _changes
from carma_abm.dashboard.choices import Choices
from carma_abm.inputs.clock import clock_time
from carma_abm.inputs.fields import section_in
from carma_abm.studies.again import Again
from carma_abm.studies.study import Plan, read_study

CHANGES = {
    "commuters": 700,
    "non_adopters": 0.25,
    "population": "other.csv",
    "behaviour": "pacing",
    "survey.keep.group": "usual",
    "road.fast_capacity": 1.5,
    "road.slow_capacity": 5,
    "road.fast_share": 0.3,
    "road.capacity_spread": 0.05,
    "road.queue_loss": 0.1,
    "time.step": 5,
    "time.first": 300,
    "time.last": 660,
    "penalties.queue": 8,
    "penalties.early": 2,
    "penalties.late": 4,
    "auction.payment": "threshold",
    "karma.average": 6,
    "karma.cap": 25,
    "karma.start": "stationary",
    "karma.decay": 0.1,
    "redistribution.fast_lane": 0.5,
    "redistribution.off_road": 0,
    "learning.smoothing": 0.3,
    "money.unit": "EUR",
    "types.*.taste": 0.5,
    "types.*.discount": 0.9,
    "types.usual.penalties.late": 20,
    "disruptions": [{"day": 3, "slow_capacity": 4}],
}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    for name, first in (("people.csv", 450), ("other.csv", 440)):
        rows = [
            f"{'strict' if i % 9 == 0 else 'usual'},20,{clock_time(first + i)},1,{'32' * (i % 9 == 0)}"
            for i in range(45)
        ]
        (folder / name).write_text("\n".join(["group,count,desired_arrival,vot,late_penalty", *rows]))
    (folder / "town.toml").write_text('population = "people.csv"\n[time]\nstep = 30\n')
    return folder / "town.toml"


def without_window(scenario):
    """A sweep widens it, so that its points share one."""
    return scenario.model_dump(exclude={"notes": True, "time": {"first", "last"}})


def test_every_table_has_a_change_here():
    tables = {name for name, field in carma.Scenario.model_fields.items() if section_in(field.annotation)}
    assert tables - {key.partition(".")[0] for key in CHANGES} == {"toll", "fitted"}  # it needs money


@pytest.mark.long
@settings(max_examples=25)
@given(st.lists(st.sampled_from(list(CHANGES)), min_size=1, max_size=4, unique=True))
@example(["types.*.taste", "time.step"])
@example(["penalties.late"])
@example(["karma.cap", "population", "survey.keep.group"])
def test_a_change_means_the_same_by_every_route(town, keys):
    changes = {key: str(town.with_name(CHANGES[key])) if key == "population" else CHANGES[key] for key in keys}
    expected, base = carma.load_scenario(town, changes), carma.load_scenario(town)
    assert base.replace(changes) == carma.load_scenario(base, changes) == expected
    one_by_one = base
    for key, value in changes.items():
        one_by_one = one_by_one.replace({key: value})
    assert one_by_one == expected
    assert len(one_by_one.survey_rows.count) == len(expected.survey_rows.count)

    flags = [f"{key}={json.dumps(value)}" for key, value in changes.items() if key != "disruptions"]
    assert (
        carma.load_scenario(town, _changes(flags) | {k: v for k, v in changes.items() if k == "disruptions"})
        == expected
    )

    for source in (town, base):
        plan = Plan(read_study({"scenario": source, "vary": {key: [value] for key, value in changes.items()}}, {}), 1)
        [point] = plan.points()
        assert without_window(plan.scenario(point)) == without_window(expected)

    again, folder = Again(plan), town.parent / "moved"
    for name, content in (again.files | {"again.toml": tomli_w.dumps(again.keys).encode()}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    plan = Plan(read_study(folder / "again.toml", {}), 1)
    assert without_window(plan.scenario(next(plan.points()))) == without_window(expected)


def test_a_sample_the_mesa_model_and_the_dashboard_agree_too(town):
    plan = Plan(
        read_study(
            {"scenario": town, "sample": {"method": "latin", "points": 2, "ranges": {"penalties.late": [5, 9]}}}, {}
        ),
        1,
    )
    for point in plan.points():
        assert without_window(plan.scenario(point)) == without_window(carma.load_scenario(town, point))
    changes, base = {"time.step": 15, "penalties.late": 4, "behaviour": "pacing"}, carma.load_scenario(town)
    assert carma.CarmaModel(base, changes=changes)._engine.scenario == carma.load_scenario(town, changes)
    shown = Choices(str(town), {"karma.cap": "25", "commuters": "300"}).setting(base).scenario
    assert shown == carma.load_scenario(town, {"karma.cap": 25}, commuters=300)


def test_an_empty_penalty_follows_the_scenarios_and_a_resize_is_kept(town):
    changed = carma.load_scenario(town, commuters=300).replace({"penalties.late": 4})
    assert {kind.penalties.late for kind in changed.types} == {4, 32}
    assert changed == carma.load_scenario(town, {"penalties.late": 4}, commuters=300)


@pytest.mark.parametrize(("keys", "blamed"), [({"taste": 1000}, "types.taste"), ({"desired_arrival": 9990}, None)])
def test_no_error_blames_a_window_that_was_never_set(keys, blamed):
    if blamed:
        with pytest.raises(carma.InputError, match=f"^{blamed}"):
            carma.Scenario(types=[keys])
    else:
        assert carma.solve(carma.Scenario(types=[keys]), progress=False).answer["cost"] == pytest.approx(
            5.642, abs=0.01
        )


def test_a_preset_with_other_commuters_takes_the_name_of_their_file(tmp_path):
    (path := tmp_path / "town.csv").write_text("desired_arrival,vot\n" + "8:00,10\n" * 50)
    assert carma.load_scenario(changes={"karma.cap": 20}).name == "homogeneous"
    assert carma.load_scenario(changes={"population": path}).name == "town"
