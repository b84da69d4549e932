"""Linear systems in I - cP, for a banded transition matrix P and a factor c below 1.

States are ordered by karma, which moves by at most a bid down or a grant up, so P is banded.
`band[s, lower + j - s]` holds P[s, j]. Elimination follows Grassmann, Taksar and Heyman: it never
subtracts, and so stays accurate with c within 1e-12 of 1, where LAPACK's banded LU does not.
"""

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import kernel


@kernel
def factorise(band: Floats, lower: int, leak: float) -> Floats:
    """The LU factors of I - (1 - leak) P, in the layout of `band`."""
    states, width = band.shape
    factors = np.empty((states, width))
    leaks = np.empty(states)
    for s in range(states):
        leaks[s] = leak
        for j in range(width):
            factors[s, j] = band[s, j] * (1 - leak)
    for s in range(states):
        pivot = leaks[s]
        for j in range(lower + 1, width):
            pivot += factors[s, j]
        factors[s, lower] = pivot
        for down in range(1, min(lower, states - 1 - s) + 1):
            multiple = factors[s + down, lower - down] / pivot
            if multiple < 1e-150:  # spares the work, and the slow arithmetic of subnormal numbers
                factors[s + down, lower - down] = 0.0
                continue
            factors[s + down, lower - down] = multiple
            leaks[s + down] += multiple * leaks[s]
            for j in range(lower + 1, width):
                factors[s + down, np.uint64(j - down)] += multiple * factors[s, np.uint64(j)]
    return factors


@kernel
def add_row(target: Floats, row: int, multiple: float, source: Floats, source_row: int) -> None:
    """target[row] += multiple * source[source_row]"""
    if multiple != 0:
        for column in range(target.shape[1]):
            target[np.uint64(row), column] += multiple * source[np.uint64(source_row), column]


@kernel
def solve(factors: Floats, lower: int, x: Floats) -> None:
    """Overwrite the columns of `x` with (I - cP)^-1 x: values from costs."""
    states, width = factors.shape
    for s in range(states):
        for down in range(1, min(lower, s) + 1):
            add_row(x, s, factors[s, lower - down], x, s - down)
    for s in range(states - 1, -1, -1):
        for up in range(1, min(width - lower, states - s)):
            add_row(x, s, factors[s, lower + up], x, s + up)
        for column in range(x.shape[1]):
            x[s, column] /= factors[s, lower]


@kernel
def solve_transposed(factors: Floats, lower: int, x: Floats) -> None:
    """Overwrite the columns of `x` with (I - cP')^-1 x: distributions from inflows."""
    states, width = factors.shape
    for s in range(states):
        for column in range(x.shape[1]):
            x[s, column] /= factors[s, lower]
        for up in range(1, min(width - lower, states - s)):
            add_row(x, s + up, factors[s, lower + up], x, s)
    for s in range(states - 1, -1, -1):
        for down in range(1, min(lower, s) + 1):
            add_row(x, s - down, factors[s, lower - down], x, s)
