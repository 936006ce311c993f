"""The batches that are still to do: of a whole sweep, or of one task of a cluster."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

import numpy as np
from jax.stages import Compiled

from ..checkpoints.snapshots import Snapshot
from ..device.batch import Batch, Block, batch_of
from ..device.compiling import programs, settings
from ..device.devices import Processor
from ..device.probes import has_scalar_loops
from ..engines.batching import Batching, BatchSize, Workload
from ..engines.shapes import Room, power_within
from ..measures.layout import Layout
from ..request.runs import NO_RUNS, Runs
from .blocks import Planner

_CHUNKS_PER_HAND = 64
_HANDS_PER_SINGLE_LANE = 4


def workload_of(
    layout: Layout, n_runs: int, processors: Sequence[Processor], batch_size: int
) -> Workload:
    """What the planner has to know, to shape batches for so many runs on these processors."""
    most = max(1, min(batch_size, -(-n_runs // len(processors))))
    device = processors[0].device
    memory = min(processor.memory for processor in processors)
    room = Room(device.platform, memory, most, has_scalar_loops(device))
    entries = layout.size(n_ranges=1, n_runs=0), layout.size(n_ranges=0, n_runs=1)
    remembered = 8 * sum(measure.memory_size for measure in layout.measures)
    limits = len(processors), batch_size, remembered
    return Workload(layout.request.realizations, *entries, room, *limits)


class Backlog:
    """A source of batches, each made when it is asked for: the snapshots', then those of `runs`."""

    def __init__(
        self,
        layout: Layout,
        runs: Runs,
        workload: Workload,
        planner: Planner,
        snapshots: Sequence[Snapshot] = (),
    ):
        self._layout = layout
        self._request = layout.request
        self._workload = workload
        self._planner = planner
        self._blocks = self._planner.blocks(runs)
        self._snapshots = list(snapshots)
        self._splits: deque[tuple[Block, BatchSize, Iterator[Runs]]] = deque()

    def _split(self, block: Block, runs: Runs) -> None:
        batching = block.plan.batching(self._workload)
        size = batching.size(runs)
        self._splits.append((block, size, batching.split(runs, size)))

    def _resume(self, snapshot: Snapshot) -> Batch | None:
        runs = snapshot.sums.runs
        if block := Planner(self._request, snapshot.source.room).again(snapshot.source):
            per_column = self._request.realizations * self._request.grid.column_height
            if np.isin(runs.starts // per_column, block.columns).all():
                batching = block.plan.batching(self._workload)
                needed = self._layout.size(len(runs.starts), runs.size)  # Padding may differ now.
                size = snapshot.size._replace(n_sums=max(snapshot.size.n_sums, needed))
                batch = batch_of(block, self._layout, batching, size, runs)
                if fitted := snapshot.fitted(batch):
                    resume = partial(fitted.resumed, batch)
                    return replace(batch, resume=resume, earlier=snapshot.sums)
        self._blocks = chain(self._blocks, self._planner.blocks(NO_RUNS.joined(runs)))
        return None

    def take(self) -> Batch | None:
        while self._snapshots:
            if batch := self._resume(self._snapshots.pop()):
                return batch
        while True:
            if not self._splits:
                if (following := next(self._blocks, None)) is None:
                    return None
                self._split(*following)
            block, size, split = self._splits[0]
            batching = block.plan.batching(self._workload)
            if (runs := next(split, None)) is None:
                self._splits.popleft()
            elif batching.footprint(size.shape) > batching.footprint(batching.shape):
                self._split(block, runs)  # Memory has run out since.
            else:
                return batch_of(block, self._layout, batching, size, runs)

    def narrow(self, batch: Batch) -> bool:
        """Take back a batch that did not fit, to split it into narrower ones. False if none is."""
        batching = batch.block.plan.batching(self._workload)
        if not batching.can_narrow(batch.size.shape):
            return False
        most = min(self._workload.most_at_once, batching.footprint(batch.size.shape) // 2)
        self._workload = self._workload._replace(most_at_once=most)
        self._split(batch.block, batch.runs)
        return True


class TaskBacklog(Backlog):
    """The batches of one task of a cluster, for one worker's processors.

    `workload` is the whole cluster's, so all tasks get the same shapes, and compile once. The
    task's runs are dealt out to the processors in even hands, of which none leaves lanes empty
    that another's runs could fill.
    """

    def __init__(
        self,
        layout: Layout,
        runs: Runs,
        workload: Workload,
        planner: Planner,
        processors: Sequence[Processor],
    ):
        super().__init__(layout, runs, workload, planner)
        self._runs = runs
        self._n_processors = len(processors)
        self._device = processors[0].device

    def take(self) -> Batch | None:
        batch = super().take()
        while batch and self._shrink_to_fit(batch):
            batch = super().take()
        return batch

    def _shrink_to_fit(self, batch: Batch) -> bool:
        """Take back a batch that is too large for the memory, if fewer runs at once would help.

        The planner fits lanes to the memory, but only down to one vector of them, and 16 runs of a
        million agents take 300 MB. Dask ends a worker that is over its limit, with no error.
        """
        shape = batch.size.shape
        if shape.width == 1 or batch.block.plan.batching(self._workload).can_narrow(shape):
            return False
        with settings():
            load = programs(batch, self._device).load
        if not isinstance(load, Compiled) or (sizes := load.memory_analysis()) is None:
            return False
        needed = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        n_fitting = power_within(shape.width * self._workload.room.memory // needed)
        narrower = self._workload._replace(most_at_once=min(n_fitting, self._workload.most_at_once))
        if (
            n_fitting >= shape.width
            or batch.block.plan.batching(narrower).shape.width >= shape.width
        ):
            return False
        self._workload = narrower
        self._split(batch.block, batch.runs)
        return True

    def fill(self) -> int:
        """How many runs like the first of these give every lane of every processor work.

        For 512 lanes on each of 4 cores, that is 2048. It uses the backlog up.
        """
        block, runs = next(self._blocks)
        batching = block.plan.batching(self._workload)
        runs_per_lane = runs.size // self._n_items(batching, runs)
        if runs_per_lane == 1:
            return self._n_lanes(batching) * self._n_processors
        # A lane carries one realization of a block's points, and further blocks keep cores busy.
        n_points = len(self._runs.starts)
        return self._n_lanes(batching) * max(runs_per_lane * self._n_processors, n_points)

    def _n_lanes(self, batching: Batching) -> int:
        return min(batching.shape.width, self._workload.most_at_once)

    def _n_items(self, batching: Batching, runs: Runs) -> int:
        return batching.n_items(runs.starts % self._request.realizations, runs.lengths)

    def _split(self, block: Block, runs: Runs) -> None:
        batching = block.plan.batching(self._workload)
        # A task may begin and end within a point, which must not change the program.
        size = batching.size(runs.select(runs.lengths >= np.median(runs.lengths)))
        n_items = self._n_items(batching, runs)
        n_hands = self._n_processors
        if n_hands > 1 and size.shape.width == 1:  # Short batches cost it nothing, and even out.
            n_hands *= _HANDS_PER_SINGLE_LANE
        n_hands = min(n_hands, -(-n_items // self._n_lanes(batching)))
        if n_items < runs.size:
            hands = dealt_by_realization(runs, n_hands, self._request.realizations)
        else:
            hands = dealt_in_turn(runs, n_hands)
        # A hand is split further only if a batch cannot hold it.
        any_length = self._workload.room._replace(runs=2**31)
        alone = block.plan.batching(self._workload._replace(n_workers=1, room=any_length))
        batches = (alone.split(hand, size) for hand in hands if hand.size)
        self._splits.append((block, size, chain.from_iterable(batches)))


def dealt_in_turn(runs: Runs, n_hands: int) -> list[Runs]:
    """Hands whose sizes differ by at most one. Each has runs from all over, so they cost alike."""
    if n_hands == 1:
        return [runs]
    sizes = np.diff(runs.size * np.arange(n_hands + 1) // n_hands)
    turns = np.arange(_CHUNKS_PER_HAND + 1)[:, None]
    chunks = np.diff(sizes * turns // _CHUNKS_PER_HAND, axis=0).ravel()  # [turn and hand]
    # A position counts the runs before it, as if the ranges lay end to end.
    chunk_ends = chunks.cumsum()
    range_ends = runs.lengths.cumsum()
    positions = np.unique(np.concatenate([[0], chunk_ends, range_ends]))
    shifts = (runs.stops - range_ends)[range_ends.searchsorted(positions[1:])]
    pieces = Runs(positions[:-1] + shifts, positions[1:] + shifts)
    hands = chunk_ends.searchsorted(positions[1:]) % n_hands
    return [pieces.select(hands == hand) for hand in range(n_hands)]


def dealt_by_realization(runs: Runs, n_hands: int, realizations: int) -> list[Runs]:
    """Hands that each have some realizations of every point. Each range lies within a point."""
    bases = runs.starts // realizations * realizations
    first = (runs.starts - bases).min()
    end = (runs.stops - bases).max()
    hands = []
    for low, high in pairwise(first + (end - first) * np.arange(n_hands + 1) // n_hands):
        hand = Runs(np.maximum(runs.starts, bases + low), np.minimum(runs.stops, bases + high))
        hands.append(hand.select(hand.starts < hand.stops))
    return hands
