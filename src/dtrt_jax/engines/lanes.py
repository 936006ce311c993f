"""Step a queue of runs in vmapped lanes, and refill the lanes as runs finish.

Run lengths differ a thousandfold. So a batch is a queue, much longer than the number of lanes.
Each *round* loads the lanes' runs, scans a number of steps, stores the states, and hands the lanes
of paused runs to the next that are due, all on the device.

With periods, a run stands still at the end of its stretch of time, and enters the next as the next
round begins. It keeps its lane meanwhile, and the steps themselves know of no switch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .kernel import Kernel, Run, State, Tables, Until
from .primitives import Tree, ceil_div, operand, read_in_lane, repeat, row, running_count, with_row
from .queue_map import Sizes
from .shapes import Shape
from .timetable import Stretch, Timetable

_MOST_SWITCHES = 8  # Of a run before a round, through stretches in which it does not change.


class Queue(NamedTuple, Generic[Run, State]):
    """All the runs of a batch. Every array has a first axis of items."""

    runs: Run
    states: State
    stretches: Stretch | None  # None: there are no periods.


@dataclass(frozen=True)
class Way(Generic[Tables, Run, State]):
    """What takes runs to the next pause. Its methods are of one run, as the kernel's are."""

    kernel: Kernel[Tables, Run, State]
    tables: Tables
    timetable: Timetable | None
    pause: Until

    def until(self, stretch: Stretch | None) -> Until:
        if self.timetable is None or stretch is None:
            return self.pause
        return self.timetable.until(self.pause, stretch)

    def changes(self, run: Run, state: State, stretch: Stretch | None) -> Array:
        """Whether steps would change the run within its stretch."""
        return self.kernel.is_due(self.tables, self.until(stretch), run, state)

    def has_switch(self, run: Run, state: State, stretch: Stretch | None) -> Array:
        assert self.timetable is not None and stretch is not None
        return self.timetable.has_switch(self.kernel, self.tables, self.pause, run, state, stretch)

    def is_due(self, run: Run, state: State, stretch: Stretch | None) -> Array:
        """Whether the run needs a lane."""
        changes = self.changes(run, state, stretch)
        return changes if stretch is None else changes | self.has_switch(run, state, stretch)

    def switched(self, run: Run, state: State, stretch: Stretch) -> tuple[Array, Stretch, Array]:
        """The run's clock and stretch after a switch, if it waits for one; and whether it did."""
        assert self.timetable is not None
        waits = ~self.changes(run, state, stretch) & self.has_switch(run, state, stretch)
        return *self.timetable.switched(self.pause, state.clock, stretch, waits), waits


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
    n_switches: Array | None  # float32: the rounds of a lane that began with a switch.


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
    way: Way[Tables, Run, State], width: int, queue: Queue[Run, State], sizes: Sizes, due: Array
) -> Lanes:
    """Find the runs that may change before the pause, and give the first of them a lane.

    `due` is an array for `Lanes.due`, which is written over.
    """
    is_due = over_lanes(way.is_due, width, n_shared=0)
    lane = lax.iota(np.int32, width)

    def append_row(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        due, n_due = found
        item = number * width + lane
        is_wanted = (item < sizes.n_items) & is_due(*row(queue, number, width))
        if width == 1:  # With no scatter, the loop can be one function.
            return with_row(due, n_due, item), n_due + is_wanted[0]
        count = running_count(is_wanted)
        position = jnp.where(is_wanted, n_due + count - 1, len(due))
        due = due.at[position].set(item, mode="drop", wrap_negative_indices=False)
        return due, n_due + count[-1]

    zero = jnp.int32(0)
    due, n_due = repeat(sizes.n_rows, append_row, (due, zero))
    return Lanes(
        item=_items_at(due, lane, n_due),
        due=due,
        n_due=n_due,
        n_paused=zero,
        steps=jnp.float32(0),
        stillness=None if way.kernel.skip_deadlock is None else jnp.float32(0),
        n_switches=None if way.timetable is None else jnp.float32(0),
    )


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
    way: Way[Tables, Run, State],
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
    kernel = way.kernel
    if kernel.paused is None:
        return _drain_singly(way, queue, lanes, budget)
    width = shape.width
    in_lanes = partial(over_lanes, width=width, n_shared=0)

    def paused(run: Run, before: State, after: State, stretch: Stretch | None, n: Array) -> Array:
        assert kernel.paused is not None
        return kernel.paused(way.until(stretch), run, before, after, n)

    # The loop carries the queue without its runs, which never change.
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
        n_updates = jnp.minimum(most_updates, shape.longest_round)
        if stretch is not None and lanes.n_switches is not None:
            before, stretch, has_switched = _past_switches(way, run, before, stretch, is_in_use)
            lanes = lanes._replace(n_switches=lanes.n_switches + has_switched.sum(dtype=np.float32))
            n_left = jnp.where(is_in_use, way.until(stretch).clock - before.clock, 0)
            n_updates = jnp.minimum(n_updates, n_left.max())
        most_steps = ceil_div(n_updates, shape.updates_per_step)
        n_scans = _scans_in_round(shape, lanes, jnp.minimum(most_steps, budget))
        after = in_lanes(partial(_scanned, way, shape, n_scans))(run, before, stretch)
        steps = n_scans * shape.scan_length
        steps_by_lane = jnp.full(width, steps)

        # The test for deadlocks is costly, so it waits until runs have been still for long enough.
        stillness = lanes.stillness
        skip_deadlock = kernel.skip_deadlock
        if skip_deadlock is not None and stillness is not None:
            is_going = is_in_use & ~in_lanes(paused)(run, before, after, stretch, steps_by_lane)
            stillness += _share_still(before, after, is_going) * steps.astype(np.float32)
            is_time = stillness >= shape.patience

            def skip(run: Run, state: State, stretch: Stretch | None) -> State:
                return skip_deadlock(way.tables, way.until(stretch), run, state, is_time)

            after = in_lanes(skip)(run, after, stretch)
            stillness = jnp.where(is_time, 0, stillness)

        changing = jax.tree.map(
            lambda x, new: x.at[lanes.item].set(new, mode="drop", wrap_negative_indices=False),
            changing,
            Queue(None, after, stretch),
        )
        if stretch is None:
            is_free = is_in_use & in_lanes(paused)(run, before, after, stretch, steps_by_lane)
        else:
            is_free = is_in_use & ~in_lanes(way.is_due)(run, after, stretch)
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


def _past_switches(
    way: Way[Tables, Run, State], runs: Run, states: State, stretches: Stretch, is_in_use: Array
) -> tuple[State, Stretch, Array]:
    """The lanes' states and stretches after the switches that they wait for, and which made one."""
    switched = over_lanes(way.switched, len(is_in_use), n_shared=0)

    def goes_on(carry: tuple[Array, Stretch, Array, Array]) -> Array:
        _, _, did_switch, n_turns = carry
        return (did_switch & is_in_use).any() & (n_turns < _MOST_SWITCHES)

    def turn(carry: tuple[Array, Stretch, Array, Array]) -> tuple[Array, Stretch, Array, Array]:
        clocks, stretches, _, n_turns = carry
        now = states._replace(clock=clocks)
        return *switched(runs, now, stretches), n_turns + 1

    first = states.clock, stretches, is_in_use, jnp.int32(0)
    clocks, later, _, _ = lax.while_loop(goes_on, turn, first)
    has_switched = is_in_use & (later.end != stretches.end)
    return states._replace(clock=clocks), later, has_switched


def _scans_in_round(shape: Shape, lanes: Lanes, most_steps: Array) -> Array:
    """The length of the next round, in scans.

    A refill costs c steps, and a run that pauses or switches wastes half a round. If it does so
    every T steps, rounds of √(2cT) steps make the sum of the two least.
    """
    n_halts = (lanes.n_paused + shape.width).astype(np.float32)
    if lanes.n_switches is not None:
        n_halts += lanes.n_switches
    steps_per_halt = shape.width * lanes.steps / n_halts
    steps = jnp.sqrt(steps_per_halt * (2 * shape.round_cost)).astype(np.int32)
    steps = jnp.minimum(jnp.maximum(steps, shape.shortest_round), most_steps)
    return ceil_div(jnp.maximum(steps, 1), shape.scan_length)


def _scanned(
    way: Way[Tables, Run, State],
    shape: Shape,
    n_scans: Array,
    run: Run,
    state: State,
    stretch: Stretch | None,
) -> State:
    """A lane's state after so many scans of `shape.scan_length` steps."""
    kernel = way.kernel
    until = way.until(stretch)
    if shape.width == 1 and kernel.many_steps is not None:
        return kernel.many_steps(way.tables, until, run, state, n_scans * shape.scan_length)

    def step(state: State, _: None) -> tuple[State, None]:
        return kernel.step(way.tables, until, run, state), None

    def scan(_: Array, state: State) -> State:
        state, _nothing = lax.scan(step, state, length=shape.scan_length, unroll=shape.unroll)
        return state

    return repeat(n_scans, scan, state)


def _share_still(before: State, after: State, is_going: Array) -> Array:
    """The share of the lanes that are going in which nobody flipped between these states."""
    flips_before, *_ = jax.tree.leaves(before.flips)  # A bundle keeps more after its totals.
    flips_after, *_ = jax.tree.leaves(after.flips)
    is_still = is_going & (flips_after == flips_before).reshape(len(is_going), -1).all(axis=1)
    return is_still.sum(dtype=np.float32) / jnp.maximum(is_going.sum(dtype=np.float32), 1)


def _drain_singly(
    way: Way[Tables, Run, State], queue: Queue[Run, State], lanes: Lanes, budget: Array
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
        if stretch is None:
            state, budget = _stepped(way, run, state, stretch, budget)
        else:
            state, stretch, budget = _stepped_and_switched(way, run, state, stretch, budget)
        n_paused += ~way.is_due(run, state, stretch)
        as_row = jax.tree.map(lambda x: x[None], Queue(None, state, stretch))
        return with_row(changing, item, as_row), n_paused, budget

    changing: Queue = Queue(None, queue.states, queue.stretches)
    first = changing, lanes.n_paused, budget
    changing, n_paused, budget = lax.while_loop(is_unfinished, one_run, first)
    item = _items_at(lanes.due, n_paused[None], lanes.n_due)
    return changing._replace(runs=queue.runs), lanes._replace(item=item, n_paused=n_paused), budget


def _stepped(
    way: Way[Tables, Run, State], run: Run, state: State, stretch: Stretch | None, budget: Array
) -> tuple[State, Array]:
    """A single run's state at the end of its stretch or of the budget, and what is left of that."""
    until = way.until(stretch)

    def goes_on(carry: tuple[State, Array]) -> Array:
        state, budget = carry
        return way.kernel.is_due(way.tables, until, run, state) & (budget > 0)

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, budget = carry
        return way.kernel.step(way.tables, until, run, state), budget - 1

    return lax.while_loop(goes_on, step, (state, budget))


def _stepped_and_switched(
    way: Way[Tables, Run, State], run: Run, state: State, stretch: Stretch, budget: Array
) -> tuple[State, Stretch, Array]:
    """`_stepped`, through all the stretches up to the pause. A switch counts as a step."""

    def goes_on(carry: tuple[State, Stretch, Array, Array]) -> Array:
        _, _, budget, did_switch = carry
        return did_switch & (budget > 0)

    def one_stretch(
        carry: tuple[State, Stretch, Array, Array],
    ) -> tuple[State, Stretch, Array, Array]:
        state, stretch, budget, _ = carry
        state, budget = _stepped(way, run, state, stretch, budget)
        clock, stretch, did_switch = way.switched(run, state, stretch)
        state = state._replace(clock=clock)
        if way.kernel.woken is not None:
            state = way.kernel.woken(way.tables, way.until(stretch), run, state)
        return state, stretch, budget - 1, did_switch

    first = state, stretch, budget, jnp.bool_(True)
    state, stretch, budget, _ = lax.while_loop(goes_on, one_stretch, first)
    return state, stretch, budget
