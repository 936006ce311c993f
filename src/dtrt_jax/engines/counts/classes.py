"""The kernel of the counts engine for agents in classes: by faction, adamancy or threshold.

The state is the number of high agents in each class. A running sum over (class, opinion) gives the
chance of any change, and picks who changes. Empty classes add exactly nothing to it, so the padding
of a batch cannot change a run.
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
from ..primitives import Field, ceil_div, once, read, repeat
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

_DRAWS_AT_ONCE = 4  # While factions draw their agents from the pool.
_BLOCKS_AT_ONCE = 32  # Of random bits, while agents draw their classes. A block serves two.
_MOST_UNROLLED = 32  # Classes in the running sum.
_MOST_APART = 4  # Classes with an array each, which lanes read without a stride.
# Two counts of agents in one word, so that one sum gives both.
_EVERYONE = Field(0, 15)
_HIGHS = Field(15, 15)

ByClass = Any  # float32 [class], or a tuple with a scalar for each class.


class FactionTables(NamedTuple):
    """The facts of the factions that a result shows."""

    sizes: Array  # [table, faction]
    preset_highs: Array  # [table, faction]: its high agents at time 0, if it has an f_h.
    of_class: Array  # [table, class]: its faction, or −1 for padding.
    is_pooled: Array  # [faction]: 1 if it has no f_h, so that the call's f_h acts on it.


class Tables(NamedTuple):
    """What the runs of a block read."""

    # float32 [setting, table, high count, class, opinion], flat: of a flip, divided by N.
    chances: Array
    setting_size: Array | None
    # uint32 [table, class]: the largest draw that falls in it or an earlier one of its faction.
    last_draws: Array | None  # None: each faction is one class.
    n_educated: Array  # [table]
    n_agents: Array
    factions: FactionTables | None


class Run(NamedTuple):
    """What never changes in a run."""

    key: Key
    row: Array  # Its table's number times N + 1.
    sizes: ByClass  # The educated and the fixed are in none.
    fixed_highs: Array | None  # [faction]: its high agents who are in no class.
    factions: Array | None  # [class]


class State(NamedTuple):
    """What changes in a run."""

    high_count: Array
    clock: Array  # The update of the last change.
    flips: Array
    highs: ByClass


class Pool(NamedTuple):
    """The agents of the pool who are yet to join a faction. The educated are among the high."""

    n_agents: Array
    n_educated: Array
    n_high: Array


def _draw_factions(
    tables: FactionTables, table: Array, key: Key, n_educated: Array, n_high: Array
) -> tuple[Array, Array]:
    """The numbers of educated and of high agents in each faction at time 0.

    Each faction of the pool in turn draws its members from it, one by one, without replacement.
    """
    sizes = read(tables.sizes, table) * tables.is_pooled

    def fill(pool: Pool, size: Array) -> tuple[Pool, tuple[Array, Array]]:
        takes_all = size == pool.n_agents
        n_draws = jnp.where(takes_all | (pool.n_high == 0), 0, size)

        def draw_members(turn: Array, left: tuple[Array, Array]) -> tuple[Array, Array]:
            n_educated, n_high = left
            for offset in range(_DRAWS_AT_ONCE):
                number = turn * _DRAWS_AT_ONCE + offset
                n_left = jnp.maximum(pool.n_agents - number, 1)
                ticket, _ = pick(key, FACTION_EPOCH, n_left, n_left)
                ticket = once(jnp.where(number < n_draws, ticket, pool.n_agents))
                n_educated -= ticket < n_educated
                n_high -= ticket < n_high
            return n_educated, n_high

        n_turns = ceil_div(n_draws, _DRAWS_AT_ONCE)
        n_educated, n_high = repeat(n_turns, draw_members, (pool.n_educated, pool.n_high))
        after = Pool(
            n_agents=pool.n_agents - size,
            n_educated=jnp.where(takes_all, 0, n_educated),
            n_high=jnp.where(takes_all, 0, n_high),
        )
        return after, (pool.n_educated - after.n_educated, pool.n_high - after.n_high)

    whole_pool = Pool(sizes.sum(dtype=np.int32), n_educated, n_high)
    _, drawn = lax.scan(fill, whole_pool, sizes)
    educated, highs = drawn
    return educated, highs + read(tables.preset_highs, table)


def _draw_classes(
    key: Key, last_draws: Array, n_educated: Array, n_high: Array, n_agents: Array
) -> Array:
    """How many agents draw each class or an earlier one, as [the high or everyone, class].

    Agents are numbered with the educated first, who draw nothing, and then the other high ones.
    """

    def add_blocks(turn: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        highs, everyone = found
        block = turn * _BLOCKS_AT_ONCE + lax.iota(np.int32, _BLOCKS_AT_ONCE)
        by_half = []
        for half, draw in enumerate(threefry(key, ADAMANCY_EPOCH, block.astype(np.uint32))):
            agent = n_educated + 2 * block + half
            is_high = (agent < n_high).astype(np.int32)
            weight = _HIGHS.put(is_high) | (agent < n_agents).astype(np.int32)
            by_half.append(jnp.where(once(draw) <= last_draws[:, None], weight, 0))
        both = reduce(add, by_half).sum(axis=1, dtype=np.int32)
        return highs + _HIGHS.get(both), everyone + _EVERYONE.get(both)

    zeros = jnp.zeros(last_draws.shape, np.int32)
    n_turns = (n_agents - 1) // (2 * _BLOCKS_AT_ONCE) + 1
    return jnp.stack(repeat(n_turns, add_blocks, (zeros, zeros)))


def _classes_in_factions(
    tables: Tables, table: Array, key: Key, of_class: Array, counts: Array
) -> tuple[Array, Array]:
    """Each class's high agents and size, from counts of [the educated, high or all, faction]."""
    if tables.last_draws is None:
        educated, highs, sizes = counts[:, of_class] * (of_class >= 0)
        return highs - educated, sizes - educated
    last_draws = read(tables.last_draws, table)

    def add_faction(faction: Array, found: Array) -> Array:
        is_in_faction = of_class == faction
        n_educated, n_high, size = read(counts.T, faction) * is_in_faction.any()
        faction_key = fold_in(key, faction.astype(np.uint32))
        running = _draw_classes(faction_key, last_draws, n_educated, n_high, size) * is_in_faction
        return found + jnp.diff(running, prepend=np.int32(0)) * is_in_faction

    _, n_factions = counts.shape
    zeros = jnp.zeros((2, len(of_class)), np.int32)
    highs, sizes = repeat(np.int32(n_factions), add_faction, zeros)
    return highs, sizes


