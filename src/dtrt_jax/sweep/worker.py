"""Run batches on one device. It only sends, calls and fetches, so it seldom holds Python's lock."""

import threading
import time

import jax
import numpy as np
from jax import Array

from ..request.request import Request
from .batches import Batch, Layout
from .blocks import Block
from .compiling import programs
from .devices import Device
from .program import DONE
from .sums import kept_from, used_entries

_SECONDS_PER_CALL = 0.25  # Ctrl-C has to wait for a call to end.
_FIRST_LANE_STEPS = 2**24


class Stopped(Exception):
    """The sweep was called off in the middle of a batch."""


class Worker:
    def __init__(self, request: Request, device: Device, stop: threading.Event):
        self._request, self.device, self._stop = request, device, stop
        self._block: Block | None = None
        self._arrays: tuple[object, ...] = ()
        self._budgets: dict[Layout, int] = {}
        self.runs_done = 0  # Of the batch in hand, as a guess.
        self.busy = 0.0  # Seconds for which the device has worked.

    def _on_device(self, block: Block) -> tuple[object, ...]:
        if self._block is not block:
            self._block, self._arrays = None, ()  # First make room.
            self._arrays = jax.device_put((block.tables, block.schedule.times), self.device)
            self._block = block
        return self._arrays

    def _put(self, array: np.ndarray) -> Array:
        placed: Array = jax.device_put(array, self.device)
        return placed

    def run(self, batch: Batch) -> np.ndarray:
        """The batch's sums."""
        load, advance = programs(batch, self.device)
        tables, times = self._on_device(batch.block)
        sheet, shape = self._put(batch.sheet), batch.layout.shape
        keeping = kept_from(self._request, len(batch.runs.starts))
        first_budget = max(1024, min(2**15, _FIRST_LANE_STEPS // shape.width))
        budget = self._budgets.get(batch.layout, first_budget)
        began = time.perf_counter()
        work = load(tables, sheet)
        while True:
            controls = self._put(np.array([budget, keeping], np.int32))
            work = advance(work, tables, sheet, times, controls)
            share = int(np.asarray(work.share))
            seconds = time.perf_counter() - began
            self.busy, began = self.busy + seconds, began + seconds
            if share == DONE:
                break
            if self._stop.is_set():
                raise Stopped
            self.runs_done = batch.runs.size * share // DONE
            growth = min(4, _SECONDS_PER_CALL / max(seconds, 1e-6))
            budget = self._budgets[batch.layout] = min(max(int(budget * growth), 64), 2**30)
        self.runs_done = 0
        return np.asarray(work.sums)[: used_entries(self._request, batch)].copy()
