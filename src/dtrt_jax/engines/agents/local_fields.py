"""One run on a network as scalar code, for a CPU. It gives the numbers of `kernel.py`.

Each agent keeps its entry in the table of chances, which holds how many of its neighbours are
high. So an idle update reads no neighbour, and only a flip writes to those who poll the agent.
"""

from functools import cache, partial
from operator import ge
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..adjacency import Adjacency
from ..kernel import Kernel, Until
from ..primitives import add_own, apart, masked, read_own, set_own
from ..queue_map import Origin
from ..streams import UNKNOWN, Key, fold_in, pick, rough_picks, roughness
from ..view import View
from .population import (
    Columns,
    Placement,
    Tables,
    entry_of,
    find_restless,
    highs_by_faction,
    initial_cells,
)

AHEAD = 255  # Updates in a step. They are drawn at once, with one more to end the search.


class Run(NamedTuple):
    """What never changes in a run."""

    key: Key
    first_row: Array | None  # Of its graph, in an ensemble.
    factions: Array | None  # [cell]
    all_low: Array | None  # [cell]: its entry if it and all that it polls were low.


class State(NamedTuple):
    """What changes in a run."""

    clock: Array  # Once nobody can flip, the update of the last flip.
    flips: Array
    entries: Array  # [cell]: the index of its chance to flip. The lowest bit is its opinion.
    restless: Array  # An agent who can flip, or −1 if there is none.


def _chance(table: Array, entries: Array, agent: Array) -> Array:
    return read_own(table, masked(read_own(entries, agent), table))


def _restless(tables: Tables, entries: Array, first: Array) -> Array:
    return find_restless(lambda i: _chance(tables.entries, entries, i) > 0, first, tables.n_agents)


def _tell(tables: Tables, run: Run, entries: Array, agent: Array, change: Array) -> Array:
    """The entries, once those who poll the agent have seen its change of opinion."""

    def one_row(listeners: list[Array], entries: Array) -> Array:
        for listener in listeners:
            entries = add_own(entries, listener, 2 * change)
        return entries

    row = agent if run.first_row is None else run.first_row + agent
    return cast(Adjacency, tables.adjacency).fold(one_row, row, entries)


