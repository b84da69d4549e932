import json
import os
import queue
import re
import shlex
import shutil
import signal
import subprocess
import threading

import psutil
import pytest
from matplotlib.figure import Figure

import carma_abm as carma
from carma_abm.dashboard.choices import TITLES, Choices, field_at_fault, settings_of
from carma_abm.dashboard.numbers import EVERYONE, Pair
from carma_abm.dashboard.player import Player
from carma_abm.pipeline.request import stepwise_request
from carma_abm.report.content import card_of
from tests.helpers import free_port, listening, preset, prose, running, wait_for

HOARDERS = """commuters = 300
road = { fast_capacity = 0.4, slow_capacity = 1.6 }
types = [{ name = "<b>idle", share = 0.02, desired_arrival = 405 }, { name = "busy", share = 0.98 }]
"""
RIGHT_EDGE = "Math.max(...[...document.querySelectorAll('.carma *')].map(e => e.getBoundingClientRect().right))"
FAULTY = "import carma_abm\nclass Faulty(carma_abm.Commuter):\n    def choose(self, today): return 1 / 0\n"


def played(choices, days, until=None):
    views = queue.Queue()
    close = (player := Player(choices, views.put)).start()
    for _ in range(days):
        player.step()
    while not (
        (view := views.get(timeout=120)).fault or (view.day == days and view.picture and (not until or until(view)))
    ):
        pass
    close()
    return view


@pytest.mark.long
def test_the_numbers_and_warnings_are_those_of_its_command(cli):
    view = played(
        Choices("income", {"commuters": "900", "adoption": "50 %", "karma.cap": "40", "behaviour": "pacing"}),
        45,
        lambda v: "of 15 days" in str(v.finding.warnings),
    )
    summary = json.loads(cli(*shlex.split(view.command)[1:], "--json").out)
    assert (view.left_out, summary["settings"]["days"]) == (15, 30)
    for (label, is_group), row in view.table.items():
        for name, own in row.items() if is_group or (label, is_group) == EVERYONE else ():
            blocks = [summary[source] for source in ("simulated", "mean_field", "answer")]
            blocks = [block["types"][label] if is_group else block for block in blocks]
            blocks[2] = blocks[2]["baseline"]
            assert [own.simulated, own.mean_field, own.no_control] == pytest.approx([block[name] for block in blocks])
            assert own.simulated + own.margin == pytest.approx(blocks[0][f"{name}_interval"][1])
    halves = [view.table[title, False]["cost"].simulated for title in ("Adopters", "Non-adopters")]
    assert sum(halves) / 2 == pytest.approx(summary["simulated"]["cost"])
    assert halves[0] != halves[1]
    assert view.finding.answer["gain"] == pytest.approx(summary["answer"]["gain"])
    assert {text[:30] for text in summary["warnings"]} <= {text[:30] for text in view.finding.warnings}


@pytest.mark.long
def test_every_panel_has_the_simulation_beside_the_theory(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *args, **kwargs: (figures.append(args[0]), save(*args, **kwargs)))
    played(Choices("homogeneous", {"commuters": "300"}), 30, lambda view: len(figures) > 1)
    for ax in figures[-1].axes[1:]:
        assert {"mean field", "simulated"} <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_posted_prices_are_typed_and_its_command_runs_them(cli):
    setting = Choices("homogeneous", {"auction.prices": "0:00 2, 1:00 8"}).setting(preset())
    assert setting.scenario.auction.prices == ((0, 2), (60, 8))
    assert settings_of(setting.scenario)["auction.prices"] == "0:00 2, 1:00 8"
    summary = json.loads(cli("solve", *shlex.split(setting.command)[2:], "--json").out)
    assert carma.Scenario(**summary["scenario"]) == setting.scenario
    assert Choices("mine.toml", {"auction.payment": "own-bid"}).setting(setting.scenario).scenario == preset()


@pytest.mark.parametrize("typed", ["80", "40", "100", "0"])
def test_adoption_counts_those_whom_the_scenario_leaves_out(typed):
    base = preset({"types": [{"name": "in", "share": 0.8}, {"name": "out", "share": 0.2, "adopts": False}]})
    assert settings_of(base)["adoption"] == "80"
    scenario = Choices("town.toml", {"adoption": typed}).setting(base).scenario
    assert (carma.CarmaModel(scenario.replace({"behaviour": "pacing"})).karma > 0).mean() == int(typed) / 100


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ({"commuters": "many"}, "Commuters"),
        ({"adoption": "120"}, "Adoption"),
        ({"karma.cap": "3"}, "“Karma cap”: 3 is not above “Average karma”"),
        ({"fast_share": "100"}, "Fast lane (% of the road): write a number from 0 to under 100"),
    ],
)
def test_a_bad_setting_is_named(typed, said):
    assert played(Choices("homogeneous", typed), 0).fault.startswith(said)


