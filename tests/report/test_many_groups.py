"""Reports with more groups, curves and columns than fit at once."""

import unicodedata

import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.labels import told_apart
from carma_abm.report.figures import pictures
from tests.helpers import QUICK, preset

NAMES = [
    f"Employees of the northern industrial estate, zone {i}, who work the early shift on weekdays" for i in range(30)
]
KEYS = {"karma.cap": [15, 30], "non_adopters": [0.2], "penalties.late": [16], "karma.average": [10], "karma.decay": [0]}


@pytest.fixture(scope="module")
def result():
    kinds = [{"name": name, "share": 1 / 30, "adopts": i % 3 > 0} for i, name in enumerate(NAMES)]
    return carma.run(preset({"types": kinds}, commuters=900), **QUICK)


@pytest.fixture(scope="module")
def sweep():
    vary = {"karma.cap": [15, 30], "non_adopters": [i / 20 for i in range(10)]}
    study = {"scenario": "income", "resize": 90, "days": 10, "burn_in": 0, "finite": False, "mean_field": False}
    return carma.sweep(study | {"set": {"behaviour": "pacing"}, "vary": vary}, workers=1, progress=False)


@pytest.mark.parametrize(
    "names", [NAMES, [*NAMES, "short"], [f"{'a' * 50}{i}{'b' * 50}" for i in range(3)], ["x" * 50]]
)
def test_shortened_names_still_differ(names):
    short = told_apart(names, 24)
    assert len(set(short)) == len(names)
    assert max(map(len, short)) <= 24


def test_each_group_can_be_found_with_its_gain(result):
    ax = carma.plots.plot_fairness(result, Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == [result.groups.short(name) for name in NAMES]
    assert len({result.groups.short(name) for name in NAMES}) == 30
    bars = {round(bar.get_y() + bar.get_height() / 2): bar.get_width() for bar in ax.patches}
    assert bars == pytest.approx({row: result.answer["types"][name]["gain_minutes"] for row, name in enumerate(NAMES)})
    assert "22 more, who do better" in repr(result)
    assert len(carma.plots.plot_karma(result, Figure().subplots()).lines) == 2 * 20


@pytest.mark.long
def test_a_sweep_draws_every_curve_and_says_which_slices(sweep):
    lines = carma.plots.plot_sweep(sweep, Figure().subplots()).lines
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 10
    ax = carma.plots.plot_sweep_types(sweep, Figure().subplots(), at={"non_adopters": 0.25})
    assert "at non_adopters = 0.25" in ax.get_xlabel()
    rows = sweep.points.filter(non_adopters=0.25).drop_nulls("type").partition_by("type")
    assert [list(line.get_ydata()) for line in ax.lines] == [own["cost"].to_list() for own in rows]
    assert any("Only 8 of 10 such figures" in picture.caption for picture in pictures(sweep, most=4))
    assert "karma.cap = none, non_adopters = 0" in " ".join(repr(sweep).split())


@pytest.mark.long
def test_a_warning_names_its_points():
    study = {"resize": 90, "days": 5, "finite": False, "vary": {"road.slow_capacity": [48, 4800]}}
    said = carma.sweep(study, workers=1, progress=False).warnings
    assert any(text.startswith("1 of 2 points (road.slow_capacity = 4800): Nobody queues") for text in said)


def test_a_name_that_the_font_lacks_is_said(tmp_path):
    result = carma.solve(preset({"types.all.name": "通勤"}), progress=False)
    with pytest.warns(UserWarning, match="font lacks 勤, 通"):
        result.save(tmp_path)
    assert "font lacks 勤, 通" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.browser
def test_no_column_is_lost_on_a4_or_on_a_phone(result, page, tmp_path):
    from pypdf import PdfReader

    result.save(tmp_path / "run")
    study = {"resize": 300, "days": 40, "finite": True, "set": {"disruptions": [{"day": 5, "until": 9, "cap": 12}]}}
    carma.sweep(study | {"vary": KEYS}, out=tmp_path / "sweep", workers=1, progress=False)
    for folder in ("run", "sweep"):
        page.goto((tmp_path / folder / "report.html").as_uri())
        page.pdf(path=tmp_path / "page.pdf", format="A4", margin=dict.fromkeys(("left", "right"), "15mm"))
        printed = "".join("".join(own.extract_text().split()) for own in PdfReader(tmp_path / "page.pdf").pages)
        printed = unicodedata.normalize("NFKC", printed)  # ligatures
        cells = page.locator("th, td").all_text_contents()
        assert len(cells) > 40
        assert [cell for cell in cells if len(cell) < 30 and "".join(cell.split()) not in printed] == []
        for media, width in (("print", 680), ("screen", 360)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert (
                page.evaluate(
                    "Math.max(...[...document.querySelectorAll('table, td')].map(e => e.getBoundingClientRect().right))"
                )
                <= width
            )
        page.emulate_media(media="null")
