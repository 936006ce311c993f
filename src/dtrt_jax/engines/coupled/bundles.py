"""Bundles: items of the queue that are one realization of every point of a block.

Those points are the bundle's members, and `Origin.table` is a member's number.

The order in which a realization's agents start high, which all its points share.

The ranked nodes come first. The others follow by a random 64-bit ticket, and then by their numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.rules import HIGH
from ..agents.population import OUTSIDE, POOLED
from ..padding import power_of_two, power_within
from ..primitives import Tree, apart, operand, read, read_own, rows_for
from ..queue_map import Origin, QueueMap, RunIds, Visit
from ..streams import PLACEMENT_EPOCH, Key, threefry
from ..view import View

WORD = 32  # The members that share a uint32, with a bit each.
_RUNS_AT_ONCE = 2**10
_OPINIONS_AT_ONCE = 2**20


class BundleMap(QueueMap):
    """The map of a queue of bundles. A view is [lane, member]; `opinions` has a bit for each."""

    def _realizations(self, items: Array) -> Array:
        return (self.sizes.first_realization + items).astype(np.uint32)

    def origins(self, number: Array) -> tuple[Origin, Array]:
        items = self._items(number)
        origin = self._origin(jnp.zeros_like(items), items)
        return origin._replace(realization=self._realizations(items)), items

    def has_ended(self, number: Array, item_ranges: Array, view: View) -> Array:
        return jnp.asarray(view.has_ended)

    def for_runs(
        self, number: Array, item_ranges: Array, view: View, more: Tree, visit: Visit, sums: Array
    ) -> Array:
        ranges = self.ranges
        sizes = self.sizes
        n_cells = 1 if view.opinions is None else view.opinions.shape[-1]
        most = min(_RUNS_AT_ONCE, power_of_two(view.high_count.shape[1]), len(ranges.end))
        at_once = min(most, power_within(_OPINIONS_AT_ONCE // n_cells))
        n_parts = rows_for(sizes.n_ranges, at_once)

        def one_part(turn: Array, sums: Array) -> Array:
            lane, part = jnp.divmod(turn, n_parts)
            which = part * at_once + lax.iota(np.int32, at_once)
            realization = self._realizations(number * self.width + lane)
            run = realization - read(ranges.offset, which)
            begin = jnp.where(which > 0, read(ranges.end, jnp.maximum(which - 1, 0)), 0)
            is_wanted = (which < sizes.n_ranges) & (begin <= run) & (run < read(ranges.end, which))
            run = jnp.where(is_wanted, run.astype(np.int32), sizes.n_runs)
            member = read(ranges.table, which).astype(np.int32)
            own = jax.tree.map(lambda x: _of_members(x[lane], member), (view, more))
            return visit(sums, RunIds(run, which, realization), *own)

        visited: Array = lax.fori_loop(np.int32(0), self.width * n_parts, one_part, sums)
        return visited


def _of_members(values: Array, member: Array) -> Array:
    """Some members' values, from [member, ...], or from uint32 [word, ...] with a bit for each."""
    if values.dtype != np.uint32:
        return read(values, member)
    return read(values, member // WORD) >> (member % WORD).astype(np.uint32)[:, None] & 1


def by_member(facts: Array, columns: np.ndarray) -> Array:
    """Facts of [column, fact] as [fact, member], or as [fact, 1] if all members agree."""
    own = np.asarray(facts)[columns].T
    return operand(np.ascontiguousarray(own[:, :1] if (own == own[:, :1]).all() else own))


def _tickets(key: Key, n_cells: int) -> tuple[Array, Array, Array]:
    agents = lax.iota(np.uint32, n_cells)
    return *threefry(key, PLACEMENT_EPOCH, agents), agents


class SharedOrder(NamedTuple):
    """That order: the cells in turn, and each cell's rank."""

    cells: Array
    ranks: Array

    def among(self, is_counted: Array, first: Array) -> Array:
        """Each cell's rank among those who are counted, from `first` on, as [cell, member]."""
        flags = read(is_counted, self.cells)
        first = jnp.broadcast_to(first, flags.shape[1:])
        return read(lax.scan(lambda seen, more: (seen + more, seen), first, flags)[1], self.ranks)

    def in_pool(self, starts: Array) -> Array:
        """Ranks for cells that start so: −1 if high by their own f_h, and `OUTSIDE` if low."""
        is_pooled = starts == POOLED
        outside = jnp.where(starts == HIGH, -1, OUTSIDE)
        return jnp.where(is_pooled, self.among(is_pooled, jnp.int32(0)), outside)


def shared_order(key: Key, ranks: Array, n_ranked: Array, n_agents: Array) -> SharedOrder:
    *tickets, agents = _tickets(key, len(ranks))
    given = jnp.where(ranks < n_agents, jnp.minimum(ranks, n_ranked), len(ranks))
    order = lax.sort((given, *tickets, agents), num_keys=3)[-1]
    ranks = jnp.zeros_like(ranks).at[order].set(agents.astype(np.int32), unique_indices=True)
    return SharedOrder(order, ranks)


def select_first(
    key: Key, ranks: Array, n_ranked: Array, n_agents: Array, wanted: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A `Placement` in that order, for one run. It selects by radix, faster than a sort."""
    words = apart(jnp.stack(_tickets(key, len(ranks))))
    is_random = (ranks >= n_ranked) & (ranks < n_agents)

    def next_bit(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        bit, n_left, is_open, is_chosen = carry
        is_zero = (read_own(words, bit >> 5) << (bit & 31)).astype(np.int32) >= 0
        n_zeros = apart((is_open & is_zero).sum(dtype=np.int32))
        takes_zeros = n_zeros <= n_left
        is_chosen = apart(is_chosen | is_open & is_zero & takes_zeros)
        is_open &= is_zero != takes_zeros
        return bit + 1, n_left - n_zeros * takes_zeros, is_open, is_chosen

    def first(count: Array) -> Array:
        carry: tuple[Array, ...] = (
            jnp.uint32(0),
            (count - n_ranked) * (count < n_agents),
            is_random,
            ranks < 0,
        )
        is_drawn = lax.while_loop(lambda carry: carry[1] > 0, next_bit, carry)[3]
        return jnp.where(is_random & (count < n_agents), is_drawn, ranks < count)

    return first(wanted[0]), first(wanted[1])