def _sum_by_faction(by_class: Array, of_class: Array, n_factions: int) -> Array:
    """The sum over each faction's classes. There are no agents here for `census.py` to count."""
    is_in_faction = of_class == lax.iota(np.int32, n_factions)[:, None]
    return (by_class.astype(np.int32) * is_in_faction).sum(axis=1, dtype=np.int32)


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    key = fold_in(origin.point_key, origin.realization)
    table = origin.table
    high_count = origin.high_count
    n_educated = read(tables.n_educated, table)
    factions = tables.factions
    fixed_highs = of_class = None
    if factions is None:
        assert tables.last_draws is not None
        last_draws = read(tables.last_draws, table)
        running = _draw_classes(key, last_draws, n_educated, high_count, tables.n_agents)
        highs, sizes = jnp.diff(running, prepend=np.int32(0))
    else:
        educated, faction_highs = _draw_factions(factions, table, key, n_educated, high_count)
        counts = jnp.stack([educated, faction_highs, read(factions.sizes, table)])
        of_class = read(factions.of_class, table)
        highs, sizes = _classes_in_factions(tables, table, key, of_class, counts)
        fixed_highs = faction_highs - _sum_by_faction(highs, of_class, len(faction_highs))
        high_count = faction_highs.sum(dtype=np.int32)

    def by_class(counts: Array) -> ByClass:
        counts = counts.astype(np.float32)
        # Without factions, saved batches hold one array however few the classes are.
        is_apart = factions is not None and len(counts) <= _MOST_APART
        return jnp.unstack(counts) if is_apart else counts

    zero = jnp.zeros_like(origin.high_count)
    run = Run(key, table * (tables.n_agents + 1), by_class(sizes), fixed_highs, of_class)
    return run, State(high_count, zero, zero, by_class(highs))


