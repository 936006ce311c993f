"""How a worker of a cluster computes one task: in batches that fill its lanes, and compile once."""

import time
from collections.abc import Sequence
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
from ..sweep.local import LocalRunner
from ..sweep.planner import Backlog, Planner, workload_of
from ..sweep.runner import Receiver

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
        """How many runs like the first of these give every lane of this worker work.

        For 512 lanes on each of 4 cores, that is 2048.
        """
        workload = self._workload(layout, n_runs, n_workers)
        block = next(self._planner_of(layout).blocks(runs, workload))
        n_lanes = min(block.shape(block.runs, workload).width, workload.batch_size)
        n_processors = len(self._processors)
        runs_per_lane = block.runs.size // block.n_items(block.runs)
        if runs_per_lane == 1:
            return n_lanes * n_processors
        # A lane carries one realization of a block's points, and further blocks keep cores busy.
        n_points = len(runs.starts)
        return n_lanes * max(runs_per_lane * n_processors, n_points)

    def compute_task(
        self, layout: Layout, runs: Runs, n_runs: int, n_workers: int, receiver: Receiver
    ) -> Timing:
        began = time.perf_counter()
        workload = self._workload(layout, n_runs, n_workers)
        backlog = TaskBacklog(self._planner_of(layout), runs, workload, self._processors)
        workers = self._drain(backlog, self._processors, receiver)
        total = time.perf_counter() - began - max(worker.compiling for worker in workers)
        ends = [worker.free_since or began for worker in workers]
        waits = [min(max(ends) - end, total) for end in ends]
        tail = (sum(waits) + sum(worker.idle_lanes for worker in workers)) / len(workers)
        return Timing(total, float(tail))

    def _workload(self, layout: Layout, n_runs: int, n_workers: int) -> Workload:
        return workload_of(layout, n_runs, self._processors * n_workers, self._batch_size)


class TaskBacklog(Backlog):
    """The batches of one task of a cluster, for one worker's processors.

    `workload` is the whole cluster's, so all tasks get the same shapes, and compile once. The
    task's runs are dealt out to the processors in even hands.
    """

    def __init__(
        self, planner: Planner, runs: Runs, workload: Workload, processors: Sequence[Processor]
    ):
        super().__init__(planner, runs, workload)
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

    def _split(self, block: Block, runs: Runs) -> None:
        workload = self._workload
        # A task may begin and end within a point, which must not change the program.
        shape = block.shape(runs.select(runs.lengths >= np.median(runs.lengths)), workload)
        n_hands = self._n_processors
        if n_hands > 1 and shape.width == 1:  # Short batches cost it nothing, and even out.
            n_hands *= _HANDS_PER_SINGLE_LANE
        self._splits.append((block, shape, block.deal(runs, shape, workload, n_hands)))
