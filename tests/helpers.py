"""Shortcuts for building scenarios, policies and engines in tests."""

import contextlib
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import carma_abm as carma
from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.access import KARMA
from carma_abm.game.cohorts import cohorts_of
from carma_abm.game.game import Game
from carma_abm.policy.table import Table
from carma_abm.scenario.variants import without_fast_lane
from carma_abm.simulation.behaviour import FixedPolicy
from carma_abm.simulation.engine import Engine

ROOT = Path(__file__).parents[1]
QUICK = {"days": 100, "burn_in": 60, "replications": 2, "progress": False, "finite": False}
QUICK_FLAGS = ("--commuters", 900, "--days", 60, "--burn-in", 60, "--replications", 2, "--no-finite")


def preset(changes=None, name="homogeneous", commuters=None):
    return carma.load_scenario(name, changes, commuters=commuters)


def random_table(rng, cohort, intervals, top=12, actions=3):
    """Any affordable actions at all, so that the rules are tested away from equilibrium."""
    top, vots = top * cohort.holds_karma, len(cohort.chain)
    state = np.arange((top + 1) * vots).repeat(actions)
    option = rng.integers(0, intervals + (cohort.kind.alternative_cost is not None), len(state))
    bid = rng.integers(0, state // vots + 1) * (option < intervals)
    even = np.full((top + 1, vots), 1 / ((top + 1) * vots))
    return bidding(state, option, bid, 0.1 + rng.random(len(state)), even)


def random_engine(scenario, seed, **options):
    rng, intervals = np.random.default_rng(seed), len(scenario.departures)
    return engine_on(scenario, [random_table(rng, c, intervals) for c in cohorts_of(scenario)], seed, **options)


def engine_on(scenario, tables, seed, kind=Engine, **options):
    game = Game(scenario)
    return kind(game, list(map(FixedPolicy, game.cohorts, tables)), seed, **options)


def margin(block, measure="cost"):
    low, high = block[f"{measure}_interval"]
    return (high - low) / 2


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


@contextlib.contextmanager
def running(module, *arguments, **options):
    """`python -m module` in the background, killed on leaving. It hears Ctrl-C, even if this process does not."""
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([sys.executable, "-m", module, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def said(result):
    """What the terminal shows, as one line."""
    return " ".join(repr(result).split())


def long_road(spread=0.0):
    """Shaped like a real morning: 30 desired arrivals with tastes, on a road that is near capacity for hours."""
    times = np.arange(330, 630, 10)
    shares = 0.6 + 0.55 * np.exp(-(((times - 490) / 55) ** 2))
    kind = {"group": "all", "vot": [1, 4], "probabilities": [0.85, 0.15], "taste": 0.1}
    return carma.Scenario(
        commuters=round(330 * shares.sum()),
        road={"fast_capacity": 6, "slow_capacity": 24} | ({"capacity_spread": spread} if spread else {}),
        time={"step": 10, "first": 270, "last": 690},
        penalties={"queue": 1, "early": 0.6, "late": 2.4},
        karma={"cap": 40},
        types=[
            kind | {"name": f"t{t}", "desired_arrival": t, "share": s}
            for t, s in zip(times, shares / shares.sum(), strict=True)
        ],
    )


def bidding(state, option, bid, weight, distribution):
    """A table whose rows all ask for karma's places."""
    return Table.from_rows(state, (option, 0 * state + KARMA, bid), weight, distribution)


def no_control(scenario):
    """The equilibrium with the lane open to all, on the scenario's own grid."""
    return find_equilibrium(Game(without_fast_lane(scenario)))


def prose(card):
    """Its sentences, in the order of the page."""
    return " ".join(filter(None, [card.compared, card.finding, card.trust, *card.more, card.doubts, card.losing]))
