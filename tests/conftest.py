import functools
import os
import shutil
import sys
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

import carma_abm as carma
from carma_abm.cli import main
from carma_abm.report import figures, rendering

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def solved():
    """solved(preset) is that preset's solved result, computed once."""
    return functools.cache(lambda name="homogeneous": carma.solve(name, progress=False))


@pytest.fixture(autouse=True)
def quick_pdfs(monkeypatch):
    """Embedding TrueType fonts takes most of a report's time. Fixtures of a wider scope still do it."""
    monkeypatch.setitem(rendering._STYLE, "pdf.fonttype", 3)


@pytest.fixture
def few_figures(monkeypatch):
    monkeypatch.setattr("carma_abm.report.folder.pictures", lambda result: figures.pictures(result, most=1))


@dataclass
class Finished:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs `carma` in this process. An exception that would show as a traceback fails the test."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["carma", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Finished(stop.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture
def page():
    """A page in headless Chromium, which notes its `requests` and `errors`."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    assert chromium, "install Chromium, or name it in $CHROMIUM"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.requests, page.errors = [], []
        page.on("request", lambda request: request.url.startswith("data:") or page.requests.append(request.url))
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        yield page
        browser.close()
