"""Values to check against, by preset and in the order of its types."""

from typing import NamedTuple


class Values(NamedTuple):
    cost: tuple[float, ...]
    delay: tuple[float, ...] = ()


# From the paper's text and tables. It gives only figures for `income` and `vot-spread`.
PAPER = {
    "homogeneous": Values((5.6,), (30,)),
    "single-peak": Values((5.53, 2.13), (35.35, 8.94)),
    "double-peak": Values((3.62, 2.83), (27.96, 12.88)),
    "pre-congestion": Values((5.6, 0), (30.45, 0)),
    "carma-plus": Values((4.70,), (19.2,)),
}

# From a separate implementation of the same rules. It found two equilibria of `carma-plus`, 4.847 and 4.871.
INDEPENDENT = {
    "homogeneous": Values((5.642,), (30.00,)),
    "income": Values((7.217, 7.217), (30.04, 30.04)),
    "vot-spread": Values((4.18, 5.62, 6.72, 7.15)),
    "single-peak": Values((5.548, 2.014), (35.25, 8.80)),
    "double-peak": Values((3.623, 2.825), (27.94, 12.89)),
    "pre-congestion": Values((5.588, 0), (30.41, 0)),
    "carma-plus": Values((4.871,), (21.0,)),
    "half-adoption": Values((4.296, 7.998), (23.6, 36.7)),
}

NO_CONTROL = {
    "homogeneous": Values((8,), (37.5,)),
    "income": Values((8, 8), (37.5, 37.5)),
    "vot-spread": Values((8,) * 4, (37.5,) * 4),
    "single-peak": Values((8, 4), (42.1875, 18.75)),
    "double-peak": Values((6, 4.5), (36.3281, 22.2656)),
    "pre-congestion": Values((7.84, 0), (36.75, 0)),
}

TOLL = {
    "homogeneous": Values((5.6,), (30,)),
    "income": Values((8, 4), (37.5, 0)),
    "vot-spread": Values((3.875, 4.4, 6.125, 8), (33.75, 30, 18.75, 37.5)),
    "single-peak": Values((5.6, 2.8), (33.75, 15)),
    "double-peak": Values((4.2, 3.15), (29.0625, 17.8125)),
    "pre-congestion": Values((5.488, 0), (29.4, 0)),
}

# Of the independent costs. It is 0.005 except where the two solvers are known to be further apart.
TOLERANCE = {"income": 0.008, "double-peak": 0.05}  # the second has many equilibria, and any may be found

# The finite equilibrium of `homogeneous` from a separate solver and simulator: simulated and predicted cost, by size.
FINITE = {300: (5.814, 5.817), 900: (5.696, 5.697), 3000: (5.661, 5.661), 9000: (5.647, 5.645), 90_000: (5.640, 5.641)}

ALL_PAY = 5.621  # the finite equilibrium of `homogeneous`, with cap 40

# `homogeneous` with cap 40, from -75 to 195. By factors and chances: no control, and karma's finite equilibrium.
VARYING = {((1, 0.9, 0.7), (0.7, 0.2, 0.1)): (8.018, 5.810), ((1, 0.6), (0.8, 0.2)): (9.011, 6.519)}
