import datetime

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.game.cohorts import cohorts_of, head_counts
from carma_abm.game.game import Game
from tests.helpers import QUICK

CLEAN = """group,count,desired_arrival,vot,adopts,urgent_vot,urgent_chance
Café,1200,8:30,1.5,yes,9,0.2
Café,300,8:30,1.5,no,9,0.2
plant,500,7:45,2.25,yes,,
"""
HEADER = CLEAN.splitlines()[0].split(",")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("population") / "people.csv"

    def write_and_load(content, changes=None):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return carma.load_scenario("homogeneous", {"population": path} | (changes or {}))

    return write_and_load


def test_a_clean_file(load):
    scenario = load(CLEAN)
    cohorts = cohorts_of(scenario)
    assert [c.label for c in cohorts] == ["Café", "Café:non-adopters", "plant"]
    assert head_counts(scenario, cohorts, 0).tolist() == [1200, 300, 500]
    assert [(k.desired_arrival, k.vot) for k in scenario.types[1:]] == [(510, (1.5, 9)), (465, (2.25,))]
    assert scenario.road.slow_capacity == pytest.approx(48 * 2000 / 9000)
    assert "road was scaled" in scenario.notes[0]
    assert 510 in scenario.departures


def test_a_stated_road_is_not_scaled(load):
    scenario = load(CLEAN, {"road.fast_capacity": 3, "road.slow_capacity": 11})
    assert (scenario.road.fast_capacity, scenario.road.slow_capacity) == (3, 11)
    assert "scaled" not in " ".join(scenario.notes)


VARIANTS = {
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "headers": CLEAN.replace("desired_arrival", " Desired Arrival (h:mm)").replace("group", "GROUP"),
    "title": "Survey, 2025\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nplant", "\n\n,,,,,,\nplant"),
    "extra columns": "".join(f"x{i},{line},\n" for i, line in enumerate(CLEAN.splitlines())),
    "ones and zeros": CLEAN.replace("yes", "1").replace(",no", ",0"),
    "seconds": CLEAN.replace("8:30", "08:30:00"),
    "am": CLEAN.replace("8:30", "8:30\u202fAM"),
    "minutes": CLEAN.replace("8:30", "510"),
    "percent": CLEAN.replace("0.2\n", "20%\n"),
    "quotes": CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"').replace("0.2", '"0,2"'),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(load, name):
    assert load(VARIANTS[name]) == load(CLEAN)


def test_workbooks_and_parquet(load, tmp_path):
    rows = [
        ["Café", 1200, datetime.time(8, 30), 1.5, True, 9, 0.2],
        ["Café", 300, datetime.time(8, 30), 1.5, False, 9, 0.2],
        ["plant", 500, datetime.time(7, 45), 2.25, True, None, None],
    ]
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("people")
    for row in (["A title"], [], HEADER, *rows):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    pl.DataFrame(rows, HEADER, orient="row").write_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        content = (tmp_path / name).read_bytes()
        assert load(content) == load(CLEAN)
        with pytest.raises(carma.InputError, match="damaged"):
            load(content[:-40])


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("7:45", "8.30", "row 4, column desired_arrival: '8.30' could be a clock time"),
        ("7:45", "25:61", "row 4, column desired_arrival"),
        ("1200", '"1,234"', "row 2, column count: '1,234' could be 1234"),
        ("1200", "1.000", "row 2, column count"),
        ("1200", "1,200", "row 2, column 8: more cells"),
        ("2.25", '"1,234"', "row 4, column vot"),
        ("2.25", "-1", "row 4, column vot"),
        ("2.25", "", "row 4, column vot: the cell is empty"),
        (",no", ",maybe", "row 3, column adopts"),
        ("yes,9,0.2", "yes,9,", "row 2, column urgent_chance"),
        ("plant", '"plant', "row 4: .* quotes"),
        ("desired_arrival", "desired_arival", "no column desired_arrival; rename 'desired_arival'"),
        ("adopts", "VOT", "two columns are named vot"),
        ("1200", "20000000000", "column count: .* over the limit"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_located(load, old, new, said):
    with pytest.raises(carma.InputError, match=f"people.csv.*{said}"):
        load(CLEAN.replace(old, new, 1))


def test_varied_rows_are_binned_keeping_heads_and_mean_vot(load):
    rng, size = np.random.default_rng(1), 3000
    vot = rng.lognormal(2, 0.5, size).round(2)
    people = pl.DataFrame(
        {
            "group": rng.choice(["a", "b", "c"], size),
            "desired_arrival": rng.integers(440, 540, size),
            "vot": vot,
            "urgent_vot": (vot * rng.uniform(2, 8, size)).round(2),
            "urgent_chance": rng.uniform(0.05, 0.4, size).round(2),
        }
    )
    scenario = load(people.write_csv()).replace({"time.step": 15})
    cohorts = cohorts_of(scenario)
    assert len(Game(scenario).problems) <= 32
    assert "3,000 rows were binned" in scenario.notes[0]
    counts = head_counts(scenario, cohorts, 0)
    mean_vot = pl.col("vot") + pl.col("urgent_chance") * (pl.col("urgent_vot") - pl.col("vot"))
    for group, heads, total in people.group_by("group").agg(pl.len(), mean_vot.sum()).rows():
        own = [(c, n) for c, n in zip(cohorts, counts, strict=True) if c.label == group]
        assert sum(n for _, n in own) == heads
        assert sum(n * c.mean_vot for c, n in own) == pytest.approx(total)


def test_results_are_reported_by_group(load):
    scenario = load(CLEAN + "plant,400,8:00,3,yes,,\n")
    result = carma.run(scenario, **QUICK)
    types = result.summary["simulated"]["types"]
    assert {name: own["commuters"] for name, own in types.items()} == {
        "Café": 1200,
        "Café:non-adopters": 300,
        "plant": 900,
    }
    assert list(result.summary["toll"]["types"]) == list(types)


CELLS = st.sampled_from(["", "1", "0", "2.5", "2,5", "1e400", "nan", "8:30", "yes", '"', "a", "20%", "-3", " ", "\x00"])
TABLES = st.lists(st.lists(CELLS, max_size=8).map(",".join), max_size=4).map("\n".join)


@given(st.integers(0, len(CLEAN)), TABLES | st.text(max_size=5), st.integers(0, 12))
def test_any_damage_gives_a_scenario_or_a_clear_error(load, place, insert, cut):
    try:
        assert load(CLEAN[:place] + insert + CLEAN[place + cut :]).commuters > 0
    except carma.InputError as error:
        assert str(error).startswith("homogeneous: ")


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf"])
def test_an_empty_file_is_not_blamed_on_its_encoding(tmp_path, content):
    (tmp_path / "people.csv").write_bytes(content)
    with pytest.raises(carma.InputError, match="no header found"):
        carma.load_scenario("homogeneous", {"population": str(tmp_path / "people.csv")})
