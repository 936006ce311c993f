"""Run batches on one device. It only sends, calls and fetches, so it seldom holds Python's lock."""

import threading
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from ..checkpoints.folder import Checkpoint
from ..checkpoints.snapshots import Snapshot
from ..device.batch import Batch
from ..device.compiling import programs
from ..device.devices import Device
from ..device.program import DONE, Shared, Work
from ..engines.batching import Block
from ..engines.padding import power_within
from ..engines.shapes import Shape


class Pacing(NamedTuple):
    """How long the calls that advance a batch are, and how often it is saved between them."""

    seconds_per_call: float = 0.6  # Ctrl-C has to wait for a call to end.
    first_lane_steps: int = 2**24  # Of the first call, over all lanes.
    least_steps: int = 16  # Of a later call.
    work_per_save: float = 20  # At least, in times the save's own length.


_USUAL_PACING = Pacing()


class Stopped(Exception):
    """The sign that the sweep was called off in the middle of a batch."""


class Worker:
    """The driver of one device, in a thread of its own."""

    def __init__(
        self,
        device: Device,
        stop: threading.Event,
        checkpoint: Checkpoint | None,
        pacing: Pacing = _USUAL_PACING,
    ):
        self.device = device
        self._stop = stop
        self._checkpoint = checkpoint
        self._pacing = pacing
        self.has_work = False  # It holds runs that are worth saving if the sweep stops.
        self._held: tuple[Block, Shared] | None = None
        self._budgets: dict[Shape, int] = {}
        self._budget = cache(lambda steps: jax.device_put(np.int32(steps), device))
        self.runs_done = 0.0  # Of the batch in hand, as a guess.
        self.busy = 0.0  # Seconds for which the device has worked.
        self.compiling = 0.0  # Seconds for which it has waited for its programs.
        self.idle_lanes = 0.0  # Seconds that the average lane had no run, in the latest batch.
        self.free_since: float | None = None  # When its latest batch ended.

    def _on_device(self, block: Block) -> Shared:
        if self._held is None or self._held[0] is not block:
            self._held = None  # First make room.
            shared = Shared(block.tables, block.schedule.times)
            self._held = block, jax.device_put(shared, self.device)
        return self._held[1]

    def run(self, batch: Batch) -> np.ndarray:
        """The batch's sums, as the device lays them out."""
        asked = time.perf_counter()
        load, advance, finish = programs(batch, self.device)
        self.compiling += time.perf_counter() - asked
        shared = self._on_device(batch.block)
        began = time.perf_counter()
        work = load(shared, jax.device_put(batch.ranges, self.device))
        if batch.resume:
            work = batch.resume(work, self.device)
        self.has_work = True
        work = self._to_the_end(batch, work, lambda work, steps: advance(work, shared, steps))
        sums = np.asarray(finish(work, shared))
        self.runs_done = 0
        self.free_since = time.perf_counter()
        self.busy += self.free_since - began
        return sums

    def _to_the_end(
        self, batch: Batch, work: Work, advance: Callable[[Work, jax.Array], Work]
    ) -> Work:
        """Advance a batch in calls of under a second, between which it can be saved or stopped.

        A call makes a `budget` of steps, which is adjusted to the time that the last one took.
        """
        shape = batch.shape
        checkpoint = self._checkpoint
        pacing = self._pacing
        lane_steps = shape.width * shape.updates_per_step * shape.step_size
        first = max(256, min(2**15, pacing.first_lane_steps // lane_steps))
        budget = self._budgets.get(batch.shape, first)
        began = saved = time.perf_counter()
        saving = 0.0
        idle_share = 0.0
        self.idle_lanes = 0.0
        while True:
            work = advance(work, self._budget(budget))
            share = int(np.asarray(work.share))
            now = time.perf_counter()
            if share != DONE:
                n_going = int(np.asarray(work.lanes.n_due)) - int(np.asarray(work.lanes.n_paused))
                idle_share = 1 - np.clip(n_going, 1, shape.width) / shape.width
            self.idle_lanes += idle_share * (now - began)
            if share == DONE:
                return work
            is_stopped = self._stop.is_set()
            growth = min(4, pacing.seconds_per_call / max(now - began, 1e-6))
            budget = min(max(power_within(int(budget * growth)), pacing.least_steps), 2**30)
            self._budgets[batch.shape] = budget
            self.runs_done = batch.runs.size * share / DONE
            if checkpoint and (
                is_stopped or now - saved > max(checkpoint.interval, pacing.work_per_save * saving)
            ):
                checkpoint.save_snapshot(Snapshot.of(batch, work))
                saved = time.perf_counter()
                saving = saved - now
            if is_stopped:
                raise Stopped
            began = time.perf_counter()
