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
from ..engines.lanes import Lanes, Queue, drain, line_up, over_lanes, row, with_row
from ..engines.primitives import Tree, read
from .batches import Sheet
from .layout import Layout, Sizes
from .ledger import Final
from .places import BundlePlaces, RunPlaces
from .samples import N_WORDS, sampled
from .schedule import Stop, Times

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
    sizes: Sizes
    queue: Queue[Run, State]
    ranges: Array  # [place]: its run's entry in the sheet.
    earlier: Earlier | None
    samples: Array | None  # [place, ..., word]
    lanes: Lanes
    stop: Array  # A `Stop`.
    sums: Array
    share: Array  # Of `DONE`.


def _for_rows(n_rows: Array, visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    visited: Tree = lax.fori_loop(np.int32(0), n_rows, visit, carry)
    return visited


@dataclass(frozen=True)
class Program:
    """`load`, then `advance` until it is done, and then `finish`."""

    kernel: Kernel
    layout: Layout

    @property
    def _width(self) -> int:
        return self.layout.shape.width

    def _places(self, sheet: Array, sizes: Sizes) -> RunPlaces:
        kind = BundlePlaces if self.layout.shape.is_bundled else RunPlaces
        return kind(self.layout, Sheet(*sheet), sizes)

    def _blank(self, one_row: Tree) -> Tree:
        capacity = self.layout.shape.capacity
        blank: Tree = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), one_row)
        return blank

    def load(self, given: Given, sheet: Array) -> Work:
        """Work out each run's point and key, and put it in the queue at time 0."""
        sizes, zero = Sizes(*sheet[0, : len(Sizes._fields)].astype(np.int32)), jnp.int32(0)
        start = over_lanes(self.kernel.start, self._width, 1)

        @jax.jit  # Traced once, for its shapes and for the loop.
        def started(number: Array) -> tuple[Queue, Array]:
            origins, ranges = self._places(sheet, sizes).origins(number)
            return Queue(*start(given.tables, origins)), ranges

        blank, earlier = self._blank(jax.eval_shape(started, zero)), None
        queue, ranges = _for_rows(sizes.n_rows, lambda i, x: with_row(x, i, started(i)), blank)
        samples, contents = None, self.layout.contents
        if self.layout.has_epochs or contents.has_samples:
            shape = self._blank(jax.eval_shape(self._counters, queue, given, zero).flips).shape
            earlier = Earlier(*jnp.zeros((2, *shape), np.int64)) if self.layout.has_epochs else None
            samples = jnp.zeros((*shape, N_WORDS), np.int64) if contents.has_samples else None
        stop = given.times.after(jnp.int64(0), jnp.int64(0))
        lanes = self._line_up(given, queue, sizes, stop, jnp.zeros(len(ranges), np.int32))
        sums = jnp.zeros(self.layout.n_sums if self.layout.contents.has_records else 1, np.int64)
        return Work(sheet, sizes, queue, ranges, earlier, samples, lanes, stop, sums, zero)

    def advance(self, work: Work, given: Given, budget: Array) -> Work:
        """Go on to the end, or until a budget of steps is spent."""

        def has_arrived(work: Work) -> Array:
            return work.lanes.n_paused >= work.lanes.n_due

        def is_done(work: Work) -> Array:
            return has_arrived(work) & (Stop(*work.stop).time == given.times.end)

        def to_stop(work: Work, budget: Array) -> tuple[Work, Array]:
            stop = Stop(*work.stop)
            states, lanes, budget = drain(
                self.kernel, self.layout.shape, given.tables, stop.until, work.queue, work.lanes,
                stop.length.astype(np.int32), budget,
            )  # fmt: skip
            return work._replace(queue=work.queue._replace(states=states), lanes=lanes), budget

        def past_stop(carry: tuple[Work, Array]) -> tuple[Work, Array]:
            work, budget = to_stop(*carry)
            work, _ = lax.while_loop(  # Of one turn, or none.
                lambda carry: carry[1],
                lambda carry: (self._pass_stop(carry[0], given), jnp.bool_(False)),
                (work, has_arrived(work) & ~is_done(work)),
            )
            return work, budget - 4 * work.sizes.n_rows - 4

        if self.layout.has_stops:
            work, _ = lax.while_loop(
                lambda c: ~is_done(c[0]) & (c[1] > 0), past_stop, (work, budget)
            )
        else:
            work, _ = to_stop(work, budget)
        return work._replace(share=jnp.where(is_done(work), DONE, _share(work, given.times)))

    def finish(self, work: Work, given: Given) -> Array:
        places, n_agents = self._places(work.sheet, work.sizes), given.times.n_agents
        work = self._sample(work, given)

        def visit(number: Array, sums: Array) -> Array:
            (count, (clock, flips)), opinions = self._lifetime(work, given, number), None
            if self.layout.contents.n_watched and self.kernel.opinions:
                states = row(work.queue.states, number, self._width)
                opinions = over_lanes(self.kernel.opinions, self._width, 0)(states)
            final = Final(count, clock, flips, opinions, row(work.samples, number, self._width))
            return places.enter(
                number, work.ranges, final, sums,
                lambda ledger, sums, own: ledger.finish(sums, n_agents, own),
            )  # fmt: skip

        if self.layout.contents.has_records:
            return _for_rows(work.sizes.n_rows, visit, self._record(work, given))
        return _for_rows(work.sizes.n_rows, visit, jnp.zeros(self.layout.n_sums, np.int64))

    def _line_up(self, given: Given, queue: Queue, sizes: Sizes, stop: Array, due: Array) -> Lanes:
        until, counts = Stop(*stop).until, (sizes.n_places, sizes.n_rows)
        return line_up(self.kernel, self._width, given.tables, until, queue, *counts, due)

    def _pass_stop(self, work: Work, given: Given) -> Work:
        """Measure where every run has paused, and head for the next stop."""
        times, stop, work = given.times, Stop(*work.stop), self._sample(work, given)
        if self.layout.contents.has_records:
            work = work._replace(sums=self._record(work, given))
        if self.layout.has_epochs:
            n_rows = work.sizes.n_rows * (stop.clock == times.epoch)
            work = _for_rows(n_rows, lambda i, work: self._close_epoch(work, given, i), work)
        following = times.after(stop.time, stop.n_recorded + times.is_recorded(stop))
        lanes = self._line_up(given, work.queue, work.sizes, following, work.lanes.due)
        return work._replace(lanes=lanes, stop=following)

    def _counters(self, queue: Queue, given: Given, number: Array) -> Counters:
        states = row(queue.states, number, self._width)
        return over_lanes(self.kernel.counters, self._width, 1)(given.tables, states)

    def _record(self, work: Work, given: Given) -> Array:
        places, stop = self._places(work.sheet, work.sizes), Stop(*work.stop)
        which = stop.n_recorded.astype(np.int32)

        def visit(number: Array, sums: Array) -> Array:
            count = self._counters(work.queue, given, number).high_count
            return places.enter(
                number,
                work.ranges,
                count,
                sums,
                lambda ledger, sums, own: ledger.record(sums, which, own),
            )

        return _for_rows(work.sizes.n_rows * given.times.is_recorded(stop), visit, work.sums)

    def _sample(self, work: Work, given: Given) -> Work:
        def visit(number: Array, samples: Array) -> Array:
            count = self._counters(work.queue, given, number).high_count
            words = row(samples, number, self._width)
            return with_row(samples, number, sampled(words, count, given.times.n_agents))

        if work.samples is None:
            return work
        n_rows = work.sizes.n_rows * given.times.is_sampled(Stop(*work.stop))
        return work._replace(samples=_for_rows(n_rows, visit, work.samples))

    def _lifetime(self, work: Work, given: Given, number: Array) -> tuple[Array, Earlier]:
        """The count, and the clock and flips from time 0, of one row."""
        count, clock, flips, has_ended = self._counters(work.queue, given, number)
        if has_ended is None:
            sheet = Sheet(*work.sheet)
            ranges = row(work.ranges, number, self._width).astype(np.int32)
            low, high = (
                read(x, ranges).astype(np.int32) for x in (sheet.low_exit, sheet.high_exit)
            )
            has_ended = (count == low) | (count == high)
        clock = jnp.where(has_ended, clock, Stop(*work.stop).until.clock)
        sums = Earlier(clock.astype(np.int64), flips.astype(np.int64))
        if work.earlier is not None:
            sums = jax.tree.map(jnp.add, sums, row(work.earlier, number, self._width))
        return count, sums

    def _close_epoch(self, work: Work, given: Given, number: Array) -> Work:
        """Waits have no memory, so every run can start its clock anew."""
        earlier = with_row(work.earlier, number, self._lifetime(work, given, number)[1])
        old = row(work.queue.states, number, self._width)
        clock, flips = jax.tree.map(jnp.zeros_like, (old.clock, old.flips))
        states = with_row(work.queue.states, number, old._replace(clock=clock, flips=flips))
        return work._replace(earlier=earlier, queue=work.queue._replace(states=states))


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
    return jnp.clip((share * DONE).astype(np.int32), 0, DONE - 1)
