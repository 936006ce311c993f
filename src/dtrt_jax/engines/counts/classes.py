"""One run of agents who fall into classes, by faction and by adamancy or threshold.

A running sum over (class, opinion) gives the chance of any change, and picks who changes. Empty
classes add exactly nothing to it, so the padding of a batch cannot change a run.

How many of each faction start high, among well-mixed agents.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernel import Kernel, Until
from ..primitives import Field, once, read, rows_for
from ..queue_map import Origin
from ..streams import (
    ADAMANCY_EPOCH,
    BELOW_ONE,
    FACTION_EPOCH,
    Key,
    fold_in,
    log2_complement,
    log2_uniform,
    pick,
    threefry,
)
from ..view import View
from .alike import paused, wait_after

_DRAWS_AT_ONCE = 4


class FactionTables(NamedTuple):
    """The facts of the factions that a result shows."""

    sizes: Array  # [table, faction]
    own_highs: Array  # [table, faction]
    of_class: Array  # [table, class]: its faction, or −1 for padding.
    is_pooled: Array  # [faction]


class Left(NamedTuple):
    """The agents of the pool who are yet to join a faction. The educated are among the high."""

    agents: Array
    educated: Array
    highs: Array


def starts_by_faction(
    tables: FactionTables, table: Array, key: Key, n_educated: Array, n_high: Array
) -> tuple[Array, Array]:
    """Each faction's educated and high agents. It draws them from the pool, one by one."""
    sizes = read(tables.sizes, table) * tables.is_pooled

    def join(left: Left, size: Array) -> tuple[Left, tuple[Array, Array]]:
        takes_all = size == left.agents
        n_draws = jnp.where(takes_all | (left.highs == 0), 0, size)

        def draw_some(turn: Array, counts: list[Array]) -> list[Array]:
            for offset in range(_DRAWS_AT_ONCE):
                number = turn * _DRAWS_AT_ONCE + offset
                n_left = jnp.maximum(left.agents - number, 1)
                ticket = pick(key, FACTION_EPOCH, n_left, n_left)[0]
                ticket = once(jnp.where(number < n_draws, ticket, left.agents))
                counts = [count - (ticket < count) for count in counts]
            return counts

        n_turns = rows_for(n_draws, _DRAWS_AT_ONCE)
        counts = lax.fori_loop(np.int32(0), n_turns, draw_some, [left.educated, left.highs])
        after = Left(left.agents - size, *(jnp.where(takes_all, 0, x) for x in counts))
        return after, (left.educated - after.educated, left.highs - after.highs)

    educated, highs = lax.scan(join, Left(sizes.sum(dtype=np.int32), n_educated, n_high), sizes)[1]
    return educated, highs + read(tables.own_highs, table)


_MOST_UNROLLED = 32  # Classes.
_BLOCKS_AT_ONCE = 32  # Of random bits, while agents draw their classes.
_EVERYONE = Field(0, 15)
_HIGHS = Field(15, 15)
_MOST_APART = 4  # Classes with an array each, which lanes read without a stride.
ByClass = Any  # float32 [class], or a tuple of them.


class Tables(NamedTuple):
    """What the runs of a block read."""

    chances: Array  # float32 [table, high count, class, opinion], flat: of a flip, over N.
    # uint32 [table, class]: the largest draw that falls in it or an earlier one of its faction.
    last_draws: Array | None  # None: each faction is one class.
    n_educated: Array  # [table]
    n_agents: Array
    factions: FactionTables | None


class Run(NamedTuple):
    """What never changes in a run."""

    key: Key
    row: Array  # Where its table begins, in counts.
    sizes: ByClass  # The educated and the fixed are in none.
    fixed_highs: Array | None  # [faction]: those of them who are high.
    factions: Array | None  # [class]


class State(NamedTuple):
    """What changes in a run."""

    high_count: Array
    clock: Array  # The update of the last change.
    flips: Array
    highs: ByClass


