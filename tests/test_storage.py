import json
import shutil

import polars as pl
import pytest

import carma_abm as carma
from tests.helpers import ROOT

STORED = ROOT / "tests/stored/format-1"


def stored_summary(folder):
    return json.loads((folder / "summary.json").read_text()) | {"format": 3}


def holds_all_of(loaded, stored):
    if isinstance(stored, dict):
        return all(key in loaded and holds_all_of(loaded[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(loaded) == len(stored) and all(map(holds_all_of, loaded, stored))
    return loaded == stored


def test_stored_results_open_whole_and_rebuild_their_report(cli, tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    result = carma.load_result(folder)
    assert holds_all_of(result.summary, stored_summary(folder))
    assert result.days["cost"].mean() == pytest.approx(result.summary["simulated"]["cost"])
    assert (len(result.commuters), len(result.traces), len(result.intervals)) == (200, 80, 11)
    assert cli("report", folder).status == 0
    assert f"{result.summary['simulated']['cost']:.3f}" in (folder / "report.html").read_text()


def test_the_stored_scenario_and_policy_still_run():
    scenario, stored = carma.load_scenario(STORED / "run/scenario.toml"), carma.load_result(STORED / "run")
    assert scenario.to_dict() == stored.summary["scenario"]
    assert carma.certify(scenario, carma.load_policy(STORED / "run")).certified
    assert carma.load_scenario(STORED / "scenario.toml").to_dict() == scenario.to_dict()


def test_a_stored_sweep_opens_and_rebuilds_its_report(cli, tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    assert carma.load_sweep(folder).results["karma.cap"].to_list() == ["15", "15", "none", "none"]
    assert cli("report", folder).status == 0
    assert "karma.cap" in (folder / "report.html").read_text()


def test_a_newer_format_is_refused_by_name(cli, solved, tmp_path, monkeypatch):
    (tmp_path / "summary.json").write_text('{"format": 7}')
    done = cli("report", tmp_path)
    assert done.status == 2
    assert "summary.json: format 7 is newer" in done.err
    monkeypatch.setattr("carma_abm.files.tables.FORMAT", 7)
    solved().policy.save(tmp_path)
    with pytest.raises(carma.InputError, match=r"policy\.parquet: format 7 is newer"):
        carma.load_policy(tmp_path)


@pytest.mark.parametrize(
    "name",
    [f"5713aa6/{name}" for name in ("finite", "launch", "sample")]
    + [f"f80c2f4/{name}" for name in ("run", "finite", "road", "sweep")],
)
@pytest.mark.long
def test_what_each_release_stored_opens_whole(cli, tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "stored")
    is_sweep = (folder / "points.parquet").exists()
    loaded = (carma.load_sweep if is_sweep else carma.load_result)(folder)
    assert holds_all_of(loaded.summary, stored_summary(folder))
    renamed = {}
    if not is_sweep and loaded.answer["source"] == "finite":
        daily = ("days", "commuters", "traces")
        renamed = {table: f"stated_{table}" for table in daily} | {f"finite_{table}": table for table in daily}
    for file in folder.glob("*.parquet"):
        if file.stem not in ("policy", "distribution", "sensitivity"):
            stored = pl.read_parquet(file)
            assert getattr(loaded, renamed.get(file.stem, file.stem)).select(stored.columns).equals(stored)
    assert cli("report", folder).status == 0
    assert ("from an earlier version" in (folder / "report.html").read_text()) == name.startswith("5713aa6")


@pytest.mark.long
def test_upgraded_results_are_saved_in_the_present_format(tmp_path):
    old = carma.load_result(STORED / "f80c2f4/finite")
    assert old.days["cost"].mean() == pytest.approx(old.answer["cost"])
    old.save(tmp_path)
    again = carma.load_result(tmp_path)
    assert again.summary == old.summary
    assert again.days.equals(old.days)
    assert again.stated_days.equals(old.stated_days)


def test_a_scenario_of_format_1_keeps_the_defaults_of_its_day(tmp_path):
    (tmp_path / "people.csv").write_text("desired_arrival,vot,count\n7:00,10,100\n9:00,20,100\n")
    keys = 'population = "people.csv"\nmoney.unit = "$"\ntoll.prices = { "6:00" = 2 }\n'
    found = []
    for opening in ("format = 1\n", ""):
        (tmp_path / "mine.toml").write_text(opening + keys)
        scenario = carma.load_scenario(tmp_path / "mine.toml")
        found.append((scenario.baseline_name, scenario.karma.decay))
    assert found == [("no control", 0), ("today", 0.1)]


@pytest.mark.parametrize(("version", "name"), [(2, "pilot"), (2, "sweep"), (3, "pilot")])
@pytest.mark.long
def test_what_later_formats_stored_opens_whole(cli, tmp_path, version, name):
    folder = shutil.copytree(STORED.with_name(f"format-{version}") / name, tmp_path / name)
    loaded = (carma.load_sweep if name == "sweep" else carma.load_result)(folder)
    assert holds_all_of(loaded.summary, stored_summary(folder))
    for file in folder.glob("*.parquet"):
        if file.stem not in ("policy", "distribution"):
            stored = pl.read_parquet(file)
            assert getattr(loaded, file.stem).select(stored.columns).equals(stored)
    assert name == "sweep" or carma.certify(loaded.scenario, carma.load_policy(folder)).certified
    assert cli("report", folder).status == 0
