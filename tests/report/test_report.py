import html.parser
import io
import re
from xml.etree import ElementTree

import matplotlib
import polars as pl
import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.files.tables import spreadsheet_csv
from tests.helpers import QUICK, preset

NAMES = ["<script>", "=1+1", "$x^2$", "Café", "_$\\bad{$"]


@pytest.fixture(scope="module")
def result():
    kinds = [{"name": name, "share": 0.2} for name in NAMES]
    kinds[1]["behaviour"] = "day-to-day"
    changes = {"types": kinds, "disruptions": [{"day": 20, "until": 25, "fast_capacity": 0}]}
    return carma.run(preset(changes, commuters=500), trace=2, **QUICK)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("report"))
    return folder


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.links = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_names_stay_text_in_the_page_and_the_notebook(result, folder):
    for page in map(Page, ((folder / "report.html").read_text(encoding="utf-8"), result._repr_html_())):
        assert "script" not in page.tags
        assert set(NAMES) <= set(page.text)
        assert page.links
        assert all(link.startswith(("data:", "#")) for link in page.links)


@pytest.mark.parametrize("figure", ["fairness", "karma"])
def test_names_stay_text_in_the_plots(folder, figure):
    assert set(NAMES) <= set(ElementTree.parse(folder / f"figures/{figure}.svg").getroot().itertext())
    assert (folder / f"figures/{figure}.pdf").read_bytes().startswith(b"%PDF")


def test_names_stay_text_in_csv():
    text = spreadsheet_csv(pl.DataFrame({"type": [*NAMES[:4], "@a", "-b"], "cost": [-1.5] * 6}))
    read = pl.read_csv(io.BytesIO(text.encode()))
    assert read["type"].to_list() == ["<script>", "'=1+1", "$x^2$", "Café", "'@a", "'-b"]
    assert set(read["cost"]) == {-1.5}


def subject_of(plot, folder):
    """For the plots that need more than a plain run."""
    study = {"resize": 300, "days": 20, "burn_in": 0, "replications": 1, "finite": False}
    if plot in STUDIES:
        return carma.sweep(study | STUDIES[plot], out=folder, workers=1, progress=False)
    preset_name, options = RUNS[plot]
    return carma.run(preset({}, preset_name, commuters=300), progress=False, days=30, **options)


SAMPLE = {"sample": {"points": 2, "ranges": {"penalties.early": [2, 5]}}}
STUDIES = {
    "plot_adoption": {"vary": {"non_adopters": [0.2, 0.5]}},
    "plot_points": {"points": [{"karma.cap": 30}, {"karma.decay": 0.1}]},
    "plot_range": SAMPLE,
    "plot_sensitivity": SAMPLE,
}
RUNS = {
    "plot_equity": ("income", {"finite": False}),
    "plot_gap": ("homogeneous", {"finite": True}),
    "plot_launch": ("homogeneous", {"finite": False, "launch": True}),
}


@pytest.mark.parametrize(
    "name", [n for n in carma.plots.__all__ if not any(w in n for w in ("sweep", "heat", "diff", "fit", "observ"))]
)
@pytest.mark.long
def test_each_plot_draws_on_the_axes_that_it_is_given(result, name, tmp_path):
    ax, subject = Figure().subplots(), subject_of(name, tmp_path) if name in STUDIES | RUNS else result
    assert getattr(carma.plots, name)(subject, ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()


def test_a_saved_result_comes_back_whole(result, folder):
    loaded = carma.load_result(folder)
    assert loaded.summary == result.summary
    for name in ("days", "intervals", "karma", "commuters", "traces", "learning"):
        assert getattr(loaded, name).equals(getattr(result, name))


@pytest.mark.browser
def test_the_page_opens_offline_with_no_error(folder, page):
    page.goto((folder / "report.html").as_uri())
    assert page.requests == [(folder / "report.html").as_uri()]
    assert not page.errors
    assert "<script>" in page.locator("table").first.inner_text()
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 10
    assert all(widths)


def test_the_main_table_is_latex_and_frames_become_pandas(result):
    lines = result.to_latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lrr}"
    assert lines[4].startswith(rf"Simulated & {result.summary['simulated']['cost']:.3f} $\pm$ ")
    assert result.days.to_pandas()["cost"].tolist() == result.days["cost"].to_list()


@pytest.mark.long
def test_a_users_text_is_escaped_in_latex():
    study = {"resize": 90, "days": 5, "finite": False, "vary": {"types.all.name": ["[a]_50% & \\b"]}}
    assert "\n{[}a]\\_50\\% \\& \\textbackslash{}b & " in carma.sweep(study, workers=1, progress=False).to_latex()


@pytest.mark.long
def test_saved_figures_ignore_the_users_style(result, folder, tmp_path):
    with matplotlib.rc_context({"axes.facecolor": "black", "lines.linewidth": 9}):
        result.save(tmp_path)
    assert (tmp_path / "comparison.png").read_bytes() == (folder / "comparison.png").read_bytes()


def test_a_figure_says_how_many_groups_it_leaves_out():
    kinds = [{"name": f"group {i}", "share": 0.025} for i in range(40)]
    ax = carma.plots.plot_karma(carma.solve(preset({"types": kinds}), progress=False), Figure().subplots())
    assert "8 more are not drawn" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_helpful_lasting_disruption_is_told_as_one():
    shock = {"day": 10, "slow_capacity": 200}
    result = carma.run(preset({"disruptions": [shock]}, commuters=900), **QUICK)
    result.summary["disruptions"][0]["days_to_settle"] = 0
    said = " ".join(repr(result).split())
    assert re.search("day 10.*slow lane takes 20 vehicles a minute.*saved", said)
    assert "as soon as it began" in said
