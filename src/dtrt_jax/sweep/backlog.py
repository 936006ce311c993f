"""The batches that are still to do, each made when it is asked for."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ..engines.shapes import Room
from ..request.request import Request
from .batches import Batch, batch_of
from .blocks import Block, Planner
from .dealing import BundleDealer, Dealer
from .devices import Slot
from .flights import Flight, signature
from .layout import Layout
from .runs import NO_RUNS, Runs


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
        n_runs = runs.size + sum(flight.runs.size for flight in flights)
        most = min(batch_size, -(-n_runs // len(slots)))
        self.room = Room(slots[0].device.platform, min(slot.memory for slot in slots), max(most, 1))
        self._most_at_once = batch_size
        self._planner = Planner(request, self.room)
        self._blocks, self._flights = self._planner.blocks(runs), list(flights)
        self._dealt: deque[tuple[Block, Layout, Iterator[Runs]]] = deque()

    def _dealer(self, block: Block) -> Dealer:
        kind = BundleDealer if block.words else Dealer
        return kind(self._request, block, self.room, self._n_workers, self._most_at_once)

    def _deal(self, block: Block, runs: Runs) -> None:
        dealer = self._dealer(block)
        layout = dealer.layout(runs)
        self._dealt.append((block, layout, dealer.hands(runs, layout)))

    def _resume(self, flight: Flight) -> Batch | None:
        if block := Planner(self._request, flight.source.room).again(flight.source):
            per_column = self._request.realizations * self._request.grid.column_height
            if np.isin(flight.runs.starts // per_column, block.columns).all():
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
            runs, dealer = next(hands, None), self._dealer(block)
            if runs is None:
                self._dealt.popleft()
            elif dealer.load(layout.shape) > dealer.load(dealer.shape):  # Memory ran out since.
                self._deal(block, runs)
            else:
                return batch_of(self._request, block, layout, runs)

    def narrow(self, batch: Batch) -> bool:
        """Take back a batch that did not fit, to deal it in narrower ones. False if none is."""
        dealer, shape = self._dealer(batch.block), batch.layout.shape
        if not dealer.can_narrow(shape):
            return False
        self._most_at_once = min(self._most_at_once, dealer.load(shape) // 2)
        self._deal(batch.block, batch.runs)
        return True
