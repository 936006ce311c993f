"""Agents who nearly always flip make a chain that remembers the parity of time."""

import numpy as np
import pytest
from reference import update_matrix

import dtrt_jax as dtrt
from dtrt_jax.theory import transform


def restless(high, disagree, size, rest):
    return 1 - rest + 0 * disagree


@pytest.mark.parametrize("rest", [0, 1e-4, 1e-3])
@pytest.mark.parametrize(("n", "t_max"), [(10, 100), (11, 101), (10, 10**5)])
def test_solve_keeps_the_parity(n, t_max, rest):
    share = np.arange(n + 1) / n
    matrix = update_matrix((1 - rest) * (1 - share), (1 - rest) * share)
    final = np.linalg.matrix_power(matrix, n * t_max)
    result = dtrt.solve(
        rule=restless, rule_params={"rest": rest}, n_agents=n, k=1, f_h=share, t_max=t_max
    )
    np.testing.assert_allclose(result.p_high, final[:, -1], rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.p_low, final[:, 0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.flips, (1 - rest) * t_max, rtol=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_values_sums_and_averages_match_stepping(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 70)
    moves = 1 - rng.choice([0, 1e-4, 1e-2]) * rng.random(n)
    moves[rng.integers(n, size=seed % 3)] = rng.choice([0, 0.5])
    rising = np.concatenate([[1], rng.uniform(0.2, 0.8, n - 2), [0]])
    up, down = moves * rising, moves * (1 - rising)
    states = np.unique(rng.integers(n, size=4)) if seed % 2 else np.arange(n)
    matrix, steps = update_matrix(up, down), [rng.random(n)]
    for _ in range(3000):
        steps.append(matrix @ steps[-1])
    function, exact = steps[0], np.array(steps)[:, states]

    times = [1, 30, 49, 60, 97, 130, 255, 1000, 1001, 3000]
    values, sums = transform.evolve(up, down, [function], times, states, [function])
    np.testing.assert_allclose(values, exact[times], rtol=0, atol=1e-8)
    np.testing.assert_allclose(sums, (exact.cumsum(axis=0) - exact)[times], rtol=1e-8)
    for span in (range(10, 3000, 10), range(11, 3000, 11), range(700, 1400, 7)):
        [mean] = transform.average(up, down, [function], span, states)
        np.testing.assert_allclose(mean, exact[span].mean(axis=0), rtol=0, atol=1e-8)
