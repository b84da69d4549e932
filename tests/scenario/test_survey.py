"""Surveys as they come: other people's columns, units, codes and layouts."""

import datetime
import gzip

import openpyxl
import pytest

import carma_abm as carma


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **survey):
        path = tmp_path / "people"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return carma.load_scenario("homogeneous", {"population": path, "survey": survey})

    return write_and_load


def people(scenario):
    """Head counts by desired arrival."""
    heads = {}
    for kind in scenario.types:
        heads[kind.desired_arrival] = heads.get(kind.desired_arrival, 0) + round(kind.share * scenario.commuters)
    return heads


def workbook(*rows, formats=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, shown in (formats or {}).items():
        book.active[cell].number_format = shown
    return book


TRIPS = """person,purpose,mode,arr,wt
1,work,car,465,100.4
2,work,taxi,480,200.3
3,shop,car,600,50
4,work,walk,480,70
5,work,car,-9,80
6,work,car,495,99.3
"""
SURVEY = {
    "columns": {"desired_arrival": "arr", "count": "wt"},
    "time_unit": "minutes",
    "keep": {"purpose": "work", "mode": ["car", "taxi"]},
    "missing": [-9],
    "defaults": {"vot": 1},
}


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode())])
def test_a_travel_diary_is_read_and_accounted_for(load, pack):
    scenario = load(pack(TRIPS), **SURVEY)
    assert people(scenario) == {465: 101, 480: 200, 495: 99}
    for said in ("kept 3 of 6 rows", "1 whose purpose", "1 whose mode", "from 7:45 to 8:15", "not used: person"):
        assert said in scenario.notes[-1]


def test_a_missing_column_shows_the_files_own_and_the_lines_to_add(load):
    with pytest.raises(carma.InputError, match=r"(?s)purpose.*\[survey\].*desired_arrival = "):
        load(TRIPS)


@pytest.mark.parametrize(
    ("header", "times", "unit", "minutes"),
    [
        ("desired_arrival", (7.75, 24), "hours", (465, 1440)),
        ("desired_arrival", (27900, 29700), "seconds", (465, 495)),
        ("desired_arrival", (745, 815), "hhmm", (465, 495)),
        ("desired_arrival (hhmm)", (745, 815), None, (465, 495)),
        ("desired_arrival", ("24:45:00", "25:15:00"), None, (1485, 1515)),
    ],
)
def test_time_units(load, header, times, unit, minutes):
    rows = "".join(f"{time},1,600\n" for time in times)
    assert people(load(f"{header},vot,count\n{rows}", time_unit=unit)) == dict.fromkeys(minutes, 600)


def test_numbers_that_could_be_hhmm_load_as_minutes_with_both_readings(load):
    scenario = load("desired_arrival,vot,count\n745,1,600\n815,1,600")
    assert people(scenario) == {745: 600, 815: 600}
    assert all(said in scenario.notes[0] for said in ("12:25", "7:45", "survey.time_unit"))


@pytest.mark.parametrize(
    ("times", "said"),
    [
        (("8:30", 9), "row 3.*survey.time_unit"),
        ((7, 8, 24), "survey.time_unit"),
        ((27900, 29700), "survey.time_unit"),
        ((480, -9), "row 3.*survey.missing"),
        (("8:00", 999), "row 3.*survey.missing"),
    ],
)
def test_ambiguous_times_are_refused(load, times, said):
    with pytest.raises(carma.InputError, match=said):
        load("desired_arrival,vot,count\n" + "".join(f"{time},1,600\n" for time in times))


def test_a_weight_is_the_count_and_a_percent_header_is_obeyed(load):
    scenario = load("desired_arrival,vot,weight,urgent_vot,urgent_chance (%)\n8:00,1,600,6,1\n8:30,1,300,6,0.5")
    assert people(scenario) == {480: 600, 510: 300}
    assert [kind.probabilities[1] for kind in scenario.types] == [0.01, 0.005]
    assert "weight is the count" in scenario.notes[-1]


def test_the_size_limit_applies_to_what_a_file_unpacks_to(load, monkeypatch):
    monkeypatch.setattr("carma_abm.limits.POPULATION_BYTES", 10_000)
    with pytest.raises(carma.InputError, match="limit"):
        load(gzip.compress(b"desired_arrival,vot\n" + b"8:00,1\n" * 10_000))


HEADER = ["group", "count", "desired_arrival", "vot", "urgent_vot", "urgent_chance"]


@pytest.mark.parametrize("cell", ["#REF!", "#N/A", "#DIV/0!", "=D2*5"])
def test_errors_and_formulas_with_no_value_are_refused_by_row_and_column(load, cell):
    with pytest.raises(carma.InputError, match="row 2, column urgent_vot"):
        load(workbook(HEADER, ["A", 600, "8:00", 1, cell, 0.2]))


def test_a_merged_value_holds_for_every_cell_that_it_covers(load):
    book = workbook(HEADER, ["A", 630.0000000000001, "8:00", 1, 6, 0.2], ["B", 300, "8:30", 2, None, None])
    book.active.merge_cells("E2:E3")
    book.active.merge_cells("F2:F3")
    scenario = load(book)
    assert [kind.vot for kind in scenario.types] == [(1, 6), (2, 6)]
    assert people(scenario) == {480: 630, 510: 300}


def test_a_header_on_two_rows(load):
    book = workbook(
        ["group", "count", None, None, "adopts"],
        [None, None, "desired_arrival", "vot", None],
        ["Office", 600, "8:30", 12, "yes"],
        ["Visitors", 300, "8:30", 4, "no"],
    )
    for column in "ABE":
        book.active.merge_cells(f"{column}1:{column}2")
    scenario = load(book)
    assert (scenario.commuters, [kind.adopts for kind in scenario.types]) == (900, [True, False])


def test_only_a_visible_sheet_with_the_required_columns_counts(load):
    book = workbook(HEADER[:4], ["A", 900, "8:00", 1])
    summary, old = book.create_sheet("Summary", 0), book.create_sheet("Old")
    summary.append(["group", "count"])
    summary.append(["A", 900])
    summary["XFD1048576"] = "stray"
    old.append(HEADER[:4])
    old.append(["A", 50, "9:00", 1])
    old.sheet_state = "hidden"
    assert people(load(book)) == {480: 900}
    old.sheet_state = "visible"
    with pytest.raises(carma.InputError, match=r"survey\.sheet"):
        load(book)
    assert people(load(book, sheet="Old")) == {540: 50}


@pytest.mark.parametrize(
    ("value", "shown", "minutes"),
    [(830, "0000", 510), (24.5 / 24, "h:mm", 1470), (datetime.datetime(2025, 3, 4), "yyyy-mm-dd h:mm", 0)],
)
def test_a_cells_format_tells_its_time(load, value, shown, minutes):
    assert people(load(workbook(HEADER[:4], ["A", 900, value, 1], formats={"C2": shown}))) == {minutes: 900}


def test_a_message_says_who_a_numbered_type_is(load):
    scenario = load("desired_arrival,vot,count\n2:00,1,8820\n0:00,1,180")
    with pytest.raises(carma.HoardingError, match=r"180 commuters who want to arrive at 0:00"):
        carma.solve(scenario, progress=False)


def test_capacities_per_hour_get_a_warning(solved):
    hourly = carma.solve(carma.Scenario(road={"fast_capacity": 720, "slow_capacity": 2880}), progress=False)
    assert any("Nobody queues" in warning and "per minute" in warning for warning in hourly.warnings)
    assert solved().warnings == []
