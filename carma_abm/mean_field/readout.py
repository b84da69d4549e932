"""What a point of the smoothed equations says: its policy, who hoards, and whether the grid is long enough."""

from collections.abc import Sequence

import numpy as np

from carma_abm.mean_field.equations import Equations, Point, Response
from carma_abm.mean_field.response import OPTIONS
from carma_abm.policy.policy import Policy
from carma_abm.policy.table import Table
from carma_abm.scenario.cohorts import Cohort


def _table(equations: Equations, point: Point, response: Response, cohort: Cohort, bids: bool) -> Table:
    if not bids:
        karma = equations.scenario.karma.average * cohort.adopts
        return Table.without_bids(response.policy[0, ::OPTIONS], cohort.vot_shares, karma)
    distribution = response.mass.reshape(-1, len(cohort.vot_shares))
    if not equations.bidders:  # with nobody to pay, the grant is arbitrary and balances stay as on day 0
        distribution = np.outer(np.arange(equations.top + 1) == equations.scenario.karma.average, cohort.vot_shares)
    intervals = np.arange(len(point.menu.bid)) // OPTIONS
    return Table.from_dense(response.policy, intervals, point.menu.bid, distribution / distribution.sum())


def policy_at(equations: Equations, point: Point, cohorts: Sequence[Cohort], faces: Sequence[int]) -> Policy:
    """Non-adopters with no share get no table, so that a later wave of them follows its parent type."""
    shared: dict[int, Table] = {}
    tables = {}
    for cohort, face in zip(cohorts, faces, strict=True):
        bids = equations.problems[face].bids
        if not (bids and face in shared):
            shared[face] = _table(equations, point, point.responses[face], cohort, bids)
        if cohort.share > 0 or cohort.name == cohort.kind.name:
            tables[cohort.name] = shared[face]
    return Policy(equations.scenario.departures, equations.scenario.time.step, tables)


def _bidding(equations: Equations) -> list[int]:
    return [index for index, problem in enumerate(equations.problems) if problem.bids and problem.share > 0]


def hoarders(equations: Equations, point: Point) -> list[int]:
    """The problems whose balances pile up because they receive grants and, in effect, never pay."""
    menu, found = point.menu, []
    for index in _bidding(equations):
        response = point.responses[index]
        taken = response.mass[:, 0] @ response.policy
        paid, received = taken @ (menu.win * (menu.bid - menu.change)), taken @ menu.grant.repeat(OPTIONS)
        karma = response.mass.reshape(equations.top + 1, -1).sum(axis=1) @ np.arange(equations.top + 1)
        if paid < 1e-3 * received and karma > 1.0001 * equations.scenario.karma.average:
            found.append(index)
    return found


def edge_mass(equations: Equations, point: Point, skip_hoarders: bool) -> float:
    """The largest share of a type at the end of the karma grid."""
    skipped = hoarders(equations, point) if skip_hoarders else []
    masses = [point.responses[index].mass for index in _bidding(equations) if index not in skipped]
    return max((float(mass.reshape(equations.top + 1, -1)[-1].sum()) for mass in masses), default=0.0)
