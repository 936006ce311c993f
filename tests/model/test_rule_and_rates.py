from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import flips, size_weights
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax.model.rates import as_largest_group, convincing_chance, exact_chance
from dtrt_jax.model.society import group_sizes

fractions = st.fractions(0, 50, max_denominator=12)


@given(k=st.integers(0, 40), a=fractions, x1=fractions.filter(bool), gap=fractions)
def test_thresholds_are_equation_1(k, a, x1, gap):
    low, high = dtrt.thresholds(k=k, a=a, x1=x1, x2=x1 + gap)
    for disagreeing in range(k + 1):
        assert flips(a, k - disagreeing, k, x1, x1 + gap) == (disagreeing >= low)
        assert flips(a, k - disagreeing, k, x1 + gap, x1) == (disagreeing >= high)


@pytest.mark.parametrize("k_dist", ["square", "exponential", "power-law"])
@pytest.mark.parametrize(("k", "n_agents"), [(3, 12), (10, 1000), (2, 1000)])
def test_group_sizes(k_dist, k, n_agents):
    sizes, weights = group_sizes(Fraction(k), k_dist, n_agents)
    expected = size_weights(k, k_dist, n_agents)
    assert list(sizes) == expected[0].tolist()
    np.testing.assert_allclose(weights, expected[1], rtol=1e-9)


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0, 1))
def test_poll_chances_keep_their_relative_accuracy(pool, size_share, needed_share):
    size = max(1, round(size_share * pool))
    needed = max(1, round(needed_share * size))
    expected = stats.hypergeom.sf(needed - 1, pool, np.arange(pool + 1), size)
    np.testing.assert_allclose(convincing_chance(pool, size, needed, False), expected, rtol=1e-9)


@given(st.integers(1, 200), st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_the_chance_of_each_outcome_of_a_poll(pool, size_share, share, replace):
    size, many = round(size_share * pool), np.arange(pool + 1)
    d = round(share * size)
    expected = (
        stats.binom.pmf(d, size, many / pool)
        if replace
        else stats.hypergeom.pmf(d, pool, many, size)
    )
    np.testing.assert_allclose(exact_chance(pool, size, d, replace), expected, rtol=1e-9)


@given(st.sets(st.integers(0, 12), min_size=1), st.integers(0, 2**16))
def test_a_mixture_of_sizes_acts_as_one_group_of_the_largest(sizes, seed):
    rng, sizes, pool = np.random.default_rng(seed), sorted(sizes), 15
    weights, chances = rng.dirichlet(np.ones(len(sizes))), [rng.random((s + 1, 1)) for s in sizes]

    def polled(size, chance):
        return (
            stats.hypergeom.pmf(np.arange(size + 1), pool, np.arange(pool + 1)[:, None], size)
            @ chance
        )

    expected = sum(w * polled(*pair) for w, *pair in zip(weights, sizes, chances, strict=True))
    mixed = as_largest_group(sizes, weights, chances.__getitem__)
    np.testing.assert_allclose(polled(sizes[-1], mixed), expected, rtol=1e-10)
