"""The runs that a sweep takes from earlier results. `results/reuse.py` finds them there."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..measures.base import Arrays
from ..measures.layout import Layout
from ..measures.sums import Sums, by_network, recovered
from ..request.runs import Runs


class Held(NamedTuple):
    """What an earlier result holds of a request: the first runs of some points."""

    realizations: int
    points: np.ndarray  # In rising order.
    values: Arrays  # Its variables, as [point, ...].
    by_graph: Arrays  # Of an ensemble, if it kept them: its sums, as [point, graph, ...].

    def select(self, which: np.ndarray) -> "Held":
        """The same for some of its points."""
        values = {name: array[which] for name, array in self.values.items()}
        by_graph = {name: array[which] for name, array in self.by_graph.items()}
        return Held(self.realizations, self.points[which], values, by_graph)


class Reuse:
    """The runs that need no computing, each point's from the result that has the most.

    A point with all its realizations is copied. For one with fewer, the sums are worked back out.
    """

    def __init__(self, layout: Layout, results: Iterable[Held]):
        self.sums = list[Sums]()
        self.has_every_sum = True
        self._copies: list[Held] = []
        request = layout.request
        self.n_runs = np.zeros(request.grid.n_points, int)
        for held in sorted(results, key=lambda held: -held.realizations):
            held = held.select(self.n_runs[held.points] == 0)
            self.n_runs[held.points] = held.realizations
            if held.realizations == request.realizations and not request.precision:
                self._copies.append(held)
                self.has_every_sum &= bool(held.by_graph) or not len(held.points)
                if not held.by_graph:
                    continue
            for indices, points in by_network(request.grid, held.points, held.realizations):
                group = held.select(indices)
                self.sums.append(recovered(layout, points, group.values, group.by_graph))
        starts = np.flatnonzero(self.n_runs) * request.realizations
        self.runs = Runs(starts, starts + self.n_runs[self.n_runs > 0]).joined()

    def completed(self, variables: Arrays) -> Arrays:
        """The variables, with the points that are copied."""
        for held in self._copies:
            for name, values in variables.items():
                values[held.points] = held.values[name]
        return variables
