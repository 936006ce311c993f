from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32

from dtrt_jax.engines import streams

WORDS = np.random.default_rng(0).integers(2**32, size=(3, 4096), dtype=np.uint32)
KEY = streams.Key(*WORDS[0, :2])


def test_threefry_is_jaxs_bit_for_bit():
    expected = np.asarray(threefry_2x32(jnp.array(KEY), WORDS[1:].ravel())).reshape(2, -1)
    np.testing.assert_array_equal(jax.jit(streams.threefry)(KEY, *WORDS[1:]), expected)
    on_host = streams.Key(*(np.full(4096, word) for word in KEY))
    np.testing.assert_array_equal(streams.threefry(on_host, *WORDS[1:]), expected)


def test_fold_in_is_jaxs():
    key = jax.random.wrap_key_data(jnp.array(KEY), impl="threefry2x32")
    expected = jax.random.key_data(jax.random.fold_in(key, 77))
    np.testing.assert_array_equal(jax.jit(streams.fold_in)(KEY, np.uint32(77)), expected)


def test_pick_splits_one_64_bit_fraction():
    n, counters = 999_983, jnp.arange(500)
    index, draw = jax.jit(streams.pick)(KEY, np.uint32(3), counters, jnp.int32(n))
    blocks = np.array(jax.jit(streams.threefry)(KEY, np.uint32(3), counters.astype("uint32")))
    products = [Fraction((upper << 32 | lower) * n, 2**64) for upper, lower in blocks.T.tolist()]
    assert index.tolist() == [int(product) for product in products]
    np.testing.assert_allclose(draw, [float(product % 1) for product in products], rtol=2e-7)


def test_the_logarithm_keeps_its_relative_accuracy_at_both_ends():
    small = np.append(0, np.geomspace(1, 2**31, 2000)).astype(np.uint32)
    bits = np.concatenate([small, ~small, WORDS[0]])
    expected = np.log1p(-(bits + 0.5) / 2**32) / np.log(2)
    np.testing.assert_allclose(jax.jit(streams.log2_uniform)(bits), expected, rtol=4e-7)
