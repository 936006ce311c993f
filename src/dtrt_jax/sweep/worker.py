"""Run batches on one device. It only sends, calls and fetches, so it seldom holds Python's lock."""

import threading
import time
from functools import cache

import jax
import numpy as np

from ..engines.shapes import power_within
from .batches import Batch
from .blocks import Block
from .compiling import programs
from .devices import Device
from .layout import Layout
from .program import DONE, Given

_SECONDS_PER_CALL = 0.6  # Ctrl-C has to wait for a call to end.
_FIRST_LANE_STEPS = 2**24


class Stopped(Exception):
    """The sweep was called off in the middle of a batch."""


class Worker:
    def __init__(self, device: Device, stop: threading.Event):
        self.device, self._stop = device, stop
        self._held: tuple[Block, Given] | None = None
        self._budgets: dict[Layout, int] = {}
        self._budget = cache(lambda steps: jax.device_put(np.int32(steps), device))
        self.runs_done = 0  # Of the batch in hand, as a guess.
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
        shape = batch.layout.shape
        lane_steps = shape.width * shape.updates_per_step * max(batch.block.words, 1)
        first_budget = max(256, min(2**15, _FIRST_LANE_STEPS // lane_steps))
        budget = self._budgets.get(batch.layout, first_budget)
        began = time.perf_counter()
        work = load(given, batch.sheet)
        while True:
            work = advance(work, given, self._budget(budget))
            share = int(np.asarray(work.share))
            seconds = time.perf_counter() - began
            self.busy, began = self.busy + seconds, began + seconds
            if share == DONE:
                break
            if self._stop.is_set():
                raise Stopped
            self.runs_done = batch.runs.size * share // DONE
            growth = min(4, _SECONDS_PER_CALL / max(seconds, 1e-6))
            budget = min(max(power_within(int(budget * growth)), 16), 2**30)
            self._budgets[batch.layout] = budget
        sums = np.asarray(finish(work, given))
        self.runs_done, self.busy = 0, self.busy + time.perf_counter() - began
        return sums
