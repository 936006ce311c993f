from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import flips, size_weights
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax.model.groups import group_sizes
from dtrt_jax.model.rates import convincing_chance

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
