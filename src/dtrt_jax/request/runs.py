"""Sets of runs. They are numbered point by point: run r is realization r % R of point r // R."""

from dataclasses import dataclass

import numpy as np

from ..support.ragged import counted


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
        starts = np.sort(np.concatenate([runs.starts for runs in (self, *others)]), kind="stable")
        stops = np.sort(np.concatenate([runs.stops for runs in (self, *others)]), kind="stable")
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
        theirs, offset = counted(np.searchsorted(self.starts, other.stops) - first)
        ours = first[theirs] + offset
        starts = np.maximum(self.starts[ours], other.starts[theirs])
        return Runs(starts, np.minimum(self.stops[ours], other.stops[theirs]))

    def gaps(self, n_runs: int) -> "Runs":
        """The runs below `n_runs` that are not among these."""
        starts = np.append(0, self.stops)
        stops = np.append(self.starts, n_runs)
        return Runs(starts, stops).select(starts < stops)


NO_RUNS = Runs.between(0, 0)
