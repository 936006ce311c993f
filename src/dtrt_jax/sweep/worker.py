"""Run batches on one device. It only sends, calls and fetches, so it seldom holds Python's lock."""

import threading
import time
from collections.abc import Callable
from functools import cache

import jax
import numpy as np

from ..engines.shapes import power_within
from .batches import Batch
from .blocks import Block
from .checkpoint import Checkpoint
from .compiling import programs
from .devices import Device
from .flights import Flight
from .layout import Layout
from .program import DONE, Given, Work

_SECONDS_PER_CALL = 0.6  # Ctrl-C has to wait for a call to end.
_FIRST_LANE_STEPS = 2**24
_LEAST_STEPS = 16
_WORK_PER_SAVE = 20  # At least, in times its own length.


class Stopped(Exception):
    """The sweep was called off in the middle of a batch."""


class Worker:
    def __init__(self, device: Device, stop: threading.Event, checkpoint: Checkpoint | None):
        self.device, self._stop, self._checkpoint = device, stop, checkpoint
        self.has_work = False  # That is worth waiting for, until its thread has handed it on.
        self._held: tuple[Block, Given] | None = None
        self._budgets: dict[Layout, int] = {}
        self._budget = cache(lambda steps: jax.device_put(np.int32(steps), device))
        self.runs_done = 0.0  # Of the batch in hand, as a guess.
        self.busy = 0.0  # Seconds for which the device has worked.

    def _on_device(self, block: Block) -> Given:
        if self._held is None or self._held[0] is not block:
            self._held = None  # First make room.
            self._held = (
                block,
                jax.device_put(Given(block.tables, block.schedule.times), self.device),
            )
        return self._held[1]

    def run(self, batch: Batch) -> np.ndarray:
        """The batch's sums."""
        load, advance, finish = programs(batch, self.device)
        given = self._on_device(batch.block)
        began = time.perf_counter()
        work = load(given, batch.sheet)
        if batch.resume:
            work = batch.resume(work, self.device)
        self.has_work = True
        work = self._to_the_end(batch, work, lambda work, steps: advance(work, given, steps))
        sums = np.asarray(finish(work, given))
        self.runs_done, self.busy = 0, self.busy + time.perf_counter() - began
        return sums

    def _to_the_end(
        self, batch: Batch, work: Work, advance: Callable[[Work, jax.Array], Work]
    ) -> Work:
        shape, checkpoint = batch.layout.shape, self._checkpoint
        lane_steps = shape.width * shape.updates_per_step * max(batch.block.words, 1)
        budget = self._budgets.get(
            batch.layout, max(256, min(2**15, _FIRST_LANE_STEPS // lane_steps))
        )
        began = saved = time.perf_counter()
        saving = 0.0
        while True:
            work = advance(work, self._budget(budget))
            if (share := int(np.asarray(work.share))) == DONE:
                return work
            now, is_stopped = time.perf_counter(), self._stop.is_set()
            growth = min(4, _SECONDS_PER_CALL / max(now - began, 1e-6))
            budget = self._budgets[batch.layout] = min(
                max(power_within(int(budget * growth)), _LEAST_STEPS), 2**30
            )
            self.runs_done = batch.runs.size * share / DONE
            if checkpoint and (
                is_stopped or now - saved > max(checkpoint.interval, _WORK_PER_SAVE * saving)
            ):
                checkpoint.save_flight(Flight.of(batch, work))
                saved = time.perf_counter()
                saving = saved - now
            if is_stopped:
                raise Stopped
            began = time.perf_counter()
