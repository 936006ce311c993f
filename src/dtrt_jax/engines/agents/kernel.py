"""The vmapped kernel of the agents engine: one random-agent update in each step.

Given how many of the agents that it can see are high, a picked agent flips with a probability
that the host has worked out exactly. So a step draws no group, and costs the same at any k. On a
network a step reads one row of neighbours, so the update of a hub takes several steps.
"""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..adjacency import Reading
from ..census import can_any_flip, is_at_exit, view_of_agents
from ..kernel import Kernel, Until
from ..primitives import Field, add_in_lane, once, read, read_in_lane
from ..queue_map import Origin
from ..streams import Key, fold_in, pick
from ..view import View
from .population import Columns, Placement, Tables, initial_cells

# The fields of a step's move.
_CHANGE = Field(0, 2, signed=True)  # Of the high count.
_TICK = Field(2, 1)  # 1 if the step ends an update.
_AGENT = Field(3, 20)
_SEEN = Field(23, 8)  # The high neighbours in the row that it read.


class Run(NamedTuple):
    """What never changes in a run."""

    key: Key
    chances: Array  # These four are its column's, as in `Columns`.
    low_exit: Array
    high_exit: Array
    moves: Array
    first_row: Array | None  # Of its graph, in an ensemble.
    factions: Array | None  # [cell]


class State(NamedTuple):
    """What changes in a run."""

    high_count: Array
    clock: Array
    flips: Array
    cells: Array  # [cell]: each agent's class and opinion. See `population.py`.
    reading: Reading | None  # None: every update takes one step.


def start(place: Placement, tables: Tables, origin: Origin) -> tuple[Run, State]:
    key = fold_in(origin.point_key, origin.realization)
    column = Columns(*(read(field, origin.table) for field in tables.columns))
    cells, factions = initial_cells(tables, origin, key, column, place)
    high_count = origin.high_count if factions is None else (cells & 1).sum(dtype=np.int32)
    zero = jnp.zeros_like(origin.high_count)
    first_row = reading = None
    if tables.adjacency is not None:
        first_row = tables.adjacency.first_row(origin.realization, tables.n_agents)
        if tables.adjacency.is_linked:
            reading = Reading(zero - 1, zero)
    run = Run(
        key, column.chances, column.low_exit, column.high_exit, column.moves, first_row, factions
    )
    return run, State(high_count, zero, zero, cells.astype(tables.blank.dtype), reading)


def _is_live(until: Until, run: Run, state: State) -> Array:
    """Whether the run has neither reached the pause nor ended."""
    has_ended = is_at_exit(state.high_count, run.low_exit, run.high_exit)
    return (state.clock < until.clock) & ~has_ended


def _flip_chance(tables: Tables, until: Until, run: Run, cell: Array, poll: Array) -> Array:
    chances = until.in_setting(run.chances, tables.setting_size)
    return read(tables.entries, tables.entry_of(chances, cell, poll))


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    agent, draw = pick(run.key, until.epoch, state.clock, tables.n_agents)
    cell = read_in_lane(state.cells, agent).astype(np.int32)
    opinion = cell & 1
    adjacency = tables.adjacency
    reading = state.reading
    is_live = ends_update = _is_live(until, run, state)
    seen = jnp.zeros_like(agent)
    if adjacency is None:
        poll = state.high_count - opinion
    else:
        row = adjacency.row_to_read(run.first_row, agent, reading)
        seen = adjacency.highs_in(row, state.cells)
        link = adjacency.link(row)
        poll = ~link + seen
        if reading is not None:
            # The clock waits for the last row, so the same agent is picked until then.
            poll = jnp.where(link < 0, poll + reading.highs, 0)
            ends_update = is_live & (link < 0)
    chance = _flip_chance(tables, until, run, cell, poll)

    # All that the step decides is in one word, so XLA computes it in one kernel and can then
    # update the population in place.
    change = jnp.where(ends_update & (draw < chance), 1 - 2 * opinion, 0)
    move = _CHANGE.put(change) | _TICK.put(ends_update.astype(np.int32)) | _AGENT.put(agent)
    if reading is not None:
        move |= _SEEN.put(seen)
    move = once(move)

    agent = _AGENT.get(move)
    tick = _TICK.get(move)
    change = _CHANGE.get(move)
    if adjacency is not None and reading is not None:
        reads_on = is_live & (tick == 0)
        link = adjacency.link(adjacency.row_to_read(run.first_row, agent, reading))
        reading = Reading(
            row=jnp.where(reads_on, link, -1),
            highs=jnp.where(reads_on, reading.highs + _SEEN.get(move), 0),
        )
    cells = add_in_lane(state.cells, agent, change.astype(state.cells.dtype))
    return State(
        state.high_count + change, state.clock + tick, state.flips + abs(change), cells, reading
    )


def view(tables: Tables, run: Run, state: State) -> View:
    return view_of_agents(
        state.cells & 1,
        state.high_count,
        state.clock,
        state.flips,
        factions=run.factions,
        n_factions=tables.n_factions,
        links=tables.links,
        graph=tables.graph_at(run.first_row),
    )


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return _is_live(until, run, state) & (run.moves != 0)


def paused(until: Until, run: Run, before: State, after: State, n_steps: Array) -> Array:
    return ~_is_live(until, run, after)


def skip_deadlock(tables: Tables, until: Until, run: Run, state: State, is_time: Array) -> State:
    """On a network, runs often end where nobody can flip. All their later updates are idle."""

    def flip_chance(agent: Array, poll: Array) -> Array:
        cell = read_in_lane(state.cells, agent).astype(np.int32)
        return _flip_chance(tables, until, run, cell, poll)

    def test() -> Array:
        assert tables.adjacency is not None
        return can_any_flip(
            tables.adjacency, run.first_row, tables.n_agents, state.cells, flip_chance
        )

    is_stuck = _is_live(until, run, state) & ~lax.cond(is_time, test, lambda: jnp.bool_(True))
    reading = state.reading
    if reading is not None:
        reading = Reading(
            row=jnp.where(is_stuck, -1, reading.row), highs=jnp.where(is_stuck, 0, reading.highs)
        )
    return state._replace(clock=jnp.where(is_stuck, until.clock, state.clock), reading=reading)


@cache
def kernel_with(place: Placement, may_deadlock: bool) -> Kernel:
    """The kernel for one way to place agents. It is cached, since programs are kept by kernel."""
    return Kernel(
        partial(start, place),
        step,
        view,
        is_due,
        paused,
        skip_deadlock=skip_deadlock if may_deadlock else None,
        transient=("reading",),
    )
