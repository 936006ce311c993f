"""A batch's sums: how the device adds them up in one int64 array, and how the host reads it.

The array holds, in this order: the final sums of each range; two sums for each recorded time and
range; and, if runs are kept, a row for the final count, the clock and each recorded time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..request.request import Request
from .batches import Batch
from .tally import (
    CLOCK,
    COUNT,
    FIRST_RECORD,
    FLIPS,
    IS_HIGH,
    IS_LOW,
    N_FINAL,
    Tally,
    entries_per_range,
    sum_type,
)

_DIGIT = 20  # Bits. Clocks and flips have two digits, so that sums of their squares fit.


def entries_per_run(request: Request) -> int:
    return (2 + len(request.record)) * request.keep_runs


class Ledger(NamedTuple):
    """Where one row of the queue writes."""

    place: Array  # [lane]
    range: Array
    n_places: Array
    n_ranges: Array
    kept_from: Array | None

    def _add(self, sums: Array, first: Array | int, values: list[Array]) -> Array:
        at = jnp.where(self.place < self.n_places, first + self.range * len(values), len(sums))
        windows = lax.ScatterDimensionNumbers((1,), (), (0,))
        return lax.scatter_add(sums, at[:, None], jnp.stack(values, 1), windows, mode="drop")

    def _keep(self, sums: Array, row: Array | int, values: Array) -> Array:
        if self.kept_from is None:
            return sums
        at = self.kept_from + row * self.n_places + self.place
        at = jnp.where(self.place < self.n_places, at, len(sums))
        return sums.at[at].set(values, mode="drop", wrap_negative_indices=False)

    def record(self, sums: Array, number: Array, count: Array) -> Array:
        count = count.astype(np.int64)
        sums = self._add(sums, (N_FINAL + 2 * number) * self.n_ranges, [count, count * count])
        return self._keep(sums, 2 + number, count)

    def finish(
        self, sums: Array, n_agents: Array, count: Array, clock: Array, flips: Array
    ) -> Array:
        count = count.astype(np.int64)
        values = [(count == n_agents).astype(np.int64), (count == 0).astype(np.int64)]
        values += [count, count * count, *_with_square(flips), *_with_square(clock)]
        return self._keep(self._keep(self._add(sums, 0, values), 0, count), 1, clock)


def _with_square(value: Array) -> list[Array]:
    upper, lower = value >> _DIGIT, value & (1 << _DIGIT) - 1
    return [value, upper * upper, upper * lower, lower * lower]


def tally_of(request: Request, batch: Batch, sums: np.ndarray) -> Tally:
    n, schedule = len(batch.runs.starts), batch.block.schedule
    totals: np.ndarray = np.zeros((FIRST_RECORD + len(request.record), n), sum_type(request))
    squares = np.zeros_like(totals)
    final = sums[: n * N_FINAL].reshape(n, N_FINAL).T.astype(totals.dtype, copy=False)
    totals[[IS_HIGH, IS_LOW]] = squares[[IS_HIGH, IS_LOW]] = final[:2]
    totals[COUNT], squares[COUNT] = final[2:4]
    for quantity, (total, upper, mixed, lower) in ((FLIPS, final[4:8]), (CLOCK, final[8:])):
        totals[quantity] = total
        squares[quantity] = (upper << 2 * _DIGIT) + (mixed << _DIGIT + 1) + lower
    reached = np.flatnonzero(schedule.rows >= 0)
    rows = schedule.rows[reached]
    if len(rows):
        recorded = sums[n * N_FINAL : n * entries_per_range(request)].reshape(-1, n, 2)[rows]
        totals[FIRST_RECORD + reached], squares[FIRST_RECORD + reached] = recorded.transpose(
            2, 0, 1
        )
    kept = np.zeros((entries_per_run(request), batch.runs.size), np.int64)
    if request.keep_runs:
        written = sums[n * entries_per_range(request) :][: kept.size].reshape(kept.shape)
        kept[:2], kept[2 + reached] = written[:2], written[2 + rows]
    return Tally(batch.runs, totals, squares, kept)
