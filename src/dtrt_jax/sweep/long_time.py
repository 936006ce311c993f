"""The long-time measures and their errors, from the sums of `samples.py`, and back again.

A run is one observation; in an ensemble a graph is. The errors of the susceptibility and the Binder
cumulant follow from those of the means to first order.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..model.moments import MEANS, long_time_measures
from ..request.request import Request
from .samples import PRODUCTS
from .strata import Strata
from .tally import whole_numbers

_POWERS = np.array([[1], [1], [2], [4]])  # Of N, in each sum.
_MIXED = dict(zip(("susceptibility", "binder"), PRODUCTS[4:], strict=True))


def _scales(request: Request, points: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """N, and what divides each sum into its mean."""
    assert request.burn_in is not None
    societies = request.grid.societies.take(points // request.grid.column_height)
    n_agents = societies.each(lambda society: float(society.n_agents), "network", "n_agents")
    n_samples = societies.mapped("t_max", math.floor) - math.floor(request.burn_in)
    return n_agents, float(n) * n_samples * n_agents**_POWERS


def _slopes(n_agents: np.ndarray, means: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Of the two measures, against the two means that each is made of."""
    _, m_abs, m2, m4 = means
    with np.errstate(divide="ignore", invalid="ignore"):
        binder = 2 * m4 / (3 * m2**3), -1 / (3 * m2**2)
    return {"susceptibility": (-2 * n_agents * m_abs, n_agents), "binder": binder}


def long_time(
    request: Request, points: np.ndarray, sums: np.ndarray, strata: Strata
) -> dict[str, np.ndarray]:
    """From sums as [total or square, quantity, graph, point]."""
    n, (n_agents, scales) = strata.n, _scales(request, points, strata.n)
    totals, squares = sums.sum(axis=2)
    means = totals[:4].astype(float) / scales
    if strata.m > 1:
        residuals = [strata.residuals(by_graph) for by_graph in sums[0, :4]]
        spreads = [strata.spread(residuals[i], residuals[j]) for i, j in PRODUCTS]
    else:
        products = zip(PRODUCTS, [*squares[:4], totals[4], squares[4]], strict=True)
        spreads = [
            (n * p - totals[i] * totals[j]).astype(float) / (n - 1 if n > 1 else np.nan)
            for (i, j), p in products
        ]
    covariance = {
        (i, j): s / scales[i] / scales[j] for (i, j), s in zip(PRODUCTS, spreads, strict=True)
    }
    variables = long_time_measures(n_agents, means)
    variables |= {f"{name}_se": np.sqrt(covariance[i, i]) for i, name in enumerate(MEANS)}
    for name, (a, b) in _slopes(n_agents, means).items():
        i, j = _MIXED[name]
        with np.errstate(invalid="ignore"):
            variance = (
                a * a * covariance[i, i] + 2 * a * b * covariance[i, j] + b * b * covariance[j, j]
            )
        variables[f"{name}_se"] = np.sqrt(np.maximum(variance, 0))
    return variables


def recovered_sums(
    request: Request, points: np.ndarray, n: int, values: Mapping[str, np.ndarray]
) -> np.ndarray:
    """[point, total or square, quantity], for n runs on one graph."""
    n_agents, scales = _scales(request, points, n)
    means = np.array([values[name] for name in MEANS])
    covariance = {(i, i): values[f"{name}_se"] ** 2 for i, name in enumerate(MEANS)}
    for name, (a, b) in _slopes(n_agents, means).items():
        i, j = _MIXED[name]
        with np.errstate(divide="ignore", invalid="ignore"):
            rest = values[f"{name}_se"] ** 2 - a * a * covariance[i, i] - b * b * covariance[j, j]
            covariance[i, j] = rest / (2 * a * b)
    totals, products = whole_numbers(means * scales, object), []
    for i, j in PRODUCTS:
        spread = whole_numbers(covariance[i, j] * scales[i] * scales[j] * (n - 1), object)
        products.append((totals[i] * totals[j] + spread + n // 2) // n)
    return np.array([[*totals, products[4]], [*products[:4], products[5]]]).transpose(2, 0, 1)
