"""The dashboard answers only its own page, and loads only what the command line named."""

import http.client
import subprocess
import uuid

import pytest

import carma_abm as carma
from carma_abm.dashboard.choices import TITLES, Choices
from tests.helpers import free_port, listening, preset, running, wait_for


@pytest.mark.parametrize("key", [*TITLES, "scheme", "population"])
def test_no_setting_can_name_a_file(key, tmp_path):
    (file := tmp_path / "mine.py").write_text("raise SystemExit")
    for text in (f"{file}:Mine", "mine.py:Mine"):
        with pytest.raises(carma.InputError):
            Choices("homogeneous", {key: text}).setting(preset())


@pytest.fixture(scope="module")
def port():
    port = free_port()
    with running("carma_abm", "dashboard", "--port", port, "--no-browser", stderr=subprocess.DEVNULL):
        wait_for(lambda: listening(port))
        yield port


def status(port, path, **headers):
    """Every request goes to the test's own server. Only its headers name another."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    connection.request("GET", path, headers=headers)
    return connection.getresponse().status


def statuses(port, **headers):
    """Of the page, and of its websocket."""
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    upgrade["Sec-WebSocket-Key"] = "MDEyMzQ1Njc4OWFiY2RlZg=="
    socket = f"/jupyter/api/kernels/{uuid.uuid4()}/channels?session_id={uuid.uuid4()}"
    return status(port, "/", **headers), status(port, socket, **headers, **upgrade)


@pytest.mark.browser
@pytest.mark.parametrize("host", ["127.0.0.1:{port}", "localhost:{port}", "localhost:9"])
def test_its_own_page_is_served_on_any_local_port(port, host):
    host = host.format(port=port)
    assert statuses(port, Host=host, Origin=f"http://{host}") == (200, 101)


@pytest.mark.browser
@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "http://127.0.0.1:9"},
        {"Origin": "null"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Host": "localhost.other.example"},
    ],
)
def test_a_foreign_origin_or_host_is_refused(port, headers):
    assert all(code >= 400 for code in statuses(port, **headers))
