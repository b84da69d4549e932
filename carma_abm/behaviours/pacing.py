"""Each commuter alone adjusts what a credit is worth to them, so that spending matches grants.

    action  = the interval and bid with the least  u (expected cost + noise) + toll + worth (expected payment - grant)
    worth  *= exp(step (this morning's balance - tomorrow's))

Expectations come from a bulletin of recent days, which everyone reads.
"""

from typing import NamedTuple

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.behaviours.pooled import every_cell, highest_balance, own_weights, place_among, requests_of
from carma_abm.compiled import kernel, lean
from carma_abm.game.access import KARMA, Requests
from carma_abm.game.cohorts import Cohort
from carma_abm.game.game import Game
from carma_abm.game.options import OFF_ROAD
from carma_abm.game.rules import LOST, WON, charge
from carma_abm.policy.table import Table
from carma_abm.simulation.admission import published_chance
from carma_abm.simulation.behaviour import Behaviour, options_taken, taste_cost, taste_key, tastes_met
from carma_abm.simulation.randomness import BEHAVIOUR, bits, stream
from carma_abm.simulation.state import ByInterval, Conditions, World

# Everyone reads the same bulletin. Unless it moves slowly and tastes vary a little from day to day,
# they would all switch to the same interval at once.
_SMOOTHING = 0.005
_NOISE = 0.1  # of c*, at the mean VOT: the range of a commuter's random liking for each interval
_BLOCK = 512
_F = np.float32


class _Pacers(NamedTuple):
    karma: Ints
    vot_state: Ints
    worth: Floats
    cell: Ints
    first: int  # the number of the first of them
    first_cell: int


class _Bulletin(NamedTuple):
    by_interval: Floats  # (`ByInterval`, O) smoothed
    costs: Floats  # (2, O) at urgency 1, after losing and after winning
    cost_of_money: float
    requests: Requests  # each with the access that it uses
    tolls: int  # how many of those are


class _Likings(NamedTuple):
    urgency: Floats  # (U,)
    noise_key: np.uint64
    noise_range: float
    taste_key: np.uint64
    taste: float
    weights: Floats  # see `option_weights`


class _Block(NamedTuple):
    """Some commuters at a time, in 32 bits, so that they stay in the cache and loops over them become vector code."""

    urgency: Floats
    noise: Floats
    best: Floats  # score so far
    choice: Ints
    words: Ints  # of random bits, each of which serves four intervals


@lean
def _consider(karma: Ints, worth: Floats, offer: tuple[float, ...], bid: int, action: int, block: _Block) -> None:
    """Switch to `action` whoever can afford its bid and finds it cheaper. `offer` is from `_offer`."""
    urgency, noise, best, choice, _ = block
    cost = _F(offer[0])
    toll = _F(offer[1])
    payment = _F(offer[2])
    price = np.int32(bid)
    for i in range(karma.size):
        score = urgency[i] * (cost + noise[i]) + toll + worth[i] * payment
        # Adding 0 stops the compiler from using a masked store, which is very slow on some processors.
        lowest = best[i] + _F(0)
        chosen = choice[i]
        better = (score < lowest) & (karma[i] >= price)
        best[i] = score if better else lowest
        choice[i] = np.int32(action) if better else chosen


@lean
def _offer(bulletin: _Bulletin, conditions: Conditions, t: int, request: int) -> tuple[float, float, float]:
    """The action's expected cost, toll, and payment less the grant."""
    news, costs, tariff = bulletin.by_interval, bulletin.costs, conditions.tariff
    access, bid = bulletin.requests.access[request], bulletin.requests.bid[request]
    win = published_chance(news, conditions.gates, access, t, bid)
    price = max(news[ByInterval.PRICE.value, t], conditions.gates.credits[access, t])
    on_losing = charge(tariff, bid, LOST, price) - news[ByInterval.GRANT.value, t]
    on_winning = charge(tariff, bid, WON, price) - news[ByInterval.WINNER_GRANT.value, t]
    toll = win * conditions.gates.money[access, t] * bulletin.cost_of_money
    return win * costs[WON, t] + (1 - win) * costs[LOST, t], toll, win * on_winning + (1 - win) * on_losing


