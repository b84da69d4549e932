import errno
import os
import signal
import subprocess

import numpy as np
import polars as pl
import psutil
import pytest
import tomli_w
from scipy import stats

import carma_abm as carma
from carma_abm.studies.store import Store
from carma_abm.studies.study import Plan, read_study
from tests.helpers import ROOT, free_port, listening, preset, running, wait_for

STUDY = {
    "resize": 900,
    "days": 300,
    "burn_in": 100,
    "replications": 3,
    "finite": False,
    "vary": {"karma.cap": [15, 20, "none"], "non_adopters": [0.0, 0.25], "karma.start": ["equal", "stationary"]},
}
SMALL = STUDY | {"vary": {"karma.cap": [15, 20]}}


def written(folder, study):
    (folder / "study.toml").write_text(tomli_w.dumps(study))
    return folder / "study.toml"


def stored_points(folder):
    return list(folder.glob("points/*/*.json"))


@pytest.fixture(scope="module")
def unbroken():
    return carma.sweep(STUDY, workers=1, progress=False)


def test_differences_from_the_base_are_paired(unbroken):
    whole = unbroken.points.filter(pl.col("type").is_null())
    assert whole.filter(point=8).select("cost_difference", "cost_difference_high").row(0) == (0, 0)
    assert whole["cost_difference"].to_numpy() == pytest.approx(whole["cost"].to_numpy() - whole["cost"][8])
    assert len(unbroken.results) == 3 * (6 + 6 * 2)
    assert unbroken.results.filter(point=8)["cost"].mean() == pytest.approx(whole["cost"][8])


@pytest.mark.long
def test_the_base_point_is_the_plain_run_and_its_interval_a_paired_t():
    counts = {"days": 100, "burn_in": 60, "replications": 14, "finite": False}
    sweep = carma.sweep({"resize": 900, "vary": {"karma.cap": ["none", 20]}} | counts, workers=1, progress=False)
    base, capped = (sweep.results.filter(point=point)["cost"].to_numpy() for point in (0, 1))
    days = carma.run(preset(commuters=900), **counts).days
    np.testing.assert_allclose(base, days["cost"].to_numpy().reshape(14, -1).mean(axis=1))
    interval = sweep.points.filter(point=1).select("cost_difference_low", "cost_difference_high").row(0)
    assert interval == pytest.approx(tuple(stats.ttest_rel(capped, base).confidence_interval()))


@pytest.mark.long
def test_killed_half_way_and_run_again_it_gives_the_unbroken_numbers(unbroken, tmp_path, cli):
    study, out = written(tmp_path, STUDY), tmp_path / "out"
    with running("carma_abm", "sweep", study, "--out", out, "--workers", 2, stderr=subprocess.DEVNULL) as sweep:
        wait_for(lambda: len(stored_points(out)) >= 3)
        sweep.send_signal(signal.SIGSTOP)
        second = cli("sweep", study, "--out", out)
        workers = psutil.Process(sweep.pid).children()
    assert second.status == 2
    assert "another run is writing" in second.err
    wait_for(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))
    kept = {path: path.stat().st_mtime_ns for path in stored_points(out)}
    assert len(kept) < 13
    assert cli("sweep", study, "--out", out, "--workers", 3).status == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert carma.load_sweep(out).results.equals(unbroken.results)
    assert carma.load_sweep(out).points.equals(unbroken.points)
    assert (out / "figures/cost-heat-map.pdf").exists()


