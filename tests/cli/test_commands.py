import dataclasses
import json
import signal
import subprocess
import sys

import polars as pl
import pydantic
import pytest

from tests.helpers import QUICK_FLAGS, ROOT, running


def test_run_prints_simulation_beside_mean_field_and_writes_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli("run", *QUICK_FLAGS)
    assert done.status == 0
    places = [done.out.index(f"\n{start}") for start in ("Karma helps", "A lottery", "Everyone", "Mean field")]
    assert places == sorted(places)
    assert "±" in done.out
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_the_results_folder_runs_again_and_is_replaced_only_by_force(cli, tmp_path):
    (tmp_path / "mine.py").write_text((ROOT / "agents/noisy.py").read_text())
    (tmp_path / "s.toml").write_text(
        "[[types]]\nshare = 0.99\n[[types]]\nname = 'b'\nshare = 0.01\nbehaviour = 'mine.py:Noisy'"
    )
    out = tmp_path / "out"
    first = cli("run", tmp_path / "s.toml", "--out", out, "--json", "--trace", 2, *QUICK_FLAGS)
    assert json.loads(first.out) == json.loads((out / "summary.json").read_text())
    assert pl.read_parquet(out / "policy.parquet").columns == [
        "type",
        "vot_state",
        "karma",
        "departure",
        "bid",
        "pays_toll",
        "probability",
    ]
    assert {"report.html", "comparison.png", "commuters.parquet", "traces.parquet"} <= {p.name for p in out.iterdir()}

    (tmp_path / "mine.py").unlink()
    refused = cli("run", out / "scenario.toml", "--out", out)
    assert refused.status == 2
    assert "--force" in refused.err
    again = cli("run", out / "scenario.toml", "--out", out, "--force", "--json", *QUICK_FLAGS)
    assert json.loads(again.out)["simulated"] == json.loads(first.out)["simulated"]
    assert not (out / "traces.parquet").exists()


def test_solve_has_no_simulated_block(cli):
    summary = json.loads(cli("solve", "--json", "--set", "karma.cap=20").out)
    assert summary["simulated"] is None
    assert summary["mean_field"]["certified"]
    assert summary["scenario"]["karma"]["cap"] == 20


def test_scenarios(cli):
    assert len(cli("scenarios").out.splitlines()) == 8
    assert "edge_multiplier = 4" in cli("scenarios", "carma-plus").out


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("run homogenous", 2, "did you mean 'homogeneous'"),
        ("run missing.toml", 2, "missing.toml: no such file"),
        ("run --set cap=20", 2, "did you mean 'karma.cap'"),
        ("run --set karma.cap", 2, "KEY=VALUE"),
        ("run --policy nowhere", 2, "policy.parquet: no such file"),
        ("run --days many", 2, "--days"),
        ("run --commuters 0", 2, "commuters"),
        ("report nowhere", 2, "no summary.json"),
        ("scenarios incom", 2, "did you mean 'income'"),
        ("run pre-congestion --set karma.cap=none", 3, "'early' hoards"),
        ("solve --time-limit 1e-9", 3, "best exploitability"),
    ],
)
def test_exit_status(cli, arguments, status, said):
    done = cli(*arguments.split())
    assert (done.status, done.out) == (status, "")
    assert said in done.err


def test_a_truncated_policy(cli, solved, tmp_path):
    solved().policy.save(tmp_path)
    (tmp_path / "policy.parquet").write_bytes((tmp_path / "policy.parquet").read_bytes()[:-50])
    done = cli("run", "--policy", tmp_path)
    assert done.status == 2
    assert "policy.parquet: damaged" in done.err


def test_an_equilibrium_that_nobody_needs_may_be_missing(cli):
    done = cli("run", "--set", "behaviour=pacing", "--time-limit", "1e-9", "--json", *QUICK_FLAGS)
    summary = json.loads(done.out)
    assert (done.status, summary["mean_field"]) == (0, None)
    assert "mean_field is missing" in summary["warnings"][0]


@pytest.mark.long
def test_ctrl_c(tmp_path):
    arguments = ("run", "--days", 1_000_000, "--commuters", 90_000, "--replications", 2, "--out", tmp_path / "out")
    with running("carma_abm", *arguments, stderr=subprocess.PIPE) as run:
        said = b""
        while b"simulating" not in said:
            said += (more := run.stderr.read1())
            assert more, said
        run.send_signal(signal.SIGINT)
        assert run.wait(timeout=120) == 130
        assert b"Traceback" not in run.stderr.read()
    assert not (tmp_path / "out").exists()


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "carma_abm", "--help"], capture_output=True, text=True
    )
    assert "dashboard" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {
        "numpy",
        "numba",
        "polars",
        "pydantic",
    }


def test_ctrl_c_is_quiet_when_a_library_turns_it_into_an_error_of_its_own(cli, monkeypatch):
    class Interrupted(pydantic.BaseModel):
        @pydantic.model_serializer
        def _press(self):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("carma_abm.run", lambda *_, **__: Interrupted().model_dump(), raising=False)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert dataclasses.astuple(cli("run")) == (130, "", "")
    finally:
        signal.signal(signal.SIGINT, earlier)


@pytest.mark.long
def test_a_users_objects_are_finalised_when_the_command_exits(tmp_path):
    (tmp_path / "diary.py").write_text(
        "import carma_abm\nclass Diary:\n"
        "    def __init__(self): self.itself, self.file = self, open('diary.txt', 'w')\n"
        "    def __del__(self): self.file.write('closed'); self.file.close()\n"
        "class Writer(carma_abm.Commuter):\n    diary = Diary()\n    def choose(self, today): return 0, 0\n"
    )
    flags = ["--set", "behaviour=diary.py:Writer", "--commuters", "9", "--days", "2", "--burn-in", "0"]
    subprocess.run([sys.executable, "-m", "carma_abm", "run", *flags], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "diary.txt").read_text() == "closed"
