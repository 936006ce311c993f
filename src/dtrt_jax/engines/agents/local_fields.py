"""The scalar kernel of the agents engine, for a network on a CPU. Its numbers are `kernel.py`'s.

Each agent keeps its index in the table of chances, which holds how many of its neighbours are
high: its local field. So an idle update reads no neighbour, and only a flip writes to those who
poll the agent. The adjacency is transposed, and lists those. With periods, a switch moves all the
indices to the new setting's table, so an update pays nothing for them.

A step draws for many updates at once, but only roughly (`streams.rough_picks`). The rare update
that its rough draw leaves in doubt is drawn again, exactly.
"""

from functools import cache, partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..adjacency import Adjacency
from ..census import LocalFields, find_restless, is_at_exit, view_of_agents
from ..kernel import Kernel, Until
from ..primitives import add_in_lane, apart, masked, read_in_lane, repeat, set_in_lane
from ..queue_map import Origin
from ..streams import UNKNOWN, Key, fold_in, pick, rough_picks, roughness
from ..view import View
from .population import Columns, Placement, Tables, initial_cells

AHEAD = 255  # Updates in a step. They are drawn at once, with one more to end the search.


class Run(NamedTuple):
    """What never changes in a run."""

    key: Key
    first_row: Array | None  # Of its graph, in an ensemble.
    factions: Array | None  # [cell]
    all_low: Array | None  # [cell]: its entry if it and all that it polls were low.
    exits: tuple[Array, Array] | None  # None: there are no stops, and a consensus is a deadlock.


class State(NamedTuple):
    """What changes in a run."""

    clock: Array  # Once nobody can flip, the update of the last flip.
    flips: Array
    # [cell]: the index of its chance to flip, as `Tables.entry_of` gives it. The lowest bit is its
    # opinion, and each high neighbour adds 2.
    entries: Array
    restless: Array  # An agent who can flip, or −1 if there is none, or the run has been stopped.
    high_count: Array | None  # Only stops need it.


class Progress(NamedTuple):
    """How far a step has got through its updates."""

    update: Array  # The next one, as uint8, which needs no check as an index.
    last_flip: Array  # The number of updates up to and including it.
    flips: Array
    entries: Array
    high_count: Array | None


def _chance(chances: Array, entries: Array, agent: Array) -> Array:
    """An agent's chance to flip, from `Tables.entries` or `Tables.rough_entries`."""
    return read_in_lane(chances, masked(read_in_lane(entries, agent), chances))


def _in_call_setting(tables: Tables, entries: Array) -> Array:
    """The entries as they would be outside all periods."""
    if tables.setting_size is None:
        return entries
    return entries - apart(entries[0] - lax.rem(entries[0], tables.setting_size))


def _unless_stopped(run: Run, high_count: Array | None, condition: Array) -> Array:
    if run.exits is None or high_count is None:
        return condition
    return condition & ~is_at_exit(high_count, *run.exits)


def woken(tables: Tables, until: Until, run: Run, state: State) -> State:
    entries = until.in_setting(_in_call_setting(tables, state.entries), tables.setting_size)
    return _with_restless(tables, run, state._replace(entries=entries))


def _with_restless(tables: Tables, run: Run, state: State) -> State:
    """The state with a restless agent found anew, from the last one on."""

    def can_flip(agent: Array) -> Array:
        return _chance(tables.entries, state.entries, agent) > 0

    restless = find_restless(can_flip, jnp.maximum(state.restless, 0), tables.n_agents)
    if run.exits is not None:
        restless = jnp.where(_unless_stopped(run, state.high_count, restless >= 0), restless, -1)
    return state._replace(restless=restless)


def _tell(tables: Tables, run: Run, entries: Array, agent: Array, change: Array) -> Array:
    """The entries, once those who poll the agent have seen its opinion change by 1, 0 or −1."""

    def tell_row(pollers: list[Array], entries: Array) -> Array:
        for poller in pollers:
            entries = add_in_lane(entries, poller, 2 * change)
        return entries

    adjacency = cast(Adjacency, tables.adjacency)
    return adjacency.fold(tell_row, adjacency.row_to_read(run.first_row, agent), entries)


def _flipped(tables: Tables, run: Run, now: Progress, agent: Array, flips: Array | int) -> Progress:
    """The progress after one more update. The agent flips if `flips` is 1, and not if it is 0."""
    change = apart(flips * (1 - 2 * (read_in_lane(now.entries, agent) & 1)))
    return Progress(
        update=now.update + 1,
        last_flip=jnp.where(flips == 1, now.update + 1, now.last_flip),
        flips=now.flips + flips,
        entries=_tell(tables, run, add_in_lane(now.entries, agent, change), agent, change),
        high_count=None if now.high_count is None else now.high_count + change,
    )


