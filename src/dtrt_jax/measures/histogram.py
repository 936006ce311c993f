"""The distribution of the high count: over runs at the end, or over all samples after a burn-in."""

import math
from typing import Any

import numpy as np

from ..engines.view import View
from ..model.moments import bin_of
from ..request.request import Request
from ..support.errors import show
from .base import ONE, Arrays, Measure, Points, Quantity, Tally, Variable, mean_of, sums_behind


class Histogram(Measure):
    """The measure "histogram". With a burn-in, a run keeps a count of its samples in each bin."""

    option = "histogram"
    variables = {"histogram": Variable("probability of the bin", ("f_bin",))}

    def __init__(self, request: Request):
        super().__init__(request)
        self._n_bins = request.n_bins
        largest = ONE
        if request.burn_in is not None:
            self.looks = "burn_in"
            self.memory_size = self._n_bins
            t_max = max(request.grid.values["t_max"])
            largest = lambda n_agents, updates: math.ceil(t_max)  # noqa: E731
        self.quantities = (Quantity("histogram", largest, shape=(self._n_bins,)),)

    def remember(self, run: View, n_agents: Any, memory: Any) -> Tally:
        return Tally(bin_of(run.high_count, n_agents, self._n_bins))

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        if memory is not None:
            return {"histogram": memory}
        bins = bin_of(run.high_count, n_agents, self._n_bins)
        return {"histogram": bins[..., None] == np.arange(self._n_bins)}

    def _unit(self, points: Points) -> Any:
        return self.n_samples(points)[:, None].astype(float) if self.looks else 1

    def estimates(self, sums: Arrays, points: Points) -> Arrays:
        return mean_of("histogram", sums, points.ensemble, self._unit(points))

    def recovered(self, values: Arrays, points: Points) -> Arrays:
        return sums_behind("histogram", values, points.ensemble.n_runs, self._unit(points))

    def coordinates(self) -> dict[str, Any]:
        centres = (np.arange(self._n_bins) + 0.5) / self._n_bins
        return {"f_bin": ("f_bin", centres, {"long_name": "high share"})}

    def obstacle(self, earlier: Request) -> str | None:
        if not self.is_asked(earlier):
            return "it was made without histogram"
        if earlier.n_bins != self._n_bins:
            return f"its histogram has {earlier.n_bins} bins, not {self._n_bins}"
        is_alike = earlier.burn_in == self.request.burn_in
        return None if is_alike else f"its histogram has burn_in={show(earlier.burn_in)}"


MEASURE = Histogram