TYPED = {
    "commuters": "600",
    "adoption": "80",
    "behaviour": "pacing",
    "karma.average": "8",
    "karma.cap": "30",
    "karma.decay": "0.1",
    "auction.payment": "all-pay",
    "auction.prices": "7:30 2",
    "auction.lane_share": "90",
    "redistribution.rule": "v-shaped",
    "redistribution.fast_lane": "0.5",
    "fast_share": "25",
    "road.capacity_spread": "5",
    "road.queue_loss": "4",
    "time.first": "5:00",
    "time.last": "11:00",
}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """It gets the default decay, unless a cap is set."""
    (file := tmp_path_factory.mktemp("town") / "town.csv").write_text(
        "desired_arrival,vot,count\n8:00,1,500\n9:00,1,400"
    )
    return preset({"population": file, "time.step": 15})


@pytest.mark.parametrize("last", TITLES)
def test_after_any_two_edits_the_latest_is_the_scenarios_own_value(town, last):
    for first in TITLES.keys() - {last}:
        typed = {first: TYPED[first], last: TYPED[last]}
        assert settings_of(Choices("town.toml", typed).setting(town).scenario)[last] == TYPED[last], first


def test_own_bid_ends_posted_prices_and_a_cap_ends_the_default_decay(town):
    typed = {"auction.prices": "7:30 2", "auction.payment": "own-bid", "karma.cap": "30"}
    shown = settings_of(Choices("town.toml", typed).setting(town).scenario)
    assert [shown[key] for key in ("auction.payment", "auction.prices", "karma.decay")] == ["own-bid", "", "0"]


def test_the_example_of_posted_prices_can_be_typed():
    example = played(Choices("homogeneous", {"auction.payment": "posted"}), 0).fault.partition("such as ")[2]
    assert not played(Choices("homogeneous", {"auction.prices": example, "behaviour": "equilibrium"}), 0).fault


@pytest.mark.parametrize("typed", [{"auction.prices": "1:00 2.5"}, {"commuters": "0"}])
def test_an_error_finds_its_field(typed):
    assert [field_at_fault(played(Choices("homogeneous", typed), 0).fault)] == list(typed)


@pytest.mark.long
def test_learners_get_no_verdict_while_they_learn():
    choices = Choices("homogeneous", {"commuters": "300", "behaviour": "day-to-day"})
    view = played(choices, 30, lambda view: view.finding.day == 30)
    assert view.finding.card.finding.startswith("Commuters are still learning")
    assert view.finding.warnings
    assert not re.search(r"--\w|\[learning\]|karma\.start", " ".join(view.finding.warnings))


def test_it_plays_the_policy_that_a_run_would_take():
    view = played(Choices("homogeneous", {"commuters": "300"}), 0)
    assert carma.run(preset(commuters=300), progress=False).answer["source"] == "finite"
    assert view.shown["behaviour"] == "finite-equilibrium"


def test_v_shaped_grants_get_a_window_and_it_can_be_set():
    town = carma.Scenario()
    assert (
        Choices("town.toml", {"redistribution.rule": "v-shaped"}).setting(town).scenario.departures == town.departures
    )
    typed = {"redistribution.rule": "v-shaped", "time.first": "0:30"}
    assert Choices("town.toml", typed).setting(town).scenario.departures[0] == 30
    assert (
        Choices("homogeneous", {"time.last": "auto", "adoption": "10"}).setting(preset()).scenario.departures[-1] > 150
    )


