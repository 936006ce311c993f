"""Sums over runs. They are exact integers, so the order of adding cannot change a result.

Runs are numbered point by point: run r is realization r % R of point r // R.
"""

from dataclasses import dataclass

import numpy as np

from ..request.request import Request

# What is measured on each run. The high count at each recorded time follows.
IS_HIGH, IS_LOW, FLIPS, COUNT, CLOCK, FIRST_RECORD = range(6)


def points_of(runs: range, realizations: int) -> range:
    return range(runs.start // realizations, (runs.stop - 1) // realizations + 1)


@dataclass(frozen=True)
class Tally:
    runs: range
    totals: np.ndarray  # [quantity, point]
    squares: np.ndarray
    kept: np.ndarray  # [quantity from COUNT on, run]; with no rows unless runs are kept.

    @classmethod
    def empty(cls, request: Request, runs: range) -> "Tally":
        values = request.grid.values
        largest = max(values["n_agents"]) * (1 + max(values["t_max"]))
        fits = request.realizations * largest < 2**31  # A variance needs the square of this.
        shape = (FIRST_RECORD + len(request.record), len(points_of(runs, request.realizations)))
        totals = np.zeros(shape, np.int64 if fits else object)
        kept = np.zeros(((shape[0] - COUNT) * request.keep_runs, len(runs)), np.int64)
        return cls(runs, totals, totals.copy(), kept)

    def add(self, part: "Tally", realizations: int) -> None:
        first = part.runs.start // realizations - self.runs.start // realizations
        points = slice(first, first + part.totals.shape[1])
        self.totals[:, points] += part.totals
        self.squares[:, points] += part.squares
        first = part.runs.start - self.runs.start
        self.kept[:, first : first + len(part.runs)] = part.kept


class Reducer:
    """Reduces a batch's runs, which lie point by point in the given order of points."""

    def __init__(self, tally: Tally, order: np.ndarray, sizes: np.ndarray):
        self._tally, self._order = tally, order
        self._starts = sizes[order].cumsum() - sizes[order]
        self._longest = int(sizes.max())
        if len(tally.kept):
            self._unsort = np.argsort(np.repeat(order, sizes[order]), kind="stable")

    def measure(self, quantity: int, values: np.ndarray) -> None:
        tally = self._tally
        if len(tally.kept) and quantity >= COUNT:
            tally.kept[quantity - COUNT] = values[self._unsort]
        fits = int(values.max()) ** 2 * self._longest < 2**63
        values = values.astype(np.int64 if fits else object, copy=False)
        totals = np.add.reduceat(values, self._starts)
        tally.totals[quantity, self._order] = totals
        if quantity not in (IS_HIGH, IS_LOW):  # 0 and 1 are their own squares.
            totals = np.add.reduceat(values * values, self._starts)
        tally.squares[quantity, self._order] = totals
