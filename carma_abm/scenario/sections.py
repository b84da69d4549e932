"""The tables of a scenario file. Defaults are the paper's."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, field_validator, model_validator

from carma_abm import limits
from carma_abm.arrays import Floats
from carma_abm.errors import suggest
from carma_abm.inputs.clock import time_text
from carma_abm.inputs.code.loader import own_class
from carma_abm.inputs.fields import (
    Cap,
    Fraction,
    Minutes,
    NotNegative,
    Number,
    Positive,
    Section,
    Whole,
    WindowEnd,
    keyword,
    none_or,
)
from carma_abm.scenario.chain import normalised, stationary_distribution
from carma_abm.scenario.road import FastCapacity, Road, SlowCapacity
from carma_abm.scenario.timetable import Timetable, TollPrices

TABLE_LEARNERS = ("actor-critic", "day-to-day")
LEARNERS = (*TABLE_LEARNERS, "pacing")
FINITE = "finite-equilibrium"
SOLVED = ("equilibrium", FINITE)
BEST_RESPONSE = "best-response"
BEHAVIOURS = (*SOLVED, BEST_RESPONSE, *LEARNERS)
RULE_KEYS = {"uniform": (), "v-shaped": ("lowest_at", "edge_multiplier"), "weights": ("weights",)}

LEAST_TRAVEL = 0.001

Chances = Annotated[tuple[Fraction, ...], AfterValidator(normalised)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Auction(Section):
    """How karma gives out its `lane_share` of the places that free vehicles leave.

    Winners pay their own bid, or the interval's highest losing one; or everyone pays their own bid. Or else nobody
    bids, and those who are admitted pay the `prices` that are posted.
    """

    payment: Annotated[Literal["own-bid", "threshold", "all-pay", "posted"], BeforeValidator(keyword)] = "own-bid"
    prices: Annotated[Timetable | None, BeforeValidator(none_or)] = None
    lane_share: Fraction = 1.0
    max_bid: Annotated[Annotated[Whole, Field(ge=1, le=limits.CAP)] | None, BeforeValidator(none_or)] = None

    optional_keys = ("lane_share",)

    @model_validator(mode="after")
    def _prices_are_posted_in_whole_credits(self) -> Self:
        if self.payment == "posted" and self.prices is None:
            raise ValueError('payment = "posted" needs auction.prices, such as { "6:30" = 2, "9:30" = 0 }')
        for minutes, price in self.prices or ():
            if price % 1 or price > limits.KARMA_GRID:
                raise ValueError(
                    f'prices: the price at "{time_text(minutes)}" is {price:g};'
                    f" write whole credits, up to {limits.KARMA_GRID}"
                )
        if self.max_bid and self.payment == "posted":
            raise ValueError("auction.max_bid: nobody bids under posted prices; remove it")
        if self.prices and self.payment != "posted":
            raise ValueError('auction.prices needs payment = "posted"; set that, or remove them')
        return self


class Time(Section):
    """The departure grid, in minutes. An end that is left out is chosen from the demand."""

    step: Annotated[Minutes, Field(ge=0.01)] = 15
    first: WindowEnd | None = None
    last: WindowEnd | None = None
    leave: Annotated[Literal["on-grid", "any-minute"], BeforeValidator(keyword)] = "on-grid"

    optional_keys = ("leave",)

    @property
    def leeway(self) -> float:
        """The minutes by which a departure may lie before or after its interval's time."""
        return self.step / 2 if self.leave == "any-minute" else 0.0

    @field_validator("first", "last", mode="before")
    @classmethod
    def _may_be_left_to_the_demand(cls, end: Any) -> Any:
        return None if keyword(end) == "auto" else end


class Penalties(Section):
    """Cost per hour at a VOT of 1: the paper's alpha, beta and gamma."""

    queue: Positive = 6.4
    early: Annotated[Positive, Field(ge=1e-6)] = 4
    late: Annotated[Positive, Field(ge=1e-6)] = 16

    @model_validator(mode="after")
    def _queueing_is_worse_than_waiting_at_work(self) -> Self:
        if self.early >= self.queue:
            raise ValueError(
                f"penalties.early ({self.early:g}) must be below penalties.queue ({self.queue:g}), "
                "or commuters would queue on purpose; lower it"
            )
        return self


class OwnPenalties(Section):
    """A type's own. Those left out are the scenario's."""

    queue: Positive | None = None
    early: Annotated[Positive, Field(ge=1e-6)] | None = None
    late: Annotated[Positive, Field(ge=1e-6)] | None = None


class Karma(Section):
    """Credits per adopter, the highest balance allowed, and how balances start."""

    average: Annotated[Whole, Field(ge=1, le=limits.AVERAGE_KARMA)] = 10
    cap: Cap = None
    start: Annotated[Literal["equal", "stationary"], BeforeValidator(keyword)] = "equal"
    decay: Fraction = 0.0

    optional_keys = ("decay",)


