"""Saving under stand-ins for the rules of Windows, of macOS, and of drives with no locks."""

import errno
import fcntl
import os
import re
import socket
import types
from pathlib import Path

import filelock
import psutil
import pytest

import carma_abm as carma
from carma_abm import machine
from carma_abm.files import folder, systems
from tests.helpers import QUICK_FLAGS

STUDY = {"resize": 90, "days": 5, "burn_in": 0, "replications": 1, "finite": False, "vary": {"karma.cap": [30]}}


def in_use(path):
    process, real = psutil.Process(), os.path.realpath(path)
    return real in {own.path for own in (*process.open_files(), *process.memory_maps())}


@pytest.fixture
def windows(monkeypatch, few_figures):
    """A locked file cannot be read, an open one cannot be moved or replaced, and paths are short."""
    opened, replace = Path.open, Path.replace

    def open_unless_locked(path, *arguments, **options):
        if path.name == ".carma-lock" or len(str(path.absolute())) > 259:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opened(path, *arguments, **options)

    def replace_unless_open(source, target):
        if source.suffix == ".parquet" and (in_use(source) or in_use(target)):
            raise PermissionError(errno.EACCES, "The file is in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "open", open_unless_locked)
    monkeypatch.setattr(Path, "replace", replace_unless_open)
    monkeypatch.setattr(systems, "on_windows", lambda: True)


@pytest.mark.long
def test_on_windows_results_are_saved_loaded_and_replaced_at_the_longest_path(windows, solved, tmp_path):
    out = tmp_path / ("x" * (158 - len(str(tmp_path))))
    solved().save(out)
    loaded = carma.load_result(out)
    loaded.save(out, force=True)
    assert carma.load_result(out).summary == solved().summary
    assert len(carma.sweep(STUDY, out=out.with_name("y" * len(out.name)), workers=1, progress=False).points) == 2


@pytest.mark.parametrize("name", ["aux", "con.txt", "what?", "ends.", "x" * 200])
def test_on_windows_a_folder_that_cannot_be_is_refused_before_any_work(windows, cli, tmp_path, monkeypatch, name):
    monkeypatch.setattr(carma, "run", None)
    done = cli("run", "--out", tmp_path / name)
    assert (done.status, "Windows" in done.err) == (2, True)


def test_on_windows_a_file_that_is_open_for_a_moment_is_waited_for(windows, tmp_path, monkeypatch):
    replace, refusals = Path.replace, iter([True, True])

    def scanned(source, target):
        if next(refusals, False):
            raise PermissionError(errno.EACCES, "The file is in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", scanned)
    with folder.replacing(tmp_path) as staging:
        (staging / "a.txt").write_text("new")
    assert (tmp_path / "a.txt").read_text() == "new"


def test_on_windows_commands_have_double_quotes(windows):
    words = ["carma", "run", r"C:\My roads\a.toml", "--set", "types.*.adopts=true", "R&D.toml"]
    assert systems.command_line(words) == r'carma run "C:\My roads\a.toml" --set types.*.adopts=true "R&D.toml"'


def test_copies_get_names_that_every_system_allows_and_tells_apart():
    assert systems.free_name("Aux.py", []) == "Aux_0.py"
    assert systems.free_name("mine.py", ["Mine.py"]) == "mine_1.py"
    assert systems.free_name("a:b.py", []) == "a_b.py"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP])
@pytest.mark.long
def test_results_are_saved_on_a_drive_with_no_locks(solved, few_figures, tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    for force in (False, True):
        solved().save(tmp_path, force=force)
    assert carma.load_result(tmp_path).summary == solved().summary


def test_on_macos_memory_that_can_be_compressed_counts_as_free(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=900, wired=200, available=50))
    assert machine.free_memory() == 700


def test_a_fault_in_the_report_never_loses_results(cli, few_figures, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("carma_abm.report.folder.page_html", lambda *_: {}["drive_share"])
        done = cli("run", *QUICK_FLAGS, "--out", tmp_path)
    assert (done.status, "the results are saved" in done.err, "Karma helps" in done.out) == (1, True, True)
    assert len(carma.load_result(tmp_path).days) == 120
    assert cli("report", tmp_path).status == 0


def test_a_fault_in_the_words_shows_the_numbers(cli, monkeypatch):
    monkeypatch.setattr("carma_abm.report.text.card_of", lambda _: {}["gone"])
    done = cli("solve")
    assert (done.status, '"answer"' in done.out) == (1, True)


def test_a_marker_from_a_killed_run_is_named(solved, few_figures, tmp_path, monkeypatch):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)  # as on a drive with no locks
    (marker := tmp_path / ".carma-lock").write_text(
        f"{os.getppid()}\n{socket.gethostname()}\n"
    )  # which some live process now has
    with pytest.raises(carma.InputError, match=re.escape(f"remove {marker}")):
        solved().save(tmp_path)
    marker.unlink()
    solved().save(tmp_path)
    assert carma.load_result(tmp_path).summary == solved().summary
