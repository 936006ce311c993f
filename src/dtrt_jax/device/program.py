"""All that a device does with a batch: start its runs, take them from pause to pause, and sum them.

Loops over the queue run for as many rows as are in use, and for none where they do not apply.
XLA updates arrays in place through loops, where a conditional would copy them.

How a device adds what the measures observe to a batch's sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engines.kernel import Kernel, Run, State
from ..engines.lanes import Lanes, Queue, drain, line_up, over_lanes
from ..engines.primitives import Tree, read_own, row, with_row
from ..engines.queue_map import QueueMap, Ranges, RunIds, Sizes
from ..engines.schedule import Pause, Times
from ..engines.shapes import Shape
from ..engines.view import ON_DEMAND, View
from ..measures.base import Measure, Tally
from ..measures.layout import Layout
from ..model.network import graph_of

DONE = 2**20  # `Work.share` of a finished batch.
Memory = dict[str, Array]  # By a measure's first quantity: int64 [item of the queue, ..., entry].


class Shared(NamedTuple):
    """What the batches of a block share."""

    tables: object
    times: Times


class Work(NamedTuple, Generic[Run, State]):
    """A batch in progress. It stays on the device from call to call."""

    ranges: Array
    sizes: Sizes
    queue: Queue[Run, State]
    item_ranges: Array  # The range of each item of the queue.
    earlier: tuple[Array, Array] | None  # int64 clock and flips, over the epochs that are over.
    memory: Memory
    lanes: Lanes
    pause: Array  # A `Pause`.
    sums: Array
    share: Array  # Of `DONE`.


def _for_rows(n_rows: Array, visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    visited: Tree = lax.fori_loop(np.int32(0), n_rows, visit, carry)
    return visited


def _remembered(
    measure: Measure, view: View, n_agents: Array, memory: Array, number: Array
) -> Array:
    """A measure's memory, after a look at one row of the queue."""
    width = len(view.high_count)
    found = measure.remember(view, n_agents, row(memory, number, width))
    if not isinstance(found, Tally):
        return with_row(memory, number, found)
    entries = found.entry.astype(np.int32)
    if width > 1:
        lanes, *others = jnp.indices(entries.shape, np.int32)
        return memory.at[number * width + lanes, *others, entries].add(1, unique_indices=True)

    def add_one(member: Array, memory: Array) -> Array:
        """With no scatter, a single lane's loop can be one function."""
        at = (number, *[member] * (entries.ndim - 1), read_own(entries.ravel(), member))
        count = lax.dynamic_slice(memory, at, [1] * memory.ndim)
        return lax.dynamic_update_slice(memory, count + 1, at)

    return _for_rows(jnp.int32(entries.size), add_one, memory)


