"""The spans of the coupled engine against a plain comparison of each draw with each chance."""

import jax
import numpy as np
import pytest

from dtrt_jax.engines.coupled.byte_lanes import spans_of

N_MEMBERS = 5


def one_peak(rng, degree):
    """Chances that rise and then fall, from any place round the row, with many ties."""
    values = np.sort(rng.choice([0, 1e-9, 0.1, 0.3, 0.5, 0.50001, 1, 2], degree + 1))
    is_rising = rng.random(degree + 1) < 0.5
    return np.roll(np.append(values[is_rising], values[~is_rising][::-1]), rng.integers(degree + 1))


@pytest.mark.parametrize(
    ("degrees", "count_type"),
    [([4], np.uint8), ([0, 1, 2, 7, 254], np.uint8), ([3, 300], np.uint16)],
)
def test_a_span_holds_the_counts_at_which_a_draw_flips(degrees, count_type):
    rng = np.random.default_rng(0)
    rows = [[one_peak(rng, degree) for _ in range(2 * N_MEMBERS)] for degree in degrees]
    rows = [np.transpose(row).reshape(-1, 2, N_MEMBERS).astype(np.float32) for row in rows]
    spans = spans_of(np.concatenate(rows), np.array(degrees), count_type)
    draws = np.float32([0, 1e-9, 0.05, 0.1, 0.4, 0.5, 0.500005, 0.9, 1])
    on_device = jax.device_put(spans)
    for rank, chances in enumerate(rows):
        highs = np.arange(len(chances), dtype=count_type)[:, None, None]
        for draw, row in zip(draws, on_device.rows(np.int32(rank), draws), strict=True):
            start, length = spans.table[row]
            np.testing.assert_array_equal(highs - start < length, draw < chances)


def test_a_row_with_two_peaks_has_no_spans():
    chances = np.zeros((5, 2, N_MEMBERS), np.float32)
    chances[1, 0, 3] = 0.5
    assert spans_of(chances, np.array([4]), np.uint8) is not None
    chances[3, 0, 3] = 0.1
    assert spans_of(chances, np.array([4]), np.uint8) is None
