"""Sums over runs. They are exact integers, so the order of adding cannot change a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..request.request import Request
from .runs import Runs

# What is measured on each run. The high count at each recorded time follows.
IS_HIGH, IS_LOW, FLIPS, COUNT, CLOCK, FIRST_RECORD = range(6)
N_FINAL = 12


def entries_per_range(request: Request) -> int:
    """Of the device's sums."""
    return N_FINAL + 2 * len(request.record)


def sum_type(request: Request) -> type:
    """64 bits where they hold a variance, and otherwise Python's integers."""
    values = request.grid.values
    largest = max(values["n_agents"]) * (1 + max(values["t_max"]))
    return np.int64 if request.realizations * largest < 2**31 else object


@dataclass(frozen=True)
class Tally:
    """The sums over ranges of runs, each within one point."""

    runs: Runs
    totals: np.ndarray  # [quantity, range]
    squares: np.ndarray
    kept: np.ndarray  # [quantity from COUNT on, run]; with no rows unless runs are kept.

    def select(self, which: np.ndarray) -> "Tally":
        if which.all():
            return self
        kept = self.kept
        if len(kept):
            kept = kept[:, np.repeat(which, self.runs.stops - self.runs.starts)]
        return Tally(self.runs.select(which), self.totals[:, which], self.squares[:, which], kept)

    @classmethod
    def of(cls, parts: Sequence["Tally"]) -> "Tally":
        starts = np.concatenate([part.runs.starts for part in parts])
        return cls(
            Runs(starts, np.concatenate([part.runs.stops for part in parts])),
            np.hstack([part.totals for part in parts]),
            np.hstack([part.squares for part in parts]),
            np.hstack([part.kept for part in parts]),
        )


class Total:
    """The sums of a whole request, by point."""

    def __init__(self, request: Request):
        self._realizations = request.realizations
        shape = (FIRST_RECORD + len(request.record), request.grid.n_points)
        self.totals: np.ndarray = np.zeros(shape, sum_type(request))
        self.squares = np.zeros_like(self.totals)
        self.kept = np.zeros(((shape[0] - COUNT) * request.keep_runs, request.n_runs), np.int64)

    def add(self, tally: Tally) -> None:
        points = tally.runs.starts // self._realizations
        for whole, part in ((self.totals, tally.totals), (self.squares, tally.squares)):
            for row, values in zip(whole, part.astype(whole.dtype, copy=False), strict=True):
                np.add.at(row, points, values)
        if len(self.kept):
            self.kept[:, tally.runs.numbers()] = tally.kept
