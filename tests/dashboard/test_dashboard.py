import psutil
import pytest

import carma_abm as carma
from carma_abm.dashboard.model import Choices, WatchedModel
from tests.helpers import free_port, listening, running, wait_for


def test_the_model_is_drawn_against_its_own_mean_field():
    model = WatchedModel(Choices("homogeneous", "900", "50 %", "15").scenario())
    model.step()
    karma, intervals = model.compared_karma(), model.compared_intervals()
    assert karma["karma"].max() == 15
    assert [karma["karma"].dot(karma[column]) for column in ("simulated", "mean_field")] == pytest.approx([10, 10])
    assert intervals["simulated_slow_lane"].sum() + intervals["simulated_fast_lane"].sum() == 900


@pytest.mark.parametrize(
    ("typed", "said"),
    [(("many", "100", "none"), "commuters"), (("900", "120", "none"), "adoption"), (("900", "100", "3"), "karma.cap")],
)
def test_a_bad_setting_is_named(typed, said):
    with pytest.raises(carma.InputError, match=said):
        Choices("homogeneous", *typed).scenario()


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    done = cli("dashboard")
    assert done.status == 2
    assert "[dashboard]" in done.err


@pytest.mark.browser
def test_change_the_cap_step_and_see_the_plot_change(page):
    def plots():
        return page.evaluate("[...document.querySelectorAll('img.widget-image')].map(image => image.src)")

    def shows_new_plots(before):
        wait_for(lambda: len(now := plots()) == 4 and not set(now) & set(before))
        return plots()

    def set_cap(text):
        page.get_by_label("Karma cap").fill(text)
        page.get_by_label("Karma cap").press("Enter")

    port = free_port()
    with running("carma_abm", "dashboard", "--port", port, "--no-browser") as server:
        wait_for(lambda: listening(port))
        assert {link.laddr.ip for link in psutil.Process(server.pid).net_connections()} == {"127.0.0.1"}
        page.goto(f"http://127.0.0.1:{port}")
        uncapped = shows_new_plots([])
        set_cap("15")
        capped = shows_new_plots(uncapped)
        page.get_by_role("button", name="Step", exact=True).click()
        stepped = shows_new_plots(capped)
        page.get_by_text("Step: 1").wait_for()
        page.get_by_role("button", name="Reset").click()
        shows_new_plots(stepped)
        set_cap("5")
        page.get_by_text("5 is not above karma.average").wait_for()
    assert all(f"//127.0.0.1:{port}" in url for url in page.requests)
    assert not page.errors