@lean
def _bids_to_try(bulletin: _Bulletin, conditions: Conditions, t: int) -> tuple[int, int]:
    """The range of requests with a bid above 0: the posted price, or else the threshold and one more."""
    lowest, count = conditions.gates.credits[KARMA, t], 1
    if conditions.gates.by_bid[KARMA]:
        lowest = int(bulletin.by_interval[ByInterval.THRESHOLD.value, t])
        count = 2
    return bulletin.tolls + max(lowest, 1), min(bulletin.tolls + lowest + count, bulletin.requests.bid.size)


@lean
def _draw_noise(likings: _Likings, t: int, first: int, size: int, block: _Block) -> None:
    """Today's liking for option t, of the commuters from `first` on. Options must be taken in order."""
    urgency, noise, _, _, words = block
    if t % 4 == 0:
        key = bits(likings.noise_key, t // 4)
        for i in range(size):
            words[i] = bits(key, first + i)
    shift = np.uint64(16 * (t % 4))
    unit = _F(likings.noise_range / 2**16)
    for i in range(size):
        noise[i] = _F(np.uint16(words[i] >> shift)) * unit
    if likings.taste:
        for i in range(size):
            noise[i] += _F(taste_cost(likings.taste_key, first + i, t, likings.weights, likings.taste) / urgency[i])


@kernel
def _choose(who: _Pacers, bulletin: _Bulletin, conditions: Conditions, likings: _Likings) -> None:
    options = bulletin.costs.shape[1]
    tolls = bulletin.tolls
    bids = bulletin.requests.bid
    reals = np.empty(_BLOCK, _F), np.empty(_BLOCK, _F), np.empty(_BLOCK, _F)
    block = _Block(*reals, np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.uint64))
    for start in range(0, who.karma.size, _BLOCK):
        karma, worth = who.karma[start : start + _BLOCK], who.worth[start : start + _BLOCK]
        vot_state, cell = who.vot_state[start:], who.cell[start:]
        for i in range(karma.size):
            block.urgency[i] = likings.urgency[vot_state[i]]
            block.best[i] = np.inf
            block.choice[i] = 0
        for t in range(options):
            _draw_noise(likings, t, who.first + start, karma.size, block)
            for first, end in ((tolls, tolls + 1), (0, tolls), _bids_to_try(bulletin, conditions, t)):
                for request in range(first, end):
                    offer = _offer(bulletin, conditions, t, request)
                    _consider(karma, worth, offer, bids[request], request * options + t, block)
        for i in range(karma.size):
            cell[i] = who.first_cell + vot_state[i] * bids.size * options + block.choice[i]


@kernel
def _adjust(worth: Floats, before: Ints, after: Ints, step: float, least: float) -> None:
    """Spending more than the grant makes a credit dearer, by a fixed factor per credit.

    exp(4 x) is taken as ((1 + x) / (1 - x))^2, which is far quicker.
    """
    for i in range(worth.size):
        change = min(max(_F(step) * _F(before[i] - after[i]), _F(-3)), _F(3)) / _F(4)
        factor = (_F(1) + change) / (_F(1) - change)
        worth[i] = min(max(worth[i] * factor * factor, _F(least)), _F(least * 1e6))


