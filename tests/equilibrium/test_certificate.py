from dataclasses import replace

import numpy as np
import pytest

import carma_abm as carma
from carma_abm.equilibrium import banded
from tests.helpers import preset


def brute_force(scenario, policy):
    """Exploitability of one type under uniform grants, from the frames alone: dense, and over every bid."""
    kind, times = scenario.types[0], np.array(scenario.departures)
    vot, chain, top, cap = np.array(kind.vot), kind.chain(), policy.distribution["karma"].max(), scenario.karma.cap
    mass, chance = np.zeros((2, top + 1)), np.zeros((2, top + 1, len(times), top + 1))
    for _, u, k, share in policy.distribution.rows():
        mass[u, k] = share
    for _, u, k, time, bid, share in policy.actions.drop("pays_toll").rows():
        chance[u, k, times.searchsorted(time), bid] = share
    demand = np.einsum("uk,uktb->tb", mass, chance)
    above = np.array([[row[bid + 1 :].sum() for bid in range(top + 1)] for row in demand])
    win = np.clip((12 * 15 / 9000 - above) / np.maximum(demand, 1e-4), 0, 1)
    queue, wait = 0, []
    for slow in (demand * (1 - win)).sum(axis=1):
        queue = max(0, queue + 9000 * slow - 48 * 15)
        wait.append(queue / 48)

    def cost(w):
        return ((6.4 * w + 4 * np.maximum(120 - times - w, 0) + 16 * np.maximum(times + w - 120, 0)) / 60)[:, None]

    bids, karma = np.arange(top + 1), np.arange(top + 1)[:, None, None]
    pool, low, high = (demand * win * bids).sum(), 0.0, float(top)
    flow = np.einsum("uk,uktb->ktb", mass, chance)
    for _ in range(60):  # the grant that uses up the pool
        grant, room = (low + high) / 2, (cap or np.inf) - karma
        given = (flow * (win * np.minimum(grant, room + bids) + (1 - win) * np.minimum(grant, room))).sum()
        low, high = (grant, high) if given < pool else (low, grant)
    whole, up = int(grant), grant % 1

    def scores(value):
        future = kind.discount * chain @ value
        after = (1 - up) * future[:, np.minimum(bids + whole, top)] + up * future[:, np.minimum(bids + whole + 1, top)]
        today = vot[:, None, None, None] * (win * cost(0 * times) + (1 - win) * cost(np.array(wait)))
        return today + win * after[:, np.maximum(karma - bids, 0)] + (1 - win) * after[:, karma]

    own = best = np.zeros_like(mass)
    for _ in range(int(16 / (1 - kind.discount))):
        own = (scores(own) * chance).sum(axis=(2, 3))
        best = np.where(bids <= karma, scores(best), np.inf).min(axis=(2, 3))
    return (1 - kind.discount) * (mass * (own - best)).sum() / (mass.sum(axis=1) @ vot)


CASES = {
    "sticky": {"types.all.transition": [[0.95, 0.05], [0.2, 0.8]], "types.all.discount": 0.95},
    "impatient": {"types.all.discount": 0.7},
    "capped": {"karma.cap": 16, "types.all.discount": 0.95},
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_brute_force(name):
    scenario = preset(CASES[name])
    policy = carma.solve(scenario, progress=False).policy
    certificate = carma.certify(scenario, policy)
    assert certificate.certified
    assert certificate.exploitability == pytest.approx(brute_force(scenario, policy), abs=1e-5)
    other = scenario.replace({"types.all.vot": [1, 3]})
    assert carma.certify(other, policy).exploitability == pytest.approx(brute_force(other, policy), rel=1e-4)


@pytest.mark.parametrize("spoil", ["overbid", "leave earlier", "wrong distribution"])
def test_rejects_a_spoiled_policy(solved, spoil):
    policy = solved().policy
    table = policy.tables["all"]
    changes = {
        "overbid": {"bid": np.where(table.bid > 0, np.minimum(table.bid + 1, table.karma), 0)},
        "leave earlier": {"interval": np.where(table.karma == 7, np.maximum(table.interval - 1, 0), table.interval)},
        "wrong distribution": {"distribution": np.roll(table.distribution, 1, axis=0)},
    }
    assert carma.certify(preset(), policy).certified
    certificate = carma.certify(preset(), replace(policy, tables={"all": replace(table, **changes[spoil])}))
    assert not certificate.certified
    assert certificate.exploitability > 10 * certificate.tolerance


def test_each_condition_can_fail_alone(solved):
    policy = solved().policy
    table = policy.tables["all"]

    def failures(changes=None, distribution=table.distribution):
        spoiled = replace(policy, tables={"all": table.regridded(distribution / distribution.sum())})
        return [text.partition(" is ")[0] for text in carma.certify(preset(changes), spoiled).failures]

    spread = table.distribution.copy()  # mean karma stays, and so nearly does what is bid
    spread[1:4, 0] += np.array([1, -2, 1]) * 1e-4
    short = np.flatnonzero(table.distribution.sum(axis=1) > 1.2e-5)[-1]
    assert failures() == []
    assert failures({"types.all.vot": [1, 1.5]}) == ["exploitability"]
    assert failures(distribution=spread) == ["daily drift of the distribution"]
    assert failures({"karma.average": 11}) == ["error in mean karma"]
    assert failures({"karma.cap": int(short) - 1}) == ["mass at the end of the karma grid"]


@pytest.mark.parametrize("leak", [0.3, 1e-4])
def test_banded_systems_match_lapack(leak):
    rng, states, upper, lower = np.random.default_rng(0), 30, 3, 7
    moves = np.triu(np.tril(rng.random((states, states)), upper), -lower)
    moves /= moves.sum(axis=1, keepdims=True)
    band = np.zeros((states, upper + lower + 1))
    for s, j in zip(*moves.nonzero(), strict=True):
        band[j, upper + s - j] = moves[s, j]
    factors, matrix, right = (
        banded.factorise(band, upper, leak),
        np.eye(states) - (1 - leak) * moves,
        rng.random((states, 2)),
    )
    cases = (
        (banded.solve, matrix, right),
        (banded.solve_transposed, matrix.T, right),
        (banded.solve_one, matrix, right[:, 0]),
    )
    for solve, dense, given in cases:
        solve(factors, upper, solution := given.copy())
        np.testing.assert_allclose(solution, np.linalg.solve(dense, given), rtol=1e-9)
