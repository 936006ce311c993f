"""Sums over runs. They are exact integers, so the order of adding cannot change a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..request.request import Request
from .runs import Runs

# What is measured on each run. The high count at each recorded time follows.
IS_HIGH, IS_LOW, FLIPS, COUNT, CLOCK, FIRST_RECORD = range(6)
N_FINAL = 14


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
    sums: np.ndarray  # [range, of the values or of their squares, quantity]
    kept: np.ndarray  # [quantity from COUNT on, run]; with no rows unless runs are kept.

    def select(self, which: np.ndarray) -> "Tally":
        if which.all():
            return self
        kept = self.kept
        if len(kept):
            kept = kept[:, np.repeat(which, self.runs.stops - self.runs.starts)]
        return Tally(self.runs.select(which), self.sums[which], kept)

    @classmethod
    def of(cls, parts: Sequence["Tally"]) -> "Tally":
        starts = np.concatenate([part.runs.starts for part in parts])
        return cls(
            Runs(starts, np.concatenate([part.runs.stops for part in parts])),
            np.concatenate([part.sums for part in parts]),
            np.hstack([part.kept for part in parts]),
        )


class Total:
    """The sums of a whole request, by point."""

    def __init__(self, request: Request):
        self._realizations = request.realizations
        n_quantities = FIRST_RECORD + len(request.record)
        self.sums: np.ndarray = np.zeros(
            (request.grid.n_points, 2, n_quantities), sum_type(request)
        )
        self.kept = np.zeros(((n_quantities - COUNT) * request.keep_runs, request.n_runs), np.int64)

    def add(self, tally: Tally) -> None:
        points = tally.runs.starts // self._realizations
        sums, steps = tally.sums.astype(self.sums.dtype, copy=False), np.diff(points)
        is_whole = tally.runs.size == len(points) * self._realizations
        if is_whole and len(steps) and steps.min() == steps.max() > 0:  # As most are dealt.
            rows = self.sums.reshape(len(self.sums), -1)
            rows[points[0] : points[-1] + 1 : steps[0]] = sums.reshape(len(sums), -1)
        else:
            size = np.prod(sums.shape[1:])
            entries = points[:, None] * size + np.arange(size)
            np.add.at(self.sums.reshape(-1), entries.ravel(), sums.ravel())
        if len(self.kept):
            self.kept[:, tally.runs.numbers()] = tally.kept
