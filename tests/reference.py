"""Independent statements of the model. They share no code with the package."""

import csv
import itertools
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import optimize, stats

DATA = Path(__file__).parent / "data"
MEANS = ("p_high", "p_low", "f_final", "t_final", "flips")


def reference_rows():
    """(parameters, values) from stepping the forward master equation, to six decimals."""
    with (DATA / "reference.csv").open() as file:
        rows = [list(row.items()) for row in csv.DictReader(file)]
    return [(dict(row[:8]), {name: float(value) for name, value in row[8:]}) for row in rows]


def flips(a, agreeing, size, own, other):
    """The paper's Eq. 1."""
    return (a + agreeing) * own - (size - agreeing) * other < 0


def size_weights(k, k_dist, n_agents):
    if isinstance(k_dist, dict):
        return np.array(list(k_dist)), np.array(list(k_dist.values())) / sum(k_dist.values())
    if k_dist == "fixed":
        return np.array([k]), np.ones(1)
    if k_dist == "square":
        return np.arange(2 * k + 1), np.full(2 * k + 1, 1 / (2 * k + 1))
    sizes = np.arange(k_dist == "power-law", min(n_agents - 1, 100 * k) + 1)

    def weights(slope):
        raw = np.exp(-slope * sizes) if k_dist == "exponential" else sizes ** -float(slope)
        return raw / raw.sum()

    return sizes, weights(optimize.brentq(lambda s: weights(s) @ sizes - k, -0.5, 9, xtol=1e-15))


def literal_counts(
    runs, *, n_agents, f_h, t_max, a, k=None, k_dist="fixed", a_width=0, x1=1, x2=2,
    replace=False, educated=0, enforcement=0, noise=0,
):  # fmt: skip
    """Final high counts of runs that really draw each group."""
    rng, run = np.random.default_rng(1), np.arange(runs)
    rank = rng.random((runs, n_agents)).argsort(axis=1)
    fixed = rank < math.floor(educated * n_agents + 0.5)
    high = fixed | (rank < math.floor(f_h * n_agents + 0.5))
    adamancy = np.maximum(a + a_width * (rng.random(high.shape) - 0.5), 0)
    sizes, weights = size_weights(k, k_dist, n_agents)
    for _ in range(round(t_max * n_agents)):
        agent, size = rng.integers(n_agents, size=runs), rng.choice(sizes, runs, p=weights)
        if replace:
            others = rng.integers(n_agents - 1, size=(runs, sizes.max()))
        else:
            others = rng.random((runs, n_agents - 1)).argsort(axis=1)
        others += others >= agent[:, None]
        own = high[run, agent]
        polled = np.arange(others.shape[1]) < size[:, None]
        agreeing = (polled & (high[run[:, None], others] == own[:, None])).sum(axis=1)
        values = np.where(own, x2, x1), np.where(own, x1, x2)
        new = own ^ flips(adamancy[run, agent], agreeing, size, *values)
        new = np.where(rng.random(runs) < noise, rng.random(runs) < 0.5, new)
        high[run, agent] = new | (rng.random(runs) < enforcement) | fixed[run, agent]
    return high.sum(axis=1)


def chain_rates(
    *, n_agents, k, a, k_dist="fixed", x2=2, replace=False, educated=0, enforcement=0, noise=0
):
    count = np.arange(n_agents + 1)
    chance = np.zeros((2, n_agents + 1))
    for size, weight in zip(*size_weights(k, k_dist, n_agents), strict=True):
        for high, disagreeing in enumerate((count, n_agents - count)):
            disagreeing = np.minimum(disagreeing, n_agents - 1)
            for d in range(size + 1):
                if flips(Fraction(str(a)), size - d, size, *((1, x2), (x2, 1))[high]):
                    chance[high] += weight * (
                        stats.binom.pmf(d, size, disagreeing / (n_agents - 1))
                        if replace
                        else stats.hypergeom.pmf(d, n_agents - 1, disagreeing, size)
                    )
    chance = (1 - enforcement) * (noise / 2 + (1 - noise) * chance)
    free = np.maximum(count - math.floor(educated * n_agents + 0.5), 0)
    return (chance[0] + enforcement) * (n_agents - count) / n_agents, chance[1] * free / n_agents


def update_matrix(up, down):
    """One update of a birth-death chain."""
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1) + np.diag(1 - up - down)


