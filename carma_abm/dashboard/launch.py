"""Starting the dashboard's server, on this machine only."""

import importlib.util
import os
import socket
import warnings

from carma_abm.errors import InputError, missing_extra
from carma_abm.scenario.load import load_scenario

HOST = "127.0.0.1"
SCENARIO_VARIABLE = "CARMA_DASHBOARD_SCENARIO"


def serve(scenario: str, port: int, open_browser: bool) -> None:
    load_scenario(scenario)
    if not all(map(importlib.util.find_spec, ("solara", "altair"))):
        raise missing_extra("dashboard", "carma dashboard")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(f"--port {port}: cannot be used ({error.strerror}); choose another") from None
    os.environ |= {SCENARIO_VARIABLE: scenario, "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false"}
    # Remarks on Mesa's own components and on serving over https, which a user can do nothing about.
    warnings.filterwarnings("ignore", ".*`use_state` found despite|Cookies with samesite")
    from solara.__main__ import cli

    flags = ["--production", "--no-check-version", "--open" if open_browser else "--no-open"]
    cli.main(["run", "carma_abm.dashboard.app", "--host", HOST, "--port", str(port), *flags], standalone_mode=False)
    raise KeyboardInterrupt  # the server returns only when it is told to stop