def _draw_classes(key: Key, last_draws: Array, first: Array, middle: Array, end: Array) -> Array:
    """How many of the agents from `first` to `middle`, and to `end`, fall in or below a class."""

    def visit(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        highs, everyone = found
        block = number * _BLOCKS_AT_ONCE + lax.iota(np.int32, _BLOCKS_AT_ONCE)
        weights = []
        for half, draw in enumerate(threefry(key, ADAMANCY_EPOCH, block.astype(np.uint32))):
            agent = first + 2 * block + half
            weight = _HIGHS.put((agent < middle).astype(np.int32)) | (agent < end).astype(np.int32)
            weights.append(jnp.where(once(draw) <= last_draws[:, None], weight, 0))
        both = (weights[0] + weights[1]).sum(axis=1, dtype=np.int32)
        return highs + _HIGHS.get(both), everyone + _EVERYONE.get(both)

    none = jnp.zeros(last_draws.shape, np.int32)
    found = lax.fori_loop(np.int32(0), (end - 1) // (2 * _BLOCKS_AT_ONCE) + 1, visit, (none, none))
    return jnp.stack(found)


def _in_factions(
    tables: Tables, table: Array, key: Key, of_class: Array, counts: Array
) -> tuple[Array, Array]:
    """Each class's high agents and size, from each faction's [educated, high, all] agents."""
    if tables.last_draws is None:
        educated, highs, sizes = counts[:, of_class] * (of_class >= 0)
        return highs - educated, sizes - educated
    last_draws = read(tables.last_draws, table)

    def one_faction(number: Array, found: Array) -> Array:
        is_own = of_class == number
        educated, highs, size = read(counts.T, number) * is_own.any()
        own_key = fold_in(key, number.astype(np.uint32))
        below = _draw_classes(own_key, last_draws, educated, highs, size) * is_own
        return found + jnp.diff(below, prepend=np.int32(0)) * is_own

    none = jnp.zeros((2, len(of_class)), np.int32)
    highs, sizes = lax.fori_loop(np.int32(0), np.int32(counts.shape[1]), one_faction, none)
    return highs, sizes


def _by_faction(values: Array, of_class: Array, n_factions: int) -> Array:
    """The sum over each faction's classes."""
    is_own = of_class == lax.iota(np.int32, n_factions)[:, None]
    return (values.astype(np.int32) * is_own).sum(axis=1, dtype=np.int32)


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    key = fold_in(origin.point_key, origin.realization)
    zero = jnp.zeros_like(origin.high_count)
    count = origin.high_count
    n_educated = read(tables.n_educated, origin.table)
    fixed_highs = of_class = None
    if (factions := tables.factions) is not None:
        educated, by_faction = starts_by_faction(factions, origin.table, key, n_educated, count)
        counts = jnp.stack([educated, by_faction, read(factions.sizes, origin.table)])
        of_class = read(factions.of_class, origin.table)
        highs, sizes = _in_factions(tables, origin.table, key, of_class, counts)
        fixed_highs = by_faction - _by_faction(highs, of_class, len(by_faction))
        count = by_faction.sum(dtype=np.int32)
    else:
        assert tables.last_draws is not None
        last_draws = read(tables.last_draws, origin.table)
        below = _draw_classes(key, last_draws, n_educated, count, tables.n_agents)
        highs, sizes = jnp.diff(below, prepend=np.int32(0))
    row = origin.table * (tables.n_agents + 1)
    both: list[ByClass] = [sizes.astype(np.float32), highs.astype(np.float32)]
    if factions is not None and len(sizes) <= _MOST_APART:  # Without them, snapshots fix the form.
        both = [jnp.unstack(x.astype(np.float32)) for x in (sizes, highs)]
    return Run(key, row, both[0], fixed_highs, of_class), State(count, zero, zero, both[1])


def _running_sum(tables: Tables, run: Run, state: State) -> tuple[Array, Callable[[Array], Array]]:
    """The chance of any change, and a count of the running sums that do not pass a value."""
    n_classes = len(run.sizes)
    entry = (run.row + state.high_count) * (2 * n_classes)

    def weights(rank: Array | int) -> list[Array]:
        many = run.sizes[rank] - state.highs[rank], state.highs[rank]
        products = (n * read(tables.chances, entry + 2 * rank + i) for i, n in enumerate(many))
        return [jnp.maximum(x, 0) for x in products]  # It keeps them out of fused multiply-adds.

    if n_classes <= _MOST_UNROLLED:
        sums = list(accumulate(weight for rank in range(n_classes) for weight in weights(rank)))
        return sums[-1], lambda x: reduce(add, ((s <= x).astype(np.int32) for s in sums[:-1]))

    def visit(total: Array, rank: Array) -> tuple[Array, tuple[Array, Array]]:
        low, high = weights(rank)
        return total + low + high, (total + low, total + low + high)

    total, pairs = lax.scan(visit, jnp.float32(0), lax.iota(np.int32, n_classes))
    return total, lambda x: (jnp.stack(pairs) <= x).sum(dtype=np.int32)


def _move(tables: Tables, until: Until, run: Run, state: State) -> tuple[Array, Array]:
    """The updates to the next change, or 0 if it is past `until`; and 2·class + opinion."""
    time_bits, choice_bits = threefry(run.key, until.epoch, state.clock.astype(np.uint32))
    total, n_within = _running_sum(tables, run, state)
    share = jnp.minimum(choice_bits.astype(np.float32) * np.float32(2**-32), BELOW_ONE)
    wait = wait_after(log2_uniform(time_bits) / log2_complement(total))
    wait = jnp.where(wait <= until.clock - state.clock, wait, 0)
    # In one word, so that one kernel computes both.
    move = once(wait.astype(np.int64) | n_within(share * total).astype(np.int64) << 32)
    return move.astype(np.int32), (move >> 32).astype(np.int32)


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    wait, who = _move(tables, until, run, state)
    change = jnp.where(wait > 0, 1 - 2 * (who & 1), 0)

    def changed(rank: Array | int, highs: Array) -> Array:
        return highs + jnp.where(rank == who >> 1, change, 0).astype(np.float32)

    highs: ByClass
    if isinstance(state.highs, tuple):
        highs = tuple(changed(*own) for own in enumerate(state.highs))
    else:
        highs = changed(lax.iota(np.int32, len(state.highs)), state.highs)
    return State(state.high_count + change, state.clock + wait, state.flips + (change & 1), highs)


def view(tables: Tables, run: Run, state: State) -> View:
    seen = View(state.high_count, state.clock, state.flips)
    if run.factions is None or run.fixed_highs is None:
        return seen
    moving = _by_faction(jnp.asarray(state.highs), run.factions, len(run.fixed_highs))
    return seen._replace(by_faction=run.fixed_highs + moving)


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return _move(tables, until, run, state)[0] != 0


KERNEL = Kernel(start, step, view, is_due, paused)
