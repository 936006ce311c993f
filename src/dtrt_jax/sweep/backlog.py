"""The batches that are still to do, each made when it is asked for."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ..engines.shapes import VECTOR, WORD, Room, Shape, power_of_two, power_within
from ..request.request import Request
from .batches import Batch, batch_of, deal, deal_bundles
from .blocks import Block, Planner
from .devices import Slot
from .flights import Flight, signature
from .layout import Contents, Layout, entries_per_range, entries_per_run
from .runs import NO_RUNS, Runs

_RUNS_PER_ENTRY = (4, 24, 96)  # Of the sheet: a few sizes, so that few programs are compiled.
_MOST_RANGES = {True: 2**16, False: 2**20}  # On a CPU, and elsewhere.
_LEAST_SUMS = 2**16


def _breadth(shape: Shape) -> int:
    """What a batch's memory follows. A bundle takes as much in the queue as in a lane."""
    return shape.capacity if shape.is_bundled else shape.width


class Backlog:
    def __init__(
        self,
        request: Request,
        runs: Runs,
        slots: Sequence[Slot],
        batch_size: int,
        flights: Sequence[Flight] = (),
    ):
        """The flights' runs are not among `runs`."""
        self._request, self._n_workers = request, len(slots)
        most = min(
            batch_size, -(-(runs.size + sum(flight.runs.size for flight in flights)) // len(slots))
        )
        self.room = Room(slots[0].device.platform, min(slot.memory for slot in slots), max(most, 1))
        self._most_at_once = batch_size
        self._planner = Planner(request, self.room)
        self._blocks, self._flights = self._planner.blocks(runs), list(flights)
        self._dealt: deque[tuple[Block, Layout, Iterator[Runs]]] = deque()

    def _shape(self, block: Block) -> Shape:
        if not block.words:
            return block.engine.shape(
                self.room._replace(runs=min(self.room.runs, self._most_at_once))
            )
        own = -(-self._request.realizations // self._n_workers)
        bundles = max(1, min(own, self._most_at_once // (WORD * block.words)))
        return block.engine.shape(self.room._replace(runs=bundles, words=block.words))

    def _layout(self, block: Block, runs: Runs) -> Layout:
        shape, request = self._shape(block), self._request
        runs_per_range = max(1, runs.size // len(runs.starts))
        n_ranges = shape.capacity // max(n for n in _RUNS_PER_ENTRY if n <= max(runs_per_range, 4))
        n_ranges = min(
            max(n_ranges, min(4 * shape.width, 2**12), 16),
            _MOST_RANGES[self.room.platform == "cpu"],
        )
        several = min(32 * shape.width, self.room.runs)
        if block.words:
            n_ranges, runs_per_range = power_of_two(len(runs.starts)), shape.capacity
            n_ranges = 32 if n_ranges <= 32 else max(n_ranges, 2**13)
            several = len(runs.starts) * shape.capacity
        # Enough for the whole queue, unless many times or runs are kept.
        per_range, per_run = entries_per_range(request), entries_per_run(request)
        wanted = -(-several // runs_per_range) * per_range + several * per_run
        most = max(power_within(self.room.memory // 64), power_of_two(2 * (per_range + per_run)))
        n_sums = max(
            16 * n_ranges,
            _LEAST_SUMS,
            min(power_of_two(wanted), most, 2**22 << 2 * bool(block.words)),
        )
        n_sums = max(n_sums, power_of_two(2 * (per_range + per_run)))
        return Layout(shape, n_ranges, n_sums, block.schedule.has_epochs, Contents.of(request))

    def _deal(self, block: Block, runs: Runs) -> None:
        layout, request = self._layout(block, runs), self._request
        if block.words:
            per_run, at_once = entries_per_run(request), layout.shape.capacity
            at_once = min(at_once, layout.n_sums // 2 // max(per_run, 1))
            most_ranges = layout.n_sums // (entries_per_range(request) + at_once * per_run)
            hands = deal_bundles(
                runs, request.realizations, at_once, min(most_ranges, layout.n_ranges)
            )
            self._dealt.append((block, layout, hands))
            return
        most_runs = min(layout.shape.capacity, self.room.runs, self._most_at_once)
        for_ranges = layout.n_sums
        if self._n_workers > 1 and self.room.runs >= 64 * layout.shape.width:
            most_runs = min(most_runs, self.room.runs // 2)  # Workers are never equally fast.
        if request.keep_runs:
            for_ranges //= 2
            most_runs = min(most_runs, for_ranges // entries_per_run(request))
        most_ranges = min(layout.n_ranges, for_ranges // entries_per_range(request))
        self._dealt.append((block, layout, deal(runs, most_runs, most_ranges, self._n_workers)))

    def _resume(self, flight: Flight) -> Batch | None:
        if block := Planner(self._request, flight.source.room).again(flight.source):
            columns = (
                flight.runs.starts // self._request.realizations // self._request.grid.column_height
            )
            if np.isin(columns, block.columns).all():
                batch = batch_of(self._request, block, flight.layout, flight.runs)
                if signature(batch) == flight.signature:
                    return replace(batch, resume=flight.resumed)
        self._blocks = chain(self._blocks, self._planner.blocks(NO_RUNS.joined(flight.runs)))
        return None

    def take(self) -> Batch | None:
        while self._flights:
            if batch := self._resume(self._flights.pop()):
                return batch
        while True:
            if not self._dealt:
                if (following := next(self._blocks, None)) is None:
                    return None
                self._deal(*following)
            block, layout, hands = self._dealt[0]
            runs = next(hands, None)
            if runs is None:
                self._dealt.popleft()
            elif _breadth(layout.shape) > _breadth(self._shape(block)):  # Memory ran out since.
                self._deal(block, runs)
            else:
                return batch_of(self._request, block, layout, runs)

    def narrow(self, batch: Batch) -> bool:
        """Take back a batch that did not fit, to deal it in narrower ones. False if none is."""
        breadth = _breadth(batch.layout.shape)
        if breadth <= (1 if batch.block.words else VECTOR):
            return False
        runs = breadth // 2 * (WORD * batch.block.words or 1)
        self._most_at_once = min(self._most_at_once, runs)
        self._deal(batch.block, batch.runs)
        return True
