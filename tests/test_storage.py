import json
import shutil

import polars as pl
import pytest

import carma_abm as carma
from tests.helpers import ROOT

STORED = ROOT / "tests/stored/format-1"


def test_stored_results_open_whole_and_rebuild_their_report(cli, tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    result = carma.load_result(folder)
    assert result.summary == json.loads((folder / "summary.json").read_text())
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


@pytest.mark.parametrize("name", ["finite", "launch", "sample"])
def test_what_the_latest_release_stored_opens_whole(cli, tmp_path, name):
    folder = shutil.copytree(STORED / "5713aa6" / name, tmp_path / name)
    loaded = (carma.load_sweep if name == "sample" else carma.load_result)(folder)
    assert loaded.summary == json.loads((folder / "summary.json").read_text())
    for file in folder.glob("*.parquet"):
        if file.stem not in ("policy", "distribution"):
            stored = pl.read_parquet(file)
            assert getattr(loaded, file.stem).select(stored.columns).equals(stored)
    assert cli("report", folder).status == 0
    assert "from an earlier version" in (folder / "report.html").read_text()
