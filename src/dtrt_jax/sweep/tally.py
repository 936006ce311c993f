"""Sums over runs. They are exact integers, so the order of adding cannot change a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..request.request import Request
from .runs import Runs

# What is measured on each run. The high count at each recorded time follows.
IS_HIGH, IS_LOW, FLIPS, COUNT, CLOCK, FIRST_RECORD = range(6)
N_SAMPLED = 5  # With a burn-in, the quantities of `long_time.py` come last.


def n_quantities(request: Request) -> int:
    return FIRST_RECORD + len(request.record) + (0 if request.burn_in is None else N_SAMPLED)


def n_watched(request: Request) -> int:
    """The agents whose own opinions are summed."""
    return int(request.grid.values["n_agents"][0]) * request.by_agent


def sum_type(request: Request) -> type:
    """64 bits where they hold a variance, and otherwise Python's integers."""
    values = request.grid.values
    largest = max(values["n_agents"]) * (1 + float(max(values["t_max"])))
    return (
        np.int64 if request.realizations * largest < 2**31 and request.burn_in is None else object
    )


@dataclass(frozen=True)
class Tally:
    """The sums over ranges of runs, each within one point."""

    runs: Runs
    sums: np.ndarray  # [range, graph of the ensemble, of the values or their squares, quantity]
    highs: np.ndarray  # [range, watched agent]
    kept: np.ndarray  # [quantity from COUNT on, run]; with no rows unless runs are kept.

    def select(self, which: np.ndarray) -> "Tally":
        if which.all():
            return self
        kept = self.kept
        if len(kept):
            kept = kept[:, np.repeat(which, self.runs.stops - self.runs.starts)]
        return Tally(self.runs.select(which), self.sums[which], self.highs[which], kept)

    @classmethod
    def of(cls, parts: Sequence["Tally"]) -> "Tally":
        starts = np.concatenate([part.runs.starts for part in parts])
        return cls(
            Runs(starts, np.concatenate([part.runs.stops for part in parts])),
            np.concatenate([part.sums for part in parts]),
            np.concatenate([part.highs for part in parts]),
            np.hstack([part.kept for part in parts]),
        )


class Total:
    """The sums of a whole request, by point."""

    def __init__(self, request: Request):
        self._realizations, n_points = request.realizations, request.grid.n_points
        shape = (n_points, request.n_strata, 2, n_quantities(request))
        self.sums: np.ndarray = np.zeros(shape, sum_type(request))
        self.highs = np.zeros((n_points, n_watched(request)), np.int64)
        self.kept = np.zeros(
            ((2 + len(request.record)) * request.keep_runs, request.n_runs), np.int64
        )

    def add(self, tally: Tally) -> None:
        points = tally.runs.starts // self._realizations
        steps, is_whole = np.diff(points), tally.runs.size == len(points) * self._realizations
        for whole, part in ((self.sums, tally.sums), (self.highs, tally.highs)):
            if not part.size:
                continue
            rows, part = whole.reshape(len(whole), -1), part.reshape(len(part), -1)
            if is_whole and len(steps) and steps.min() == steps.max() > 0:  # As most are dealt.
                rows[points[0] : points[-1] + 1 : steps[0]] = part
            else:
                entries = points[:, None] * part.shape[1] + np.arange(part.shape[1])
                np.add.at(
                    rows.reshape(-1), entries.ravel(), part.astype(rows.dtype, copy=False).ravel()
                )
        if len(self.kept):
            self.kept[:, tally.runs.numbers()] = tally.kept


def whole_numbers(values: np.ndarray, kind: type) -> np.ndarray:
    """The nearest integers, with 0 for NaN."""
    rounded = np.rint(np.nan_to_num(values))
    return np.asarray(np.frompyfunc(int, 1, 1)(rounded) if kind is object else rounded.astype(kind))
