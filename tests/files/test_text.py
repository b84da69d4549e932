"""Bytes as text."""

import codecs
import importlib.metadata
import re
import sys
import tomllib
from ast import Import, ImportFrom, parse, walk
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from carma_abm.files.text import decode
from tests.helpers import ROOT

SAVED = {
    "UTF-8": lambda text: text.encode(),
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 LE": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "UTF-16 BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 LE, no mark": lambda text: text.encode("utf-16-le"),
    "UTF-16 BE, no mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
}


@pytest.mark.parametrize("way", SAVED)
@given(
    st.sampled_from(",;\t"), st.sampled_from(["\n", "\r\n"]), st.integers(1, 99_999), st.sampled_from([1, 1, 1, 400])
)
def test_a_short_file_is_read_in_every_usual_encoding(way, mark, end, count, repeats):
    text = "group,desired_arrival,vot\n" + f"Zürich,8:00,{count}\n" * repeats + "Genève,8:30,2\n"
    assert decode(SAVED[way](text.replace(",", mark).replace("\n", end)), Path()) == text.replace(",", mark)


@pytest.mark.parametrize("way", SAVED)
@given(
    st.lists(
        st.sampled_from(["≥65", "≤18", "€", "½", "→ A", "±", "°C", "№ 1", "Ü", "東京", "🚗", "é", "£5"]),
        min_size=1,
        max_size=3,
    )
)
def test_symbols_in_a_short_file_stay_as_they_are(way, groups):
    text = "group,desired_arrival,vot\n" + "".join(f"{group},8:00,2\n" for group in groups)
    if way == "cp1252":
        text = text.encode(way, "ignore").decode(way)
    assert decode(SAVED[way](text), Path()) == text


def test_a_symbol_far_into_a_file_counts():
    text = "group,vot\n" + "a,1\n" * 100_000 + "Genève,2\n"
    assert [decode(text.encode(way), Path()) for way in ("utf-8", "cp1252")] == [text] * 2


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

    def names(*lists):
        return {re.match(r"[\w-]+", line)[0].lower().replace("_", "-") for lines in lists for line in lines}

    declared = names(project["dependencies"], *project["optional-dependencies"].values())
    assert "beautifulsoup4" not in declared
    declared |= {"distributed", "gymnasium"}  # which dask[distributed] and pettingzoo bring
    owners, imported = importlib.metadata.packages_distributions(), set()
    for file in (*ROOT.glob("tests/**/*.py"), *ROOT.glob("carma_abm/**/*.py")):
        for node in walk(parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    ours = {"carma_abm", "tests", "validation", "experiments"}
    assert [m for m in imported - sys.stdlib_module_names - ours if not names([m, *owners.get(m, ())]) & declared] == []
