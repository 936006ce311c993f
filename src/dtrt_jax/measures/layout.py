"""The layout of a request's sums: which there are, their shapes, and where a device keeps them.

The host has an array for each sum. A device has one flat int64 array of sections, each of them
[row, digits of its sums]: first those of the end, and then those of each recorded time in turn.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..engines.padding import padded
from ..request.request import Request
from ..support import limits
from . import digits, measures_of
from .base import ONE, Quantity

Section = tuple[bool, str]  # Whether its sums are recorded, and per what.


class Sum(NamedTuple):
    """The sum over runs of one quantity, or of the product of two."""

    factors: tuple[Quantity, ...]
    n_digits: int  # On a device.
    padded_length: int  # There, of a quantity that is a vector.
    shape: tuple[int, ...]  # Of a row on the host: [graph, recorded time if any, ...].
    dtype: type  # On the host: 64 bits where they hold a variance, or else Python's integers.

    @property
    def is_per_run(self) -> bool:
        """Whether it has a row for each run, and not for each range of runs."""
        return self.factors[0].per == "run"

    @property
    def width(self) -> int:
        return self.n_digits * self.padded_length


def _n_digits(quantity: Quantity) -> int:
    """Enough at the limits, so that a new N or t_max compiles nothing."""
    bits = quantity.largest(limits.MAX_AGENTS, limits.MAX_UPDATES).bit_length()
    return 1 if quantity.per == "run" else -(-bits // digits.BITS)


class Layout:
    """The measures of a request, and their sums by name."""

    def __init__(self, request: Request):
        self.request = request
        self.measures = measures_of(request)
        self.sums: dict[str, Sum] = {}
        for quantity in (own for measure in self.measures for own in measure.quantities):
            has_square = quantity.largest is not ONE and quantity.per != "run"
            for others in ((), *zip([quantity] * has_square), *zip(quantity.times)):
                factors = (quantity, *others)
                self.sums["*".join(factor.name for factor in factors)] = self._sum(factors)
        self.sections: dict[Section, dict[str, Sum]] = {}
        for name, own in sorted(self.sums.items(), key=lambda x: x[1].factors[0].is_recorded):
            quantity = own.factors[0]
            self.sections.setdefault((quantity.is_recorded, quantity.per), {})[name] = own
        # All that a device's program depends on.
        widths = ((name, own.width) for name, own in self.sums.items())
        self.key = request.n_graphs, *map(type, self.measures), *widths

    def _sum(self, factors: tuple[Quantity, ...]) -> Sum:
        request = self.request
        quantity = factors[0]
        n_agents = max(request.grid.values["n_agents"])
        updates = n_agents * (1 + int(max(request.grid.values["t_max"])))
        largest = request.realizations * max(own.largest(n_agents, updates) for own in factors)
        n_graphs = request.n_graphs if quantity.per == "graph" else 1
        n_digits = sum(map(_n_digits, factors)) - len(factors) + 1
        shape = (n_graphs, *[len(request.record)] * quantity.is_recorded, *quantity.shape)
        fits = largest < 2**31 or quantity.per == "run"
        length = math.prod(quantity.shape)
        if quantity.is_padded:
            length = padded("sums", length, spare=max(length // 12, 64))
        return Sum(factors, n_digits, length, shape, np.int64 if fits else object)

    def _section_size(self, section: Section, n_ranges: Any, n_runs: Any) -> Any:
        rows = {"graph": n_ranges * self.request.n_graphs, "run": n_runs}
        return rows[section[1]] * sum(own.width for own in self.sections[section].values())

    def size(self, n_ranges: Any, n_runs: Any, n_times: Any = None) -> Any:
        """The entries that a batch takes on a device, with all or so many recorded times."""
        n_times = len(self.request.record) if n_times is None else n_times
        sizes = ((own[0], self._section_size(own, n_ranges, n_runs)) for own in self.sections)
        return sum(size * n_times if is_recorded else size for is_recorded, size in sizes)

    def begin(self, section: Section, n_ranges: Any, n_runs: Any, time: Any = 0) -> Any:
        """The first entry of a section, for the recorded time of this number."""
        before = list(self.sections)[: list(self.sections).index(section)]
        begin = sum(self._section_size(own, n_ranges, n_runs) for own in before)
        return begin + self.size(n_ranges, n_runs, time) - self.size(n_ranges, n_runs, 0)

    def row(self, section: Section, observed: Mapping[str, Any]) -> list[Any]:
        """What runs add to their rows of a section, as int64 [run, ...] for each digit in turn."""

        def digits_of(quantity: Quantity) -> list[Any]:
            value = observed[quantity.name]
            count = _n_digits(quantity)
            if isinstance(value, list):
                return value
            if quantity.is_padded:
                length = self.sums[quantity.name].padded_length
                padding = (0, 0), (0, max(0, length - value.shape[1]))
                value = value.__array_namespace__().pad(value[:, :length], padding)
            value = value.astype(np.int64)
            return digits.split(value, count) if count > 1 else [value]

        sums = self.sections[section].values()
        return [x for own in sums for x in reduce(digits.product, map(digits_of, own.factors))]

    def unpacked(
        self, flat: np.ndarray, n_ranges: int, n_runs: int, times: np.ndarray
    ) -> dict[str, np.ndarray]:
        """A device's array as the host's. `times` has each recorded time's number there, or −1."""
        by_time = flat[self.size(n_ranges, n_runs, 0) : self.size(n_ranges, n_runs)]
        if len(times):
            by_time = by_time.reshape(len(times), -1)[times]
            by_time[times < 0] = 0
        arrays = {}
        for section, sums in self.sections.items():
            is_recorded = section[0]
            begin = self.begin(section, n_ranges, n_runs)
            source = by_time if is_recorded else flat[None]
            source = source[:, begin - is_recorded * self.size(n_ranges, n_runs, 0) :]
            rows = source[:, : self._section_size(section, n_ranges, n_runs)]
            rows = rows.reshape(len(rows), -1, sum(own.width for own in sums.values()))
            for name, own in sums.items():
                block = rows[..., : own.width]
                rows = rows[..., own.width :]
                block = block.reshape(*block.shape[:2], own.n_digits, -1).transpose(2, 1, 0, 3)
                block = block[..., : math.prod(own.factors[0].shape)]
                arrays[name] = digits.joined(block, own.dtype).reshape(-1, *own.shape)
        return arrays