@pytest.mark.long
def test_a_full_disk_gives_a_clear_error_and_keeps_what_was_finished(tmp_path, cli, monkeypatch):
    def fsync(_):
        if stored_points(tmp_path / "out"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    done = cli("sweep", written(tmp_path, SMALL), "--out", tmp_path / "out", "--workers", 1)
    assert done.status == 1
    assert "No space left on device" in done.err
    assert len(stored_points(tmp_path / "out")) == 1
    assert not list(tmp_path.rglob("*.partial"))


def test_a_changed_study_or_input_file_is_noticed(tmp_path):
    def fingerprint(study):
        return Plan(read_study(written(tmp_path, study), {}), 1).fingerprint

    (tmp_path / "people.csv").write_text("desired_arrival,vot,count\n8:00,1,900")
    (tmp_path / "mine.py").write_text((ROOT / "agents/myopic.py").read_text())
    study = SMALL | {"set": {"population": "people.csv", "behaviour": "mine.py:Myopic"}}
    seen = [fingerprint(study), fingerprint(study | {"seed": 2})]
    assert fingerprint(study) == seen[0]
    for name, addition in (("people.csv", "\n8:00,2,5"), ("mine.py", "# changed")):
        (tmp_path / name).write_text((tmp_path / name).read_text() + addition)
        seen.append(fingerprint(study))
    assert len(set(seen)) == 4

    Store(tmp_path / "out", seen[0], force=False).write(0, {"status": "ok"})
    with pytest.raises(carma.InputError, match="has changed"):
        Store(tmp_path / "out", seen[1], force=False)
    assert Store(tmp_path / "out", seen[1], force=True).read(0) is None


@pytest.mark.long
def test_points_that_fail_keep_their_rows_and_the_rest_go_on(tmp_path):
    (tmp_path / "bad.py").write_text(
        "import os, carma_abm\nclass Greedy(carma_abm.Commuter):\n    def choose(self, today): return 0, 99\n"
        "class Fatal(carma_abm.Commuter):\n    def choose(self, today): os._exit(1)\n"
    )
    behaviours = ["equilibrium", "bad.py:Greedy", "bad.py:Fatal"]
    studies = (
        SMALL | {"vary": {"behaviour": behaviours}},
        SMALL | {"scenario": "pre-congestion", "vary": {"karma.cap": ["none", 30]}},
    )
    broken, hoarded = (
        carma.sweep(written(tmp_path, study), workers=1).results.filter(replication=0) for study in studies
    )
    assert broken["status"].to_list() == ["ok", "failed", "failed"]
    assert "Greedy, commuter 0, day 0" in broken["reason"][1]
    assert hoarded["status"].to_list() == ["not certified"] * 2 + ["ok"] * 2
    assert "hoards" in hoarded["reason"][0]
    assert hoarded["cost"].is_null().to_list() == [True, True, False, False]


@pytest.mark.long
def test_a_point_that_failed_is_tried_again_and_numpy_values_stay_numbers(tmp_path):
    (tmp_path / "flaky.py").write_text(
        "import os, carma_abm\nclass Flaky(carma_abm.Commuter):\n"
        f"    def choose(self, today): return os._exit(1) if os.path.exists({str(tmp_path / 'fault')!r}) else (0, 0)\n"
    )
    (tmp_path / "fault").touch()
    vary = {"behaviour": [f"{tmp_path / 'flaky.py'}:Flaky"], "karma.cap": [np.int64(20)]}
    study = {"resize": 20, "days": 3, "burn_in": 0, "vary": vary}
    assert carma.sweep(study, out=tmp_path / "out", workers=1).summary["statuses"] == {"failed": 1}
    (tmp_path / "fault").unlink()
    assert carma.sweep(study, out=tmp_path / "out", workers=1).summary["statuses"] == {"ok": 1}
    assert carma.load_sweep(tmp_path / "out").points["karma.cap"][0] == 20


@pytest.mark.long
def test_ctrl_c_ends_a_sweep_quietly(tmp_path):
    arguments = ("sweep", written(tmp_path, STUDY), "--out", tmp_path / "out", "--workers", 2)
    with running("carma_abm", *arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as sweep:
        wait_for(lambda: stored_points(tmp_path / "out"))
        os.killpg(sweep.pid, signal.SIGINT)
        said = sweep.stderr.read()
        assert sweep.wait() == 130
    assert "leaked" not in said
    assert "Traceback" not in said


@pytest.mark.long
def test_a_surprise_keeps_the_base_policy_and_re_solves_the_mean_field(unbroken):
    surprise = carma.sweep(STUDY | {"policy": "base", "vary": {"non_adopters": [0.25]}}, workers=1).points.row(
        0, named=True
    )
    foreseen = unbroken.points.filter(point=10).row(0, named=True)
    assert surprise["mean_field_cost"] == pytest.approx(foreseen["mean_field_cost"])
    assert surprise["cost_low"] > foreseen["cost_high"]


def test_points_share_a_window_and_their_equilibria():
    def plan(**study):
        return Plan(read_study(study, {}), 1)

    wide = plan(vary={"non_adopters": [0, 1], "resize": [900, 9000], "behaviour": ["equilibrium", "pacing"]})
    assert {wide.scenario(point).departures[0] for point in wide.points()} == {-30}
    assert len(set(wide.equilibria)) == 2
    assert plan(scenario="carma-plus", vary={"non_adopters": [0, 1]}).scenario({"non_adopters": 1}).departures[0] == 0
    assert plan(set={"time.first": 0}, vary={"non_adopters": [1]}).base.departures[0] == 0


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"dayz": 3}, "did you mean 'days'"),
        ({"vary": {"karma.cpa": [15]}}, "did you mean 'cap'"),
        ({"vary": {"karma.cap": []}}, '"karma.cap" needs a list'),
        ({"vary": {"karma.cap": [20, 5]}}, "at karma.cap = 5"),
        (
            {"vary": {key: list(range(11, 111)) for key in ("karma.cap", "resize", "penalties.late")}},
            "1,000,000 points",
        ),
    ],
)
def test_a_bad_study_is_refused_before_any_work(cli, tmp_path, changes, said):
    done = cli("sweep", written(tmp_path, SMALL | changes), "--out", tmp_path / "out")
    assert done.status == 2
    assert "study.toml" in done.err
    assert said in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("study", sorted((ROOT / "experiments").glob("*.toml")), ids=lambda path: path.stem)