class Pacing(Behaviour):
    """With a `habit` of departures, members keep to it and bid nothing until they take up pacing, a few each day."""

    def __init__(self, game: Game, cohort: Cohort, habit: Table | None) -> None:
        self._habit = habit and habit.regridded(cohort.vot_shares[None])
        self._pacing = 0
        scenario = game.scenario
        self._times = game.times
        self._weights = own_weights(game, cohort)
        self._requests = requests = requests_of(
            game, cohort, min(highest_balance(scenario, cohort, 6), game.rules.max_bid) + 1
        )
        super().__init__(cohort, *every_cell(cohort, len(self._weights), requests))
        self._urgency = cohort.urgency
        self._noise = max(0.0, _NOISE * scenario.no_control_cost - 4 * cohort.kind.taste)
        self._step = scenario.learning.pacing_step / scenario.karma.average
        self._first_worth = 2 * scenario.no_control_cost / scenario.karma.average
        self._news = np.zeros((ByInterval.LOT + len(game.gates.share), game.options))
        fast = np.r_[cohort.trip.cost(self._times), cohort.alternative_cost][: len(self._weights)]
        self._costs = np.array([fast, fast])  # after losing and after winning
        used = requests._replace(access=game.route(cohort)[requests.access])
        tolls = len(requests.bid) - requests.bids
        self._bulletin = _Bulletin(self._news, self._costs, 1 / cohort.money_per_cost, used, tolls)
        self._own_part = np.ones((len(self._news), 1))  # of what is published
        self._own_part[[ByInterval.GRANT, ByInterval.WINNER_GRANT]] = cohort.holds_karma * cohort.kind.grant_weight
        self._worth = np.zeros(0, _F)
        self._morning: Ints = np.zeros(0, np.int32)

    def choose(self, world: World, day: int) -> None:
        members, crowd = self.members(world), world.crowd
        self._morning = crowd.karma[members].copy()
        if (joined := len(self._morning) - len(self._worth)) != 0:  # adopters join and leave at the end
            self._worth = np.r_[self._worth, np.full(max(joined, 0), self._first_worth, _F)][: len(self._morning)]
        self._costs[LOST, : len(self._times)] = self.cohort.trip.cost(
            self._times, self._news[ByInterval.WAIT, :-OFF_ROAD]
        )
        taste = float(self.cohort.kind.taste)
        self._pacing = len(self._morning)
        key = np.uint64(stream(world.conditions.key, day, BEHAVIOUR))
        if self._habit is not None:
            self._pacing = round(self._pacing * (1 - (1 - _SMOOTHING) ** day))
            self._keep_habits(world, self._habit, np.random.default_rng([int(key), self.index]))
        state = self._morning[: self._pacing], crowd.vot_state[members], self._worth
        pacers = _Pacers(*state, crowd.cell[members], members.start, self.first_cell)
        liking_key = taste_key(world, day) if taste else np.uint64(0)
        likings = _Likings(self._urgency, key, float(self._noise), liking_key, taste, self._weights)
        _choose(pacers, self._bulletin, world.conditions, likings)

    def _keep_habits(self, world: World, habit: Table, rng: np.random.Generator) -> None:
        rest = slice(self.members(world).start + self._pacing, self.members(world).stop)
        vot_state = world.crowd.vot_state[rest].astype(np.int64)
        self._rows = rows = habit.rows_picked(vot_state, rng.random(len(vot_state)))
        request = vot_state * len(self._requests.bid) + place_among(self._requests, habit.access[rows], habit.bid[rows])
        world.crowd.cell[rest] = self.first_cell + request * len(self._weights) + habit.interval[rows]

    def tastes(self, world: World, day: int, weights: Floats) -> float:
        """A habit is a table, and has its tastes built in."""
        members, taste = self.members(world), self.cohort.kind.taste
        pacers = slice(members.start, members.start + self._pacing)
        total = tastes_met(world, day, pacers, weights, taste)
        if self._habit is not None:
            travelled = options_taken(world, slice(pacers.stop, members.stop)) < len(weights) - 1
            total += float(self._habit.taste_terms(weights, taste)[self._rows[travelled]].sum())
        return total

    def learn(self, world: World, day: int) -> None:
        weight = _SMOOTHING if self._habit is None else max(_SMOOTHING, 1 / (day + 1))
        self._news += weight * (self._own_part * world.scratch.by_interval - self._news)
        after = world.crowd.karma[self.members(world)]
        _adjust(self._worth[: self._pacing], self._morning, after, self._step, self._first_worth / 1e3)
