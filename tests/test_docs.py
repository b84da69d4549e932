"""The manual's examples, run as they are written."""

import re
import shlex

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block's language, the file that the line above says to save it as, and its text."""
    pattern = r"(?:`([\w.-]+)`:\n\n)?^```(\w+)\n(.*?)^```"
    return [
        (kind, name, text) for name, kind, text in re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)
    ]


def follow(page, folder, carma, python):
    """Save the named files, run the Python, and run the `console` blocks' commands, checking what they show."""
    for kind, name, text in blocks(page):
        if name and kind in ("csv", "toml", "python"):
            (folder / name).write_text(text, encoding="utf-8")
        elif kind == "python":
            python(text)
        elif kind == "console":
            for command, shown in re.findall(r"^\$ carma (.*)\n((?:[^$].*\n|\n)*)", text, re.M):
                printed = " ".join(carma(*shlex.split(command)).split())
                for line in shown.splitlines():
                    assert re.sub(r"\d", "0", " ".join(line.split())) in re.sub(r"\d", "0", printed)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(b[0] in ("python", "console") for b in blocks(p))], ids=lambda p: p.stem
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    def carma(*arguments):
        done = cli(*arguments)
        assert done.status == 0, done.err
        return done.out + done.err

    monkeypatch.chdir(tmp_path)
    names = {}
    follow(page, tmp_path, carma, lambda code: exec(code, names))
    assert names or list(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
