"""What the bundles of both layouts share: their map of the queue, and their order of placement.

A *bundle* is an item of the queue that is one realization of every point of a block. Those points
are its *members*, and `Ranges.table` has each point's number as a member.

All members place their high agents in one order, so a larger f_h only adds to the high agents of
a smaller. The ranked nodes come first. The others follow by a random 64-bit ticket, and if two
tickets are equal, by their numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.rules import HIGH
from ..agents.population import OUTSIDE, POOLED
from ..padding import power_of_two, power_within
from ..primitives import Tree, apart, ceil_div, operand, read, read_in_lane, repeat
from ..queue_map import AddRuns, Origin, QueueMap, RunIds
from ..streams import PLACEMENT_EPOCH, Key, threefry
from ..view import View

WORD = 32  # The members that share a uint32, with a bit each.
_RUNS_AT_ONCE = 2**10  # That the measures observe,
_OPINIONS_AT_ONCE = 2**20  # and the most opinions that those may have.


class BundleMap(QueueMap):
    """The map of a queue of bundles: item i is the batch's first realization plus i.

    The fields of a view are [lane, member, ...], but for uint32 ones, which are [lane, word, ...].
    """

    def origins(self, row_number: Array) -> tuple[Origin, Array]:
        items = self._items(row_number)
        origin = self._origin(jnp.zeros_like(items), items)  # All ranges agree in what counts.
        return origin._replace(realization=self._realizations(items), exits=None), items

    def with_endings(self, row_number: Array, item_ranges: Array, view: View) -> View:
        return view._replace(has_ended_high=view.has_ended & (view.high_count > 0))  # No stops.

    def add_row(
        self,
        row_number: Array,
        item_ranges: Array,
        view: View,
        memory: Tree,
        add: AddRuns,
        sums: Array,
    ) -> Array:
        """For each lane, go through the ranges in chunks, and add those with its realization."""
        ranges = self.ranges
        sizes = self.sizes
        _, n_members = view.high_count.shape
        n_cells = 1 if view.opinions is None else view.opinions.shape[-1]
        chunk_size = min(
            _RUNS_AT_ONCE,
            power_within(_OPINIONS_AT_ONCE // n_cells),
            power_of_two(n_members),
            len(ranges.end),
        )
        n_chunks = ceil_div(sizes.n_ranges, chunk_size)

        def add_chunk(turn: Array, sums: Array) -> Array:
            lane, chunk = jnp.divmod(turn, n_chunks)
            index = chunk * chunk_size + lax.iota(np.int32, chunk_size)  # Of the ranges.
            realization = self._realizations(row_number * self.width + lane)
            run = realization - read(ranges.offset, index)
            begin = jnp.where(index > 0, read(ranges.end, jnp.maximum(index - 1, 0)), 0)
            is_wanted = (index < sizes.n_ranges) & (begin <= run) & (run < read(ranges.end, index))
            run = jnp.where(is_wanted, run.astype(np.int32), sizes.n_runs)
            members = read(ranges.table, index).astype(np.int32)
            their_view, their_memory = jax.tree.map(
                lambda by_lane: _of_members(by_lane[lane], members), (view, memory)
            )
            return add(sums, RunIds(run, index, realization), their_view, their_memory)

        return repeat(self.width * n_chunks, add_chunk, sums)

    def _realizations(self, items: Array) -> Array:
        return (self.sizes.first_realization + items).astype(np.uint32)


def _of_members(values: Array, members: Array) -> Array:
    """These members' values, from [member, ...], or from uint32 [word, cell] with a bit for each.

    Member 37 is bit 5 of word 1.
    """
    if values.dtype != np.uint32:
        return read(values, members)
    bits = (members % WORD).astype(np.uint32)[:, None]
    return (read(values, members // WORD) >> bits) & 1


def by_member(facts: Array, columns: np.ndarray) -> Array:
    """Facts of [column, fact] as [fact, member], given each member's column.

    If all members agree, it is [fact, 1], and a kernel then draws once for all of them.
    """
    of_members = np.asarray(facts)[columns].T
    of_first = of_members[:, :1]
    return operand(np.ascontiguousarray(of_first if (of_members == of_first).all() else of_members))


class SharedOrder(NamedTuple):
    """A realization's order of placement. The padding comes last."""

    cells: Array  # [rank]
    ranks: Array  # [cell]

    def among(self, is_counted: Array, first: Array) -> Array:
        """Each cell's rank among those that are counted, from `first` on, as [cell, member]."""

        def count(n_before: Array, is_next_counted: Array) -> tuple[Array, Array]:
            return n_before + is_next_counted, n_before

        in_order = read(is_counted, self.cells)
        _, ranks = lax.scan(count, jnp.broadcast_to(first, in_order.shape[1:]), in_order)
        return read(ranks, self.ranks)

    def in_pool(self, starts: Array) -> Array:
        """Each cell's rank in the pool, from how it starts, as [cell, member]."""
        return pool_ranks(starts, self.among(starts == POOLED, jnp.int32(0)))


