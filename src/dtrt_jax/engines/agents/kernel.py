"""One run of the agents engine.

Given how many of the agents that it can see are high, a picked agent flips with a probability
that the host has worked out exactly. So a step draws no group, and costs the same at any k.
"""

from dataclasses import replace
from functools import cache, partial, reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..adjacency import Adjacency
from ..kernel import Kernel, Until
from ..primitives import Field, add_own, once, read, read_own
from ..queue_map import Origin
from ..streams import Key, fold_in, pick
from ..view import View
from .population import Columns, Placement, Tables, entry_of, highs_by_faction, initial_cells

# A step's move: the change in the high count, the clock's tick, who, and the highs that it saw.
_CHANGE = Field(0, 2, signed=True)
_TICK = Field(2, 1)
_AGENT = Field(3, 20)
_SEEN = Field(23, 8)


class Run(NamedTuple):
    """What never changes in a run."""

    key: Key
    chances: Array
    low_exit: Array
    high_exit: Array
    moves: Array
    first_row: Array | None  # Of its graph, in an ensemble.
    factions: Array | None  # [cell]


class Reading(NamedTuple):
    """How far an update has got through a neighbour list that takes several rows."""

    row: Array  # Negative at the start of an update.
    highs: Array


class State(NamedTuple):
    """What changes in a run."""

    high_count: Array
    clock: Array
    flips: Array
    cells: Array
    reading: Reading | None


def start(place: Placement, tables: Tables, origin: Origin) -> tuple[Run, State]:
    key = fold_in(origin.point_key, origin.realization)
    column = Columns(*(read(field, origin.table) for field in tables.columns))
    cells, factions = initial_cells(tables, origin, key, column, place)
    count = origin.high_count if factions is None else (cells & 1).sum(dtype=np.int32)
    adjacency = tables.adjacency
    first_row = adjacency.first_row(origin.realization, tables.n_agents) if adjacency else None
    zero = jnp.zeros_like(origin.high_count)
    reading = Reading(zero - 1, zero) if adjacency and adjacency.is_linked else None
    exits = column.low_exit, column.high_exit
    run = Run(key, column.chances, *exits, column.moves, first_row, factions)
    return run, State(count, zero, zero, cells.astype(tables.blank.dtype), reading)


def _live(until: Until, run: Run, state: State) -> Array:
    ended = (state.high_count == run.low_exit) | (state.high_count == run.high_exit)
    return (state.clock < until.clock) & ~ended


def _row_of(run: Run, agent: Array, reading: Reading | None) -> Array:
    row = agent if run.first_row is None else run.first_row + agent
    return row if reading is None else jnp.where(reading.row < 0, row, reading.row)


def _highs_in(row: Array, adjacency: Adjacency, cells: Array) -> Array:
    opinions = (read_own(cells, other).astype(np.int32) & 1 for other in adjacency.neighbours(row))
    return reduce(add, opinions)


def _flip_chance(tables: Tables, run: Run, cell: Array, entry: Array) -> Array:
    return read(tables.entries, entry_of(tables, run.chances, cell, entry))


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    agent, draw = pick(run.key, until.epoch, state.clock, tables.n_agents)
    cell = read_own(state.cells, agent).astype(np.int32)
    opinion = cell & 1
    adjacency = tables.adjacency
    reading = state.reading
    live = complete = _live(until, run, state)
    seen = jnp.zeros_like(agent)
    if adjacency is None:
        entry = state.high_count - opinion
    else:
        row = _row_of(run, agent, reading)
        seen = _highs_in(row, adjacency, state.cells)
        link = adjacency.link(row)
        entry = ~link + seen
        if reading is not None:
            # The clock waits for the last row, so the same agent is picked until then.
            entry = jnp.where(link < 0, entry + reading.highs, 0)
            complete = live & (link < 0)
    chance = _flip_chance(tables, run, cell, entry)

    # All that the step decides is in one word, so XLA computes it in one kernel and can then
    # update the population in place.
    change = jnp.where(complete & (draw < chance), 1 - 2 * opinion, 0)
    move = _CHANGE.put(change) | _TICK.put(complete.astype(np.int32)) | _AGENT.put(agent)
    move = once(move if reading is None else move | _SEEN.put(seen))
    agent = _AGENT.get(move)
    tick = _TICK.get(move)
    change = _CHANGE.get(move)
    if adjacency is not None and reading is not None:
        more = live & (tick == 0)
        reading = Reading(
            jnp.where(more, adjacency.link(_row_of(run, agent, reading)), -1),
            jnp.where(more, reading.highs + _SEEN.get(move), 0),
        )
    cells = add_own(state.cells, agent, change.astype(state.cells.dtype))
    return State(
        state.high_count + change, state.clock + tick, state.flips + abs(change), cells, reading
    )


