"""Step a queue of runs in vmapped lanes, and refill the lanes as runs finish.

Run lengths differ a thousandfold. So a batch is a queue, much longer than the number of lanes.
Each *round* loads the lanes' runs, scans a number of steps, stores the states, and hands the lanes
of paused runs to the next that are due, all on the device.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .kernel import Kernel, Run, State, Tables, Until
from .primitives import Tree, ceil_div, operand, read_in_lane, repeat, row, running_count, with_row
from .queue_map import Sizes
from .shapes import Shape


class Queue(NamedTuple, Generic[Run, State]):
    """All the runs of a batch. Every array has a first axis of items."""

    runs: Run
    states: State


class Lanes(NamedTuple):
    """Which items of the queue are being stepped, and which wait, on the way to one pause.

    Items take lanes in the order of `due`. With 4 lanes and 3 items paused, `due[7]` is the next.
    """

    item: Array  # [lane]: its index in the queue. An idle lane has the queue's capacity.
    due: Array  # [capacity]: the items that have to be stepped, and then padding.
    n_due: Array
    n_paused: Array  # Of those that were due.
    steps: Array  # float32: made by each lane so far.
    # float32: the steps since the last deadlock test, weighted by the share of runs with no flip.
    stillness: Array | None


def over_lanes(function: Callable[..., Tree], width: int, n_shared: int) -> Callable[..., Tree]:
    """`vmap` over all but the first `n_shared` arguments. One lane is left as plain scalar code."""

    def mapped(*arguments: object) -> Tree:
        shared = arguments[:n_shared]
        by_lane = arguments[n_shared:]
        if width > 1:
            return jax.vmap(function, (None,) * len(shared) + (0,) * len(by_lane))(*arguments)
        result = function(*shared, *jax.tree.map(lambda x: x[0], by_lane))
        with_lane_axis: Tree = jax.tree.map(lambda x: x[None], result)
        return with_lane_axis

    return mapped


def line_up(
    kernel: Kernel[Tables, Run, State],
    width: int,
    tables: Tables,
    until: Until,
    queue: Queue[Run, State],
    sizes: Sizes,
    due: Array,
) -> Lanes:
    """Find the runs that will change before `until`, and give the first of them a lane.

    `due` is an array for `Lanes.due`, which is written over.
    """
    is_due = over_lanes(kernel.is_due, width, n_shared=2)
    lane = lax.iota(np.int32, width)

    def append_row(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        due, n_due = found
        item = number * width + lane
        runs, states = row(queue, number, width)
        is_wanted = (item < sizes.n_items) & is_due(tables, until, runs, states)
        if width == 1:  # With no scatter, the loop can be one function.
            return with_row(due, n_due, item), n_due + is_wanted[0]
        count = running_count(is_wanted)
        position = jnp.where(is_wanted, n_due + count - 1, len(due))
        due = due.at[position].set(item, mode="drop", wrap_negative_indices=False)
        return due, n_due + count[-1]

    zero = jnp.int32(0)
    due, n_due = repeat(sizes.n_rows, append_row, (due, zero))
    stillness = None if kernel.skip_deadlock is None else jnp.float32(0)
    item = _items_at(due, lane, n_due)
    return Lanes(item, due, n_due, n_paused=zero, steps=jnp.float32(0), stillness=stillness)


def all_due(like: Lanes, sizes: Sizes) -> Lanes:
    """Lanes, made on the host, that give every item a turn. One that has paused hands it on."""
    n_items = np.asarray(sizes.n_items)
    due = np.arange(len(like.due), dtype=np.int32)
    item = np.where(due < n_items, due, np.int32(len(due)))[: len(like.item)]
    return like._replace(item=operand(item), due=operand(due), n_due=operand(n_items))


def _items_at(due: Array, positions: Array, n_due: Array) -> Array:
    """`due[positions]`, with the mark of an idle lane past the last item that is due."""
    items = due.at[positions].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(positions < n_due, items, len(due))


def drain(
    kernel: Kernel[Tables, Run, State],
    shape: Shape,
    tables: Tables,
    until: Until,
    queue: Queue[Run, State],
    lanes: Lanes,
    most_updates: Array,
    budget: Array,
) -> tuple[State, Lanes, Array]:
    """Make rounds until every due run has paused, or a budget of steps is spent.

    No run is more than `most_updates` from `until`. It gives the queue's states, the lanes, and
    what is left of the budget.
    """
    if kernel.paused is None:
        return _drain_singly(kernel, tables, until, queue, lanes, budget)
    width = shape.width
    paused = over_lanes(kernel.paused, width, n_shared=1)
    most_steps = ceil_div(jnp.minimum(most_updates, shape.longest_round), shape.updates_per_step)

    def is_unfinished(carry: tuple[State, Lanes, Array]) -> Array:
        _, lanes, budget = carry
        return (budget > 0) & (lanes.n_paused < lanes.n_due)

    def one_round(carry: tuple[State, Lanes, Array]) -> tuple[State, Lanes, Array]:
        states, lanes, budget = carry
        run, before = jax.tree.map(
            lambda x: x.at[lanes.item].get(mode="clip", wrap_negative_indices=False),
            (queue.runs, states),
        )
        n_scans = _scans_in_round(shape, lanes, jnp.minimum(most_steps, budget))
        after = _scanned(kernel, shape, tables, until, run, before, n_scans)
        steps = n_scans * shape.scan_length
        steps_by_lane = jnp.full(width, steps)
        is_in_use = lanes.item < len(lanes.due)

        # The test for deadlocks is costly, so it waits until runs have been still for long enough.
        stillness = lanes.stillness
        skip_deadlock = kernel.skip_deadlock
        if skip_deadlock is not None and stillness is not None:
            is_going = is_in_use & ~paused(until, run, before, after, steps_by_lane)
            stillness += _share_still(before, after, is_going) * steps.astype(np.float32)
            is_time = stillness >= shape.patience

            def skip(run: Run, state: State) -> State:
                return skip_deadlock(tables, until, run, state, is_time)

            after = over_lanes(skip, width, n_shared=0)(run, after)
            stillness = jnp.where(is_time, 0, stillness)

        states = jax.tree.map(
            lambda x, new: x.at[lanes.item].set(new, mode="drop", wrap_negative_indices=False),
            states,
            after,
        )
        is_free = is_in_use & paused(until, run, before, after, steps_by_lane)
        n_freed = running_count(is_free)
        next_item = _items_at(lanes.due, width + lanes.n_paused + n_freed - 1, lanes.n_due)
        lanes = lanes._replace(
            item=jnp.where(is_free, next_item, lanes.item),
            n_paused=lanes.n_paused + n_freed[-1],
            steps=lanes.steps + steps.astype(np.float32),
            stillness=stillness,
        )
        return states, lanes, budget - steps

    return lax.while_loop(is_unfinished, one_round, (queue.states, lanes, budget))


def _scans_in_round(shape: Shape, lanes: Lanes, most_steps: Array) -> Array:
    """The length of the next round, in scans.

    A refill costs c steps, and a run that pauses wastes half a round. For runs of T steps, rounds
    of √(2cT) steps make the sum of the two least.
    """
    steps_per_run = shape.width * lanes.steps / (lanes.n_paused + shape.width).astype(np.float32)
    steps = jnp.sqrt(steps_per_run * (2 * shape.round_cost)).astype(np.int32)
    steps = jnp.minimum(jnp.maximum(steps, shape.shortest_round), most_steps)
    return ceil_div(jnp.maximum(steps, 1), shape.scan_length)


def _scanned(
    kernel: Kernel[Tables, Run, State],
    shape: Shape,
    tables: Tables,
    until: Until,
    runs: Run,
    states: State,
    n_scans: Array,
) -> State:
    """The lanes' states after so many scans of `shape.scan_length` steps."""

    def one_lane(tables: Tables, until: Until, run: Run, state: State) -> State:
        if shape.width == 1 and kernel.many_steps is not None:
            return kernel.many_steps(tables, until, run, state, n_scans * shape.scan_length)

        def step(state: State, _: None) -> tuple[State, None]:
            return kernel.step(tables, until, run, state), None

        def scan(_: Array, state: State) -> State:
            state, _nothing = lax.scan(step, state, length=shape.scan_length, unroll=shape.unroll)
            return state

        return repeat(n_scans, scan, state)

    return over_lanes(one_lane, shape.width, n_shared=2)(tables, until, runs, states)


