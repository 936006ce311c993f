"""Sets of runs. They are numbered point by point: run r is realization r % R of point r // R."""

from dataclasses import dataclass

import numpy as np

from ..support.ragged import counted


@dataclass(frozen=True, eq=False)
class Runs:
    """Disjoint ranges of run numbers."""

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
        item, offset = counted(self.lengths)
        return self.starts[item] + offset

    def cut(self, length: int) -> "Runs":
        """The same runs, with the ranges cut at each multiple of `length`."""
        first = self.starts // length
        counts = (self.stops - 1) // length + 1 - first
        ends = counts.cumsum()
        starts = np.repeat((first + counts - ends) * length, counts)
        starts += np.arange(0, len(starts) * length, length)
        stops = starts + length
        starts[ends - counts] = self.starts
        stops[ends - 1] = self.stops
        return Runs(starts, stops)

    def cut_at(self, length: int, marks: np.ndarray) -> "Runs":
        """As `cut`, and also at these rising offsets from each multiple. The last is `length`."""
        runs = self.cut(length)
        if len(marks) == 1:
            return runs
        bases = runs.starts // length * length
        first = marks.searchsorted(runs.starts - bases, "right")
        item, number = counted(marks.searchsorted(runs.stops - bases) + 1 - first)
        ends = np.append(0, marks)[first[item] + number + np.array([[0], [1]])] + bases[item]
        return Runs(np.maximum(ends[0], runs.starts[item]), np.minimum(ends[1], runs.stops[item]))

    def in_pieces(self, longest: int) -> "Runs":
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

    def of_realizations(self, first: int, end: int, per_point: int) -> "Runs":
        """Those with a realization from `first` to before `end`. No range may span two points."""
        bases = self.starts // per_point * per_point
        starts = np.maximum(self.starts, bases + first)
        stops = np.minimum(self.stops, bases + end)
        return Runs(starts, stops).select(starts < stops)

    def joined(self, *others: "Runs") -> "Runs":
        """These and other runs, none of them twice: in rising order, in the fewest ranges."""
        starts = np.sort(np.concatenate([own.starts for own in (self, *others)]), kind="stable")
        stops = np.sort(np.concatenate([own.stops for own in (self, *others)]), kind="stable")
        apart = np.ones(len(starts) + 1, bool)
        apart[1:-1] = starts[1:] != stops[:-1]
        return Runs(starts[apart[:-1]], stops[apart[1:]])

    # The ranges of `self` must be in rising order for these.

    def touches(self, other: "Runs") -> np.ndarray:
        """Which of the other's ranges hold one of these runs."""
        first = np.searchsorted(self.stops, other.starts, "right")
        return first < np.searchsorted(self.starts, other.stops)

    def within(self, other: "Runs") -> "Runs":
        """The runs that both have."""
        first = np.searchsorted(self.stops, other.starts, "right")
        item, offset = counted(np.searchsorted(self.starts, other.stops) - first)
        own = first[item] + offset
        starts = np.maximum(self.starts[own], other.starts[item])
        return Runs(starts, np.minimum(self.stops[own], other.stops[item]))

    def gaps(self, n_runs: int) -> "Runs":
        starts = np.append(0, self.stops)
        stops = np.append(self.starts, n_runs)
        return Runs(starts, stops).select(starts < stops)


NO_RUNS = Runs.between(0, 0)
