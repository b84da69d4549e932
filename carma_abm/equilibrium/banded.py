"""Linear systems in I - cP, for a banded transition matrix P and a factor c below 1.

States are ordered by karma, which moves by at most a bid down or a grant up, so P is banded.
`band[j, upper + s - j]` holds P[s, j]: bids are the longer side, and this keeps them contiguous.
Elimination follows Grassmann, Taksar and Heyman. It never subtracts, and so stays accurate with c
within 1e-12 of 1, where LAPACK's banded LU does not.
"""

from typing import Any

import numpy as np

from carma_abm.arrays import Floats
from carma_abm.compiled import inlined, kernel, lean

_TINY = 1e-100  # dropping less than this avoids the slow arithmetic of subnormal numbers


@inlined
def add_run(target: Floats, at: Any, multiple: float, source: Floats, source_at: Any, length: Any) -> None:
    """target[at:] += multiple * source[source_at:], for so many entries."""
    to, of = np.uint64(at), np.uint64(source_at)  # unsigned indices need no wrap-around test
    for i in range(np.uint64(length)):
        target[to + i] += multiple * source[of + i]


@inlined
def add_row(target: Floats, row: int, multiple: float, source: Floats, source_row: int) -> None:
    """target[row] += multiple * source[source_row]"""
    if multiple != 0:
        for column in range(np.uint64(target.shape[1])):
            target[np.uint64(row), column] += multiple * source[np.uint64(source_row), column]


@lean
def add_rows(target: Floats, multiples: Floats, source: Floats, first: int) -> None:
    """target += multiples @ source[first:], where rows with a multiple of 0 need not exist. Four go in one pass."""
    held = 0
    m0 = 0.0
    m1 = 0.0
    m2 = 0.0
    r0 = np.uint64(0)
    r1 = np.uint64(0)
    r2 = np.uint64(0)
    for i in range(multiples.size):
        if multiples[i]:
            m3 = multiples[i]
            r3 = np.uint64(first + i)
            if held == 3:
                for c in range(np.uint64(target.size)):
                    target[c] += m0 * source[r0, c] + m1 * source[r1, c] + (m2 * source[r2, c] + m3 * source[r3, c])
                held, m0, m1, m2 = 0, 0.0, 0.0, 0.0
            else:
                held = held + 1
                m0 = m1
                m1 = m2
                m2 = m3
                r0 = r1
                r1 = r2
                r2 = r3
    if held:
        for c in range(np.uint64(target.size)):
            target[c] += m0 * source[r0, c] + m1 * source[r1, c] + m2 * source[r2, c]


@kernel
def factorise(band: Floats, upper: int, leak: float) -> Floats:
    """The LU factors of I - (1 - leak) P, in the layout of `band`."""
    states, width = band.shape
    factors = np.empty(band.size)
    leaks = np.empty(states)
    multiples = np.empty(width)
    for s in range(states):
        leaks[s] = leak
        for j in range(width):
            factors[np.uint64(s * width + j)] = band[s, j] * (1 - leak)
    for s in range(states):
        diagonal = s * width + upper
        above = min(upper, states - 1 - s)
        below = min(width - upper - 1, states - 1 - s)
        pivot = leaks[s]
        for up in range(1, above + 1):
            pivot += factors[diagonal + up * (width - 1)]
        factors[diagonal] = pivot
        for down in range(below):
            at = np.uint64(diagonal + 1 + down)
            multiples[down] = factors[at] = factors[at] / pivot if factors[at] > _TINY else 0.0
        add_run(leaks, s + 1, leaks[s], multiples, 0, below)
        for up in range(1, above + 1):
            entry = diagonal + up * (width - 1)
            if factors[entry] > _TINY:
                add_run(factors, entry + 1, factors[entry], multiples, 0, below)
    return factors.reshape(states, width)


@kernel
def solve_one(factors: Floats, upper: int, x: Floats) -> None:
    """Overwrite the vector `x` with (I - cP)^-1 x: values from costs."""
    states, width = factors.shape
    flat = factors.reshape(-1)
    for s in range(states):
        add_run(x, s + 1, x[s], flat, s * width + upper + 1, min(width - upper - 1, states - 1 - s))
    for s in range(states - 1, -1, -1):
        x[s] /= factors[s, upper]
        above = min(upper, s)
        add_run(x, s - above, x[s], flat, s * width + upper - above, above)


@lean
def solve(factors: Floats, upper: int, x: Floats) -> None:
    """`solve_one` for each column of `x`."""
    states, width = factors.shape
    for s in range(states):
        for down in range(1, min(width - upper, states - s)):
            add_row(x, s + down, factors[s, upper + down], x, s)
    for s in range(states - 1, -1, -1):
        for column in range(x.shape[1]):
            x[s, column] /= factors[s, upper]
        for up in range(1, min(upper, s) + 1):
            add_row(x, s - up, factors[s, upper - up], x, s)


@lean
def solve_transposed(factors: Floats, upper: int, x: Floats) -> None:
    """Overwrite the columns of `x` with (I - cP')^-1 x: distributions from inflows."""
    states, width = factors.shape
    for s in range(states):
        above = min(upper, s)
        add_rows(x[s], factors[s, upper - above : upper], x, s - above)
        for column in range(x.shape[1]):
            x[s, column] /= factors[s, upper]
    for s in range(states - 1, -1, -1):
        add_rows(x[s], factors[s, upper + 1 : min(width, upper + states - s)], x, s + 1)
