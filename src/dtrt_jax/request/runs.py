"""Sets of runs, and the ways to cut them into batches and tasks.

Runs are numbered point by point: run r is realization r % R of point r // R. The methods call R
`per_point`. Runs that are independent are shared out so that the shares cost alike. Points that
share their draws stay together, so their runs are cut by realization.

|             | into shares up to a size | into so many shares    | one share from the front |
|-------------|--------------------------|------------------------|--------------------------|
| independent | `interleaved`            | `dealt_in_turn`        | `split_after`            |
| sharing     | `in_layers`              | `dealt_by_realization` | `first_layer`            |
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..support.ragged import counted

_PIECES_AT_ONCE = 2**17
_PIECES_PER_BATCH = 16  # At least, so that batches come out even.
_CHUNKS_PER_HAND = 64


@dataclass(frozen=True, eq=False)
class Runs:
    """Disjoint ranges of run numbers, each from a start to just before its stop."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def between(cls, start: int, stop: int) -> "Runs":
        return cls(np.array([start]), np.array([stop])).select(np.array([stop > start]))

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.stops - self.starts)

    @property
    def size(self) -> int:
        return int(self.lengths.sum())

    def select(self, which: np.ndarray | slice) -> "Runs":
        return Runs(self.starts[which], self.stops[which])

    def numbers(self) -> np.ndarray:
        """Every run's number."""
        item, offset = counted(self.lengths)
        return self.starts[item] + offset

    def cut(self, length: int) -> "Runs":
        """The same runs, with the ranges cut at each multiple of `length`.

        At 10, the range 5..23 becomes 5..10, 10..20 and 20..23.
        """
        first = self.starts // length
        counts = (self.stops - 1) // length + 1 - first
        ends = counts.cumsum()
        starts = np.repeat((first + counts - ends) * length, counts)
        starts += np.arange(0, len(starts) * length, length)
        stops = starts + length
        starts[ends - counts] = self.starts
        stops[ends - 1] = self.stops
        return Runs(starts, stops)

    def cut_at_stages(self, stages: np.ndarray) -> "Runs":
        """The same runs, cut where a point or one of its stages ends.

        `stages` is `Request.stages`, whose last is the number of realizations. At [4, 10], the
        range 2..13 becomes 2..4, 4..10 and 10..13.
        """
        per_point = int(stages[-1])
        runs = self.cut(per_point)
        if len(stages) == 1:
            return runs
        bases = runs.starts // per_point * per_point
        first_stage = stages.searchsorted(runs.starts - bases, "right")
        last_stage = stages.searchsorted(runs.stops - bases)
        source, number = counted(last_stage + 1 - first_stage)
        stage = first_stage[source] + number
        starts = bases[source] + np.append(0, stages)[stage]
        stops = bases[source] + stages[stage]
        return Runs(np.maximum(starts, runs.starts[source]), np.minimum(stops, runs.stops[source]))

    def joined(self, *others: "Runs") -> "Runs":
        """These and other runs, none of them twice: in rising order, in the fewest ranges."""
        starts = np.sort(np.concatenate([runs.starts for runs in (self, *others)]), kind="stable")
        stops = np.sort(np.concatenate([runs.stops for runs in (self, *others)]), kind="stable")
        apart = np.ones(len(starts) + 1, bool)
        apart[1:-1] = starts[1:] != stops[:-1]
        return Runs(starts[apart[:-1]], stops[apart[1:]])

    # Cuts of independent runs.

    def split_after(self, n_runs: int) -> tuple["Runs", "Runs"]:
        """The first so many runs, in the order of the ranges, and the others."""
        before = self.lengths.cumsum() - self.lengths
        cuts = self.starts + (n_runs - before).clip(0, self.lengths)
        front = Runs(self.starts, cuts).select(self.starts < cuts)
        return front, Runs(cuts, self.stops).select(cuts < self.stops)

    def interleaved(self, most_runs: int, most_ranges: int, n_workers: int) -> Iterator["Runs"]:
        """Batches that take ranges in turn. Cost varies smoothly over the grid, so they cost alike.

        Of three batches, the first takes the ranges 0, 3, 6 and so on. Long ranges are first cut
        into pieces, and the batches come in a multiple of `n_workers`.
        """
        longest_piece = max(1, most_runs // _PIECES_PER_BATCH)
        pieces_until = (-(-self.lengths // longest_piece)).cumsum()
        begin = 0
        while begin < len(pieces_until):  # So many pieces at a time that memory stays small.
            reach = _PIECES_AT_ONCE + (pieces_until[begin - 1] if begin else 0)
            end = max(begin + 1, int(np.searchsorted(pieces_until, reach, "right")))
            pieces = self.select(slice(begin, end))._in_pieces(longest_piece)
            lengths = pieces.lengths
            n_batches = max(-(-pieces.size // most_runs), -(-len(lengths) // most_ranges))
            while True:
                if n_batches > 1:
                    n_batches = min(len(lengths), -(-n_batches // n_workers) * n_workers)
                if all(lengths[first::n_batches].sum() <= most_runs for first in range(n_batches)):
                    break
                n_batches += 1 + n_batches // 16
            for first in range(n_batches):
                yield pieces.select(slice(first, None, n_batches))
            begin = end

    def _in_pieces(self, longest: int) -> "Runs":
        """The same runs, with each range cut into equal pieces: 10 runs into 4, 3 and 3."""
        lengths = self.lengths
        if lengths.max() <= longest:
            return self
        n_pieces = -(-lengths // longest)
        source, piece = counted(n_pieces)
        length = (lengths // n_pieces)[source]
        n_longer = (lengths % n_pieces)[source]
        starts = self.starts[source] + piece * length + np.minimum(piece, n_longer)
        return Runs(starts, starts + length + (piece < n_longer))

    def dealt_in_turn(self, n_hands: int) -> list["Runs"]:
        """Hands whose sizes differ by at most one, each with runs from all over.

        Unlike `interleaved`, it cuts within any range, so hands can fill their lanes exactly.
        """
        if n_hands == 1:
            return [self]
        sizes = np.diff(_even_cuts(self.size, n_hands))
        turns = np.arange(_CHUNKS_PER_HAND + 1)[:, None]
        chunks = np.diff(sizes * turns // _CHUNKS_PER_HAND, axis=0).ravel()  # [turn and hand]
        # A position counts the runs before it, as if the ranges lay end to end.
        chunk_ends = chunks.cumsum()
        range_ends = self.lengths.cumsum()
        positions = np.unique(np.concatenate([[0], chunk_ends, range_ends]))
        shifts = (self.stops - range_ends)[range_ends.searchsorted(positions[1:])]
        pieces = Runs(positions[:-1] + shifts, positions[1:] + shifts)
        hands = chunk_ends.searchsorted(positions[1:]) % n_hands
        return [pieces.select(hands == hand) for hand in range(n_hands)]

    # Cuts by realization. No range may span two points.

    def realization_span(self, per_point: int) -> tuple[int, int]:
        """The lowest realization among these runs, and one more than the highest."""
        firsts = self.starts % per_point
        return int(firsts.min()), int((firsts + self.lengths).max())

    def _of_realizations(self, first: int, end: int, per_point: int) -> "Runs":
        """Those with a realization from `first` to before `end`."""
        bases = self.starts // per_point * per_point
        starts = np.maximum(self.starts, bases + first)
        stops = np.minimum(self.stops, bases + end)
        return Runs(starts, stops).select(starts < stops)

    def first_layer(self, thickness: int, per_point: int) -> "Runs":
        """The runs of so many consecutive realizations, from the lowest that any point has."""
        first, _ = self.realization_span(per_point)
        return self._of_realizations(first, first + thickness, per_point)

    def in_layers(self, thickness: int, most_ranges: int, per_point: int) -> Iterator["Runs"]:
        """Batches that each hold the next `thickness` realizations, of all the points that fit."""
        left = self
        while left.size:
            layer = left.first_layer(thickness, per_point)
            for first_range in range(0, len(layer.starts), most_ranges):
                yield layer.select(slice(first_range, first_range + most_ranges))
            _, end = layer.realization_span(per_point)
            left = left._of_realizations(end, per_point, per_point)

    def dealt_by_realization(self, n_hands: int, per_point: int) -> list["Runs"]:
        """Hands that each have an even share of the realizations, of every point."""
        first, end = self.realization_span(per_point)
        cuts = first + _even_cuts(end - first, n_hands)
        return [self._of_realizations(low, high, per_point) for low, high in pairwise(cuts)]

    # The ranges of `self` must be in rising order for these.

    def touches(self, other: "Runs") -> np.ndarray:
        """Which of the other's ranges hold one of these runs."""
        first = np.searchsorted(self.stops, other.starts, "right")
        return first < np.searchsorted(self.starts, other.stops)

    def within(self, other: "Runs") -> "Runs":
        """The runs that both have."""
        first = np.searchsorted(self.stops, other.starts, "right")
        theirs, offset = counted(np.searchsorted(self.starts, other.stops) - first)
        ours = first[theirs] + offset
        starts = np.maximum(self.starts[ours], other.starts[theirs])
        return Runs(starts, np.minimum(self.stops[ours], other.stops[theirs]))

    def gaps(self, n_runs: int) -> "Runs":
        """The runs below `n_runs` that are not among these."""
        starts = np.append(0, self.stops)
        stops = np.append(self.starts, n_runs)
        return Runs(starts, stops).select(starts < stops)


def _even_cuts(length: int, n_shares: int) -> np.ndarray:
    """Where even shares of a length begin and end: 10 in 3 shares gives 0, 3, 6 and 10."""
    return length * np.arange(n_shares + 1) // n_shares


NO_RUNS = Runs.between(0, 0)
