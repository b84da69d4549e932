"""The dashboard answers only its own page, and loads only what the command line named."""

import http.client
import os
import select
import socket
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
    channel = f"/jupyter/api/kernels/{uuid.uuid4()}/channels?session_id={uuid.uuid4()}"
    return status(port, "/", **headers), status(port, channel, **headers, **upgrade)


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


@pytest.mark.browser
@pytest.mark.parametrize("site", ["cross-site", "same-site"])
def test_another_site_can_only_link_to_the_page(port, site):
    def asked(path, mode, destination):
        return status(port, path, **{"Sec-Fetch-Site": site, "Sec-Fetch-Mode": mode, "Sec-Fetch-Dest": destination})

    assert asked("/", "navigate", "document") == 200
    assert asked("/", "navigate", "iframe") == asked("/", "no-cors", "image") == 403
    assert asked("/_solara/cdn/requirejs@2.3.6/require.js", "navigate", "document") == 403


@pytest.mark.browser
def test_only_installed_assets_are_served_and_nothing_may_frame_the_page(tmp_path):
    (asset := tmp_path / "package@1/dist/main.js").parent.mkdir(parents=True)
    asset.write_text("// installed")
    port = free_port()
    with socket.create_server(("127.0.0.1", 0)) as upstream:  # in place of the internet, and never to be asked
        own = {"PROXY_CACHE_DIR": str(tmp_path), "CDN": f"http://127.0.0.1:{upstream.getsockname()[1]}/"}
        environment = os.environ | {f"SOLARA_ASSETS_{key}": value for key, value in own.items()}
        with running(
            "carma_abm", "dashboard", "--port", port, "--no-browser", stderr=subprocess.DEVNULL, env=environment
        ):
            wait_for(lambda: listening(port))
            paths = ("package@1/dist/main.js", "package@1/dist", "other@1/page.html")
            assert [status(port, f"/_solara/cdn/{path}") for path in paths] == [200, 404, 404]
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
            connection.request("GET", "/")
            assert connection.getresponse().headers["content-security-policy"] == "frame-ancestors 'none'"
        assert not select.select([upstream], [], [], 0)[0]
    assert asset.read_text() == "// installed"
