"""A batch, and the one array that describes it to the device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engines.kernel import Origin
from ..engines.primitives import read
from ..engines.streams import Key, threefry
from ..request.request import Request
from .blocks import Block
from .layout import Layout, Sizes, entries_per_range
from .runs import Runs


class Sheet(NamedTuple):
    """Rows of uint32 with an entry for each range of runs. A range lies within one point."""

    sizes: Array  # A `Sizes`, and padding.
    end: Array  # The place after its last run.
    offset: Array  # From a place to its realization, modulo 2^32.
    column_first: Array  # The two halves of its key.
    column_second: Array
    n_educated: Array
    table: Array
    low_exit: Array  # The counts at which a run has ended, or −1.
    high_exit: Array
    row_first: Array
    row_second: Array
    high_count: Array

    def range_at(self, place: Array, sizes: Sizes) -> Array:
        """By bisection. A place past the end gets the last range."""
        depth = sizes.search_depth

        def bisect(level: Array, found: Array) -> Array:
            trial = jnp.minimum(found + (np.int32(1) << depth - 1 - level), sizes.n_ranges - 1)
            begins = read(self.end, jnp.maximum(trial - 1, 0)).astype(np.int32)
            return jnp.where(begins <= place, trial, found)

        found: Array = lax.fori_loop(np.int32(0), depth, bisect, jnp.zeros_like(place))
        return found

    def origin(self, number: Array, place: Array) -> Origin:
        own = Sheet(*(read(field, number) for field in self))
        key = threefry(Key(own.column_first, own.column_second), own.row_first, own.row_second)
        high_count = jnp.maximum(own.high_count, own.n_educated).astype(np.int32)
        realization = own.offset + place.astype(np.uint32)
        return Origin(Key(*key), realization, high_count, own.table.astype(np.int32))


@dataclass(frozen=True, eq=False)
class Batch:
    block: Block
    layout: Layout
    runs: Runs
    sheet: np.ndarray
    resume: Callable[[Any, Any], Any] | None = None  # Takes its work at time 0 on, on a device.


def batch_of(request: Request, block: Block, layout: Layout, runs: Runs) -> Batch:
    starts, height = runs.starts.copy(), request.grid.column_height
    point, sizes = starts // request.realizations, runs.stops - starts
    column, first = point // height, starts - point * request.realizations  # `divmod` is slower.
    row, places = point - column * height, np.zeros(block.columns[-1] - block.columns[0] + 1, int)
    places[block.columns - block.columns[0]] = np.arange(len(block.columns))
    ends, n = sizes.cumsum(), len(sizes)
    sheet = np.zeros((len(Sheet._fields), layout.n_ranges), np.uint32)
    n_places = (first + sizes).max() - first.min() if block.words else ends[-1]
    kept_from = n * entries_per_range(request)
    sheet[0, : len(Sizes._fields)] = (
        *(ends[-1], n, (n - 1).bit_length(), kept_from - n * layout.contents.n_watched, kept_from),
        *(n_places, -(-n_places // layout.shape.width), first.min(), block.engine.n_graphs),
    )
    sheet[1:3, :n] = ends, first + sizes - ends
    sheet[3:9, :n] = block.by_column.take(places[column - block.columns[0]], axis=1)
    sheet[9:, :n] = block.by_row.take(row, axis=1)
    if block.words:
        sheet[Sheet._fields.index("table"), :n] += row.astype(np.uint32)
    return Batch(block, layout, runs, sheet)
