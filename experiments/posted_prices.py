"""Find good posted karma prices, and say how much of the auction's gain they keep.

    python experiments/posted_prices.py [scenario]

The search starts from what the auction's winners pay. It then moves all the prices together, and each by one credit,
for as long as the mean field's gain rises.
"""

import contextlib
import functools
import sys

import numpy as np

import carma_abm as carma

Prices = tuple[int, ...]  # by interval


def with_prices(scenario: carma.Scenario, prices: Prices) -> carma.Scenario:
    changes = [t for t in range(len(prices)) if t == 0 or prices[t] != prices[t - 1]]
    timetable = {f"{scenario.departures[t]:g}": prices[t] for t in changes}
    return scenario.replace({"auction.payment": "posted", "auction.prices": timetable})


def neighbours(prices: Prices, interval: int) -> list[Prices]:
    moved = (prices[interval] + change for change in (-1, 1))
    return [(*prices[:interval], price, *prices[interval + 1 :]) for price in moved if price >= 0]


def search(scenario: carma.Scenario, rounds: int = 4) -> tuple[Prices, float, float]:
    """The prices, their gain in minutes a trip, and the auction's."""
    auction = carma.solve(scenario, progress=False)
    thresholds = auction.intervals["mean_field_threshold_bid"].to_numpy()

    @functools.cache
    def gain(prices: Prices) -> float:
        with contextlib.suppress(carma.NotCertifiedError):
            return float(
                carma.solve(with_prices(scenario, prices), time_limit=20, progress=False).answer["gain_minutes"]
            )
        return -np.inf

    best = max((tuple((scale * thresholds).astype(int).tolist()) for scale in (0.8, 1.0, 1.2)), key=gain)
    for _ in range(rounds):
        before = best
        for interval in np.flatnonzero(auction.intervals["mean_field_wait"] > 0):
            best = max([best, *neighbours(best, int(interval))], key=gain)
        if best == before:
            break
    return best, gain(best), auction.answer["gain_minutes"]


def main(source: str = "homogeneous") -> None:
    scenario = carma.load_scenario(source)
    prices, gain, auction = search(scenario)
    print(
        "[auction]", with_prices(scenario, prices).to_toml().partition("[auction]")[2].partition("[karma]")[0], sep=""
    )
    kept = f", so they keep {gain / auction:.0%} of it" if auction > 0 else ""
    print(f"These prices gain {gain:.2f} minutes a trip. The auction gains {auction:.2f}{kept}.")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except carma.CarmaError as error:
        sys.exit(f"error: {error}")
