"""Sums over runs. They are exact integers, so the order of adding cannot change a result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..request.runs import Runs
from .layout import Layout


@dataclass(frozen=True)
class Sums:
    """Every sum of a layout, over ranges of runs that each lie within one point."""

    layout: Layout
    runs: Runs
    arrays: dict[str, np.ndarray]  # [range or run, ...], as the layout says.

    @classmethod
    def merged(cls, layout: Layout, runs: Runs, parts: Iterable["Sums"] = ()) -> Self:
        """The parts added up, within these runs. Their ranges must be in rising order.

        The stages of a point stay apart, since it may stop after any.
        """
        request = layout.request
        whole = cls.empty(layout, runs.cut_at_stages(request.stages))
        for part in parts:
            whole.add(part)
        return whole

    @classmethod
    def empty(cls, layout: Layout, runs: Runs) -> Self:
        arrays: dict[str, np.ndarray] = {
            name: np.zeros((runs.size if s.is_per_run else len(runs.starts), *s.shape), s.dtype)
            for name, s in layout.sums.items()
        }
        return cls(layout, runs, arrays)

    def add(self, other: "Sums") -> None:
        """Merge the other's sums into these. Each of its ranges must lie within one of these."""
        if not len(other.runs.starts):
            return
        ranges = np.searchsorted(self.runs.starts, other.runs.starts, "right") - 1
        range_rows = as_slice(ranges)
        for name, declared in self.layout.sums.items():
            total = self.arrays[name]
            added: np.ndarray = other.arrays[name].astype(declared.dtype, copy=False)
            if declared.is_per_run:
                shifts = self.runs.lengths.cumsum() - self.runs.stops  # From a run to its row.
                total[other.runs.numbers() + shifts[ranges].repeat(other.runs.lengths)] += added
            elif isinstance(range_rows, slice):
                total[range_rows] += added
            else:  # A row may come twice, and `add.at` is fast only in one dimension.
                entries = range_rows[:, None] * total[0].size + np.arange(total[0].size)
                np.add.at(total.reshape(-1), entries.ravel(), added.ravel())

    def select(self, which: np.ndarray) -> "Sums":
        """Those of the ranges that a mask picks."""
        if which.all():
            return self
        arrays = {}
        for name, declared in self.layout.sums.items():
            rows = which.repeat(self.runs.lengths) if declared.is_per_run else which
            arrays[name] = self.arrays[name][rows]
        return Sums(self.layout, self.runs.select(which), arrays)


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """The rows as a slice, which is faster, if they are evenly spaced as most batches' are."""
    steps = np.diff(rows)
    is_even = len(steps) and steps.min() == steps.max() > 0
    return slice(rows[0], rows[-1] + 1, steps[0]) if is_even else rows
