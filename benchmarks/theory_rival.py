"""The master equations for SciPy's `solve_ivp`, one point at a time, as fast as we could make it.

It shares no code with the package. It stops at a consensus, and LSODA gets the tridiagonal part of
the Jacobian, which holds the stiffness.
"""

from fractions import Fraction

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import binom

T_MAX = 100


class Rival:
    """The paper's rule on these degrees. The state is [opinion, degree and high neighbours]."""

    def __init__(self, degrees: dict[int, int], noise: float):
        self.noise = noise
        sizes = np.array(list(degrees)) + 1
        self.k = np.repeat(sizes - 1, sizes)
        self.m = np.concatenate([np.arange(size) for size in sizes])
        self.shares = np.repeat(list(degrees.values()), sizes) / sum(degrees.values())
        self.neighbours = np.array([self.k - self.m, self.m], float)  # Low ones, and high ones.

    def chances(self, w: Fraction) -> np.ndarray:
        weight = (w.numerator + w.denominator) * self.k
        low, high = 3 * w.denominator * self.neighbours
        return np.array([high > weight, low > 2 * weight]) * (1 - self.noise) + self.noise / 2

    def f_final(self, w: Fraction, f_h: float, method: str, rtol: float) -> float:
        chances = self.chances(w)
        low, high = neighbours = self.neighbours
        size = len(low)
        work = np.empty((2, 2, size))  # In one array, so that one product serves both.
        agents, flips = work

        def moves(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            agents[:] = y.reshape(2, size)
            np.multiply(agents, chances, out=flips)
            links, flipping = work @ neighbours.T
            rates = np.minimum(abs(flipping) / (abs(links) + 1e-300), 1)
            return (rates[0, :, None] * low).ravel(), (rates[1, :, None] * high).ravel()

        def slope(_: float, y: np.ndarray) -> np.ndarray:
            up, down = moves(y)
            change = (flips[::-1] - flips).ravel()
            net = up[:-1] * y[:-1] - down[1:] * y[1:]
            change[:-1] -= net
            change[1:] += net
            return change

        def bands(_: float, y: np.ndarray) -> np.ndarray:
            up, down = moves(y)
            return np.array([down, -up - down - chances.ravel(), up])

        def consensus(_: float, y: np.ndarray) -> float:
            return 0.5 - abs(y[size:].sum() - 0.5) - 1e-7

        consensus.terminal = True
        start = np.outer([1 - f_h, f_h], self.shares * binom.pmf(self.m, self.k, f_h)).ravel()
        options = {"jac": bands, "lband": 1, "uband": 1} if method == "LSODA" else {}
        options |= {"rtol": rtol, "atol": rtol / 1000, "events": None if self.noise else consensus}
        solution = solve_ivp(slope, (0, T_MAX), start, method, **options)
        return float(solution.y[size:, -1].sum()) if solution.success else np.nan
