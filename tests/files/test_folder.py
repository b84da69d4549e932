"""A file is replaced or removed only if this program wrote it, and it is unchanged since."""

import contextlib
import errno
import itertools
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.files.folder import recover, replacing
from carma_abm.report.rendering import Picture
from tests.helpers import QUICK_FLAGS, ROOT

OLD = {"summary.json": "old", "days.parquet": "old", "figures/days.pdf": "old"}
NEW = {"summary.json": "new", "days.parquet": "new", "karma.parquet": "new"}


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def replace_with(folder, files):
    with replacing(folder) as staging:
        put(staging, files)


def visible(folder):
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if not name.startswith(".")}


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupted_save_leaves_earlier_results_alone(tmp_path, fault):
    replace_with(tmp_path, OLD)
    with pytest.raises((KeyboardInterrupt, carma.CarmaError)), replacing(tmp_path) as staging:
        put(staging, NEW)
        raise fault
    assert visible(tmp_path) == OLD


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("move", range(7))
def test_a_swap_that_is_stopped_at_any_move_leaves_the_old_results_whole(tmp_path, monkeypatch, move, killed):
    replace_with(tmp_path, OLD)
    moves, replace = itertools.count(), Path.replace

    def blocked(source, target):
        if source.suffix != ".partial" and next(moves) == move:
            raise PermissionError(errno.EACCES, "in use")
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(carma.CarmaError, match=r"\.\w+: cannot be replaced"):
        patch.setattr(Path, "replace", blocked)
        if killed:
            patch.setattr("carma_abm.files.folder._close_swap", lambda swap: None)
        replace_with(tmp_path, NEW)
    recover(tmp_path)
    assert visible(tmp_path) == OLD
    replace_with(tmp_path, NEW)
    assert visible(tmp_path) == NEW


def test_a_file_that_was_edited_has_become_the_users(tmp_path):
    replace_with(tmp_path, OLD)
    put(tmp_path, {"figures/days.pdf": "annotated"})
    replace_with(tmp_path, NEW)
    assert visible(tmp_path) == NEW | {"figures/days.pdf": "annotated"}
    with pytest.raises(carma.InputError, match=r"figures/days\.pdf"):
        replace_with(tmp_path, OLD)


@pytest.fixture
def quick_report(monkeypatch):
    monkeypatch.setattr("carma_abm.report.folder.overview", lambda result: b"png")
    picture = Picture("Karma", "karma", "", b"svg", b"pdf")
    monkeypatch.setattr("carma_abm.report.folder.pictures", lambda r: [picture] * isinstance(r, carma.Result))


@pytest.mark.parametrize(
    "name", ["comparison.png", "figures", "figures/days.pdf", "scenario.toml", "stated_days.parquet"]
)
def test_a_clash_is_refused_by_name_before_any_work(cli, tmp_path, monkeypatch, name):
    put(tmp_path, {name: "mine"})
    monkeypatch.setattr(carma, "run", None)
    done = cli("run", "--out", tmp_path, "--force")
    assert done.status == 2
    assert f"did not write {name}," in done.err


@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_folder_with_no_checksums_is_never_replaced(cli, tmp_path, quick_report, kind):
    folder = shutil.copytree(ROOT / "tests/stored/format-1" / kind, tmp_path / kind)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = cli("solve", "--out", folder, "--force")
    assert (done.status, "name another folder" in done.err) == (2, True)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.long
def test_the_report_of_a_folder_with_no_checksums_can_go_elsewhere(cli, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/format-1/run", tmp_path / "old")
    put(folder, {"report.html": "as version 0.1 wrote it"})
    done = cli("report", folder)
    assert (done.status, "no checksums" in done.err, "use --out" in done.err, "--force" in done.err) == (
        2,
        True,
        True,
        False,
    )
    assert cli("report", folder, "--out", tmp_path / "new").status == 0
    assert "Karma" in (tmp_path / "new/report.html").read_text()
    assert (folder / "report.html").read_text() == "as version 0.1 wrote it"


@pytest.mark.parametrize("name", ["intervals.parquet", "policy.parquet", "summary.json"])
def test_damage_is_noticed_on_loading(solved, tmp_path, quick_report, name):
    solved().save(tmp_path)
    content = bytearray((tmp_path / name).read_bytes())
    content[content.index(b"5.6") if name == "summary.json" else len(content) // 3] ^= 1
    (tmp_path / name).write_bytes(content)
    with pytest.raises(carma.InputError, match=f"{name}: damaged"):
        carma.load_result(tmp_path)


NAMES = """summary.json scenario.toml again.toml report.html comparison.png points.csv points.parquet results.parquet
commuters.parquet days.parquet policy.parquet traces.parquet figures/days.pdf figures/karma.svg behaviours/other.py
points/study-area/map.json finite/policy.parquet equilibria/1/policy.parquet .carma-files""".split()  # noqa: SIM905
COMMANDS = [
    ("solve",),
    ("run", *QUICK_FLAGS),
    ("run", "mixed.toml", "--commuters", 20, "--days", 3, "--burn-in", 0),
    ("sweep", "study.toml"),
    ("report",),
]


class InThisProcess:
    def run(self, function, jobs):
        return ((key, function(*arguments)) for key, arguments in jobs)


@settings(max_examples=15)
@given(
    st.sets(st.sampled_from(NAMES), max_size=2),
    st.lists(st.tuples(st.sampled_from(COMMANDS), st.booleans(), st.sampled_from(NAMES)), min_size=2, max_size=4),
)
@pytest.mark.long
def test_no_sequence_of_commands_changes_a_users_file(cli, tmp_path_factory, monkeypatch, quick_report, names, steps):
    monkeypatch.setattr("carma_abm.studies.sweep.open_workers", lambda *_: contextlib.nullcontext(InThisProcess()))
    monkeypatch.chdir(folder := tmp_path_factory.mktemp("mine"))
    mine = dict.fromkeys(names, "mine") | {
        "behaviours/mine.py": (ROOT / "agents/myopic.py").read_text(),
        "mixed.toml": 'behaviour = "behaviours/mine.py:Myopic"',
        "study.toml": "resize = 900\ndays = 5\nburn_in = 0\nfinite = false\n[vary]\nresize = [900]",
    }
    put(folder, mine)
    for command, force, edited in steps:
        done = cli("report", ".") if command == ("report",) else cli(*command, "--out", ".", *["--force"] * force)
        assert done.status in (0, 2)
        assert {name: (folder / name).read_text() for name in mine} == mine
        mine[edited] = "written or edited later"
        put(folder, {edited: mine[edited]})


def test_a_sweep_does_not_replace_a_run_without_force(cli, tmp_path, monkeypatch, quick_report):
    monkeypatch.setattr("carma_abm.studies.sweep.open_workers", lambda *_: contextlib.nullcontext(InThisProcess()))
    put(tmp_path, {"study.toml": "days = 5\nburn_in = 0\nfinite = false\n[vary]\nresize = [900]"})
    sweep = ("sweep", tmp_path / "study.toml", "--out", tmp_path / "s")
    assert [cli(*command).status for command in (sweep, ("solve", *sweep[2:], "--force"), sweep)] == [0, 0, 2]
    assert carma.load_result(tmp_path / "s").days is None