def test_a_faulty_commuter_and_a_faulty_file_are_messages(tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    (tmp_path / "people.csv").write_text("vot,desired_arrival\n1,8:00\n1,8:0O\n")
    for text, said in (('behaviour = "faulty.py:Faulty"', "ZeroDivisionError"), ('population = "people.csv"', "8:0O")):
        (tmp_path / "town.toml").write_text(text)
        assert said in played(Choices(str(tmp_path / "town.toml")), 1).fault


def test_a_solve_that_nobody_waits_for_ends():
    before, views = threading.active_count(), []
    close = Player(Choices("homogeneous", {"karma.average": "1000"}), views.append).start()
    wait_for(lambda: views)
    close()
    wait_for(lambda: threading.active_count() <= before, 60)
    assert not views[-1].table


@pytest.mark.long
def test_it_is_too_early_until_the_interval_decides():
    """With so narrow a lane the gain is small beside a few days' noise."""
    view = played(
        Choices("homogeneous", {"commuters": "100", "fast_share": "0.2", "behaviour": "finite-equilibrium"}),
        6,
        lambda v: v.finding.answer.get("gain_interval"),
    )
    low, high = view.finding.answer["gain_interval"]
    assert low < 0 < high
    assert view.finding.card.finding.startswith("It is too early to say")


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    done = cli("dashboard")
    assert done.status == 2
    assert "[dashboard]" in done.err


class Dashboard:
    def __init__(self, page):
        self.page = page

    def set(self, title, text):
        field = self.page.get_by_label(title, exact=True)
        if field.get_attribute("readonly") is None:
            field.click()
            field.press("Control+a")
            field.press_sequentially(text, delay=250)  # long enough for a refresh to come between two keys
            field.press("Enter")
        else:
            field.click(force=True)
            self.page.get_by_role("option", name=text, exact=True).last.click()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def shows(self, pattern):
        wait_for(lambda: self.page.wait_for_timeout(50) or re.search(pattern, self.page.inner_text("body")))
        return re.search(pattern, self.page.inner_text("body"))


@pytest.fixture
def dashboard(page, tmp_path):
    """It starts on the hoarders. Afterwards, Ctrl-C must end it at once and quietly, even during play."""
    (tmp_path / "town.toml").write_text(HOARDERS)
    port, options = free_port(), {"stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with running("carma_abm", "dashboard", "town.toml", "--port", port, "--no-browser", **options) as server:
        wait_for(lambda: listening(port))
        assert {link.laddr.ip for link in psutil.Process(server.pid).net_connections()} == {"127.0.0.1"}
        page.set_viewport_size({"width": 1280, "height": 800})
        page.goto(f"http://127.0.0.1:{port}")
        (dashboard := Dashboard(page)).shows("hoards karma")
        yield dashboard
        assert all(f"//127.0.0.1:{port}" in url for url in page.requests)
        assert not page.errors
        server.send_signal(signal.SIGINT)
        assert server.communicate(timeout=20)[1].splitlines()[1:] == []
        assert server.returncode == 130


@pytest.mark.browser
def test_a_learner_plays_where_there_is_no_equilibrium(dashboard):
    dashboard.set("Behaviour", "day-to-day")
    dashboard.press("Play")
    dashboard.shows(r"After \d{3} days")
    dashboard.shows(r"<b>idle\s+\d.*")
    dashboard.shows("mean_field is missing: type '<b>idle' hoards")


@pytest.mark.browser
def test_each_setting_changes_during_play_and_the_numbers_are_those_of_a_run(dashboard, cli):
    dashboard.set("Start from", "homogeneous")
    dashboard.shows("Press Play")
    dashboard.press("Play")
    typed = (
        "600",
        "80",
        "pacing",
        "8",
        "30",
        "0.02",
        "threshold",
        "90",
        "v-shaped",
        "0.5",
        "25",
        "5",
        "4",
        "-15",
        "2:45",
    )
    flags = (
        "--commuters 600",
        "non_adopters=0.2",
        "=pacing",
        "average=8",
        "cap=30",
        "decay=0.02",
        "=threshold",
        "lane_share=0.9",
        "=v-shaped",
        "lane=0.5",
        "share=0.25",
        "spread=0.05",
        "loss=0.04",
        "first=-15",
        "last=2:45",
    )
    titles = [title for key, title in TITLES.items() if key != "auction.prices"]  # which rule out a threshold
    steps = list(zip(titles, typed, flags, strict=True))
    for title, text, flag in sorted(steps, key=lambda step: step[1] == "threshold"):
        dashboard.set(title, text)
        dashboard.shows(rf"After [\d,]+ day[\s\S]*carma run .*{flag}")
        if title == "Commuters":  # the line on the previous setting has days too
            dashboard.shows(r"After [\d,]+ days, leaving out[\s\S]*carma run .*--commuters 600")
    dashboard.set("Karma cap", "5")
    dashboard.shows(r"Karma cap\s+“Karma cap”: 5 is not above.*\s+Decay a day")  # beside its field
    dashboard.shows(r"5 is not above “Average karma”[\s\S]*Previous: homogeneous, commuters 600")
    dashboard.set("Start from", "income")
    dashboard.set("Speed", "1,000 days a second")
    dashboard.shows(r"After [3-9],\d{3} days, leaving out the first 1,000")
    dashboard.press("Pause")
    dashboard.page.wait_for_timeout(3000)
    command, cost = (
        dashboard.shows(r"carma (run income .*--days.*)")[1],
        dashboard.shows(r"Everyone\s+(\S+ ± \S+)\s+(\S+)"),
    )
    printed = cli(*command.split()).out
    assert re.search(rf"Simulated +{cost[1]} ", printed)
    assert re.search(rf"Mean field +{cost[2]} ", printed)
    box = dashboard.page.locator(".results img").bounding_box()
    assert box["x"] + box["width"] <= 1280
    assert box["y"] + box["height"] <= 800
    dashboard.press("Reset")
    dashboard.shows("Press Play")
    dashboard.press("Step")
    dashboard.shows(r"After 1 day\.")
    dashboard.press("Play")


@pytest.mark.browser
def test_the_controls_show_what_is_run(dashboard):
    def value(title):
        return dashboard.page.get_by_label(title, exact=True).input_value()

    dashboard.set("Start from", "homogeneous")
    dashboard.shows(r"Press Play[\s\S]*behaviour=finite-equilibrium")
    dashboard.set("Behaviour", "day-to-day")
    dashboard.set("Winners pay", "posted")
    dashboard.set("Posted prices", dashboard.shows(r"such as (\d.*5)")[1])
    dashboard.shows(r"carma run .*auction.prices")
    dashboard.set("Posted prices", "1:00 2.5")
    dashboard.shows(r"Posted prices\s+“Posted prices”: .*whole credits")
    dashboard.set("Winners pay", "own-bid")
    dashboard.shows(r"Press Play[\s\S]*carma run homogeneous --set behaviour=day-to-day\s*$")
    assert value("Posted prices") == ""
    dashboard.press("Play")
    dashboard.shows("Commuters are still learning")
    dashboard.set("Commuters", "0")
    dashboard.shows(r"Commuters\s+Commuters: write a whole number above 0")


@pytest.mark.browser
def test_what_is_on_the_page_can_be_kept_and_taken_away(dashboard, tmp_path):
    page = dashboard.page
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    dashboard.set("Karma cap", "30")
    dashboard.shows("Press Play")
    dashboard.press("Play")
    dashboard.shows(r"After \d+ days")
    command = page.locator(".takeaway code")
    command.select_text()
    dashboard.shows(r"After \d{3} days")
    assert page.evaluate("getSelection().toString()") == command.inner_text()
    assert command.inner_text().startswith("carma run town.toml --set karma.cap=30")
    dashboard.press("Copy command")
    dashboard.shows("COPIED")
    assert page.evaluate("navigator.clipboard.readText()") == command.inner_text()
    with page.expect_download() as download:
        page.get_by_text("Download scenario").click()
    download.value.save_as(tmp_path / "kept.toml")
    assert carma.load_scenario(tmp_path / "kept.toml").karma.cap == 30

    assert page.locator(".numbers").evaluate("box => box.scrollHeight <= box.clientHeight + 1")
    dashboard.press("Its own settings")
    dashboard.shows("hoards karma")
    assert page.get_by_label("Karma cap", exact=True).input_value() == "none"


@pytest.mark.browser
def test_copy_and_download_take_the_edit_that_their_click_ends(dashboard, tmp_path):
    page = dashboard.page
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    dashboard.set("Karma cap", "30")
    dashboard.shows("Press Play")
    page.get_by_label("Karma cap", exact=True).fill("31")
    dashboard.press("Copy command")
    dashboard.shows("COPIED")
    assert page.evaluate("navigator.clipboard.readText()").startswith("carma run town.toml --set karma.cap=31")
    page.get_by_label("Karma cap", exact=True).fill("32")
    with page.expect_download() as download:
        dashboard.press("Download scenario")
    download.value.save_as(tmp_path / "kept.toml")
    assert carma.load_scenario(tmp_path / "kept.toml").karma.cap == 32


@pytest.mark.browser
def test_a_long_solve_shows_its_steps_and_a_finished_run_goes_on(dashboard):
    dashboard.set("Karma cap", "30")
    dashboard.set("Speed", "As fast as it can")
    dashboard.press("Play")
    dashboard.shows(r"After 100,000 days.*press More days")
    dashboard.press("More days")
    dashboard.shows(r"After (?!100,000)[12]\d\d,\d{3} days")
    dashboard.set("Start from", "homogeneous")
    dashboard.set("Average karma", "500")
    dashboard.shows(r"Solving: [\d,]{2,} steps in \d+ seconds")


@pytest.mark.browser
def test_a_reload_during_play_keeps_the_settings_and_a_phone_shows_it_all(dashboard):
    page = dashboard.page
    dashboard.set("Karma cap", "30")
    dashboard.press("Play")
    dashboard.shows(r"After \d+ days")
    page.reload()
    dashboard.shows("Press Play")
    assert page.get_by_label("Karma cap", exact=True).input_value() == "30"
    page.set_viewport_size({"width": 390, "height": 844})
    dashboard.press("Play")
    dashboard.shows(r"After \d+ days")
    assert page.evaluate(RIGHT_EDGE) <= 391


@pytest.mark.browser
def test_the_same_in_firefox(tmp_path):
    """Playwright drives only its own build of it. Its narrowest window stands for a phone."""
    from marionette_driver.marionette import Marionette

    def shows(pattern):
        wait_for(lambda: re.search(pattern, firefox.execute_script("return document.body?.innerText ?? ''")))

    def play():
        shows("Press Play")
        firefox.find_element("xpath", "//button[normalize-space()='Play']").click()
        shows(r"After \d+ days")

    port, program = free_port(), shutil.which(os.environ.get("FIREFOX", "firefox"))
    assert program, "install Firefox, or name it in $FIREFOX"
    cap = "//label[.='Karma cap']/following-sibling::input"
    with running("carma_abm", "dashboard", "--port", port, "--no-browser"):
        wait_for(lambda: listening(port))
        firefox = Marionette(
            app="fxdesktop", bin=program, port=free_port(), headless=True, gecko_log=str(tmp_path / "firefox.log")
        )
        try:
            firefox.start_session()
            firefox.navigate(f"http://127.0.0.1:{port}")
            shows("Press Play")
            firefox.find_element("xpath", cap).send_keys("\ue003" * 4 + "30\ue007")  # backspaces, and then Enter
            shows("karma.cap=30")
            play()
            firefox.refresh()
            shows("karma.cap=30")
            assert firefox.find_element("xpath", cap).get_property("value") == "30"
            firefox.set_window_rect(width=390, height=844)
            play()
            width = firefox.execute_script("return innerWidth")
            assert width <= 500
            assert firefox.execute_script(f"return {RIGHT_EDGE}") <= width + 1
        finally:
            firefox.cleanup()


@pytest.mark.browser
def test_it_opens_a_folder_of_results(page, tmp_path):
    (tmp_path / "fitted").mkdir()
    (tmp_path / "fitted" / "scenario.toml").write_text(preset(commuters=321).to_toml())
    port = free_port()
    with running("carma_abm", "dashboard", "fitted", "--port", port, "--no-browser", cwd=tmp_path):
        wait_for(lambda: listening(port))
        page.goto(f"http://127.0.0.1:{port}")
        Dashboard(page).shows(r"Press Play[\s\S]*carma run fitted.scenario.toml")
        assert page.get_by_label("Commuters", exact=True).input_value() == "321"


@pytest.mark.long
def test_beside_an_express_lane_it_says_what_the_first_screen_of_a_report_does():
    changes = {"toll.prices": {"0:00": 60}, "money.unit": "$", "karma.cap": 20, "road.capacity_factors": [1, 0.8]}
    scenario = carma.load_scenario(changes=changes | {"non_adopters": 0.5, "time.step": 30}, commuters=900)
    pair = Pair(stepwise_request(scenario))
    shown, reported = pair.finding().card, card_of(carma.solve(scenario, progress=False))
    assert (prose(shown), shown.groups, shown.rivals) == (prose(reported), reported.groups, reported.rivals)
    assert re.search(r"gives commuters \d+% of karma's gain", prose(shown))
    pair.advance(90)
    costs = {title: row["cost"].simulated for (title, _), row in pair.table().items()}
    assert (costs["Adopters"] + costs["Non-adopters"]) / 2 == pytest.approx(costs["Everyone"])
