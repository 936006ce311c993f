"""How a worker of a cluster computes one task: in batches that fill its lanes, and compile once."""

import time
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from jax.stages import Compiled

from ..device.batch import Batch
from ..device.compiling import programs, settings
from ..device.devices import Processor
from ..engines.batching import Block
from ..engines.padding import power_within
from ..engines.shapes import Workload
from ..measures.layout import Layout
from ..request.runs import Runs
from ..sweep.driver import Receiver
from ..sweep.local import LocalRunner
from ..sweep.planner import Backlog, Planner, workload_of

_CHUNKS_PER_HAND = 64
_HANDS_PER_SINGLE_LANE = 4


class Timing(NamedTuple):
    """Where a task's time went, in seconds."""

    total: float  # Without compiling.
    tail: float  # That the average lane waited at the end, for the last runs of other lanes.


class TaskRunner(LocalRunner):
    """The runner of a cluster's worker, whose tasks are cut from `n_runs` runs for `n_workers`.

    Its batches are shaped as if one process had all those runs, and all the workers' devices.
    """

    def fill(self, layout: Layout, runs: Runs, n_runs: int, n_workers: int) -> int:
        """How many runs like the first of these give every lane of this worker work."""
        return self._backlog(layout, runs, n_runs, n_workers).fill()

    def compute_task(
        self, layout: Layout, runs: Runs, n_runs: int, n_workers: int, receiver: Receiver
    ) -> Timing:
        began = time.perf_counter()
        backlog = self._backlog(layout, runs, n_runs, n_workers)
        workers = self._drain(backlog, self._processors, receiver)
        total = time.perf_counter() - began - max(worker.compiling for worker in workers)
        ends = [worker.free_since or began for worker in workers]
        waits = [min(max(ends) - end, total) for end in ends]
        tail = (sum(waits) + sum(worker.idle_lanes for worker in workers)) / len(workers)
        return Timing(total, float(tail))

    def _backlog(self, layout: Layout, runs: Runs, n_runs: int, n_workers: int) -> "TaskBacklog":
        workload = workload_of(layout, n_runs, self._processors * n_workers, self._batch_size)
        return TaskBacklog(self._planner_of(layout), runs, workload, self._processors)


class TaskBacklog(Backlog):
    """The batches of one task of a cluster, for one worker's processors.

    `workload` is the whole cluster's, so all tasks get the same shapes, and compile once. The
    task's runs are dealt out to the processors in even hands, of which none leaves lanes empty
    that another's runs could fill.
    """

    def __init__(
        self, planner: Planner, runs: Runs, workload: Workload, processors: Sequence[Processor]
    ):
        super().__init__(planner, runs, workload)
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
        width = batch.shape.width
        if width == 1 or batch.block.can_narrow(batch.shape):
            return False
        with settings():
            load = programs(batch, self._device).load
        if not isinstance(load, Compiled) or (sizes := load.memory_analysis()) is None:
            return False
        needed = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        n_fitting = power_within(width * self._workload.memory // needed)
        narrower = self._workload._replace(batch_size=min(n_fitting, self._workload.batch_size))
        if n_fitting >= width or batch.block.shape(batch.runs, narrower).width >= width:
            return False
        self._workload = narrower
        self._split(batch.block, batch.runs)
        return True

    def fill(self) -> int:
        """How many runs like the first of these give every lane of every processor work.

        For 512 lanes on each of 4 cores, that is 2048. It uses the backlog up.
        """
        block = next(self._blocks)
        n_lanes = min(block.shape(block.runs, self._workload).width, self._workload.batch_size)
        runs_per_lane = block.runs.size // block.n_items(block.runs)
        if runs_per_lane == 1:
            return n_lanes * self._n_processors
        # A lane carries one realization of a block's points, and further blocks keep cores busy.
        n_points = len(self._runs.starts)
        return n_lanes * max(runs_per_lane * self._n_processors, n_points)

    def _split(self, block: Block, runs: Runs) -> None:
        workload = self._workload
        # A task may begin and end within a point, which must not change the program.
        shape = block.shape(runs.select(runs.lengths >= np.median(runs.lengths)), workload)
        n_items = block.n_items(runs)
        n_hands = self._n_processors
        if n_hands > 1 and shape.width == 1:  # Short batches cost it nothing, and even out.
            n_hands *= _HANDS_PER_SINGLE_LANE
        n_hands = min(n_hands, -(-n_items // min(shape.width, workload.batch_size)))
        if n_items < runs.size:
            hands = dealt_by_realization(runs, n_hands, workload.realizations)
        else:
            hands = dealt_in_turn(runs, n_hands)
        # A hand is split further only if a batch cannot hold it.
        alone = workload._replace(n_workers=1, runs_per_worker=2**31)
        batches = (block.split(hand, shape, alone) for hand in hands if hand.size)
        self._splits.append((block, shape, chain.from_iterable(batches)))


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
    firsts = runs.starts % realizations
    first = firsts.min()
    end = (firsts + runs.lengths).max()
    cuts = first + (end - first) * np.arange(n_hands + 1) // n_hands
    return [runs.of_realizations(low, high, realizations) for low, high in pairwise(cuts)]