@dataclass(frozen=True)
class Program:
    """A batch's three functions: `load`, then `advance` until it is done, and then `finish`."""

    kernel: Kernel
    layout: Layout
    shape: Shape
    has_epochs: bool

    @property
    def _width(self) -> int:
        return self.shape.width

    @property
    def _records(self) -> bool:
        return any(is_recorded for is_recorded, _ in self.layout.sections)

    @property
    def _remembering(self) -> dict[str, Measure]:
        return {own.quantities[0].name: own for own in self.layout.measures if own.looks}

    def _map(self, ranges: Array, sizes: Sizes) -> QueueMap:
        return self.kernel.queue_map(Ranges(*ranges), sizes, self._width)

    def load(self, shared: Shared, ranges: Array) -> Work:
        """Work out each run's point and key, and put it in the queue at time 0."""
        sizes = Sizes(*ranges[0, : len(Sizes._fields)].astype(np.int32))
        zero = jnp.int32(0)
        capacity = self.shape.capacity
        start = over_lanes(self.kernel.start, self._width, 1)

        @jax.jit  # Traced once, for its shapes and for the loop.
        def started(number: Array) -> tuple[Queue, Array]:
            origins, own_ranges = self._map(ranges, sizes).origins(number)
            return Queue(*start(shared.tables, origins)), own_ranges

        one_row = jax.eval_shape(started, zero)
        blank = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), one_row)
        queue, item_ranges = _for_rows(sizes.n_rows, lambda i, x: with_row(x, i, started(i)), blank)
        earlier = None
        memory = {}
        if self.has_epochs or self._remembering:
            view = jax.eval_shape(self._kernel_view, queue, shared, zero)
            none = jnp.zeros((capacity, *view.flips.shape[1:]), np.int64)
            earlier = (none, none) if self.has_epochs else None
            for name, measure in self._remembering.items():
                memory[name] = jnp.zeros((*none.shape, measure.memory_size), np.int64)
        pause = shared.times.after(jnp.int64(0), jnp.int64(0))
        lanes = self._line_up(shared, queue, sizes, pause, jnp.zeros(capacity, np.int32))
        sums = jnp.zeros(self.shape.n_sums if self._records else 1, np.int64)
        return Work(ranges, sizes, queue, item_ranges, earlier, memory, lanes, pause, sums, zero)

    def advance(self, work: Work, shared: Shared, budget: Array) -> Work:
        """Go on to the end, or until a budget of steps is spent."""

        def has_arrived(work: Work) -> Array:
            return work.lanes.n_paused >= work.lanes.n_due

        def is_done(work: Work) -> Array:
            return has_arrived(work) & (Pause(*work.pause).time == shared.times.end)

        def to_pause(work: Work, budget: Array) -> tuple[Work, Array]:
            pause = Pause(*work.pause)
            states, lanes, budget = drain(
                self.kernel, self.shape, shared.tables, pause.until, work.queue, work.lanes,
                pause.length.astype(np.int32), budget,
            )  # fmt: skip
            return work._replace(queue=work.queue._replace(states=states), lanes=lanes), budget

        def past_pause(carry: tuple[Work, Array]) -> tuple[Work, Array]:
            work, budget = to_pause(*carry)
            work, _ = lax.while_loop(  # Of one turn, or none.
                lambda carry: carry[1],
                lambda carry: (self._pass_pause(carry[0], shared), jnp.bool_(False)),
                (work, has_arrived(work) & ~is_done(work)),
            )
            return work, budget - 4 * work.sizes.n_rows - 4

        if self.has_epochs or self._records or self._remembering:
            carry = work, budget
            work, _ = lax.while_loop(lambda c: ~is_done(c[0]) & (c[1] > 0), past_pause, carry)
        else:
            work, _ = to_pause(work, budget)
        return work._replace(share=jnp.where(is_done(work), DONE, _share(work, shared.times)))

    def finish(self, work: Work, shared: Shared) -> Array:
        """The batch's sums."""
        work = self._look(work, shared)
        if not self._records:
            work = work._replace(sums=jnp.zeros(self.shape.n_sums, np.int64))
        return self._observe(work, shared, work.sizes.n_rows, None)

    def _line_up(
        self, shared: Shared, queue: Queue, sizes: Sizes, pause: Array, due: Array
    ) -> Lanes:
        until = Pause(*pause).until
        return line_up(self.kernel, self._width, shared.tables, until, queue, sizes, due)

    def _pass_pause(self, work: Work, shared: Shared) -> Work:
        """Measure where every run has paused, and head for the next pause."""
        times = shared.times
        pause = Pause(*work.pause)
        work = self._look(work, shared)
        if self.has_epochs:
            n_rows = work.sizes.n_rows * (pause.clock == times.epoch)
            work = _for_rows(n_rows, lambda i, work: self._close_epoch(work, shared, i), work)
        following = times.after(pause.time, pause.n_recorded + times.is_recorded(pause))
        lanes = self._line_up(shared, work.queue, work.sizes, following, work.lanes.due)
        return work._replace(lanes=lanes, pause=following)

    def _look(self, work: Work, shared: Shared) -> Work:
        """Have the measures remember and observe, if this pause is one of their times."""
        pause = Pause(*work.pause)
        times = shared.times
        memory = dict(work.memory)
        for looks, is_time in (("burn_in", times.is_sampled), ("record", times.is_recorded)):
            measures = {name: own for name, own in self._remembering.items() if own.looks == looks}

            def visit(
                number: Array, own: Memory, measures: dict[str, Measure] = measures
            ) -> Memory:
                view = self._view(work, shared, number)
                return {
                    name: _remembered(measure, view, times.n_agents, own[name], number)
                    for name, measure in measures.items()
                }

            if measures:
                n_rows = work.sizes.n_rows * is_time(pause)
                memory |= _for_rows(n_rows, visit, {name: memory[name] for name in measures})
        work = work._replace(memory=memory)
        if not self._records:
            return work
        n_rows = work.sizes.n_rows * times.is_recorded(pause)
        time = pause.n_recorded.astype(np.int32)
        return work._replace(sums=self._observe(work, shared, n_rows, time))

    def _observe(self, work: Work, shared: Shared, n_rows: Array, time: Array | None) -> Array:
        """The sums with the quantities of the recorded time of this number, or of the end."""
        queue_map = self._map(work.ranges, work.sizes)
        n_agents = shared.times.n_agents

        def add(sums: Array, ids: RunIds, view: View, memory: Memory) -> Array:
            observed: dict[str, object] = {}
            for measure in self.layout.measures:
                own = memory.get(measure.quantities[0].name)
                observed |= measure.observe(view, n_agents, own)
            return add_to_sums(self.layout, work.sizes, sums, ids, observed, time)

        def visit(number: Array, sums: Array) -> Array:
            view = self._view(work, shared, number)
            memory = row(work.memory, number, self._width)
            return queue_map.for_runs(number, work.item_ranges, view, memory, add, sums)

        return _for_rows(n_rows, visit, work.sums)

    def _kernel_view(self, queue: Queue, shared: Shared, number: Array) -> View:
        own = row(queue, number, self._width)
        view = over_lanes(self.kernel.view, self._width, 1)(shared.tables, *own)
        needed = {name for measure in self.layout.measures for name in measure.needs}
        return view._replace(**dict.fromkeys(set(ON_DEMAND) - needed))

    def _view(self, work: Work, shared: Shared, number: Array) -> View:
        """One row of the queue as the measures see it."""
        view = self._kernel_view(work.queue, shared, number)
        has_ended = self._map(work.ranges, work.sizes).has_ended(number, work.item_ranges, view)
        clock = jnp.where(has_ended, view.clock, Pause(*work.pause).until.clock)
        count, clock, flips = (x.astype(np.int64) for x in (view.high_count, clock, view.flips))
        if work.earlier is not None:
            earlier = row(work.earlier, number, self._width)
            clock = clock + earlier[0]
            flips = flips + earlier[1]
        return view._replace(high_count=count, clock=clock, flips=flips, has_ended=has_ended)

    def _close_epoch(self, work: Work, shared: Shared, number: Array) -> Work:
        """Start the clocks of a row anew, which is exact since waits have no memory."""
        view = self._view(work, shared, number)
        earlier = with_row(work.earlier, number, (view.clock, view.flips))
        old = row(work.queue.states, number, self._width)
        clock, flips = jax.tree.map(jnp.zeros_like, (old.clock, old.flips))
        states = with_row(work.queue.states, number, old._replace(clock=clock, flips=flips))
        return work._replace(earlier=earlier, queue=work.queue._replace(states=states))