def pool_ranks(starts: Array, ranks: Array) -> Array:
    """The ranks of the pool's cells, with −1 for others that start high and `OUTSIDE` for low.

    So a cell starts high if its rank is below the pool's high count, whatever that is.
    """
    return jnp.where(starts == POOLED, ranks, jnp.where(starts == HIGH, -1, OUTSIDE))


def _sort_keys(key: Key, n_cells: int) -> tuple[Array, Array, Array]:
    """What orders the cells that are not ranked: the two words of a ticket, and their numbers."""
    cells = lax.iota(np.uint32, n_cells)
    upper, lower = threefry(key, PLACEMENT_EPOCH, cells)
    return upper, lower, cells


def shared_order(key: Key, ranks: Array, n_ranked: Array, n_agents: Array) -> SharedOrder:
    """The whole order, by a stable sort. `ranks` and `n_ranked` are those of `Adjacency`."""
    upper, lower, cells = _sort_keys(key, len(ranks))
    given = jnp.where(ranks < n_agents, jnp.minimum(ranks, n_ranked), len(ranks))
    *_, in_order = lax.sort((given, upper, lower, cells), num_keys=3)
    ranks = jnp.zeros_like(ranks).at[in_order].set(cells.astype(np.int32), unique_indices=True)
    return SharedOrder(in_order, ranks)


class _Selection(NamedTuple):
    """A radix selection that is under way."""

    bit: Array  # Of the sort keys, from the highest: the next to look at.
    n_left: Array  # The cells that are still to be chosen.
    is_open: Array  # [cell]: its bits so far leave it undecided.
    is_chosen: Array  # [cell]


def select_first(
    key: Key, ranks: Array, n_ranked: Array, n_pooled: Array, n_educated: Array, n_high: Array
) -> tuple[Array, Array]:
    """A `Placement` in the shared order, for one run. It selects by radix, faster than a sort."""
    words = apart(jnp.stack(_sort_keys(key, len(ranks))))
    is_random = (ranks >= n_ranked) & (ranks < n_pooled)

    def next_bit(now: _Selection) -> _Selection:
        """Choose all open cells with a 0 here, if they are few enough; or else drop the others."""
        is_zero = (read_in_lane(words, now.bit >> 5) << (now.bit & 31)).astype(np.int32) >= 0
        n_zeros = apart((now.is_open & is_zero).sum(dtype=np.int32))
        takes_zeros = n_zeros <= now.n_left
        return _Selection(
            bit=now.bit + 1,
            n_left=now.n_left - n_zeros * takes_zeros,
            is_open=now.is_open & (is_zero != takes_zeros),
            is_chosen=apart(now.is_chosen | (now.is_open & is_zero & takes_zeros)),
        )

    def is_among_first(count: Array) -> Array:
        n_to_draw = (count - n_ranked) * (count < n_pooled)  # The whole pool needs no draw.
        first = _Selection(jnp.uint32(0), n_to_draw, is_open=is_random, is_chosen=ranks < 0)
        last = lax.while_loop(lambda now: now.n_left > 0, next_bit, first)
        return jnp.where(is_random & (count < n_pooled), last.is_chosen, ranks < count)

    return is_among_first(n_educated), is_among_first(n_high)