class Redistribution(Section):
    """How payments are handed back: in proportion to a weight per departure interval."""

    rule: Annotated[Literal["uniform", "v-shaped", "weights"], BeforeValidator(keyword)] = "uniform"
    lowest_at: Minutes | None = None
    edge_multiplier: NotNegative | None = None
    weights: tuple[NotNegative, ...] | None = None
    fast_lane: Annotated[NotNegative, Field(le=1000)] = 1.0
    off_road: Annotated[NotNegative, Field(le=1000)] = 1.0

    optional_keys = ("fast_lane", "off_road")

    @model_validator(mode="after")
    def _keys_suit_the_rule(self) -> Self:
        for rule, keys in RULE_KEYS.items():
            for key in keys:
                if rule != self.rule and getattr(self, key) is not None:
                    raise ValueError(f'redistribution.{key} needs rule = "{rule}"; set that, or remove it')
        if self.rule == "weights" and not any(self.weights or ()):
            raise ValueError("redistribution.weights needs one weight per interval, at least one above 0")
        return self


class CommuterType(Section):
    """Commuters who share a VOT chain, a desired arrival, a discount and a behaviour.

    Types with the same `group` are reported together under that name. `vot_spread` lists
    equally common multiples of `vot` among the members, which matters only where money is paid.
    """

    name: Name = "all"
    group: Name | None = None
    share: Fraction = 1.0
    desired_arrival: Minutes = 120
    vot: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=limits.VOT_STATES)] = (1, 6)
    probabilities: Chances | None = None
    transition: tuple[Chances, ...] | None = None
    discount: Fraction = 0.99
    adopts: bool = True
    access: Annotated[Literal["usual", "free"], BeforeValidator(keyword)] = "usual"
    behaviour: str = "equilibrium"
    penalties: OwnPenalties | None = None
    travel_chance: Fraction = 1.0
    alternative_cost: Annotated[NotNegative | None, BeforeValidator(none_or)] = None
    taste: Annotated[Number, Field(ge=0, le=1000)] = 0.0
    vot_spread: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=limits.VOT_SPREAD)] | None = None

    grant_weight: Annotated[Number, Field(ge=0.01, le=100)] = 1.0

    optional_keys = ("travel_chance", "taste", "access", "grant_weight")

    @property
    def takes_part(self) -> bool:
        """In karma. Free vehicles have no use for it."""
        return self.adopts and self.access != "free"

    @field_validator("travel_chance")
    @classmethod
    def _travels_at_all(cls, chance: float) -> float:
        if chance < LEAST_TRAVEL:
            raise ValueError(
                f"those who never travel have no cost per trip; use {LEAST_TRAVEL} or more, or remove them"
            )
        return chance

    @field_validator("vot", mode="before")
    @classmethod
    def _one_value_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, int | float) else value

    @field_validator("behaviour")
    @classmethod
    def _known_behaviour(cls, value: str) -> str:
        if own_class(value):
            return value.strip()
        if keyword(value) not in BEHAVIOURS:
            raise ValueError(f"{value!r} is unknown; {suggest(value, (*BEHAVIOURS, 'file.py:Class'))}")
        return str(keyword(value))

    @model_validator(mode="after")
    def _chain_suits_the_vot(self) -> Self:
        states = len(self.vot)
        if self.transition is not None:
            if self.probabilities is not None:
                raise ValueError("give either probabilities or transition, not both")
            if {len(self.transition), *map(len, self.transition)} != {states}:
                raise ValueError(f"transition needs {states} rows of {states} chances, one per vot value")
            try:
                stationary_distribution(self.chain())
            except ValueError as error:
                raise ValueError(f"transition: {error}") from None
        elif self.chain().shape != (states, states):
            raise ValueError(f"probabilities needs {states} chances, one per vot value")
        return self

    def chain(self) -> Floats:
        """phi: the chance of tomorrow's VOT state (column) given today's (row)."""
        if self.transition is not None:
            return np.array(self.transition)
        chances = self.probabilities or ((1.0,) if len(self.vot) == 1 else (0.8, 0.2))
        return np.tile(chances, (len(self.vot), 1))


class Disruption(Section):
    """A change from measured `day` up to, but not including, `until`. Keys left out do not change."""

    day: Annotated[Whole, Field(ge=0, le=limits.DAYS)]
    until: Annotated[Whole, Field(le=limits.DAYS)] | None = None
    fast_capacity: FastCapacity | None = None
    slow_capacity: SlowCapacity | None = None
    capacity_noise: Annotated[Number, Field(ge=0, lt=1)] | None = None
    cap: Annotated[Whole, Field(ge=1, le=limits.CAP)] | Literal["none"] | None = None
    non_adopters: Fraction | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.until is not None and self.until <= self.day:
            raise ValueError("until must come after day")
        if not self.changes():
            raise ValueError("set one of fast_capacity, slow_capacity, capacity_noise, cap or non_adopters")
        return self

    def changes(self) -> dict[str, Any]:
        return {key: value for key, value in self if key not in ("day", "until") and value is not None}


class Money(Section):
    """Naming a unit says that a VOT is that much money for an hour in the queue."""

    unit: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=20)]


