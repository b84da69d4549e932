"""Plays the equilibrium policy, but misjudges the bid. The subclasses differ only in by how much."""

from carma_abm import PAY_TOLL, Commuter, Morning


class Noisy(Commuter):
    noise = 1.0  # standard deviation of the error in a bid, in credits

    def choose(self, today: Morning) -> tuple[float | None, int]:
        departure, bid = self.sample_policy(today)
        if departure is None or bid == PAY_TOLL:
            return departure, bid
        bid = round(bid + self.random.gauss(0, self.noise))
        return departure, min(max(bid, 0), today.karma)


class Exact(Noisy):
    noise = 0.0


class Noise2(Noisy):
    noise = 2.0


class Noise4(Noisy):
    noise = 4.0


class Noise8(Noisy):
    noise = 8.0


class Noise16(Noisy):
    noise = 16.0
