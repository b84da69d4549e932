"""Each commuter alone adjusts what a credit is worth to them, so that spending matches grants."""

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.pooled import every_cell, highest_balance, own_weights
from carma_abm.compiled import kernel
from carma_abm.game.auction import compiled_payment, win_chance
from carma_abm.game.cohorts import Cohort
from carma_abm.game.options import OFF_ROAD, taste_term
from carma_abm.scenario.grid import departures
from carma_abm.scenario.model import Scenario
from carma_abm.simulation.behaviour import Behaviour
from carma_abm.simulation.randomness import BEHAVIOUR, bits, stream
from carma_abm.simulation.state import ByInterval, World
from carma_abm.simulation.tastes import options_taken, taste_cost, taste_key, tastes_met

# Everyone reads the same bulletin. Unless it moves slowly and tastes vary a little from day to day,
# they would all switch to the same interval at once.
_SMOOTHING = 0.005
_NOISE = 0.1  # of c*, at the mean VOT: the range of a commuter's random liking for each interval
_BLOCK = 512
_F = np.float32


@kernel
def _consider(
    who: tuple[Ints, Floats, Floats, Floats], offer: Floats, bid: int, action: int, best: Floats, choice: Ints
) -> None:
    """Switch to `action` whoever can afford its bid and finds it cheaper. `offer` is its cost and net payment."""
    karma, urgency, worth, noise = who
    cost, payment, price = _F(offer[0]), _F(offer[1]), np.int32(bid)
    for i in range(karma.size):
        score = urgency[i] * (cost + noise[i]) + worth[i] * payment
        # Adding 0 stops the compiler from using a masked store, which is very slow on some processors.
        lowest, chosen = best[i] + _F(0), choice[i]
        better = (score < lowest) & (karma[i] >= price)
        best[i], choice[i] = score if better else lowest, np.int32(action) if better else chosen


