"""Step a queue of runs in vmapped lanes, and refill the lanes as runs finish.

Run lengths differ a thousandfold. So a batch is a queue, much longer than the number of lanes.
Each *round* loads the lanes' runs, scans a number of steps, stores the states, and hands the lanes
of paused runs to the next that are due, all on the device.

With periods, a run stands still at the end of its stretch of time. A round is then cut into *legs*,
between which such runs enter their next stretch. So the steps themselves know of no switch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .kernel import Kernel, Run, State, Tables, Until
from .primitives import Tree, ceil_div, operand, read_in_lane, repeat, row, running_count, with_row
from .queue_map import Sizes
from .shapes import Shape
from .timetable import Stretch, Timetable

_LEG_COST = 2  # In steps: of the switches between two legs.
_MOST_IDLE_STRETCHES = 256  # That runs pass at once, so that Ctrl-C need not wait for a million.
_LANES_PER_IDLE = 8  # If more than one in so many passed such a stretch, all try to pass another.

Timed = tuple[Array, Stretch | None] | None  # The clocks and stretches of a queue, if they change.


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

    def switched(
        self, run: Run, state: State, stretch: Stretch, is_still: Array
    ) -> tuple[Array, Stretch, Array]:
        """The run's clock and stretch after a switch, and whether it made one.

        It does if it `is_still` for the rest of its stretch, and has a switch before the pause.
        """
        assert self.timetable is not None
        is_time = is_still & self.has_switch(run, state, stretch)
        return *self.timetable.switched(self.pause, state.clock, stretch, is_time), is_time

    def scanned(
        self, shape: Shape, n_scans: Array, run: Run, state: State, stretch: Stretch | None
    ) -> tuple[State, Array]:
        """The state after so many scans of steps, and whether it is now still for its stretch."""
        kernel = self.kernel
        assert kernel.paused is not None
        until = self.until(stretch)
        n_steps = n_scans * shape.scan_length

        def step(state: State, _: None) -> tuple[State, None]:
            return kernel.step(self.tables, until, run, state), None

        def scan(_: Array, state: State) -> State:
            state, _nothing = lax.scan(step, state, length=shape.scan_length, unroll=shape.unroll)
            return state

        if shape.width == 1 and kernel.many_steps is not None:
            after = kernel.many_steps(self.tables, until, run, state, n_steps)
        else:
            after = repeat(n_scans, scan, state)
        return after, kernel.paused(until, run, state, after, n_steps)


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
    n_switches: Array | None  # float32: the legs of any lane that began with a switch.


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
) -> tuple[Queue[Run, State], Lanes]:
    """Find the runs that may change before the pause, and give the first of them a lane.

    `due` is an array for `Lanes.due`, which is written over. The queue changes only with periods.
    """
    lane = lax.iota(np.int32, width)
    passes_stretches = queue.stretches is not None and not way.kernel.is_scalar

    def append_row(number: Array, found: tuple[Array, Array, Timed]) -> tuple[Array, Array, Timed]:
        due, n_due, timed = found
        item = number * width + lane
        is_item = item < sizes.n_items
        runs, states, stretches = row(_with_times(queue, timed), number, width)
        if passes_stretches:
            states, stretches, is_due = _past_idle(way, runs, states, stretches, is_item)
            timed = with_row(timed, number, (states.clock, stretches))
        else:
            is_due = over_lanes(way.is_due, width, n_shared=0)(runs, states, stretches)
        is_wanted = is_item & is_due
        if width == 1:  # With no scatter, the loop can be one function.
            return with_row(due, n_due, item), n_due + is_wanted[0], timed
        count = running_count(is_wanted)
        position = jnp.where(is_wanted, n_due + count - 1, len(due))
        due = due.at[position].set(item, mode="drop", wrap_negative_indices=False)
        return due, n_due + count[-1], timed

    zero = jnp.int32(0)
    timed: Timed = (queue.states.clock, queue.stretches) if passes_stretches else None
    due, n_due, timed = repeat(sizes.n_rows, append_row, (due, zero, timed))
    lanes = Lanes(
        item=_items_at(due, lane, n_due),
        due=due,
        n_due=n_due,
        n_paused=zero,
        steps=jnp.float32(0),
        stillness=None if way.kernel.skip_deadlock is None else jnp.float32(0),
        n_switches=None if way.timetable is None else jnp.float32(0),
    )
    return _with_times(queue, timed), lanes


def _with_times(queue: Queue[Run, State], timed: Timed) -> Queue[Run, State]:
    if timed is None:
        return queue
    clocks, stretches = timed
    return Queue(queue.runs, queue.states._replace(clock=clocks), stretches)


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
        most_steps = ceil_div(
            jnp.minimum(most_updates, shape.longest_round), shape.updates_per_step
        )
        n_scans = _scans_in_round(shape, lanes, jnp.minimum(most_steps, budget))
        if stretch is None:
            after, is_still = in_lanes(partial(way.scanned, shape, n_scans))(run, before, stretch)
        else:
            before, stretch, _ = _past_idle(way, run, before, stretch, is_in_use)
            n_legs, n_scans = _legs_in_round(shape, lanes, n_scans)
            legs = _Legs(before, stretch, jnp.zeros(width, bool), cast(Array, lanes.n_switches))
            one_leg = partial(_after_leg, way, shape, n_scans, run, is_in_use)
            after, stretch, is_still, n_switches = repeat(n_legs, one_leg, legs)
            lanes = lanes._replace(n_switches=n_switches)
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
                return skip_deadlock(way.tables, way.until(stretch), run, state, is_time)

            after = in_lanes(skip)(run, after, stretch)
            is_still |= after.clock >= way.until(stretch).clock
            stillness = jnp.where(is_time, 0, stillness)

        changing = jax.tree.map(
            lambda x, new: x.at[lanes.item].set(new, mode="drop", wrap_negative_indices=False),
            changing,
            Queue(None, after, stretch),
        )
        is_free = is_in_use & is_still
        if stretch is not None:
            is_free &= ~in_lanes(way.has_switch)(run, after, stretch)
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
    steps = jnp.sqrt(steps_per_run * (2 * shape.round_cost)).astype(np.int32)
    steps = jnp.minimum(jnp.maximum(steps, shape.shortest_round), most_steps)
    return ceil_div(jnp.maximum(steps, 1), shape.scan_length)


def _legs_in_round(shape: Shape, lanes: Lanes, n_scans: Array) -> tuple[Array, Array]:
    """The legs that make a round of about so many scans, and the scans of each, by the same rule."""
    steps_per_switch = shape.width * lanes.steps / (cast(Array, lanes.n_switches) + shape.width)
    steps = jnp.sqrt(steps_per_switch * (2 * _LEG_COST))
    scans_in_leg = jnp.clip(jnp.rint(steps / shape.scan_length).astype(np.int32), 1, n_scans)
    return lax.div(n_scans + scans_in_leg // 2, scans_in_leg), scans_in_leg


class _Legs(NamedTuple, Generic[State]):
    """The lanes between two legs of a round."""

    states: State
    stretches: Stretch
    is_still: Array  # [lane]: for the rest of its stretch.
    n_switches: Array  # As in `Lanes`.


def _after_leg(
    way: Way[Tables, Run, State],
    shape: Shape,
    n_scans: Array,
    runs: Run,
    is_in_use: Array,
    _: Array,
    legs: _Legs[State],
) -> _Legs[State]:
    switched = over_lanes(way.switched, shape.width, n_shared=0)
    scanned = over_lanes(partial(way.scanned, shape, n_scans), shape.width, n_shared=0)
    clocks, stretches, did_switch = switched(runs, legs.states, legs.stretches, legs.is_still)
    states, is_still = scanned(runs, legs.states._replace(clock=clocks), stretches)
    n_switches = legs.n_switches + (did_switch & is_in_use).sum(dtype=np.float32)
    return _Legs(states, stretches, is_still, n_switches)


def _past_idle(
    way: Way[Tables, Run, State], runs: Run, states: State, stretches: Any, is_in_use: Array
) -> tuple[State, Stretch, Array]:
    """The lanes past stretches in which nothing changes, and whether each may still be due.

    Passing one so costs a step or two, and not a leg.
    """
    width = len(is_in_use)

    def past_one(run: Run, state: State, stretch: Stretch) -> tuple[Array, Stretch, Array, Array]:
        changes = way.changes(run, state, stretch)
        return *way.switched(run, state, stretch, ~changes), changes

    def goes_on(carry: tuple[tuple[Array, Stretch, Array, Array], Array]) -> Array:
        (_, _, did_switch, _), n_turns = carry
        n_switched = (did_switch & is_in_use).sum(dtype=np.int32)
        is_worth_it = _LANES_PER_IDLE * n_switched > is_in_use.sum(dtype=np.int32)
        return is_worth_it & (n_turns < _MOST_IDLE_STRETCHES)

    def turn(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        (clocks, stretches, _, _), n_turns = carry
        now = states._replace(clock=clocks)
        return over_lanes(past_one, width, n_shared=0)(runs, now, stretches), n_turns + 1

    first = (states.clock, stretches, is_in_use, is_in_use), jnp.int32(0)
    (clocks, stretches, did_switch, changes), _ = lax.while_loop(goes_on, turn, first)
    return states._replace(clock=clocks), stretches, did_switch | changes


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
        is_still = ~way.changes(run, state, stretch)
        clock, stretch, did_switch = way.switched(run, state, stretch, is_still)
        state = state._replace(clock=clock)
        if way.kernel.woken is not None:
            state = way.kernel.woken(way.tables, way.until(stretch), run, state)
        return state, stretch, budget - 1, did_switch

    first = state, stretch, budget, jnp.bool_(True)
    state, stretch, budget, _ = lax.while_loop(goes_on, one_stretch, first)
    return state, stretch, budget
