"""The runs that are still to do, as ranges of run numbers."""

import bisect
import threading
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple


class Shard(NamedTuple):
    """One of `total` shares of a sweep, numbered from 0."""

    number: int = 0
    total: int = 1

    def ranges(self, n_runs: int) -> list[range]:
        """Interleaved stripes, since the cost of a run varies smoothly over the grid."""
        per_shard = 1 if self.total == 1 else min(max(n_runs // (self.total * 8192), 1), 64)
        stripes = per_shard * self.total
        return [
            range(n_runs * stripe // stripes, n_runs * (stripe + 1) // stripes)
            for stripe in range(self.number, stripes, self.total)
        ]


class Coverage:
    """Disjoint ranges of finished runs."""

    def __init__(self) -> None:
        self._edges: list[int] = []  # Start, stop, start, stop...

    def claim(self, runs: range) -> bool:
        """Add the range, unless that would count a run twice."""
        place = bisect.bisect_right(self._edges, runs.start)
        if place % 2 or (place < len(self._edges) and self._edges[place] < runs.stop):
            return False
        self._edges[place:place] = runs.start, runs.stop
        return True

    def gaps(self, wanted: Iterable[range]) -> list[range]:
        gaps: list[range] = []
        for runs in wanted:
            first = bisect.bisect_right(self._edges, runs.start)
            inside = self._edges[first : bisect.bisect_left(self._edges, runs.stop, first)]
            cuts = [runs.start, *inside, runs.stop][first % 2 :]
            gaps += map(range, cuts[::2], cuts[1::2])
        return [gap for gap in gaps if gap]


class Backlog:
    """Hands runs to workers, in pieces that shrink so that all of them finish together."""

    def __init__(self, ranges: Iterable[range], n_workers: int):
        self._ranges, self._n_workers = deque(ranges), n_workers
        self.remaining = sum(map(len, self._ranges))
        self._even_share = -(-self.remaining // n_workers)
        self._lock = threading.Lock()

    def peek(self) -> range | None:
        with self._lock:
            return self._ranges[0] if self._ranges else None

    def take(self, least: int, most: int) -> range:
        """The next runs: about `least` to `most` of them, or none when all are taken."""
        with self._lock:
            if not self._ranges:
                return range(0)
            fair = self.remaining // (2 * self._n_workers - 1)
            size = min(max(least, min(most, fair)), self._even_share)
            runs = self._ranges.popleft()
            if len(runs) > size:
                self._ranges.appendleft(runs[size:])
            self.remaining -= len(runs[:size])
            return runs[:size]
