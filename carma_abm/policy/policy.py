"""The policy of a whole population."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from carma_abm.arrays import Floats, Ints
from carma_abm.errors import InputError, suggest
from carma_abm.files.folder import replacing
from carma_abm.files.tables import write_parquet
from carma_abm.files.text import StrPath
from carma_abm.game.access import KARMA, TOLL
from carma_abm.game.cohorts import Cohort
from carma_abm.inputs.fields import whole
from carma_abm.labels import NON_ADOPTERS
from carma_abm.policy.table import Table
from carma_abm.scenario.model import Scenario
from carma_abm.scenario.variants import in_equilibrium

TUNED = "tuned by simulation"  # the route of a finite policy that was adjusted after a trial run


PAY_TOLL = -1  # users give this in place of a bid, to ask for a tolled place


def as_request(bid: Any) -> tuple[Any, Any]:
    """The access and the bid that a user's bid stands for. Arrays work too."""
    return KARMA + (TOLL - KARMA) * (bid == PAY_TOLL), np.maximum(bid, 0)


def as_users_bid(access: Any, bid: Any) -> Any:
    return np.where(access >= TOLL, PAY_TOLL, bid)


class Method(NamedTuple):
    """How an equilibrium was found."""

    route: str
    evaluations: int  # of the smoothed equations, over all routes that were tried


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """When each type departs and what it bids, given its VOT state and karma."""

    departures: tuple[float, ...]
    step: float
    tables: Mapping[str, Table]
    source: str = "solved"
    noise: float = 0.0  # the variance of rivals that it allows for: 1 if they are independent, 0 in the mean field
    made_for: Scenario | None = None  # if known. A surprise's baseline keeps no control's departures from there.
    method: Method | None = None  # if it was solved
    tolls: Floats | None = None  # by departure, if it was solved together with a toll that fills the lane
    cost_to_go: Mapping[str, Floats] | None = None  # by balance and VOT state, if it is a best response

    def __repr__(self) -> str:
        return f"Policy(types={list(self.tables)}, source={self.source!r})"

    @property
    def finite(self) -> bool:
        """Whether it was solved for a finite population."""
        return self.noise > 0

    @property
    def actions(self) -> pl.DataFrame:
        """The chance of each departure and bid, by type, VOT state and karma, as in policy.parquet.

        The alternative has a null departure.
        """
        times = np.array([*self.departures, np.nan])
        frames = []
        for name, table in self.tables.items():
            columns = {
                "vot_state": table.vot_state,
                "karma": table.karma,
                "departure": times[table.interval],
                "bid": table.bid,
                "pays_toll": table.access >= TOLL,
            }
            frames.append(pl.DataFrame({"type": name, **columns, "probability": table.probability}))
        return pl.concat(frames).with_columns(pl.col("departure").fill_nan(None))

    @property
    def distribution(self) -> pl.DataFrame:
        """The share of each type in each VOT state and karma level, as in distribution.parquet."""
        return _by_state({name: table.distribution for name, table in self.tables.items()}, "probability")

    @property
    def values(self) -> pl.DataFrame | None:
        """Of a best response: the discounted cost from each state on. At a discount of 1, less that of the first."""
        return _by_state(self.cost_to_go, "value") if self.cost_to_go else None

    def table_for(self, cohort: Cohort) -> Table | None:
        """Its own, or else that of those who are most like it."""
        stays_out = NON_ADOPTERS * cohort.name.endswith(NON_ADOPTERS)
        names = cohort.name, cohort.kind.name + stays_out, cohort.name.removesuffix(NON_ADOPTERS), cohort.kind.name
        return next(filter(None, map(self.tables.get, names)), None)

    def sample(self, type: str, vot_state: Any, karma: Any, draw: Any) -> tuple[Any, Any]:
        """The departure and bid that a uniform `draw` from [0, 1) picks. The alternative's departure is None.

        Arrays give arrays, in which that departure is NaN.
        """
        if type not in self.tables:
            raise InputError(f"the policy has no type {type!r}; {suggest(type, self.tables)}")
        table = self.tables[type]
        if any(isinstance(column, np.ndarray) and column.ndim for column in (vot_state, karma, draw)):
            rows = _rows_picked(table, *np.broadcast_arrays(vot_state, karma, draw))
            return self.choices(table, rows)
        vot_state = whole(vot_state, "vot_state", 0, table.vots - 1)
        karma = whole(karma, "karma", 0)
        if not isinstance(draw, numbers.Real) or not 0 <= float(draw) <= 1:
            raise InputError(f"draw: use a number from 0 to 1; got {draw!r:.60}")
        state = min(karma, table.top) * table.vots + vot_state
        first, end = table.state.searchsorted((state, state + 1))
        row = min(first + table.probability[first:end].cumsum().searchsorted(float(draw), "right"), end - 1)
        return (*self.departures, None)[table.interval[row]], int(as_users_bid(table.access[row], table.bid[row]))

    def choices(self, table: Table, rows: Ints) -> tuple[Floats, Ints]:
        """The departures and bids of these rows, as users give them."""
        interval, access, bid = table.actions(rows)
        return np.array([*self.departures, np.nan])[interval], as_users_bid(access, bid)

    def save(self, folder: StrPath) -> None:
        """Write policy.parquet and distribution.parquet, for `load_policy` and `--policy`."""
        with replacing(Path(folder), keep_others=True) as staging:
            write_policy(staging, self)


def _by_state(arrays: Mapping[str, Floats], column: str) -> pl.DataFrame:
    frames = []
    for name, values in arrays.items():
        karma, vot_state = np.indices(values.shape).reshape(2, -1)
        frames.append(pl.DataFrame({"type": name, "vot_state": vot_state, "karma": karma, column: values.ravel()}))
    return pl.concat(frames)


def _rows_picked(table: Table, vot_state: Any, karma: Any, draw: Any) -> Ints:
    for key, values, most in (("vot_state", vot_state, table.vots - 1), ("karma", karma, np.inf)):
        if (wrong := ~((values >= 0) & (values <= most) & (values == np.floor(values)))).any():
            whole(values[wrong][0], key, 0, most)
    if not ((draw >= 0) & (draw <= 1)).all():
        raise InputError("draw: use numbers from 0 to 1")
    state = (np.minimum(karma, table.top) * table.vots + vot_state).astype(np.int64)
    return table.rows_picked(state, draw)


POLICY_FILES = ("policy.parquet", "distribution.parquet")


def write_policy(folder: Path, policy: Policy) -> None:
    write_parquet(folder / "distribution.parquet", policy.distribution)
    notes: dict[str, Any] = {"step": policy.step, "departures": policy.departures} | (
        {"noise": policy.noise} if policy.finite else {}
    )
    if policy.tolls is not None:
        notes["tolls"] = policy.tolls.tolist()
    if policy.method:
        notes["method"] = list(policy.method)
    if policy.made_for:
        notes["made_for"] = in_equilibrium(policy.made_for).replace({"scheme": None}).to_dict()
    write_parquet(folder / "policy.parquet", policy.actions, **notes)
