"""The paper's own solver, damped logit best response, for one type under uniform grants."""

import numpy as np

from carma_abm import Scenario
from validation.baselines import trip_cost, waits_of

TEMPERATURE, POLICY_STEP, DISTRIBUTION_STEP, TOP, EPSILON = 0.001, 0.001, 0.2, 50, 1e-4


def solve(scenario: Scenario, iterations: int = 20_000) -> float:
    """The normalised cost at the last iterate. Arrays run over VOT state, karma, interval and bid."""
    kind, times, karma = scenario.types[0], np.array(scenario.departures), np.arange(TOP + 1)
    vot, chain = np.array(kind.vot), kind.chain()
    places = scenario.road.fast * scenario.time.step / scenario.commuters
    affordable = karma[None, :] <= karma[:, None]
    barred, left = np.where(affordable, 0, np.inf)[:, None, :], np.maximum(karma[:, None] - karma, 0)
    policy = np.tile(
        (affordable / affordable.sum(axis=1, keepdims=True))[:, None] / len(times), (len(vot), 1, len(times), 1)
    )
    mass = np.outer(np.linalg.matrix_power(chain, 1000)[0], karma == scenario.karma.average)
    identity, fast_cost = np.eye(mass.size), trip_cost(scenario, times, 0)[:, None]
    for _ in range(iterations):
        demand = np.tensordot(mass, policy, 2)
        above = demand[:, ::-1].cumsum(axis=1)[:, ::-1] - demand
        win = np.clip((places - above) / (demand + EPSILON), 0, 1)
        waits = waits_of(scenario, (demand * (1 - win)).sum(axis=1) * scenario.commuters)
        cost = win * fast_cost + (1 - win) * trip_cost(scenario, times, waits)[:, None]
        whole, part = divmod((demand * win).sum(axis=0) @ karma, 1)
        granting = np.zeros((TOP + 1, TOP + 1))
        for gain, chance in ((int(whole), 1 - part), (int(whole) + 1, part)):
            granting[karma, np.minimum(karma + gain, TOP)] += chance

        pays = np.einsum("uktb,tb->ukb", policy, win)
        paying = np.take_along_axis(pays, left[None], axis=2) * affordable
        paying[:, karma, karma] += 1 - pays.sum(axis=2)
        moves = np.einsum("ukj,uv->ukvj", paying @ granting, chain).reshape(mass.size, -1)
        daily = vot[:, None] * np.tensordot(policy, cost, 2)
        value = np.linalg.solve(identity - kind.discount * moves, daily.ravel()).reshape(mass.shape)
        future = kind.discount * chain @ value @ granting.T
        scores = vot[:, None, None, None] * cost + win * (future[:, left] - future[:, :, None])[:, :, None, :] + barred
        # Far from the best action the weight is 0 anyway, and exp is slow where it underflows.
        gaps = (scores - scores.min(axis=(2, 3), keepdims=True)) / TEMPERATURE
        response = np.exp(-gaps, where=gaps < 40, out=np.zeros_like(gaps))
        policy *= 1 - POLICY_STEP
        policy += response * (POLICY_STEP / response.sum(axis=(2, 3), keepdims=True))
        mass += DISTRIBUTION_STEP * ((mass.ravel() @ moves).reshape(mass.shape) - mass)
    return float((mass * daily).sum() / (mass.sum(axis=1) @ vot))