def view(tables: Tables, run: Run, state: State) -> View:
    opinions = state.cells & 1
    seen = View(state.high_count, state.clock, state.flips, opinions=opinions)
    if tables.cohorts is not None and run.factions is not None:
        counts = highs_by_faction(tables.cohorts, run.factions, opinions, state.high_count)
        seen = seen._replace(by_faction=counts)
    if tables.links is None:
        return seen

    def count(sources: Array, targets: Array) -> Array:
        return (read(opinions, sources) ^ read(opinions, targets)).sum(dtype=np.int32)

    graph = jnp.int32(0) if run.first_row is None else run.first_row // tables.n_agents
    return seen._replace(disagreeing=tables.links.total(graph, count, jnp.int32(0)))


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return _live(until, run, state) & (run.moves != 0)


def paused(until: Until, run: Run, before: State, after: State, steps: Array) -> Array:
    return ~_live(until, run, after)


def _can_change(tables: Tables, adjacency: Adjacency, run: Run, cells: Array) -> Array:
    """Whether any agent has a chance to flip. It reads a row at a time, so it takes no memory."""

    def visit(_: Array, carry: tuple[Array, Reading, Array]) -> tuple[Array, Reading, Array]:
        agent, reading, found = carry
        row = _row_of(run, agent, reading)
        highs = reading.highs + _highs_in(row, adjacency, cells)
        link = adjacency.link(row)
        is_last = link < 0
        cell = read_own(cells, agent).astype(np.int32)
        chance = _flip_chance(tables, run, cell, jnp.where(is_last, ~link + highs, 0))
        reading = Reading(link, jnp.where(is_last, 0, highs))
        agent = jnp.minimum(agent + is_last.astype(np.int32), tables.n_agents - 1)
        return agent, reading, found | is_last & (chance > 0)

    zero = jnp.int32(0)
    carry = zero, Reading(zero - 1, zero), jnp.bool_(False)
    found: Array = lax.fori_loop(zero, adjacency.most_rows, visit, carry)[2]
    return found


def skip_deadlock(tables: Tables, until: Until, run: Run, state: State, is_time: Array) -> State:
    """On a network, runs often end where nobody can flip. All their later updates are idle."""
    adjacency = tables.adjacency
    assert adjacency is not None
    test = partial(_can_change, tables, adjacency, run, state.cells)
    stuck = _live(until, run, state) & ~lax.cond(is_time, test, lambda: jnp.bool_(True))
    reading = state.reading
    if reading is not None:
        reading = Reading(jnp.where(stuck, -1, reading.row), jnp.where(stuck, 0, reading.highs))
    return state._replace(clock=jnp.where(stuck, until.clock, state.clock), reading=reading)


@cache
def kernel_with(place: Placement, may_deadlock: bool) -> Kernel:
    plain = Kernel(partial(start, place), step, view, is_due, paused, transient=("reading",))
    return replace(plain, skip_deadlock=skip_deadlock) if may_deadlock else plain
