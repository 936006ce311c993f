"""All that a device does with a batch: start its runs, take them from stop to stop, and sum them.

Loops over the queue run for as many rows as are in use, and for none where they do not apply.
XLA updates arrays in place through loops, where a conditional would copy them.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engines.kernel import Kernel, Run, State, Tables
from ..engines.lanes import Lanes, Queue, Tree, drain, line_up, over_lanes, row, with_row
from ..engines.primitives import read
from .batches import Layout, Sheet
from .schedule import Times
from .sums import Ledger

DONE = 2**20  # `Work.share` of a finished batch.


class Earlier(NamedTuple):
    """Each run's int64 sums over the epochs that are over."""

    clock: Array
    flips: Array


class Work(NamedTuple, Generic[Run, State]):
    """A batch in progress. It stays on the device from call to call."""

    queue: Queue[Run, State]
    ranges: Array  # [place]: its run's entry in the sheet.
    earlier: Earlier | None
    lanes: Lanes
    last_stop: Array  # int64
    stop: Array
    n_recorded: Array
    sums: Array
    share: Array  # Of `DONE`.


def _for_rows(n_rows: Array, visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    visited: Tree = lax.fori_loop(np.int32(0), n_rows, visit, carry)
    return visited


def load(
    kernel: Kernel[Tables, Run, State], layout: Layout, tables: Tables, cells: Array
) -> Work[Run, State]:
    """Work out each run's point and key, and put it in the queue at time 0."""
    sheet, (width, capacity) = Sheet(*cells), layout.shape[:2]
    start = over_lanes(kernel.start, width, 1)

    def started(number: Array) -> tuple[Queue[Run, State], Array]:
        place = number * width + lax.iota(np.int32, width)
        ranges = sheet.range_at(place)
        return Queue(*start(tables, sheet.origin(ranges, place))), ranges

    zero, long_zero = jnp.int32(0), jnp.int64(0)
    started = jax.jit(started)  # Traced once, for its shapes and for the loop.
    blank = jax.tree.map(
        lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), jax.eval_shape(started, zero)
    )
    queue, ranges = _for_rows(
        -(-sheet.n_places // width), lambda i, filled: with_row(filled, i, started(i)), blank
    )
    earlier = Earlier(*jnp.zeros((2, capacity), np.int64)) if layout.has_epochs else None
    idle, due = jnp.full(width, capacity, np.int32), jnp.zeros(capacity, np.int32)
    lanes = Lanes(idle, due, zero, zero, zero, jnp.float32(0))
    sums = jnp.zeros(layout.n_sums, np.int64)
    return Work(queue, ranges, earlier, lanes, long_zero, long_zero, zero, sums, zero)


def advance(
    kernel: Kernel[Tables, Run, State],
    layout: Layout,
    work: Work[Run, State],
    tables: Tables,
    cells: Array,
    times: Times,
    controls: Array,
) -> Work[Run, State]:
    """Go on to the end, or until a budget of steps is spent."""
    sheet, shape, (budget, kept_from) = Sheet(*cells), layout.shape, controls
    width = shape.width
    counters = over_lanes(kernel.counters, width, 0)

    def ledger(work: Work, number: Array) -> Ledger:
        place = number * width + lax.iota(np.int32, width)
        ranges = row(work.ranges, number, width)
        return Ledger(place, ranges, sheet.n_places, sheet.n_ranges, kept_from)

    def record(work: Work, n_rows: Array) -> Work:
        def visit(number: Array, sums: Array) -> Array:
            count = counters(row(work.queue.states, number, width)).high_count
            return ledger(work, number).record(sums, work.n_recorded, count)

        return work._replace(sums=_for_rows(n_rows, visit, work.sums))

    def lifetime(work: Work, number: Array) -> tuple[Array, Earlier]:
        """The count, and the clock and flips from time 0, of one row."""
        count, clock, flips = counters(row(work.queue.states, number, width))
        ranges = row(work.ranges, number, width)
        low, high = (
            read(end, ranges).astype(np.int32) for end in (sheet.low_exit, sheet.high_exit)
        )
        clock = jnp.where((count == low) | (count == high), clock, times.until(work.stop).clock)
        sums = Earlier(clock.astype(np.int64), flips.astype(np.int64))
        if work.earlier is not None:
            sums = jax.tree.map(jnp.add, sums, row(work.earlier, number, width))
        return count, sums

    def finish(work: Work, n_rows: Array) -> Work:
        def visit(number: Array, sums: Array) -> Array:
            count, whole = lifetime(work, number)
            return ledger(work, number).finish(sums, times.n_agents, count, *whole)

        return work._replace(sums=_for_rows(n_rows, visit, work.sums))

    def close_epoch(number: Array, work: Work) -> Work:
        """Waits have no memory, so every run can start its clock anew."""
        earlier = with_row(work.earlier, number, lifetime(work, number)[1])
        old = row(work.queue.states, number, width)
        new = old._replace(clock=jnp.zeros_like(old.clock), flips=jnp.zeros_like(old.flips))
        queue = work.queue._replace(states=with_row(work.queue.states, number, new))
        return work._replace(earlier=earlier, queue=queue)

    def to_next_stop(carry: tuple[Work, Array]) -> tuple[Work, Array]:
        work, budget = carry
        longest = (work.stop - work.last_stop).astype(np.int32)
        states, lanes, budget = drain(
            kernel, shape, tables, times.until(work.stop), work.queue, work.lanes, longest, budget
        )
        work = work._replace(queue=work.queue._replace(states=states))
        arrived, n_rows = lanes.n_paused >= lanes.n_due, -(-sheet.n_places // width)
        is_recorded = arrived & (work.stop == read(times.recorded, work.n_recorded))
        is_end = arrived & (work.stop == times.end)
        goes_on = arrived & ~is_end
        work = finish(record(work, n_rows * is_recorded), n_rows * is_end)
        if layout.has_epochs:
            closes = goes_on & (times.until(work.stop).clock == times.epoch)
            work = _for_rows(n_rows * closes, close_epoch, work)
        n_recorded = work.n_recorded + is_recorded
        stop = jnp.where(goes_on, times.after(work.stop, n_recorded), work.stop)
        n_places = sheet.n_places * goes_on
        fresh = line_up(kernel, width, tables, times.until(stop), work.queue, n_places, lanes.due)
        lanes = Lanes(
            *(
                new if new is fresh.due else jnp.where(goes_on, new, old)
                for new, old in zip(fresh, lanes, strict=True)
            )
        )
        work = work._replace(
            lanes=lanes,
            last_stop=jnp.where(goes_on, work.stop, work.last_stop),
            stop=stop,
            n_recorded=n_recorded,
            share=jnp.where(is_end, np.int32(DONE), np.int32(0)),
        )
        return work, budget - 4 * (1 + n_rows)

    work, _ = lax.while_loop(
        lambda carry: (carry[0].share < DONE) & (carry[1] > 0), to_next_stop, (work, budget)
    )
    return work._replace(share=jnp.maximum(work.share, _share(work, times)))


def _share(work: Work, times: Times) -> Array:
    """A guess at how much is done, from the runs that have paused and the clocks of the rest."""
    lanes, now = work.lanes, times.until(work.stop).clock
    length = jnp.maximum(work.stop - work.last_stop, 1).astype(np.float32)
    clocks = work.queue.states.clock.at[lanes.place].get(mode="clip").astype(np.float32)
    begun = jnp.where(lanes.place < len(lanes.due), jnp.clip(1 - (now - clocks) / length, 0, 1), 0)
    part = (lanes.n_paused + begun.sum()) / jnp.maximum(lanes.n_due, 1).astype(np.float32)
    share = (work.last_stop.astype(np.float32) + part * length) / (times.end.astype(np.float32) + 1)
    return jnp.minimum((share * DONE).astype(np.int32), DONE - 1)
