"""Run batches on one device, from time 0 through every recorded time to t_max."""

import threading
from collections import defaultdict
from collections.abc import Iterator

import jax
import numpy as np
from jax.stages import Compiled

from ..engines.lanes import Pace, State, Until
from ..engines.primitives import operand
from ..engines.shapes import VECTOR, Shape
from ..engines.streams import EPOCH
from ..request.request import Request
from .batches import Batch, Batcher
from .devices import Slot
from .programs import fresh_lanes, programs
from .tally import CLOCK, COUNT, FIRST_RECORD, FLIPS, IS_HIGH, IS_LOW, Reducer, Tally


class Stopped(Exception):
    """The sweep was called off in the middle of a batch."""


class Worker:
    def __init__(
        self, request: Request, batcher: Batcher, slot: Slot, most_runs: int, stop: threading.Event
    ):
        self._request, self._batcher, self._slot = request, batcher, slot
        self._most_runs, self._stop = most_runs, stop
        self._flips_per_update = 0.0

    def shape(self, runs: range) -> Shape:
        society, (device, memory) = self._batcher.first_society(runs), self._slot
        return self._batcher.engine(society).shape(
            society, device.platform, memory, self._most_runs
        )

    def tallies(self, runs: range) -> Iterator[Tally]:
        while runs:
            batch = self._batcher.leading_batch(runs[: self._most_runs], self.shape(runs))
            try:
                tally = self._run(batch)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if batch.shape.width == VECTOR:
                    problem = f"{self._slot.device} has no room for even the smallest batch"
                    raise MemoryError(problem) from error
                self._most_runs = batch.shape.width // 2
                continue
            yield tally
            runs = runs[len(batch.runs) :]

    def _run(self, batch: Batch) -> Tally:
        request, society, n_runs = self._request, batch.society, len(batch.runs)
        tally = Tally.empty(request, batch.runs)
        reducer = Reducer(tally, batch.order, batch.sizes)
        recorded = defaultdict(list)
        for quantity, time in enumerate(request.record, FIRST_RECORD):
            if time <= society.t_max:
                recorded[society.updates(time)].append(quantity)
        total = society.updates(society.t_max)

        device = self._slot.device
        start, advance = programs(
            batch.engine.kernel, batch.shape, device, batch.tables, batch.origins
        )
        tables = jax.device_put(batch.tables, device)
        runs, states = start(tables, batch.origins)
        low_exit, high_exit = np.repeat(batch.exits[:, batch.order], batch.sizes[batch.order], 1)
        clock, flips = np.zeros((2, n_runs), np.int64)
        now = 0
        for stop in sorted({total, *recorded, *range(EPOCH, total, EPOCH)}):
            epoch = now // EPOCH
            length = stop - epoch * EPOCH
            if stop > now:
                until = Until(operand(epoch, np.uint32), operand(length, np.int32))
                pace = self._pace(batch, stop - now)
                states = self._drain(advance, batch.shape, states, runs, tables, until, pace)
            now = stop
            count = np.asarray(states.high_count)[:n_runs].copy()
            for quantity in recorded[stop]:
                reducer.measure(quantity, count)
            if stop == total or length == EPOCH:
                ended = (count == low_exit) | (count == high_exit)
                clock += np.where(ended, np.asarray(states.clock)[:n_runs], length)
                flips += np.asarray(states.flips)[:n_runs]
                if stop < total:  # Waits have no memory, so every run can start its clock anew.
                    zeros = np.zeros((2, batch.shape.capacity), np.int32)
                    clocks, counters = jax.device_put(tuple(zeros), device)
                    states = states._replace(clock=clocks, flips=counters)
        reducer.measure(IS_HIGH, count == society.n_agents)
        reducer.measure(IS_LOW, count == 0)
        reducer.measure(FLIPS, flips)
        reducer.measure(COUNT, count)
        reducer.measure(CLOCK, clock)
        self._flips_per_update = int(flips.sum()) / max(1, batch.n_moving * total)
        return tally

    def _pace(self, batch: Batch, updates: int) -> Pace:
        shape = batch.shape
        steps = batch.engine.steps_per_round(batch.society, self._flips_per_update * updates)
        scans = max(1, -(-min(steps, updates, shape.steps_per_call) // shape.scan_length))
        rounds = max(1, shape.steps_per_call // (scans * shape.scan_length))
        patience = batch.engine.patience() / (scans * shape.scan_length)
        return Pace(
            operand(batch.n_moving, np.int32),
            operand(scans, np.int32),
            operand(rounds, np.int32),
            operand(patience, np.float32),
        )

    def _drain(
        self,
        advance: Compiled,
        shape: Shape,
        states: State,
        runs: object,
        tables: object,
        until: Until,
        pace: Pace,
    ) -> State:
        lanes = fresh_lanes(shape.width)
        while int(lanes.next_run) < pace.n_runs + shape.width:
            if self._stop.is_set():
                raise Stopped
            states, lanes = advance(states, lanes, runs, tables, until, pace)
        return states
