"""Starting the dashboard's server, on this machine only."""

import importlib.util
import os
import socket
import sys
import threading
import time
import warnings
import webbrowser
from pathlib import Path

from carma_abm.errors import CarmaError, InputError, missing_extra
from carma_abm.scenario.load import load_scenario

HOST = "127.0.0.1"
SCENARIO_VARIABLE = "CARMA_DASHBOARD_SCENARIO"
_SOLARA = {
    "SOLARA_APP": "carma_abm.dashboard.app",
    "SOLARA_ASSETS_PROXY": "true",  # or else the page would load them from the internet
    "SOLARA_MODE": "production",
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_THEME_SHOW_BANNER": "false",
    "SOLARA_KERNEL_CULL_TIMEOUT": "10m",  # for which a page that has lost its connection goes on playing
}


def serve(scenario: str, port: int, open_browser: bool) -> None:
    """Until Ctrl-C, which ends the process at once: nothing is being saved, and a solve may be under way."""
    if Path(scenario).is_dir():  # of results, such as a calibration's
        scenario = str(Path(scenario, "scenario.toml"))
    load_scenario(scenario)
    if not importlib.util.find_spec("solara"):
        raise missing_extra("dashboard", "carma dashboard")
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise InputError(f"--port {port}: cannot be used ({error.strerror}); choose another") from None
    os.environ |= _SOLARA | {SCENARIO_VARIABLE: scenario}
    warnings.filterwarnings("ignore", "Cookies with samesite")  # a remark on serving over https
    import uvicorn

    server = uvicorn.Server(uvicorn.Config("carma_abm.dashboard.server:app", log_level="error", loop="asyncio"))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    address = f"http://{HOST}:{port}"
    try:
        thread.start()
        print(f"The dashboard is at {address}. Press Ctrl-C to stop it.", file=sys.stderr, flush=True)
        if open_browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        while thread.is_alive():
            time.sleep(0.1)
    except KeyboardInterrupt:
        os._exit(130)
    raise CarmaError("the dashboard's server stopped")
