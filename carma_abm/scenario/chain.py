"""Shares, probabilities, and the Markov chain of a type's value of time (VOT)."""

import math
from collections.abc import Sequence

import numpy as np

from carma_abm.arrays import Floats, Ints


def normalised(parts: Sequence[float]) -> tuple[float, ...]:
    """`parts` scaled to sum to 1, if they miss it only by rounding to three decimals."""
    total = math.fsum(parts)
    if abs(total - 1) > min(0.0005 * len(parts), 0.02) + 1e-9:
        raise ValueError(f"the values sum to {total:.6g}; make them sum to 1")
    return tuple(parts) if abs(total - 1) < 1e-12 else tuple(part / total for part in parts)


def stationary_distribution(transition: Floats) -> Floats:
    """The long-run share of days in each state. Raises ValueError unless it is unique."""
    if (transition == transition[0]).all():  # days are independent
        return np.asarray(transition[0] / transition[0].sum())
    states, possible = len(transition), transition > 0
    group = np.zeros(states, np.int64)
    if not possible.all():
        from scipy.sparse.csgraph import connected_components  # slow to import

        group = connected_components(possible, connection="strong")[1]
    recurrent = ~np.isin(group, group[(possible & (group[:, None] != group)).any(axis=1)])
    if np.ptp(group[recurrent]):
        raise ValueError(
            "the chain has no unique stationary distribution, as some states never reach the others; "
            "give a small chance of moving between them, or make them separate types"
        )
    moves = transition - np.diag(np.diag(transition))
    balance = (moves - np.diag(moves.sum(axis=1))).T[np.ix_(recurrent, recurrent)]
    balance[-1] = 1
    shares = np.zeros(states)
    shares[recurrent] = np.linalg.solve(balance, np.eye(len(balance))[-1]).clip(min=0)
    return shares / shares.sum()


def largest_remainder(shares: Floats, total: int) -> Ints:
    exact = (shares / shares.sum() * total).round(6)
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort((counts - exact).round(6), kind="stable")[: total - counts.sum()]] += 1
    return counts