def _share(work: Work, times: Times) -> Array:
    """A guess at how much is done, from the runs that have paused or the first lane's clock."""
    lanes = work.lanes
    pause = Pause(*work.pause)
    length = jnp.maximum(pause.length, 1).astype(np.float32)
    clock = work.queue.states.clock.at[lanes.item[0]].get(mode="clip")
    begun = jnp.minimum(lanes.n_due - lanes.n_paused, len(lanes.item))
    begun *= jnp.clip(1 - (pause.until.clock - clock).astype(np.float32) / length, 0, 1)
    part = (lanes.n_paused + begun) / jnp.maximum(lanes.n_due, 1).astype(np.float32)
    now = pause.time.astype(np.float32) + (part - 1) * length
    share = now / (times.end.astype(np.float32) + 1)
    return jnp.clip((share * DONE).astype(np.int32), 0, DONE - 1)


def add_to_sums(
    layout: Layout, sizes: Sizes, sums: Array, ids: RunIds, observed: Any, time: Array | None
) -> Array:
    """The sums with these runs' quantities: of the recorded time of this number, or of the end."""
    rows = {"graph": ids.range, "run": ids.number}
    if layout.request.n_graphs > 1:
        graph = graph_of(ids.realization, sizes.n_graphs.astype(np.uint32)).astype(np.int32)
        rows["graph"] = ids.range * layout.request.n_graphs + graph
    for section in layout.sections:
        is_recorded, per = section
        if is_recorded == (time is not None):
            terms = jnp.hstack([x.reshape(len(x), -1) for x in layout.row(section, observed)])
            begin = layout.begin(section, sizes.n_ranges, sizes.n_runs, time if is_recorded else 0)
            if len(terms) == 1:  # With no scatter, a single lane's loop can be one function.
                at = (begin + rows[per][0] * terms.shape[1]).astype(np.uint32)
                more = jnp.where(ids.number < sizes.n_runs, terms[0], 0)
                more += lax.dynamic_slice_in_dim(sums, at, len(more))
                sums = lax.dynamic_update_slice_in_dim(sums, more, at, 0)
                continue
            at = jnp.where(ids.number < sizes.n_runs, begin + rows[per] * terms.shape[1], len(sums))
            windows = lax.ScatterDimensionNumbers((1,), (), (0,))
            sums = lax.scatter_add(sums, at[:, None], terms, windows, mode="drop")
    return sums