def _polls(neighbours, k, replace):
    """Every equally likely group of one agent."""
    if k is None or k > len(neighbours):
        return [neighbours]
    return list(
        itertools.product(neighbours, repeat=k)
        if replace
        else itertools.combinations(neighbours, k)
    )


def network_distribution(
    graph, *, n_high, updates, a=None, w=None, k=None, replace=False, n_educated=0,
    enforcement=0, noise=0, offsets=None,
):  # fmt: skip
    """P(high count) from the chain over all 2^N states, averaged over every placement."""
    n = len(graph)
    states = np.array(list(itertools.product((0, 1), repeat=n)))[:, ::-1]
    flip = np.zeros((2**n, n))
    for agent in range(n):
        own, groups = states[:, agent], _polls(list(graph[agent]), k, replace)
        for group in groups:
            adamancy = a if w is None else w * len(group)
            adamancy = max(adamancy + (offsets[agent] if offsets else 0), 0)
            agreeing = (states[:, list(group)] == own[:, None]).sum(axis=1)
            flip[:, agent] += flips(adamancy, agreeing, len(group), 1 + own, 2 - own) / len(groups)
    flip = (1 - enforcement) * (noise / 2 + (1 - noise) * flip) + enforcement * (states == 0)
    total = np.zeros(2**n)
    for educated in itertools.combinations(range(n), n_educated):
        p = ((states.sum(axis=1) == n_high) & states[:, list(educated)].all(axis=1)).astype(float)
        rate = flip * ~np.isin(np.arange(n), educated) / n
        for _ in range(updates):
            flow = p[:, None] * rate
            p = p - flow.sum(axis=1)
            for agent in range(n):
                p[np.arange(2**n) ^ 1 << agent] += flow[:, agent]
        total += p
    return np.bincount(states.sum(axis=1), total / total.sum())


def network_chances(graph, high, *, w, updates):
    """Each node's chance to be high, and that of all, by the chain over all 2^N states."""
    n = len(graph)
    states = np.arange(2**n)[:, None] >> np.arange(n) & 1
    step = np.eye(2**n)
    for agent in range(n):
        own, size = states[:, agent], len(graph[agent])
        agreeing = (states[:, list(graph[agent])] == own[:, None]).sum(axis=1)
        (moving,) = np.nonzero(flips(w * size, agreeing, size, 1 + own, 2 - own))
        step[moving, moving] -= 1 / n
        step[moving, moving ^ 1 << agent] += 1 / n
    p = np.eye(2**n)[sum(1 << node for node in high)]
    for _ in range(updates):
        p = p @ step
    return p @ states, p[-1]


def literal_network_counts(graph, runs, *, w, n_high, updates):
    """Final high counts of runs in which each agent polls all its neighbours."""
    rng, run, n = np.random.default_rng(1), np.arange(runs), len(graph)
    sees = np.array([[other in graph[agent] for other in range(n)] for agent in range(n)])
    high = rng.random((runs, n)).argsort(axis=1) < n_high
    for _ in range(updates):
        agent = rng.integers(n, size=runs)
        own, size = high[run, agent], sees[agent].sum(axis=1)
        agreeing = (sees[agent] & (high == own[:, None])).sum(axis=1)
        high[run, agent] ^= flips(w * size, agreeing, size, 1 + own, 2 - own)
    return high.sum(axis=1)


def final_counts(result):
    n = int(result["n_agents"])
    return np.bincount(np.rint(result["f_final_runs"].values * n).astype(int), minlength=n + 1)


def _pooled(table, rare):
    table = np.column_stack([table[:, ~rare], table[:, rare].sum(axis=1)])
    return table[:, table.sum(axis=0) > 0]


def same_distribution_p(first, second):
    table = np.array([first, second])
    return stats.chi2_contingency(_pooled(table, table.sum(axis=0) < 20)).pvalue


def fits_distribution_p(observed, probabilities):
    assert observed[probabilities == 0].sum() == 0
    table = np.array([observed, probabilities * observed.sum()])
    return stats.chisquare(*_pooled(table, table[1] < 10)).pvalue


def assert_within_errors(simulated, exact, runs, limit=4.5):
    """Three runs' worth is added, for events too rare to show in the sample's own error."""
    for name in MEANS:
        one_run = {"t_final": float(simulated["t_max"].max()), "flips": 0}.get(name, 1) / runs
        allowed = limit * simulated[f"{name}_se"] + 3 * one_run
        assert (abs(simulated[name] - exact[name]) <= allowed + 1e-6).all(), name
