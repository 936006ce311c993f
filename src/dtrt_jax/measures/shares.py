"""The pattern of `f_final`, `f` and `f_mean`, for measures of other shares."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..engines.view import View
from ..model.societies import Societies
from ..request.request import Request
from .base import Arrays, Bound, Measure, Points, Quantity, Variable, mean_of, sums_behind


def variables_of(name: str, label: str, *dims: str) -> dict[str, Variable]:
    return {
        f"{name}_final": Variable(f"final {label}", dims),
        name: Variable(label, ("time", *dims)),
        f"{name}_mean": Variable(f"mean {label} after the burn-in", dims),
    }


class Share(Measure):
    """A count out of a whole: at the end, at each recorded time, and averaged after the burn-in."""

    name: ClassVar[str]

    def __init__(self, request: Request, largest: Bound, shape: tuple[int, ...] = ()):
        super().__init__(request)
        self._shape = shape
        self.quantities = (Quantity(f"{self.name}_final", largest, shape=shape),)
        if request.record:
            self.quantities += (Quantity(self.name, largest, is_recorded=True, shape=shape),)
        if request.burn_in is not None:
            summed: Bound = lambda n, updates: largest(n, updates) // n * updates  # noqa: E731
            self.quantities += (Quantity(f"{self.name}_mean", summed, shape=shape),)
            self.looks = "burn_in"
            self.memory_size = shape[0] if shape else 1

    @abstractmethod
    def count(self, run: View, n_agents: Any) -> Any:
        """The count, as [..., *shape]."""

    @abstractmethod
    def wholes(self, points: Points) -> np.ndarray:
        """What it is a share of, as [graph, point, *shape], or with 1 for a length."""

    def remember(self, run: View, n_agents: Any, memory: Any) -> Any:
        return memory + self.count(run, n_agents).reshape(memory.shape)

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        count = self.count(run, n_agents)
        summed = None if memory is None else memory.reshape(count.shape)
        return {f"{self.name}_final": count, self.name: count, f"{self.name}_mean": summed}

    def _units(self, points: Points) -> Iterator[tuple[str, np.ndarray]]:
        """Each quantity's name, and what makes it a share. An empty whole gives NaN."""
        wholes = self.wholes(points)[: points.ensemble.n_graphs].astype(float)
        wholes[wholes == 0] = np.nan
        for quantity in self.quantities:
            unit = wholes[:, :, None] if quantity.is_recorded else wholes
            if quantity.name.endswith("_mean"):
                unit = unit * self.n_samples(points).reshape(-1, *[1] * len(self._shape))
            yield quantity.name, unit

    def estimates(self, sums: Arrays, points: Points) -> Arrays:
        ensemble = points.ensemble
        found: Arrays = {}
        for name, unit in self._units(points):
            if ensemble.n_graphs == 1:
                found |= mean_of(name, sums, ensemble, unit[0])
                continue
            totals = sums[name].astype(float) / unit
            residuals = ensemble.residuals(totals)
            found[name] = ensemble.pooled(totals) / ensemble.n_runs
            found[f"{name}_se"] = ensemble.covariance(residuals, residuals) ** 0.5 / ensemble.n_runs
        return found

    def recovered(self, values: Arrays, points: Points) -> Arrays:
        found: Arrays = {}
        for name, unit in self._units(points):
            found |= sums_behind(name, values, points.ensemble.n_runs, unit[0])
        return found

    def rare_jump(self, name: str, found: Arrays, societies: Societies) -> Any:
        return 0.0 if name.endswith("_mean") else 1.0

    def obstacle(self, earlier: Request) -> str | None:
        """The times are those of `f` and `f_mean`, whose measures check them."""
        return None if self.is_asked(earlier) else f"it was made without {self.option}"