def start(place: Placement, has_stops: bool, tables: Tables, origin: Origin) -> tuple[Run, State]:
    adjacency = cast(Adjacency, tables.adjacency)
    first_row = adjacency.first_row(origin.realization, tables.n_agents)
    key = fold_in(origin.point_key, origin.realization)
    column = Columns(*(read_in_lane(field, origin.table) for field in tables.columns))
    cells, factions = apart(initial_cells(tables, origin, key, column, place))
    offsets = read_in_lane(adjacency.offsets, adjacency.graph(origin.realization))
    entries = tables.entry_of(column.chances, cells, offsets)
    all_low = None if tables.degrees is None else entries & ~1  # Only active links need it.
    run = Run(key, first_row, factions, all_low, origin.exits if has_stops else None)

    def is_low(agent: Array) -> Array:
        return (read_in_lane(cells, agent) & 1) == 0

    def tell_of_next_high(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        agent, entries = carry
        agent = lax.while_loop(is_low, lambda agent: agent + 1, agent)
        return agent + 1, _tell(tables, run, entries, agent, jnp.int32(1))

    zero = jnp.int32(0)
    high_count = origin.high_count if factions is None else (cells & 1).sum(dtype=np.int32)
    _, entries = repeat(high_count, tell_of_next_high, (zero, entries))
    state = State(zero, zero, entries, restless=zero, high_count=high_count if has_stops else None)
    return run, _with_restless(tables, run, state)


def _sure_updates(
    tables: Tables, run: Run, agents: Array, draws: Array, progress: Progress
) -> Progress:
    """Make updates until one whose rough draw does not tell whether the agent flips."""
    slack = roughness(tables.n_agents)
    rough_entries = cast(Array, tables.rough_entries)

    def draw_and_chance(update: Array, entries: Array) -> tuple[Array, Array]:
        draw = read_in_lane(draws, update)
        return draw, _chance(rough_entries, entries, read_in_lane(agents, update))

    def past_idle(update: Array, entries: Array) -> Array:
        def is_idle(update: Array) -> Array:
            draw, chance = draw_and_chance(update, entries)
            return draw >= chance

        return lax.while_loop(is_idle, lambda update: update + 1, update)

    def is_sure_flip(now: Progress) -> Array:
        draw, chance = draw_and_chance(now.update, now.entries)
        # Unsigned, so that `UNKNOWN` is above every chance.
        is_sure = (draw + slack).astype(np.uint32) < chance.astype(np.uint32)
        return _unless_stopped(run, now.high_count, is_sure)

    def flip(now: Progress) -> Progress:
        now = _flipped(tables, run, now, read_in_lane(agents, now.update), 1)
        return now._replace(update=past_idle(now.update, now.entries))

    first = progress._replace(update=past_idle(progress.update, progress.entries))
    return lax.while_loop(is_sure_flip, flip, first)


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    n_agents = tables.n_agents
    n_updates = jnp.minimum(until.clock - state.clock, AHEAD)
    if run.first_row is not None:  # The run before this one was on another graph.
        adjacency = cast(Adjacency, tables.adjacency)
        n_updates += adjacency.prefetch(run.first_row, n_agents * (state.clock == 0))
    clocks = state.clock + lax.iota(np.int32, AHEAD + 1)
    agents, draws = apart(rough_picks(run.key, until.epoch, clocks, n_agents))
    draws = set_in_lane(draws, n_updates, UNKNOWN)  # It stops `_sure_updates` at the step's end.

    def exact_update(now: Progress) -> Progress:
        agent, draw = apart(pick(run.key, until.epoch, state.clock + now.update, n_agents))
        chance = _chance(tables.entries, now.entries, agent)
        return _flipped(tables, run, now, agent, apart((draw < chance).astype(np.int32)))

    def is_before(end: Array, now: Progress) -> Array:
        return _unless_stopped(run, now.high_count, now.update < end)

    def past_next_doubt(now: Progress) -> Progress:
        now = _sure_updates(tables, run, agents, draws, now)
        end = jnp.minimum(now.update.astype(np.int32) + 1, n_updates)
        # At most one turn. `lax.cond` would copy the entries.
        return lax.while_loop(partial(is_before, end), exact_update, now)

    zero = jnp.uint8(0)
    first = Progress(zero, zero, state.flips, state.entries, state.high_count)
    last = lax.while_loop(partial(is_before, n_updates), past_next_doubt, first)
    after = state._replace(flips=last.flips, entries=last.entries, high_count=last.high_count)
    after = _with_restless(tables, run, after)
    n_made = jnp.where(after.restless < 0, last.last_flip, n_updates)
    return after._replace(clock=state.clock + n_made)


def view(tables: Tables, run: Run, state: State) -> View:
    opinions = state.entries & 1  # Padding is told of changes, but never flips.
    fields = None
    if tables.degrees is not None and run.all_low is not None:
        entries = _in_call_setting(tables, state.entries)
        fields = LocalFields(tables.degrees, high_neighbours=(entries - run.all_low) >> 1)
    return view_of_agents(
        opinions,
        opinions.sum(dtype=np.int32),
        state.clock,
        state.flips,
        factions=run.factions,
        n_factions=tables.n_factions,
        links=fields,
        graph=tables.graph_at(run.first_row),
    )


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return (state.clock < until.clock) & (state.restless >= 0)


@cache
def kernel_with(place: Placement, has_stops: bool) -> Kernel:
    """The kernel for one way to place agents. It is cached, since programs are kept by kernel."""
    return Kernel(partial(start, place, has_stops), step, view, is_due, woken=woken)
