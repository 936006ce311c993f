"""How a point's runs fall on the graphs of its ensemble."""

import numpy as np


class Strata:
    def __init__(self, n_runs: int, n_graphs: int):
        self.n, self.m = n_runs, min(n_runs, n_graphs)
        self.sizes = (n_runs - np.arange(self.m) - 1) // n_graphs + 1

    def pooled(self, sums: np.ndarray) -> np.ndarray:
        """From [graph, ...]."""
        return np.ascontiguousarray(sums[0] if self.m == 1 else sums.sum(axis=0))

    def residuals(self, totals: np.ndarray) -> np.ndarray:
        """n times each graph's total, less its part of the whole."""
        parts = np.multiply.outer(self.sizes, self.pooled(totals))
        return np.asarray(self.n * totals - parts).astype(float)

    def spread(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """n² times the covariance of two means, from residuals, with each graph one observation."""
        return np.asarray((first * second).sum(axis=0) * (self.m / (self.m - 1)) / self.n**2)
