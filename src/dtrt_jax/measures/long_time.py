"""The moments of the magnetization over each whole time after the burn-in, and their errors.

With M = 2·count − N, a run sums the count, |M|, M² and M⁴. It is one observation; in an ensemble a
graph is. The errors of the susceptibility and the Binder cumulant follow to first order.

A run also keeps |M| at its first sample, by which `drift.py` tells a burn-in that is too short.
"""

from typing import Any

import numpy as np

from ..engines.view import View
from ..model.moments import MEANS, long_time_measures
from . import digits
from .base import AGENTS, ONE, UPDATES, Arrays, Measure, Points, Quantity, Variable

_M4 = Quantity("m4", lambda n_agents, updates: n_agents**3 * updates)
_M2 = Quantity("m2", lambda n_agents, updates: n_agents * updates, times=(_M4,))
FIRST_SAMPLE = Quantity("first_m_abs", AGENTS, is_optional=True)
# Runs from an earlier result or release have no first sample, so those that do are counted.
HAS_FIRST_SAMPLE = Quantity("runs_with_first_m_abs", ONE, is_optional=True)
_POWERS = np.array([[1], [1], [2], [4]])  # Of N, in each sum.
_MADE_OF = {"susceptibility": (1, 2), "binder": (2, 3)}  # Among `MEANS`.
_PAIRS = [*((i, i) for i in range(4)), *_MADE_OF.values()]
_PRODUCTS = {f"{MEANS[i]}*{MEANS[j]}": (i, j) for i, j in _PAIRS}


class LongTime(Measure):
    """The measure that `burn_in` asks for."""

    option = "burn_in"
    variables = {
        "f_mean": Variable("mean high share after the burn-in"),
        "m_abs": Variable("mean absolute magnetization"),
        "m2": Variable("mean squared magnetization"),
        "m4": Variable("mean fourth power of the magnetization"),
        "susceptibility": Variable("susceptibility"),
        "binder": Variable("Binder cumulant"),
    }
    looks = "burn_in"
    # The four sums, of which M⁴ takes two entries: its lowest two digits, and the rest. Then the
    # first sample plus 1, which is 0 until there is one.
    memory_size = 6
    quantities = (
        Quantity("f_mean", UPDATES),
        Quantity("m_abs", UPDATES, times=(_M2,)),
        _M2,
        _M4,
        FIRST_SAMPLE,
        HAS_FIRST_SAMPLE,
    )

    def remember(self, run: View, n_agents: Any, memory: Any) -> Any:
        arrays = memory.__array_namespace__()
        count, m_abs, m2, m4_low, m4_high, first = arrays.unstack(memory, axis=-1)
        m = abs(2 * run.high_count - n_agents)
        square = digits.split(m * m, 2)
        low, middle, high = digits.product(square, square)
        m4_low += low + (middle << digits.BITS)
        carry = m4_low >> 2 * digits.BITS
        m4_low -= carry << 2 * digits.BITS
        sums = [count + run.high_count, m_abs + m, m2 + m * m, m4_low, m4_high + high + carry]
        return arrays.stack([*sums, arrays.where(first == 0, m + 1, first)], axis=-1)

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        *sums, m4_low, m4_high, first = memory.__array_namespace__().unstack(memory, axis=-1)
        m4 = digits.split(m4_low, 2) + digits.split(m4_high, 3)
        observed = dict(zip(MEANS, (*sums, m4), strict=True))
        observed[FIRST_SAMPLE.name] = first - (first > 0)
        observed[HAS_FIRST_SAMPLE.name] = first > 0
        return observed

    def _scales(self, points: Points) -> np.ndarray:
        """What divides each sum into its mean, as [mean, point]."""
        n_samples = self.n_samples(points)
        return float(points.ensemble.n_runs) * n_samples * float(points.n_agents) ** _POWERS

    def estimates(self, sums: Arrays, points: Points) -> Arrays:
        ensemble = points.ensemble
        n = points.ensemble.n_runs
        scales = self._scales(points)
        totals = [ensemble.pooled(sums[name]).astype(object) for name in MEANS]
        means = np.array(totals).astype(float) / scales
        covariance = {}
        for name, (i, j) in _PRODUCTS.items():
            if ensemble.n_graphs > 1:
                residuals = (ensemble.residuals(sums[MEANS[k]]) for k in (i, j))
                of_totals = ensemble.covariance(*residuals)
            else:
                scatter = n * sums[name][0].astype(object) - totals[i] * totals[j]
                of_totals = scatter.astype(float) / (n - 1 if n > 1 else np.nan)
            covariance[i, j] = of_totals / scales[i] / scales[j]
        found = long_time_measures(float(points.n_agents), means)
        found |= {f"{name}_se": np.sqrt(covariance[i, i]) for i, name in enumerate(MEANS)}
        for name, (a, b) in _slopes(points.n_agents, means).items():
            i, j = _MADE_OF[name]
            with np.errstate(invalid="ignore"):
                variance = a * a * covariance[i, i] + 2 * a * b * covariance[i, j]
                variance += b * b * covariance[j, j]
            found[f"{name}_se"] = np.sqrt(np.maximum(variance, 0))
        return found

    def recovered(self, values: Arrays, points: Points) -> Arrays:
        n = points.ensemble.n_runs
        scales = self._scales(points)
        means = np.array([values[name] for name in MEANS])
        covariance = {(i, i): values[f"{name}_se"] ** 2 for i, name in enumerate(MEANS)}
        for name, (a, b) in _slopes(points.n_agents, means).items():
            i, j = _MADE_OF[name]
            with np.errstate(divide="ignore", invalid="ignore"):
                of_squares = a * a * covariance[i, i] + b * b * covariance[j, j]
                covariance[i, j] = (values[f"{name}_se"] ** 2 - of_squares) / (2 * a * b)
        totals = digits.nearest(means * scales, object)
        found = dict(zip(MEANS, totals, strict=True))
        for name, (i, j) in _PRODUCTS.items():
            scatter = digits.nearest(covariance[i, j] * scales[i] * scales[j] * (n - 1), object)
            found[name] = (totals[i] * totals[j] + scatter + n // 2) // n
        return found


def _slopes(n_agents: int, means: np.ndarray) -> dict[str, tuple[Any, Any]]:
    """The slopes of the two derived measures, against the two means that each is made of."""
    _, m_abs, m2, m4 = means
    with np.errstate(divide="ignore", invalid="ignore"):
        binder = 2 * m4 / (3 * m2**3), -1 / (3 * m2**2)
    return {"susceptibility": (-2 * n_agents * m_abs, n_agents), "binder": binder}


MEASURE = LongTime
