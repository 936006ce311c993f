"""Step a queue of runs in vmapped lanes, and refill the lanes as runs finish.

Run lengths differ a thousandfold. So a batch is a queue, much longer than the number of lanes.
Each *round* loads the lanes' runs, scans a number of steps, stores the states, and hands the lanes
of paused runs to the next that are due, all on the device.
"""

from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .kernel import Run, State, Tables
from .primitives import ceil_div, operand, read_in_lane, repeat, row, running_count, with_row
from .queue_map import Sizes
from .shapes import Shape
from .stepping import LEG_COST, Progress, Stepper, over_lanes
from .timetable import Stretch

_ROUNDS_WITH_PERIODS = 1.5  # How many times as much a refill then costs.


class Queue(NamedTuple, Generic[Run, State]):
    """All the runs of a batch. Every array has a first axis of items.

    A loop carries it with None for its runs, which never change.
    """

    runs: Run
    states: State
    stretches: Stretch | None  # None: there are no periods.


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
    n_switches: Array | None  # float32: between legs, in all lanes so far.


def line_up(
    stepper: Stepper[Tables, Run, State],
    width: int,
    queue: Queue[Run, State],
    sizes: Sizes,
    due: Array,
) -> tuple[Queue[Run, State], Lanes]:
    """Find the runs that may change before the pause, and give the first of them a lane.

    `due` is an array for `Lanes.due`, which is written over. The queue changes only with periods.
    """
    lane = lax.iota(np.int32, width)

    def appended(due: Array, n_due: Array, number: Array, is_due: Array) -> tuple[Array, Array]:
        """The list and its length, with those of a row that are due."""
        item = number * width + lane
        is_wanted = (item < sizes.n_items) & is_due
        if width == 1:  # With no scatter, the loop can be one function.
            return with_row(due, n_due, item), n_due + is_wanted[0]
        count = running_count(is_wanted)
        position = jnp.where(is_wanted, n_due + count - 1, len(due))
        due = due.at[position].set(item, mode="drop", wrap_negative_indices=False)
        return due, n_due + count[-1]

    def append_row(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        is_due = over_lanes(stepper.is_due, width)(*row(queue, number, width))
        return appended(*found, number, is_due)

    def pass_and_append_row(
        number: Array, found: tuple[Array, Stretch, Array, Array]
    ) -> tuple[Array, Stretch, Array, Array]:
        clocks, stretches, due, n_due = found
        now = queue.runs, queue.states._replace(clock=clocks), stretches
        is_item = number * width + lane < sizes.n_items
        runs, states, their_stretches = row(now, number, width)
        unseen = Progress(states, their_stretches, may_change=is_item, did_switch=is_item)
        later = stepper.past_idle(runs, unseen, is_item)
        times = later.states.clock, later.stretches
        clocks, stretches = with_row((clocks, stretches), number, times)
        return clocks, stretches, *appended(due, n_due, number, later.is_due)

    zero = jnp.int32(0)
    if queue.stretches is None or stepper.kernel.is_scalar:
        due, n_due = repeat(sizes.n_rows, append_row, (due, zero))
    else:  # A run that is idle in all its stretches should not take a lane.
        first = queue.states.clock, queue.stretches, due, zero
        clocks, stretches, due, n_due = repeat(sizes.n_rows, pass_and_append_row, first)
        queue = Queue(queue.runs, queue.states._replace(clock=clocks), stretches)
    lanes = Lanes(
        item=_items_at(due, lane, n_due),
        due=due,
        n_due=n_due,
        n_paused=zero,
        steps=jnp.float32(0),
        stillness=None if stepper.kernel.skip_deadlock is None else jnp.float32(0),
        n_switches=None if queue.stretches is None else jnp.float32(0),
    )
    return queue, lanes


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
    stepper: Stepper[Tables, Run, State],
    shape: Shape,
    queue: Queue[Run, State],
    lanes: Lanes,
    most_updates: Array,
    budget: Array,
) -> tuple[Queue[Run, State], Lanes, Array]:
    """Make rounds until every due run has paused, or a budget of steps is spent.

    No run is more than `most_updates` from the pause. It gives the queue, the lanes, and what is
    left of the budget.
    """
    kernel = stepper.kernel
    if kernel.paused is None:
        return _drain_singly(stepper, queue, lanes, budget)
    width = shape.width
    in_lanes = partial(over_lanes, width=width)
    most_steps = ceil_div(jnp.minimum(most_updates, shape.longest_round), shape.updates_per_step)

    def is_unfinished(carry: tuple[Queue, Lanes, Array]) -> Array:
        _, lanes, budget = carry
        return (budget > 0) & (lanes.n_paused < lanes.n_due)

    def one_round(carry: tuple[Queue, Lanes, Array]) -> tuple[Queue, Lanes, Array]:
        changing, lanes, budget = carry
        run, before, stretch = jax.tree.map(
            lambda x: x.at[lanes.item].get(mode="clip", wrap_negative_indices=False),
            changing._replace(runs=queue.runs),
        )
        is_in_use = lanes.item < len(lanes.due)
        n_scans = _scans_in_round(shape, lanes, jnp.minimum(most_steps, budget))
        if stretch is None or lanes.n_switches is None:
            scanned = in_lanes(partial(stepper.scanned, shape, n_scans))
            after, is_still = scanned(run, before, stretch)
        else:
            n_legs, n_scans = _legs_in_round(shape, lanes.steps, lanes.n_switches, n_scans)
            now = Progress(before, stretch, may_change=is_in_use, did_switch=is_in_use)
            now, n_switches = stepper.after_legs(shape, n_legs, n_scans, run, now, is_in_use)
            now = stepper.past_idle(run, now, is_in_use)
            after = now.states
            stretch = now.stretches
            is_still = ~now.is_due
            lanes = lanes._replace(n_switches=lanes.n_switches + n_switches)
            n_scans *= n_legs
        steps = n_scans * shape.scan_length

        # The test for deadlocks is costly, so it waits until runs have been still for long enough.
        stillness = lanes.stillness
        skip_deadlock = kernel.skip_deadlock
        if skip_deadlock is not None and stillness is not None:
            is_going = is_in_use & ~is_still
            stillness += _share_still(before, after, is_going) * steps.astype(np.float32)
            is_time = stillness >= shape.patience

            def skip(run: Run, state: State, stretch: Stretch | None) -> State:
                return skip_deadlock(stepper.tables, stepper.until(stretch), run, state, is_time)

            after = in_lanes(skip)(run, after, stretch)
            is_still |= after.clock >= stepper.pause.clock
            stillness = jnp.where(is_time, 0, stillness)

        changing = jax.tree.map(
            lambda x, new: x.at[lanes.item].set(new, mode="drop", wrap_negative_indices=False),
            changing,
            Queue(None, after, stretch),
        )
        is_free = is_in_use & is_still
        n_freed = running_count(is_free)
        next_item = _items_at(lanes.due, width + lanes.n_paused + n_freed - 1, lanes.n_due)
        lanes = lanes._replace(
            item=jnp.where(is_free, next_item, lanes.item),
            n_paused=lanes.n_paused + n_freed[-1],
            steps=lanes.steps + steps.astype(np.float32),
            stillness=stillness,
        )
        return changing, lanes, budget - steps

    first: tuple[Queue, Lanes, Array] = Queue(None, queue.states, queue.stretches), lanes, budget
    changing, lanes, budget = lax.while_loop(is_unfinished, one_round, first)
    return changing._replace(runs=queue.runs), lanes, budget