class Toll(Section):
    """Today's toll on the fast lane. Each price holds from its time on, and before the first there is none."""

    prices: TollPrices

    @property
    def timetable(self) -> Timetable | None:
        """None for the toll that just fills the lane."""
        return None if isinstance(self.prices, str) else self.prices

    @property
    def charges(self) -> bool:
        """A toll of 0 is a lottery."""
        return self.timetable is None or any(price for _, price in self.timetable)


class Learning(Section):
    """Settings of the built-in learners."""

    exploration: Fraction = 0.01
    actor_step: Annotated[Number, Field(gt=0, le=100)] = 0.06
    critic_step: Annotated[Fraction, Field(gt=0)] = 0.2
    revision_share: Annotated[Fraction, Field(gt=0)] = 0.002
    smoothing: Annotated[Fraction, Field(gt=0)] = 0.5
    pacing_step: Annotated[Number, Field(gt=0, le=100)] = 0.5
    start: Annotated[Literal["random", "no-control"], BeforeValidator(keyword)] = "random"

    optional_keys = ("start",)


class Fitted(Section):
    """What a calibration leaves with its scenario, so that every later run says it too."""

    doubts: tuple[str, ...] = ()
    assumed_urgency: bool = False
    ranges: dict[str, tuple[float, float]] | None = None  # of the answer, over the other fits
    ranges_for: str | None = None  # the digest of the scenario as it was fitted

    def __hash__(self) -> int:
        return hash(self.doubts)


class ScenarioKeys(Section):
    """The top of the file."""

    commuters: Annotated[Whole, Field(ge=1, le=limits.COMMUTERS)] = 9000
    non_adopters: Fraction = 0.0
    notes: tuple[str, ...] = ()
    scheme: str | None = None
    baseline: Annotated[Literal["today", "no-control"], BeforeValidator(keyword)] | None = None
    tolerance: Annotated[Number, Field(ge=1e-8, le=1e6)] | None = None  # of the certificate, in cost
    road: Road = Road()
    time: Time = Time()
    penalties: Penalties = Penalties()
    auction: Auction = Auction()
    karma: Karma = Karma()
    redistribution: Redistribution = Redistribution()
    learning: Learning = Learning()
    money: Money | None = None
    toll: Toll | None = None
    fitted: Fitted | None = None
    types: Annotated[tuple[CommuterType, ...], Field(min_length=1, max_length=limits.TYPES)] = (CommuterType(),)
    disruptions: Annotated[tuple[Disruption, ...], Field(max_length=1000)] = ()

    optional_keys = ("auction",)

    @field_validator("scheme", mode="before")
    @classmethod
    def _names_a_class(cls, value: Any) -> str | None:
        if value is None or keyword(value) == "none":
            return None
        if not isinstance(value, str) or not own_class(value):
            raise ValueError(
                f'needs "file.py:Class", or from Python a subclass of carma_abm.Scheme; got {value!r:.60}. '
                "The built-in rules are set by auction.payment and karma.decay"
            )
        return value.strip()

    @model_validator(mode="after")
    def _a_toll_is_money(self) -> Self:
        if self.toll and not self.money:
            raise ValueError(
                'toll.prices: these are money, so they need money.unit; add [money] with unit = "$", '
                "and give vot as money for an hour in the queue"
            )
        return self

    @model_validator(mode="after")
    def _today_has_a_lane(self) -> Self:
        if self.road.fast_capacity_today is not None and not self.has_express_lane:
            raise ValueError("road.fast_capacity_today: nobody uses the lane today; add a toll or a free type")
        return self

    @model_validator(mode="after")
    def _not_everyone_is_free(self) -> Self:
        if all(kind.access == "free" for kind in self.types if kind.share > 0) and any(k.share for k in self.types):
            raise ValueError(
                'types.access: every type is "free", so the fast lane is open to all and karma has nobody to serve;'
                " keep it for carpools and buses"
            )
        return self

    @property
    def has_express_lane(self) -> bool:
        """Whether the fast lane is in use today, by toll payers or by free vehicles."""
        return self.toll is not None or self.has_free_vehicles

    @property
    def present_types(self) -> list[CommuterType]:
        """A type with nobody in it is reported, and has no bearing on anything else."""
        return [kind for kind in self.types if kind.share > 0]

    @property
    def has_free_vehicles(self) -> bool:
        return any(kind.access == "free" for kind in self.present_types)

    @property
    def behaviours(self) -> set[str]:
        return {kind.behaviour for kind in self.present_types}

    @property
    def on_fixed_policies(self) -> bool:
        return self.behaviours <= set(SOLVED)

    @property
    def baseline_name(self) -> Literal["today", "no control"]:
        """What karma is compared with. With no express lane, today's road has no control."""
        return "today" if self.has_express_lane and self.baseline != "no-control" else "no control"

    @property
    def toll_in_force(self) -> bool:
        """Karma replaces the toll, unless it leaves some places."""
        return self.toll is not None and self.auction.lane_share < 1

    def penalties_of(self, kind: CommuterType) -> Penalties:
        stated = {name: value for name, value in vars(kind.penalties).items() if value} if kind.penalties else None
        return self.penalties.model_copy(update=stated) if stated else self.penalties
