"""No control on the scenario's own departure grid, with both lanes open to all."""

from functools import lru_cache

from carma_abm.equilibrium.mean_field.solver import find_equilibrium
from carma_abm.game.game import Game
from carma_abm.scenario.model import Scenario


@lru_cache(maxsize=16)
def _solved(one_lane: Scenario, time_limit: float) -> list[dict[str, float]]:
    # Gains are small differences from this, so it is solved colder than the certificate needs.
    found = find_equilibrium(game := Game(one_lane), test_from=7e-5, time_limit=time_limit)
    rows = [found.market.measures(cohort, found.policy.tables[cohort.name]) for cohort in game.cohorts]
    return [{name: row[name] for name in ("cost", "queue_delay", "wait")} for row in rows]


def no_control_on_grid(game: Game, time_limit: float) -> list[dict[str, float]]:
    """By cohort that is present. Only the trips and the total capacity count, so a sweep's points often share it."""
    shares = {trip: round(sum(c.share for c in game.present if c.trip == trip), 13) for trip in game.trips}
    trips, size = [trip for trip in shares if any(c.trip == trip for c in game.present)], 9000
    one_lane = Scenario(
        commuters=size,
        road={"fast_capacity": 0, "slow_capacity": round((game.fast_places + game.slow_places) * size / game.step, 9)},
        time={"step": game.step, "first": game.times[0], "last": game.times[-1]},
        penalties=game.scenario.penalties,
        types=[
            {"name": str(i), "share": shares[trip], "desired_arrival": trip.desired_arrival, "vot": 1}
            for i, trip in enumerate(trips)
        ],
    )
    return [_solved(one_lane, time_limit)[trips.index(cohort.trip)] for cohort in game.present]