def _running_sum(
    tables: Tables, until: Until, run: Run, state: State
) -> tuple[Array, Callable[[Array], Array]]:
    """The chance that an update changes anything, and a function that finds who changes.

    That takes a value below the chance, and counts the running sums over (class, opinion) that are
    at most the value. For a uniform value, this gives 2·class + opinion of the agent who flips.
    """
    n_classes = len(run.sizes)
    first_entry = (run.row + state.high_count) * (2 * n_classes)
    first_entry = until.in_setting(first_entry, tables.setting_size)

    def weights(rank: Array | int) -> list[Array]:
        """The chances that an update flips a low agent of this class, and a high one."""
        found = []
        for opinion, n_agents in enumerate(
            (run.sizes[rank] - state.highs[rank], state.highs[rank])
        ):
            weight = n_agents * read(tables.chances, first_entry + 2 * rank + opinion)
            found.append(jnp.maximum(weight, 0))  # This keeps it out of a fused multiply-add.
        return found

    if n_classes <= _MOST_UNROLLED:
        *sums, total = accumulate(weight for rank in range(n_classes) for weight in weights(rank))
        return total, lambda value: reduce(add, ((x <= value).astype(np.int32) for x in sums))

    def add_class(total: Array, rank: Array) -> tuple[Array, tuple[Array, Array]]:
        low, high = weights(rank)
        return total + low + high, (total + low, total + low + high)

    total, by_opinion = lax.scan(add_class, jnp.float32(0), lax.iota(np.int32, n_classes))
    return total, lambda value: (jnp.stack(by_opinion) <= value).sum(dtype=np.int32)


def _move(tables: Tables, until: Until, run: Run, state: State) -> tuple[Array, Array]:
    """The updates to the next flip, or 0 if it is past `until`; and its 2·class + opinion."""
    time_bits, choice_bits = threefry(run.key, until.epoch, state.clock.astype(np.uint32))
    total, find_who = _running_sum(tables, until, run, state)
    share = jnp.minimum(choice_bits.astype(np.float32) * np.float32(2**-32), BELOW_ONE)
    wait = wait_after(log2_uniform(time_bits) / log2_complement(total))
    wait = jnp.where(wait <= until.clock - state.clock, wait, 0)
    # In one word, so that one kernel computes both.
    move = once(wait.astype(np.int64) | (find_who(share * total).astype(np.int64) << 32))
    return move.astype(np.int32), (move >> 32).astype(np.int32)


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    wait, who = _move(tables, until, run, state)
    change = jnp.where(wait > 0, 1 - 2 * (who & 1), 0)

    def changed(rank: Array | int, highs: Array) -> Array:
        return highs + jnp.where(rank == (who >> 1), change, 0).astype(np.float32)

    highs: ByClass
    if isinstance(state.highs, tuple):
        highs = tuple(changed(rank, count) for rank, count in enumerate(state.highs))
    else:
        highs = changed(lax.iota(np.int32, len(state.highs)), state.highs)
    return State(state.high_count + change, state.clock + wait, state.flips + (change & 1), highs)


def view(tables: Tables, run: Run, state: State) -> View:
    by_faction = None
    if run.factions is not None and run.fixed_highs is not None:
        in_classes = _sum_by_faction(jnp.asarray(state.highs), run.factions, len(run.fixed_highs))
        by_faction = run.fixed_highs + in_classes
    return View(state.high_count, state.clock, state.flips, by_faction=by_faction)


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    wait, _ = _move(tables, until, run, state)
    return wait != 0


KERNEL = Kernel(start, step, view, is_due, paused)