@kernel
def _choose(
    who: tuple[Ints, Ints, Floats, Ints],
    urgencies: Floats,
    bulletin: Floats,
    costs: Floats,
    bidding: tuple[int, bool],
    noise_range: float,
    key: np.uint64,
    tastes: tuple[np.uint64, Floats, float],
    first: int,
    first_cell: int,
) -> None:
    """Minimise trip cost plus the worth of the net payment, over intervals and three bids in each."""
    (karma, vot_state, worth, cell), (bids, pays_threshold) = who, bidding
    intervals, offer, (liking_key, weights, taste) = costs.shape[1], np.empty(2), tastes
    urgency, noise, best = np.empty(_BLOCK, _F), np.empty(_BLOCK, _F), np.empty(_BLOCK, _F)
    choice, words = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.uint64)
    for start in range(0, karma.size, _BLOCK):
        held, worths = karma[start : start + _BLOCK], worth[start : start + _BLOCK]
        for i in range(held.size):
            urgency[i], best[i], choice[i] = urgencies[vot_state[np.uint64(start + i)]], np.inf, 0
        for t in range(intervals):
            word_key, shift = bits(key, t // 4), np.uint64(16 * (t % 4))
            for i in range(held.size if t % 4 == 0 else 0):
                words[i] = bits(word_key, first + start + i)
            for i in range(held.size):
                noise[i] = _F(np.uint16(words[i] >> shift)) * _F(noise_range / 2**16)
            for i in range(held.size if taste else 0):
                noise[i] += _F(taste_cost(liking_key, first + start + i, t, weights, taste) / urgency[i])
            threshold = bulletin[ByInterval.THRESHOLD.value, t]
            for option in range(3):
                bid = int(threshold) + option - 1 if option else 0
                if bid < bids and (bid > 0 or option == 0):
                    win = win_chance(bid, threshold) if bids > 1 else 0.0
                    offer[0] = win * costs[0, t] + (1 - win) * costs[1, t]
                    grant, winners = bulletin[ByInterval.GRANT.value, t], bulletin[ByInterval.WINNER_GRANT.value, t]
                    paid = compiled_payment(pays_threshold, float(bid), bulletin[ByInterval.PRICE.value, t])
                    offer[1] = win * (paid - (winners - grant)) - grant
                    _consider((held, urgency, worths, noise), offer, bid, bid * intervals + t, best, choice)
        for i in range(held.size):
            at = np.uint64(start + i)
            cell[at] = first_cell + vot_state[at] * bids * intervals + choice[i]


@kernel
def _adjust(worth: Floats, before: Ints, after: Ints, step: float, least: float) -> None:
    """Spending more than the grant makes a credit dearer, by a fixed factor per credit."""
    for i in range(worth.size):
        change = min(max(_F(step) * _F(before[i] - after[i]), _F(-3)), _F(3)) / _F(4)
        factor = (_F(1) + change) / (_F(1) - change)
        worth[i] = min(max(worth[i] * factor * factor, _F(least)), _F(least * 1e6))


class Pacing(Behaviour):
    """With a `habit` of departures, members keep to it and bid nothing until they take up pacing, a few each day."""

    def __init__(self, scenario: Scenario, cohort: Cohort, habit: Floats | None) -> None:
        self._habit, self._pacing = habit, 0
        self._times = departures(scenario)
        self._weights = own_weights(scenario, cohort)
        self._bids = highest_balance(scenario, cohort, 6) + 1
        super().__init__(cohort, *every_cell(cohort, len(self._weights), self._bids))
        self._urgency, self._noise = cohort.urgency, max(0.0, _NOISE * scenario.no_control_cost - 4 * cohort.kind.taste)
        self._step = scenario.learning.pacing_step / scenario.karma.average
        self._first_worth = 2 * scenario.no_control_cost / scenario.karma.average
        self._bulletin = np.zeros((len(ByInterval), len(self._times) + OFF_ROAD))
        fast = np.r_[cohort.trip.cost(self._times), cohort.alternative_cost][: len(self._weights)]
        self._costs = np.array([fast, fast])  # by lane
        self._worth = np.zeros(0, _F)
        self._morning: Ints = np.zeros(0, np.int32)

    def choose(self, world: World, day: int) -> None:
        members, crowd = self.members(world), world.crowd
        self._morning = crowd.karma[members].copy()
        if (joined := len(self._morning) - len(self._worth)) != 0:  # adopters join and leave at the end
            self._worth = np.r_[self._worth, np.full(max(joined, 0), self._first_worth, _F)][: len(self._morning)]
        self._costs[1, : len(self._times)] = self.cohort.trip.cost(
            self._times, self._bulletin[ByInterval.WAIT, :-OFF_ROAD]
        )
        taste = float(self.cohort.kind.taste)
        tastes = taste_key(world, day) if taste else np.uint64(0), self._weights, taste
        self._pacing = len(self._morning)
        key = np.uint64(stream(world.conditions.key, day, BEHAVIOUR))
        if self._habit is not None:
            self._pacing = round(self._pacing * (1 - (1 - _SMOOTHING) ** day))
            self._keep_habits(world, self._habit, np.random.default_rng([int(key), self.index]))
        who = self._morning[: self._pacing], crowd.vot_state[members], self._worth, crowd.cell[members]
        bidding, first = (self._bids, world.conditions.pays_threshold), members.start
        _choose(
            who, self._urgency, self._bulletin, self._costs, bidding, self._noise, key, tastes, first, self.first_cell
        )

    def _keep_habits(self, world: World, habit: Floats, rng: np.random.Generator) -> None:
        rest, options = slice(self.members(world).start + self._pacing, self.members(world).stop), len(self._weights)
        vot_state = world.crowd.vot_state[rest].astype(np.int64)
        reach = (habit[:, :options].cumsum(axis=1) + np.arange(len(habit))[:, None]).ravel()
        option = reach.searchsorted(vot_state + rng.random(len(vot_state))) - vot_state * options
        world.crowd.cell[rest] = self.first_cell + vot_state * self._bids * options + option.clip(0, options - 1)

    def tastes(self, world: World, day: int, weights: Floats) -> float:
        """A habit is a table, and has its tastes built in."""
        members, taste = self.members(world), self.cohort.kind.taste
        pacers = slice(members.start, members.start + self._pacing)
        total = tastes_met(world, day, pacers, weights, taste)
        if self._habit is not None:
            rest = slice(pacers.stop, members.stop)
            options = options_taken(world, rest)
            terms = taste_term(self._habit, weights, taste)[world.crowd.vot_state[rest], options]
            total += float(terms[options < len(weights) - 1].sum())
        return total

    def learn(self, world: World, day: int) -> None:
        weight = _SMOOTHING if self._habit is None else max(_SMOOTHING, 1 / (day + 1))
        self._bulletin += weight * (world.scratch.by_interval - self._bulletin)
        if not self.cohort.adopts:
            self._bulletin[ByInterval.GRANT] = self._bulletin[ByInterval.WINNER_GRANT] = 0
        after = world.crowd.karma[self.members(world)]
        _adjust(self._worth[: self._pacing], self._morning, after, self._step, self._first_worth / 1e3)