def start(place: Placement, tables: Tables, origin: Origin) -> tuple[Run, State]:
    adjacency = cast(Adjacency, tables.adjacency)
    first_row = adjacency.first_row(origin.realization, tables.n_agents)
    key = fold_in(origin.point_key, origin.realization)
    column = Columns(*(read_own(field, origin.table) for field in tables.columns))
    cells, factions = apart(initial_cells(tables, origin, key, column, place))
    offsets = read_own(adjacency.offsets, adjacency.graph(origin.realization))
    entries = entry_of(tables, column.chances, cells, offsets)
    run = Run(key, first_row, factions, None if tables.degrees is None else entries & ~1)

    def show_next_high(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        agent, entries = carry
        agent = lax.while_loop(lambda i: read_own(cells, i) & 1 == 0, lambda i: i + 1, agent)
        return agent + 1, _tell(tables, run, entries, agent, jnp.int32(1))

    zero = jnp.int32(0)
    count = origin.high_count if factions is None else (cells & 1).sum(dtype=np.int32)
    entries = lax.fori_loop(zero, count, show_next_high, (zero, entries))[1]
    return run, State(zero, zero, entries, _restless(tables, entries, zero))


class Progress(NamedTuple):
    """How far a step has got through its updates."""

    update: Array  # uint8, which needs no check as an index.
    last_flip: Array  # The number of updates up to it.
    flips: Array
    entries: Array


def _flipped(tables: Tables, run: Run, entries: Array, agent: Array, flips: Array | int) -> Array:
    """The entries after the agent has flipped, if `flips` is 1."""
    change = apart(flips * (1 - 2 * (read_own(entries, agent) & 1)))
    return _tell(tables, run, add_own(entries, agent, change), agent, change)


def _sure_updates(
    tables: Tables, run: Run, agents: Array, draws: Array, progress: Progress
) -> Progress:
    """Make updates until one whose rough draw does not tell what it does."""
    slack = roughness(tables.n_agents)
    rough_entries = cast(Array, tables.rough_entries)

    def draw_and_chance(update: Array, entries: Array) -> tuple[Array, Array]:
        return read_own(draws, update), _chance(rough_entries, entries, read_own(agents, update))

    def past_idle(update: Array, entries: Array) -> Array:
        return lax.while_loop(lambda i: ge(*draw_and_chance(i, entries)), lambda i: i + 1, update)

    def is_sure(now: Progress) -> Array:
        draw, chance = draw_and_chance(now.update, now.entries)
        # Unsigned, so that `UNKNOWN` is above every chance.
        return (draw + slack).astype(np.uint32) < chance.astype(np.uint32)

    def flip(now: Progress) -> Progress:
        entries = _flipped(tables, run, now.entries, read_own(agents, now.update), 1)
        return Progress(past_idle(now.update + 1, entries), now.update + 1, now.flips + 1, entries)

    first = progress._replace(update=past_idle(progress.update, progress.entries))
    return lax.while_loop(is_sure, flip, first)


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    n = tables.n_agents
    n_updates = jnp.minimum(until.clock - state.clock, AHEAD)
    if run.first_row is not None:  # The run before this one was on another graph.
        adjacency = cast(Adjacency, tables.adjacency)
        n_updates += adjacency.prefetch(run.first_row, n * (state.clock == 0))
    clocks = state.clock + lax.iota(np.int32, AHEAD + 1)
    agents, draws = apart(rough_picks(run.key, until.epoch, clocks, n))
    draws = set_own(draws, n_updates, UNKNOWN)

    def exact_update(now: Progress) -> Progress:
        agent, draw = apart(pick(run.key, until.epoch, state.clock + now.update, n))
        flips = apart((draw < _chance(tables.entries, now.entries, agent)).astype(np.int32))
        last_flip = jnp.where(flips == 1, now.update + 1, now.last_flip)
        entries = _flipped(tables, run, now.entries, agent, flips)
        return Progress(now.update + 1, last_flip, now.flips + flips, entries)

    def past_next_doubt(now: Progress) -> Progress:
        now = _sure_updates(tables, run, agents, draws, now)
        end = jnp.minimum(now.update.astype(np.int32) + 1, n_updates)
        # At most one turn. `lax.cond` would copy the entries.
        return lax.while_loop(lambda now: now.update < end, exact_update, now)

    zero = jnp.uint8(0)
    first = Progress(zero, zero, state.flips, state.entries)
    end = lax.while_loop(lambda now: now.update < n_updates, past_next_doubt, first)
    restless = _restless(tables, end.entries, state.restless)
    clock = state.clock + jnp.where(restless < 0, end.last_flip, n_updates)
    return State(clock, end.flips, end.entries, restless)


def view(tables: Tables, run: Run, state: State) -> View:
    opinions = state.entries & 1  # Padding is told of changes, but never flips.
    seen = View(opinions.sum(dtype=np.int32), state.clock, state.flips, opinions=opinions)
    if tables.cohorts is not None and run.factions is not None:
        counts = highs_by_faction(tables.cohorts, run.factions, opinions, seen.high_count)
        seen = seen._replace(by_faction=counts)
    if tables.degrees is None or run.all_low is None:
        return seen
    graph = jnp.int32(0) if run.first_row is None else run.first_row // tables.n_agents
    degrees = read_own(tables.degrees, graph)
    highs = jnp.minimum(state.entries - run.all_low >> 1, degrees)
    disagreeing = jnp.where(opinions == 1, degrees - highs, highs)
    return seen._replace(disagreeing=disagreeing.sum(dtype=np.int32))


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return (state.clock < until.clock) & (state.restless >= 0)


@cache
def kernel_with(place: Placement) -> Kernel:
    return Kernel(partial(start, place), step, view, is_due)