def test_the_experiments_are_valid_studies(study):
    assert len(Plan(read_study(study, {}), 1).equilibria) >= 3


@pytest.mark.cluster
def test_an_unreachable_scheduler_is_refused(cli, tmp_path):
    done = cli(
        "sweep", written(tmp_path, SMALL), "--out", tmp_path / "out", "--scheduler", f"tcp://127.0.0.1:{free_port()}"
    )
    assert done.status == 2
    assert "cannot be reached" in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.cluster
def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(tmp_path):
    from distributed import Client

    inputs, out, port = tmp_path / "inputs", tmp_path / "out", free_port()
    inputs.mkdir()
    (inputs / "people.csv").write_text("group,desired_arrival,vot,count\nmany,8:00,1,880\nfew,8:00,3,20")
    (inputs / "mine.py").write_text((ROOT / "agents/noisy.py").read_text())
    study = written(inputs, STUDY | {"set": {"population": "people.csv", "types.few.behaviour": "mine.py:Noisy"}})
    local, address = carma.sweep(study, workers=2), f"tcp://127.0.0.1:{port}"
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    on_loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = ("distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny", *on_loopback)
    with running("distributed.cli.dask_scheduler", "--port", port, *on_loopback, **quiet):
        wait_for(lambda: listening(port))
        with running(*worker, **quiet), running(*worker, **quiet) as doomed:
            with Client(address) as client:
                client.wait_for_workers(2, timeout=120)
            with running("carma_abm", "sweep", study, "--out", out, "--scheduler", address) as sweep:
                wait_for(lambda: len(stored_points(out)) >= 2)
                for name in ("people.csv", "mine.py"):  # workers must not need the user's disk
                    (inputs / name).unlink()
                doomed.kill()
                assert len(stored_points(out)) < 13
                assert sweep.wait(timeout=300) == 0
    assert set(local.results["status"]) == {"ok"}
    assert carma.load_sweep(out).results.equals(local.results)


@pytest.mark.cluster
def test_a_point_that_kills_its_worker_spares_the_points_behind_it(tmp_path):
    (tmp_path / "bad.py").write_text(
        "import os, carma_abm\nclass Fatal(carma_abm.Commuter):\n    def choose(self, today): os._exit(1)\n"
    )
    study = written(tmp_path, SMALL | {"vary": {"behaviour": ["bad.py:Fatal", "equilibrium", "pacing"]}})
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path, "start_new_session": True}
    on_loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with running("distributed.cli.dask_scheduler", "--port", port, *on_loopback, **quiet):
        wait_for(lambda: listening(port))
        with running("distributed.cli.dask_worker", address, "--nthreads", 1, *on_loopback, **quiet) as nanny:
            try:
                results = carma.sweep(study, scheduler=address).results
            finally:
                os.killpg(nanny.pid, signal.SIGKILL)
    assert results.filter(replication=0)["status"].to_list() == ["failed", "ok", "ok"]


@pytest.mark.long
def test_a_sweep_of_disruptions_is_paired_with_a_calm_base_and_draws_its_shocks(tmp_path):
    closures = [[{"day": 10, "until": until, "fast_capacity": 0}] for until in (11, 20)]
    study = {"resize": 900, "days": 200, "burn_in": 100, "finite": False, "vary": {"disruptions": closures}}
    sweep = carma.sweep(study, out=tmp_path, workers=1, progress=False)
    whole = sweep.points.filter(pl.col("type").is_null())
    assert (200 * whole["cost_difference"]).to_list() == pytest.approx(whole["extra_cost"].to_list())
    assert 0 < whole["cost_difference_low"][1] < whole["cost_difference"][1]
    assert "Days to recover" in (tmp_path / "figures/days-to-recover.svg").read_text(encoding="utf-8")
