"""A batch's sums: how the device adds them up in one int64 array, and how the host reads it.

The array holds, in this order: the final sums of each range; two sums for each recorded time and
range; and, if runs are kept, a row for the final count, the clock and each recorded time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..request.request import Request
from .batches import Batch, Layout, Sizes
from .tally import (
    CLOCK,
    FIRST_RECORD,
    FLIPS,
    N_FINAL,
    Tally,
    entries_per_range,
    sum_type,
)

_DIGIT = 20  # Bits. Clocks and flips have two digits, so that sums of their squares fit.


def entries_per_run(request: Request) -> int:
    return (2 + len(request.record)) * request.keep_runs


class Ledger(NamedTuple):
    """Where some runs write. Those past the batch's last write nothing."""

    place: Array  # [run]: its number in the batch.
    range: Array
    sizes: Sizes
    layout: Layout

    def _add(self, sums: Array, first: Array | int, values: list[Array]) -> Array:
        at = jnp.where(self.place < self.sizes.n_runs, first + self.range * len(values), len(sums))
        windows = lax.ScatterDimensionNumbers((1,), (), (0,))
        return lax.scatter_add(sums, at[:, None], jnp.stack(values, 1), windows, mode="drop")

    def _keep(self, sums: Array, row: Array | int, values: Array) -> Array:
        if not self.layout.keeps_runs:
            return sums
        at = self.sizes.kept_from + row * self.sizes.n_runs + self.place
        at = jnp.where(self.place < self.sizes.n_runs, at, len(sums))
        return sums.at[at].set(values, mode="drop", wrap_negative_indices=False)

    def record(self, sums: Array, number: Array, count: Array) -> Array:
        count = count.astype(np.int64)
        sums = self._add(sums, (N_FINAL + 2 * number) * self.sizes.n_ranges, [count, count * count])
        return self._keep(sums, 2 + number, count)

    def finish(
        self, sums: Array, n_agents: Array, count: Array, clock: Array, flips: Array
    ) -> Array:
        count = count.astype(np.int64)
        values = [(count == n_agents).astype(np.int64), (count == 0).astype(np.int64)]
        values += [flips, count, clock]
        values += [value * value for value in values]  # These may wrap around.
        for value in (flips, clock):
            upper, lower = value >> _DIGIT, value & (1 << _DIGIT) - 1
            values += [upper * upper, upper * lower]
        return self._keep(self._keep(self._add(sums, 0, values), 0, count), 1, clock)


def _unwrapped(square: np.ndarray, upper: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """A sum of squares, from its last 64 bits and the products of its upper digits."""
    known = (upper.astype(object) << 2 * _DIGIT) + (mixed.astype(object) << _DIGIT + 1)
    whole: np.ndarray = known + (square.astype(object) - known) % 2**64
    return whole


def tally_of(request: Request, batch: Batch, sums: np.ndarray) -> Tally:
    n, schedule = len(batch.runs.starts), batch.block.schedule
    final = sums[: n * N_FINAL].reshape(n, N_FINAL)
    both = final[:, : 2 * FIRST_RECORD].reshape(n, 2, -1)
    both = both.astype(sum_type(request), copy=False)
    if both.dtype == object:
        for quantity, digits in ((FLIPS, final[:, -4:-2]), (CLOCK, final[:, -2:])):
            both[:, 1, quantity] = _unwrapped(both[:, 1, quantity], *digits.T)
    reached = np.flatnonzero(schedule.rows >= 0)
    rows = schedule.rows[reached]
    if request.record:
        recorded = sums[n * N_FINAL : n * entries_per_range(request)].reshape(-1, n, 2)[rows]
        both = np.concatenate([both, np.zeros((n, 2, len(request.record)), both.dtype)], axis=2)
        both[:, :, FIRST_RECORD + reached] = recorded.transpose(1, 2, 0)
    kept = np.zeros((entries_per_run(request), batch.runs.size), np.int64)
    if request.keep_runs:
        written = sums[n * entries_per_range(request) :][: kept.size].reshape(kept.shape)
        kept[:2], kept[2 + reached] = written[:2], written[2 + rows]
    return Tally(batch.runs, both, kept)
