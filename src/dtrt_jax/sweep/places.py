"""Which runs a row of the queue holds: where they start, and where their measures go."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engines.kernel import Origin
from ..engines.lanes import row, rows_for
from ..engines.primitives import Tree, read
from ..engines.shapes import WORD, power_within
from .batches import Sheet
from .layout import Layout, Sizes
from .ledger import Ledger

_RUNS_AT_ONCE = 2**10
_OPINIONS_AT_ONCE = 2**20


@dataclass(frozen=True)
class RunPlaces:
    """A place holds one run."""

    layout: Layout
    sheet: Sheet
    sizes: Sizes

    def _row(self, number: Array) -> Array:
        return number * self.layout.shape.width + lax.iota(np.int32, self.layout.shape.width)

    def _small(self, ranges: Array) -> Array:
        return ranges.astype(np.uint16) if self.layout.n_ranges <= 2**16 else ranges

    def origins(self, number: Array) -> tuple[Origin, Array]:
        """With each one's range."""
        ranges = self.sheet.range_at(self._row(number), self.sizes)
        return self.sheet.origin(ranges, self._row(number)), self._small(ranges)

    def enter(
        self,
        number: Array,
        ranges: Array,
        values: Tree,
        sums: Array,
        write: Callable[[Ledger, Array, Tree], Array],
    ) -> Array:
        """Have `write` add a row's values to the sums."""
        own = row(ranges, number, self.layout.shape.width).astype(np.int32)
        place = self._row(number)
        realization = read(self.sheet.offset, own) + place.astype(np.uint32)
        return write(Ledger(place, own, realization, self.sizes, self.layout), sums, values)


class BundlePlaces(RunPlaces):
    """A place holds one realization of every range. Values are [lane, member of the bundle]."""

    def _realizations(self, places: Array) -> Array:
        return (self.sizes.first_realization + places).astype(np.uint32)

    def origins(self, number: Array) -> tuple[Origin, Array]:
        places = self._row(number)
        origin = self.sheet.origin(jnp.zeros_like(places), places)
        return origin._replace(realization=self._realizations(places)), places

    def enter(
        self,
        number: Array,
        ranges: Array,
        values: Tree,
        sums: Array,
        write: Callable[[Ledger, Array, Tree], Array],
    ) -> Array:
        sheet, sizes, width = self.sheet, self.sizes, self.layout.shape.width
        at_once = min(
            _RUNS_AT_ONCE, power_within(_OPINIONS_AT_ONCE // (self.layout.contents.n_watched + 1))
        )
        at_once = min(at_once, self.layout.n_ranges)
        n_parts = rows_for(sizes.n_ranges, at_once)

        def visit(turn: Array, sums: Array) -> Array:
            lane, part = jnp.divmod(turn, n_parts)
            own = part * at_once + lax.iota(np.int32, at_once)
            realization = self._realizations(number * width + lane)
            place = realization - read(sheet.offset, own)
            begin = jnp.where(own > 0, read(sheet.end, jnp.maximum(own - 1, 0)), 0)
            is_wanted = (own < sizes.n_ranges) & (begin <= place) & (place < read(sheet.end, own))
            place = jnp.where(is_wanted, place.astype(np.int32), sizes.n_runs)
            member = read(sheet.table, own).astype(np.int32)
            picked = jax.tree.map(lambda x: _of_members(x[lane], member), values)
            return write(Ledger(place, own, realization, sizes, self.layout), sums, picked)

        entered: Array = lax.fori_loop(np.int32(0), width * n_parts, visit, sums)
        return entered


def _of_members(values: Array, member: Array) -> Array:
    """From [member, ...], or from uint32 [word, ...] with a bit for each member."""
    if values.dtype != np.uint32:
        return read(values, member)
    return read(values, member // WORD) >> (member % WORD).astype(np.uint32)[:, None] & 1
