"""No control on the scenario's own departure grid, with both lanes open to all."""

from functools import lru_cache

from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.cost import Trip
from carma_abm.game.game import Game
from carma_abm.scenario.model import Scenario


@lru_cache(maxsize=16)
def _solved(one_lane: Scenario, time_limit: float) -> list[dict[str, float]]:
    # Gains are small differences from this, so it is solved colder than the certificate needs.
    rows = find_equilibrium(Game(one_lane), test_from=7e-5, time_limit=time_limit).measures()
    return [{name: row[name] for name in ("cost", "queue_delay", "wait")} for row in rows]


def no_control_on_grid(game: Game, time_limit: float, capacity: float | None = None) -> dict[Trip, dict[str, float]]:
    """By trip. Only those and the total `capacity` count, so a sweep's points often share one solve."""
    capacity = capacity or game.scenario.road.fast_capacity + game.scenario.road.slow_capacity
    shares = {trip: round(sum(c.share for c in game.present if c.trip == trip), 13) for trip in game.trips}
    trips, size = [trip for trip in shares if any(c.trip == trip for c in game.present)], 9000
    one_lane = Scenario(
        commuters=size,
        road={"fast_capacity": 0, "slow_capacity": round(capacity * size / game.scenario.commuters, 9)},
        time={"step": game.step, "first": game.times[0], "last": game.times[-1]},
        penalties=game.scenario.penalties,
        types=[
            {"name": str(i), "share": shares[trip], "desired_arrival": trip.desired_arrival, "vot": 1}
            for i, trip in enumerate(trips)
        ],
    )
    return dict(zip(trips, _solved(one_lane, time_limit), strict=True))
