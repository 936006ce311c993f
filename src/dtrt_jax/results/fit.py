"""A local fit, which pools the independent points that lie in a smooth transition."""

import numpy as np

from .sample import Sample
from .uncertainty import Z_95, widened_error

_LEAST_POOLED = 5
_ALLOWANCE = 1.1  # For fitting in a window that the same data chose.
_PROBIT_REACH = 1.3  # From the level, of the chances that are fitted.
_ERROR_REACH = 8  # The same for other variables, in standard errors.
_NEIGHBOURS = 3  # On each side of a point, whose scatter gives its error.


def fitted_crossing(
    x: np.ndarray, line: Sample, is_chance: bool, level: float, sign: int, first: int, last: int
) -> tuple[float, float] | None:
    """The crossing between two points, rising if `sign` is 1, and its interval's half-width.

    It is None if a smooth curve does not describe the points.
    """
    from scipy.special import chdtri, ndtr, ndtri

    y = line.value
    n = line.n_runs
    if is_chance:
        error = 1 / np.sqrt(n)
        height = ndtri((y * n + 0.5) / (n + 1)) - ndtri(level)
        reach = np.minimum(_PROBIT_REACH, _ERROR_REACH * 1.25 * error) * (y * (1 - y) > 0)
    else:
        error = _pooled_error(line)
        height = y - level
        reach = _ERROR_REACH * error
    outside = np.flatnonzero(~(abs(height) < reach))
    # A stray point must not end the window, so it ends at two in a row, or at the axis's end.
    ends = outside[np.isin(outside - 1, [*outside, -1]) | np.isin(outside + 1, [*outside, len(x)])]
    begin = max(ends[ends <= first], default=-1) + 1
    end = min(ends[ends >= last], default=len(x))
    if end - begin < _LEAST_POOLED:
        return None
    # Evenly to both sides, so that a skew in the curve cancels.
    centre = (x[first] + x[last]) / 2
    least = np.sort(abs(x - centre))[_LEAST_POOLED - 1]
    half = max(min(centre - x[begin], x[end - 1] - centre), least)
    begin, end = np.flatnonzero(abs(x - centre) <= half * 1.001)[[0, -1]] + [0, 1]
    width = x[end - 1] - x[begin]
    u = (x[begin:end] - centre) / width
    y = y[begin:end]
    n = n[begin:end]
    height = height[begin:end]
    error = error[begin:end]
    if not (error > 0).all():
        return None
    # A parabola, so that curvature does not bias it. For a chance, by maximum likelihood.
    powers = np.vander(u, 3)
    weights = 1 / error**2
    target = height
    for _ in range(6 if is_chance else 1):
        covariance = np.linalg.pinv(powers.T * weights @ powers)
        terms = covariance @ (powers.T * weights @ target)
        misfit = weights @ (target - powers @ terms) ** 2
        if is_chance:
            probit = (powers @ terms + ndtri(level)).clip(-5, 5)
            chance = ndtr(probit)
            slope = np.exp(-(probit**2) / 2) / (2 * np.pi) ** 0.5
            weights = n * slope**2 / (chance * (1 - chance))
            target = powers @ terms + (y - chance) / slope
    real = [r.real for r in np.roots(terms) if not r.imag]
    roots = [r for r in real if sign * (2 * terms[0] * r + terms[1]) > 0]
    if not roots or not u[0] <= roots[0] <= u[-1] or misfit > chdtri(len(u) - 3, 1e-3):
        return None
    at = np.vander(roots, 3)[0]
    gradient = np.array([2 * roots[0], 1, 0])
    # Fieller's allowance for the error of the slope.
    slack = (gradient @ terms) ** 2 - Z_95**2 * (gradient @ covariance @ gradient)
    if slack <= 0.5 * (gradient @ terms) ** 2:
        return None
    half_width = width * _ALLOWANCE * Z_95 * np.sqrt(at @ covariance @ at / slack)
    return centre + width * roots[0], half_width


def _pooled_error(line: Sample) -> np.ndarray:
    """Each point's standard error, from the scatter of its own runs and its neighbours'.

    A point that lacks the rare runs has both a biased mean and a small error. Weighted by that
    error, such points would decide the fit. It is 0 where the point has no finite error.
    """
    from scipy.ndimage import convolve1d

    variance = widened_error(line) ** 2 * line.n_runs
    is_known = np.isfinite(variance)
    window = np.ones(2 * _NEIGHBOURS + 1)
    total = convolve1d(np.where(is_known, variance, 0), window)
    count = convolve1d(is_known.astype(float), window).clip(1)
    return np.where(is_known, np.sqrt(total / count / line.n_runs), 0)
