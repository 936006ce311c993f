"""How the device adds a batch's runs up, in one int64 array.

The array holds, in this order: the final sums of each stratum (a range's runs on one graph); two
sums for each recorded time and stratum; how often each agent of each range ends high; and, if runs
are kept, a row for the final count, the clock and each recorded time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .layout import Layout, Sizes
from .samples import DIGIT, entries


class Ledger(NamedTuple):
    """Where some runs write. Those past the batch's last write nothing."""

    place: Array  # [run]: its number in the batch.
    range: Array
    realization: Array
    sizes: Sizes
    layout: Layout

    def _add(self, sums: Array, first: Array | int, row: Array, values: Array) -> Array:
        at = jnp.where(self.place < self.sizes.n_runs, first + row * values.shape[1], len(sums))
        windows = lax.ScatterDimensionNumbers((1,), (), (0,))
        return lax.scatter_add(sums, at[:, None], values, windows, mode="drop")

    def _stratum(self) -> Array:
        if self.layout.contents.n_strata == 1:
            return self.range
        graph = lax.rem(self.realization, self.sizes.n_graphs.astype(np.uint32)).astype(np.int32)
        return self.range * self.layout.contents.n_strata + graph

    def _keep(self, sums: Array, row: Array | int, values: Array) -> Array:
        if not self.layout.contents.keeps_runs:
            return sums
        at = self.sizes.kept_from + row * self.sizes.n_runs + self.place
        at = jnp.where(self.place < self.sizes.n_runs, at, len(sums))
        return sums.at[at].set(values, mode="drop", wrap_negative_indices=False)

    def record(self, sums: Array, number: Array, count: Array) -> Array:
        count, contents = count.astype(np.int64), self.layout.contents
        first = (contents.n_final + 2 * number) * contents.n_strata * self.sizes.n_ranges
        sums = self._add(sums, first, self._stratum(), jnp.stack([count, count * count], 1))
        return self._keep(sums, 2 + number, count)

    def finish(self, sums: Array, n_agents: Array, final: "Final") -> Array:
        count, clock, flips = final.count_high.astype(np.int64), final.clock, final.flips
        values = [(count == n_agents).astype(np.int64), (count == 0).astype(np.int64)]
        values += [flips, count, clock]
        values += [value * value for value in values]  # These may wrap around.
        for value in (flips, clock):
            upper, lower = value >> DIGIT, value & (1 << DIGIT) - 1
            values += [upper * upper, upper * lower]
        values += [] if final.samples is None else entries(final.samples)
        sums = self._add(sums, 0, self._stratum(), jnp.stack(values, 1))
        if final.opinions is not None:
            n_watched = self.layout.contents.n_watched
            missing = max(0, n_watched - final.opinions.shape[1])
            opinions = jnp.pad(final.opinions[:, :n_watched], ((0, 0), (0, missing)))
            sums = self._add(sums, self.sizes.highs_from, self.range, opinions.astype(np.int64))
        return self._keep(self._keep(sums, 0, count), 1, clock)


class Final(NamedTuple):
    """What runs have come to."""

    count_high: Array
    clock: Array  # int64, from time 0.
    flips: Array
    opinions: Array | None
    samples: Array | None
