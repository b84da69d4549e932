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
    assert people(scenario) == {465: 100, 480: 200, 495: 99}  # each share is rounded alone here
    assert scenario.commuters == 400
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
    scenario = load("desired_arrival,vot,count\n2:00,1,8820\n0:00,1,180").replace({"karma.decay": 0, "time.step": 15})
    with pytest.raises(carma.HoardingError, match=r"180 commuters who want to arrive at 0:00"):
        carma.solve(scenario, progress=False)


@pytest.mark.long
def test_capacities_per_hour_get_a_warning(solved):
    hourly = carma.solve(carma.Scenario(road={"fast_capacity": 720, "slow_capacity": 2880}), progress=False)
    assert any("Nobody queues" in warning and "per minute" in warning for warning in hourly.warnings)
    assert solved().warnings == []


DAY = "kind,left,took,arr,n\nwork,7:10,35,745,10\nwork,7:30,30,800,20\nwork,16:40,20,1700,40\nwork,7:00,15,-9,5\n"


@pytest.mark.parametrize(
    "span", [{"from": "7:45", "to": "8:00"}, {"from": 0, "to": 800}, {"from": "6:00 am", "to": datetime.time(10)}]
)
def test_a_range_keeps_both_its_ends(load, span):
    survey = {"columns": {"desired_arrival": "arr", "count": "n"}, "time_unit": "hhmm", "defaults": {"vot": 1}}
    scenario = load(DAY, keep={"arr": span}, missing=[-9], **survey)
    assert people(scenario) == {465: 10, 480: 20}
    assert "whose arr is not from" in scenario.notes[-1]


@pytest.mark.parametrize("span", [{"from": "9:00", "to": "8:00"}, {"until": 3}, {"from": "dawn"}])
def test_a_bad_range_is_refused(load, span):
    with pytest.raises(carma.InputError, match=r"survey\.keep\.arr"):
        load(DAY, keep={"arr": span})


def test_an_arrival_can_be_a_departure_plus_a_travel_time(load):
    columns = {"departure": "left", "travel_time": "took", "count": "n"}
    assert people(load(DAY, columns=columns, defaults={"vot": 1}, keep={"left": {"to": "9:00"}})) == {
        465: 10,
        480: 20,
        435: 5,
    }
    with pytest.raises(carma.InputError, match="both departure and travel_time"):
        load(DAY, columns={"departure": "left"})


def test_periods_count_from_1(load):
    text = "desired_arrival,vot\n9.0,1\n11.0,1\n1,1\n"
    assert people(load(text, time_unit={"minutes": 30, "first": "3:00"})) == {420: 1, 480: 1, 180: 1}
    with pytest.raises(carma.InputError, match="minutes = 30"):
        load(text)


def test_an_empty_weight_leaves_its_row_out(load):
    scenario = load("weight,desired_arrival,vot\n900.5,8:00,1\n,8:30,1\n")
    assert people(scenario) == {480: 901}
    assert "1 of the rows have an empty weight, and were left out (row 3)" in scenario.notes[0]


def test_weights_that_are_shares_survive_a_resize(load):
    scenario = load("weight,desired_arrival,vot\n0.45,8:00,1\n0.35,8:30,1\n0.2,9:00,1\n").resized(9000)
    assert people(scenario) == {480: 4050, 510: 3150, 540: 1800}
    assert scenario.road.capacity == pytest.approx(60)


def test_times_on_both_sides_of_midnight_and_groups_that_differ_only_in_spelling_are_remarked_on(load):
    assert "write it as 24:10" in load("desired_arrival,vot\n23:55,1\n0:10,1\n").notes[0]
    assert (
        "'staff', 'STAFF', 'staff.'"
        in load("group,desired_arrival,vot\nstaff,8:00,1\nSTAFF,8:00,1\nstaff.,8:00,1\n").notes[0]
    )


@pytest.mark.parametrize(
    ("value", "shown", "chance"),
    [(0.5, r"0.0\%", 0.005), (20, '0"%"', 0.2), (0.2, "0.0%_)", 0.2), (0.2, "0%;[Red]-0%", 0.2)],
)
def test_a_percentage_is_what_its_cell_shows(load, value, shown, chance):
    book = workbook(
        ["desired_arrival", "vot", "urgent_vot", "urgent_chance (%)"], ["8:00", 1, 6, value], formats={"D2": shown}
    )
    assert load(book).types[0].probabilities[1] == pytest.approx(chance)


def test_binning_does_not_depend_on_the_unit_of_the_penalties(tmp_path):
    def alternatives(scale):
        rows = "".join(f"100,8:00,1,{scale * (1 + i / 10):g}\n" for i in range(90))
        (path := tmp_path / f"{scale}.csv").write_text("count,desired_arrival,vot,alternative_cost\n" + rows)
        penalties = {"queue": 6.4 * scale, "early": 4 * scale, "late": 16 * scale}
        return [
            kind.alternative_cost / scale
            for kind in carma.load_scenario(changes={"population": path, "penalties": penalties}).types
        ]

    assert len(alternatives(1)) == 32
    assert alternatives(100) == pytest.approx(alternatives(1), abs=1e-5)


def test_no_note_reports_nothing(load):
    notes = load("desired_arrival,vot\n" + "".join(f"8:00,{1 + i}\n" for i in range(300))).notes
    assert not any("This moved" in note for note in notes)


def test_a_whole_day_says_that_hardly_anybody_queues_and_its_lines_cure_that(cli, tmp_path):
    rows = [f"800,{hour}:{minute:02},1,6,0.2" for hour in (7, 8) for minute in (0, 15, 30, 45)]
    (tmp_path / "day.csv").write_text(
        "\n".join(
            ["count,desired_arrival,vot,urgent_vot,urgent_chance", *rows, "800,13:00,1,6,0.2", "800,17:00,1,6,0.2"]
        )
    )
    (scenario := tmp_path / "day.toml").write_text('population = "day.csv"\ntime.step = 15\n[karma]\ncap = 30\n')
    [doubt] = [
        text for text in carma.solve(scenario, progress=False).answer["doubts"] if "Hardly anybody queues" in text
    ]
    assert "decides the cost" in doubt
    scenario.write_text(scenario.read_text() + doubt.partition("\n")[2])
    cured = carma.solve(scenario, progress=False)
    assert (cured.scenario.commuters, cured.answer["baseline"]["queue_delay"] > 5) == (6400, True)