def _scans_in_round(shape: Shape, lanes: Lanes, most_steps: Array) -> Array:
    """The length of the next round, in scans.

    A refill costs c steps, and a run that pauses wastes half a round. For runs of T steps, rounds
    of √(2cT) steps make the sum of the two least.
    """
    steps_per_run = shape.width * lanes.steps / (lanes.n_paused + shape.width).astype(np.float32)
    cost = shape.round_cost if lanes.n_switches is None else _ROUNDS_WITH_PERIODS * shape.round_cost
    steps = jnp.sqrt(steps_per_run * (2 * cost)).astype(np.int32)
    steps = jnp.minimum(jnp.maximum(steps, shape.shortest_round), most_steps)
    return ceil_div(jnp.maximum(steps, 1), shape.scan_length)


def _legs_in_round(
    shape: Shape, steps: Array, n_switches: Array, n_scans: Array
) -> tuple[Array, Array]:
    """The legs of a round of about so many scans, and the scans of each, by the same rule."""
    steps_per_switch = shape.width * steps / (n_switches + shape.width)
    best = jnp.sqrt(steps_per_switch * (2 * LEG_COST)) / shape.scan_length
    scans_in_leg = jnp.clip(jnp.rint(best).astype(np.int32), 1, n_scans)
    return lax.div(n_scans + scans_in_leg // 2, scans_in_leg), scans_in_leg


def _share_still(before: State, after: State, is_going: Array) -> Array:
    """The share of the lanes that are going in which nobody flipped between these states."""
    flips_before, *_ = jax.tree.leaves(before.flips)  # A bundle keeps more after its totals.
    flips_after, *_ = jax.tree.leaves(after.flips)
    is_still = is_going & (flips_after == flips_before).reshape(len(is_going), -1).all(axis=1)
    return is_still.sum(dtype=np.float32) / jnp.maximum(is_going.sum(dtype=np.float32), 1)


def _drain_singly(
    stepper: Stepper[Tables, Run, State], queue: Queue[Run, State], lanes: Lanes, budget: Array
) -> tuple[Queue[Run, State], Lanes, Array]:
    """`drain` for a scalar kernel: each run in turn goes all the way."""

    def is_unfinished(carry: tuple[Queue, Array, Array]) -> Array:
        _, n_paused, budget = carry
        return (n_paused < lanes.n_due) & (budget > 0)

    def one_run(carry: tuple[Queue, Array, Array]) -> tuple[Queue, Array, Array]:
        changing, n_paused, budget = carry
        item = read_in_lane(lanes.due, n_paused)
        whole = changing._replace(runs=queue.runs)
        run, state, stretch = jax.tree.map(lambda x: read_in_lane(x, item), whole)
        state, stretch, budget = stepper.through_stretch(run, state, stretch, budget)
        n_paused += ~stepper.is_due(run, state, stretch)
        as_row = jax.tree.map(lambda x: x[None], Queue(None, state, stretch))
        return with_row(changing, item, as_row), n_paused, budget

    changing: Queue = Queue(None, queue.states, queue.stretches)
    first = changing, lanes.n_paused, budget
    changing, n_paused, budget = lax.while_loop(is_unfinished, one_run, first)
    item = _items_at(lanes.due, n_paused[None], lanes.n_due)
    return changing._replace(runs=queue.runs), lanes._replace(item=item, n_paused=n_paused), budget
