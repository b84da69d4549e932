"""On the first run after an install, a second process compiles the rest while this one compiles the solver."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from carma_abm.compiled import worth_compiling_elsewhere
from carma_abm.equilibrium.finite.market import FiniteMarket
from carma_abm.game.game import Game
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.behaviour import FixedPolicy
from carma_abm.simulation.day import run_phases
from carma_abm.simulation.engine import Engine
from carma_abm.simulation.experience import experience_of


@contextlib.contextmanager
def engine_compiling(wanted: bool) -> Iterator[None]:
    """Waits for the other process at the end. If that fails, this one compiles the engine as usual."""
    helper = None
    if wanted and worth_compiling_elsewhere(run_phases):
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    game = Game(Scenario())
    [everyone] = game.cohorts
    table = Table.without_bids(np.ones((1, 1)), everyone.vot_shares)
    engine = Engine(game, [FixedPolicy(everyone, table)], 0)
    engine.advance(1)
    experience_of(game, engine.world, slice(1), 1.0 * engine.census(1), np.ones(1))
    FiniteMarket(game, {everyone.name: table})
