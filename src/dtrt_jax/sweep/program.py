"""All that a device does with a batch: start its runs, take them from stop to stop, and sum them.

Loops over the queue run for as many rows as are in use, and for none where they do not apply.
XLA updates arrays in place through loops, where a conditional would copy them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engines.kernel import Counters, Kernel, Run, State
from ..engines.lanes import Lanes, Queue, Tree, drain, line_up, over_lanes, row, rows_for, with_row
from ..engines.primitives import read
from .batches import Layout, Sheet
from .schedule import Stop, Times
from .sums import Ledger

DONE = 2**20  # `Work.share` of a finished batch.


class Given(NamedTuple):
    """What the batches of a block share."""

    tables: object
    times: Times


class Earlier(NamedTuple):
    """Each run's int64 sums over the epochs that are over."""

    clock: Array
    flips: Array


class Work(NamedTuple, Generic[Run, State]):
    """A batch in progress. It stays on the device from call to call."""

    sheet: Array
    queue: Queue[Run, State]
    ranges: Array  # [place]: its run's entry in the sheet.
    earlier: Earlier | None
    lanes: Lanes
    stop: Array  # A `Stop`.
    sums: Array
    share: Array  # Of `DONE`.


@dataclass(frozen=True)
class Program:
    """`load`, then `advance` until it is done, and then `finish`."""

    kernel: Kernel
    layout: Layout

    @property
    def _width(self) -> int:
        return self.layout.shape.width

    def _for_rows(
        self, sheet: Sheet, visit: Callable[[Array, Tree], Tree], carry: Tree, when: Array | bool
    ) -> Tree:
        n_rows = rows_for(sheet.n_places, self._width) * when
        visited: Tree = lax.fori_loop(np.int32(0), n_rows, visit, carry)
        return visited

    def _places(self, number: Array) -> Array:
        return number * self._width + lax.iota(np.int32, self._width)

    def load(self, given: Given, rows: Array) -> Work:
        """Work out each run's point and key, and put it in the queue at time 0."""
        sheet, (width, capacity) = Sheet(*rows), self.layout.shape[:2]
        start = over_lanes(self.kernel.start, width, 1)

        @jax.jit  # Traced once, for its shapes and for the loop.
        def started(number: Array) -> tuple[Queue, Array]:
            place = self._places(number)
            ranges = sheet.range_at(place)
            return Queue(*start(given.tables, sheet.origin(ranges, place))), ranges

        zero = jnp.int32(0)
        blank = jax.tree.map(
            lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), jax.eval_shape(started, zero)
        )
        queue, ranges = self._for_rows(sheet, lambda i, x: with_row(x, i, started(i)), blank, True)
        earlier = Earlier(*jnp.zeros((2, capacity), np.int64)) if self.layout.has_epochs else None
        stop = given.times.after(jnp.int64(0), jnp.int64(0))
        until, due = Stop(*stop).until, jnp.zeros(capacity, np.int32)
        lanes = line_up(self.kernel, width, given.tables, until, queue, sheet.n_places, due)
        sums = jnp.zeros(self.layout.n_sums if self.layout.has_records else 1, np.int64)
        return Work(rows, queue, ranges, earlier, lanes, stop, sums, zero)

    def advance(self, work: Work, given: Given, budget: Array) -> Work:
        """Go on to the end, or until a budget of steps is spent."""

        def has_arrived(work: Work) -> Array:
            return work.lanes.n_paused >= work.lanes.n_due

        def is_last(work: Work) -> Array:
            return Stop(*work.stop).time == given.times.end

        def to_stop(work: Work, budget: Array) -> tuple[Work, Array]:
            stop = Stop(*work.stop)
            states, lanes, budget = drain(
                self.kernel, self.layout.shape, given.tables, stop.until, work.queue, work.lanes,
                stop.length.astype(np.int32), budget,
            )  # fmt: skip
            return work._replace(queue=work.queue._replace(states=states), lanes=lanes), budget

        def is_done(work: Work) -> Array:
            return has_arrived(work) & is_last(work)

        def go_on(carry: tuple[Work, Array]) -> tuple[Work, Array]:
            work, budget = to_stop(*carry)
            # A loop of one turn or none.
            passed = lax.while_loop(
                lambda c: c[1],
                lambda c: (self._pass_stop(c[0], given), jnp.bool_(False)),
                (work, has_arrived(work) & ~is_last(work)),
            )
            return passed[0], budget - 4 * rows_for(Sheet(*work.sheet).n_places, self._width) - 4

        if self.layout.has_records or self.layout.has_epochs:
            work, _ = lax.while_loop(lambda c: ~is_done(c[0]) & (c[1] > 0), go_on, (work, budget))
        else:
            work, _ = to_stop(work, budget)
        return work._replace(share=jnp.where(is_done(work), DONE, _share(work, given.times)))

    def finish(self, work: Work, given: Given) -> Array:
        sheet = Sheet(*work.sheet)

        def visit(number: Array, sums: Array) -> Array:
            count, whole = self._lifetime(work, given, number)
            ledger = self._ledger(work, sheet, number)
            return ledger.finish(sums, given.times.n_agents, count, *whole)

        if self.layout.has_records:
            sums = self._record(work, given)
        else:
            sums = jnp.zeros(self.layout.n_sums, np.int64)
        return self._for_rows(sheet, visit, sums, True)

    def _pass_stop(self, work: Work, given: Given) -> Work:
        """Measure where every run has paused, and head for the next stop."""
        sheet, times, stop = Sheet(*work.sheet), given.times, Stop(*work.stop)
        if self.layout.has_records:
            work = work._replace(sums=self._record(work, given))
        if self.layout.has_epochs:
            closes = stop.clock == times.epoch
            work = self._for_rows(sheet, lambda i, w: self._close_epoch(w, given, i), work, closes)
        following = times.after(stop.time, stop.n_recorded + times.is_recorded(stop))
        lanes = line_up(
            self.kernel, self._width, given.tables, Stop(*following).until, work.queue,
            sheet.n_places, work.lanes.due,
        )  # fmt: skip
        return work._replace(lanes=lanes, stop=following)

    def _ledger(self, work: Work, sheet: Sheet, number: Array) -> Ledger:
        kept_from = sheet.sizes[3].astype(np.int32) if self.layout.keeps_runs else None
        ranges = row(work.ranges, number, self._width)
        return Ledger(self._places(number), ranges, sheet.n_places, sheet.n_ranges, kept_from)

    def _counters(self, work: Work, given: Given, number: Array) -> Counters:
        states = row(work.queue.states, number, self._width)
        return over_lanes(self.kernel.counters, self._width, 1)(given.tables, states)

    def _record(self, work: Work, given: Given) -> Array:
        sheet, stop = Sheet(*work.sheet), Stop(*work.stop)

        def visit(number: Array, sums: Array) -> Array:
            count, which = (
                self._counters(work, given, number).high_count,
                stop.n_recorded.astype(np.int32),
            )
            return self._ledger(work, sheet, number).record(sums, which, count)

        return self._for_rows(sheet, visit, work.sums, given.times.is_recorded(stop))

    def _lifetime(self, work: Work, given: Given, number: Array) -> tuple[Array, Earlier]:
        """The count, and the clock and flips from time 0, of one row."""
        sheet, (count, clock, flips) = Sheet(*work.sheet), self._counters(work, given, number)
        ranges = row(work.ranges, number, self._width)
        low, high = (
            read(end, ranges).astype(np.int32) for end in (sheet.low_exit, sheet.high_exit)
        )
        now = Stop(*work.stop).until.clock
        clock = jnp.where((count == low) | (count == high), clock, now)
        sums = Earlier(clock.astype(np.int64), flips.astype(np.int64))
        if work.earlier is not None:
            sums = jax.tree.map(jnp.add, sums, row(work.earlier, number, self._width))
        return count, sums

    def _close_epoch(self, work: Work, given: Given, number: Array) -> Work:
        """Waits have no memory, so every run can start its clock anew."""
        earlier = with_row(work.earlier, number, self._lifetime(work, given, number)[1])
        old = row(work.queue.states, number, self._width)
        new = old._replace(clock=jnp.zeros_like(old.clock), flips=jnp.zeros_like(old.flips))
        queue = work.queue._replace(states=with_row(work.queue.states, number, new))
        return work._replace(earlier=earlier, queue=queue)


def _share(work: Work, times: Times) -> Array:
    """A guess at how much is done, from the runs that have paused or the first lane's clock."""
    lanes, stop = work.lanes, Stop(*work.stop)
    now, length = stop.until.clock, jnp.maximum(stop.length, 1).astype(np.float32)
    clock = work.queue.states.clock.at[lanes.place[0]].get(mode="clip")
    begun = jnp.minimum(lanes.n_due - lanes.n_paused, len(lanes.place))
    begun *= jnp.clip(1 - (now - clock).astype(np.float32) / length, 0, 1)
    part = (lanes.n_paused + begun) / jnp.maximum(lanes.n_due, 1).astype(np.float32)
    share = (stop.time.astype(np.float32) + (part - 1) * length) / (
        times.end.astype(np.float32) + 1
    )
    return jnp.minimum((share * DONE).astype(np.int32), DONE - 1)
