"""The package away from the checkout. Dependencies come from the environment that runs the tests."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.test_docs import follow

pytestmark = pytest.mark.install


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_tutorial_works_from_a_read_only_install(source, tmp_path):
    site, work, copy = tmp_path / "site", tmp_path / "work", tmp_path / "copy"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "out"))
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", copy)
        package = next(copy.glob("dist/*.whl"))
    else:
        for step in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Copy"]):
            call("git", *step, cwd=copy)
        package = f"git+{copy.as_uri()}"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, package)
    installed = sorted(site.rglob("*"))
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {"bin", "carma_abm"}
    call("chmod", "-R", "a-w", site)
    work.mkdir()
    place = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}}
    try:
        assert str(site) in call(sys.executable, "-c", "import carma_abm; print(carma_abm.__file__)", **place)
        assert "Karma helps" in call(site / "bin/carma", "run", **place)
        follow(
            ROOT / "docs/tutorial.md",
            work,
            lambda *arguments: call(site / "bin/carma", *arguments, **place),
            lambda code: call(sys.executable, "-c", code, **place),
        )
        assert sorted(site.rglob("*")) == installed  # root may write anywhere, so check that nothing was
    finally:
        call("chmod", "-R", "u+w", site)
