"""Drifts of well-mixed agents as splines, for the integration of the one equation."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import factorial

from .drift import polynomials_at

_SPLINE_DEGREE = 5


def n_nodes(degree: int) -> int:
    """The number of spline nodes for a drift of this degree."""
    return 600 + int(100 * degree**0.5)


class Splines:
    """The drifts of several columns as splines, which are far cheaper to evaluate than polynomials.

    `terms` are the drifts' Bernstein coefficients, as [term, column].
    """

    def __init__(self, terms: np.ndarray):
        # Nodes lie closer near 0 and 1, where a binomial distribution is narrower.
        nodes = np.sin(np.linspace(0, np.pi / 2, n_nodes(len(terms) - 1))) ** 2
        values = np.vstack([terms[0], polynomials_at(terms, nodes[1:-1]), terms[-1]])
        spline = make_interp_spline(nodes, values, k=_SPLINE_DEGREE)
        taylor = [values]
        for power in range(1, _SPLINE_DEGREE + 1):
            taylor.append(spline(nodes, power) / factorial(power))
        self._nodes = nodes
        # The Taylor coefficients at each node, highest power first, each as a flat [column, node].
        self._taylor = [coefficients.T.ravel() for coefficients in reversed(taylor)]

    def drift(self, column: np.ndarray, f: np.ndarray, out: np.ndarray) -> None:
        """Write df/dt into `out`, for points of these columns with these high shares."""
        f = f.clip(0, 1)
        node = (np.arcsin(np.sqrt(f)) * ((len(self._nodes) - 1) / (np.pi / 2))).astype(int)
        offset = f - self._nodes[node]
        entry = column * len(self._nodes) + node
        highest, *lower = self._taylor
        out[:] = highest[entry]
        for coefficients in lower:
            out *= offset
            out += coefficients[entry]
