"""The batches that are still to do."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from ..checkpoints.snapshots import Snapshot
from ..device.batch import Batch, batch_of
from ..engines.batching import Block
from ..engines.shapes import Shape, Workload
from ..request.runs import NO_RUNS, Runs
from .planner import Planner


class Backlog:
    """A source of batches, each made when it is asked for: the snapshots', then those of `runs`."""

    def __init__(
        self, planner: Planner, runs: Runs, workload: Workload, snapshots: Sequence[Snapshot] = ()
    ):
        self._planner = planner
        self._layout = planner.layout
        self._workload = workload
        self._snapshots = list(snapshots)
        self._blocks = planner.blocks(runs, workload)
        # The blocks in hand, each with the shape and the runs of the batches that it has left.
        self._splits: deque[tuple[Block, Shape, Iterator[Runs]]] = deque()

    def take(self) -> Batch | None:
        """The next batch, or None if there is no more."""
        while self._snapshots:
            if batch := self._resume(self._snapshots.pop()):
                return batch
        while True:
            if not self._splits:
                if (following := next(self._blocks, None)) is None:
                    return None
                self._split(following, following.runs)
            block, shape, batches = self._splits[0]
            runs = next(batches, None)
            if runs is None:
                self._splits.popleft()
            elif block.runs_held(shape) > block.runs_held(block.shape(runs, self._workload)):
                self._split(block, runs)  # Memory has run out since.
            else:
                return batch_of(block, self._layout, shape, runs)

    def narrow(self, batch: Batch) -> bool:
        """Take back a batch that did not fit, to split it into narrower ones. False if none is."""
        if not batch.block.can_narrow(batch.shape):
            return False
        batch_size = min(self._workload.batch_size, batch.block.runs_held(batch.shape) // 2)
        self._workload = self._workload._replace(batch_size=batch_size)
        self._split(batch.block, batch.runs)
        return True

    def _split(self, block: Block, runs: Runs) -> None:
        shape = block.shape(runs, self._workload)
        self._splits.append((block, shape, block.split(runs, shape, self._workload)))

    def _resume(self, snapshot: Snapshot) -> Batch | None:
        """The snapshot's batch. If it cannot go on, its runs join those that begin again."""
        runs = snapshot.sums.runs
        rising = NO_RUNS.joined(runs)
        workload_then = self._workload._replace(**snapshot.workload)
        block = next(self._planner.blocks_in(snapshot.window, rising, workload_then), None)
        if block and block.runs.size == runs.size:
            n_sums = self._layout.size(len(runs.starts), runs.size)  # Padding may differ now.
            shape = snapshot.shape._replace(n_sums=max(snapshot.shape.n_sums, n_sums))
            batch = batch_of(block, self._layout, shape, runs)
            if fitted := snapshot.fitted(batch):
                return replace(batch, resume=partial(fitted.resumed, batch), earlier=snapshot.sums)
        self._blocks = chain(self._blocks, self._planner.blocks(rising, self._workload))
        return None