def _share_still(before: State, after: State, is_going: Array) -> Array:
    """The share of the lanes that are going in which nobody flipped between these states."""
    flips_before, *_ = jax.tree.leaves(before.flips)  # A bundle keeps more after its totals.
    flips_after, *_ = jax.tree.leaves(after.flips)
    is_still = is_going & (flips_after == flips_before).reshape(len(is_going), -1).all(axis=1)
    return is_still.sum(dtype=np.float32) / jnp.maximum(is_going.sum(dtype=np.float32), 1)


def _drain_singly(
    kernel: Kernel[Tables, Run, State],
    tables: Tables,
    until: Until,
    queue: Queue[Run, State],
    lanes: Lanes,
    budget: Array,
) -> tuple[State, Lanes, Array]:
    """`drain` for a scalar kernel: each run in turn goes all the way."""

    def is_unfinished(carry: tuple[State, Array, Array]) -> Array:
        _, n_paused, budget = carry
        return (n_paused < lanes.n_due) & (budget > 0)

    def one_run(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, n_paused, budget = carry
        item = read_in_lane(lanes.due, n_paused)
        run, state = jax.tree.map(lambda x: read_in_lane(x, item), (queue.runs, states))

        def goes_on(carry: tuple[State, Array]) -> Array:
            state, budget = carry
            return kernel.is_due(tables, until, run, state) & (budget > 0)

        def step(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, budget = carry
            return kernel.step(tables, until, run, state), budget - 1

        state, budget = lax.while_loop(goes_on, step, (state, budget))
        n_paused += ~kernel.is_due(tables, until, run, state)
        return with_row(states, item, jax.tree.map(lambda x: x[None], state)), n_paused, budget

    first = queue.states, lanes.n_paused, budget
    states, n_paused, budget = lax.while_loop(is_unfinished, one_run, first)
    item = _items_at(lanes.due, n_paused[None], lanes.n_due)
    return states, lanes._replace(item=item, n_paused=n_paused), budget
