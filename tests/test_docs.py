"""The manual's examples, run as they are written."""

import re
import shlex

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block's language, the file that the line above says to save it as, and its text."""
    pattern = r"(?:`([\w.-]+)`:\n\n)?^```(\w+)\n(.*?)^```"
    return [
        (kind, name, text) for name, kind, text in re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)
    ]


def shows(printed, line):
    """A solve's last bits depend on the processor, and a simulation's luck on them. So decimals get some room:
    twice the stated margin, or else two in the last digit."""
    parts = re.split(r"(\d+\.\d+)", " ".join(line.split()))
    pattern = r"(\d+\.\d+)".join(map(re.escape, parts[::2]))
    room = [
        2 * 10.0 ** -len(parts[i].partition(".")[2]) + (2 * float(parts[i + 2]) if parts[i + 1] == " ± " else 0)
        for i in range(1, len(parts), 2)
    ]
    room = [max(own, float(parts[2 * i + 1]) if parts[2 * i] == " ± " else 0) for i, own in enumerate(room)]
    return any(
        all(
            abs(float(a) - float(b)) <= own * 1.001 for a, b, own in zip(found.groups(), parts[1::2], room, strict=True)
        )
        for found in re.finditer(pattern, printed)
    )


def test_a_wrong_number_in_the_manual_is_noticed():
    assert shows("everyone 5.664 ± 0.002 5.642", "everyone  5.663 ± 0.002  5.642")
    assert not shows("everyone 5.663 ± 0.002 5.646", "everyone 5.663 ± 0.002 5.642")
    assert not shows("everyone 5.673 ± 0.002 5.642", "everyone 5.663 ± 0.002 5.642")
    assert not shows("2 of 3 points", "3 of 3 points")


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
                    assert shows(printed, line), f"{line}\nis not in\n{printed}"


@pytest.mark.manual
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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not heading or heading in anchors(target), f"{file}#{heading}"
