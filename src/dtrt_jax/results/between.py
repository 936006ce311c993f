"""The differences between successive curves, whose zeros are where the curves cross."""

import numpy as np
import xarray as xr

from ..support.errors import ParameterError
from .axes import with_axis
from .sample import Sample
from .steps import Steps
from .uncertainty import widened_error

_SURE = 4  # Standard errors. A point that is further from 0 is no more convincing.


def in_rising_order(result: xr.Dataset, variable: str, between: str, along: str) -> xr.Dataset:
    """The result with `between` as an axis, sorted if it has numbers."""
    result = with_axis(result, between)
    others = [str(x) for x, size in result[variable].sizes.items() if x != along and size > 1]
    if between not in others:
        problem = (
            f"is no other axis with several values; this result has {', '.join(others) or 'none'}"
        )
        raise ParameterError("between", between, problem)
    return result.sortby(between) if result[between].dtype.kind in "iuf" else result


def successive_curves(sample: Sample, axis: int) -> tuple[Sample, Sample]:
    """All curves but the last, and all but the first."""
    leading = [slice(None)] * axis
    return sample.at((*leading, slice(-1))), sample.at((*leading, slice(1, None)))


def difference(
    x: np.ndarray, first: Sample, second: Sample, accuracy: float, is_smooth: bool
) -> Steps:
    """The second curve less the first, as a variable with normal errors and no bounds.

    Where the curves cannot be told apart, its error is infinite, so that it speaks for neither
    side. Curves that share their draws move together, which only makes the errors generous.
    """
    curves = Steps.of(x, first, ""), Steps.of(x, second, "")
    x = _common_grid(curves[0].place, curves[1].place)
    first, first_miss = _interpolated(curves[0], x, is_smooth)
    second, second_miss = _interpolated(curves[1], x, is_smooth)
    miss = first_miss + second_miss
    value = second.value - first.value
    value[abs(value) <= accuracy * np.maximum(abs(first.value), 1)] = 0
    is_exact = np.isinf(first.n_runs) & np.isinf(second.n_runs)
    error = np.where(is_exact, 0, np.hypot(np.hypot(first.error, second.error), miss))
    is_tied = (error == 0) & (abs(value) <= 2 * miss)
    line = second._replace(
        value=value,
        error=np.where(is_tied, np.inf, error),
        # Student's factor is in the error already.
        n_runs=np.where(is_exact & ~is_tied, np.inf, 2**30),
        n_graphs=np.ones_like(error),
        is_independent=first.is_independent & second.is_independent,
        least=np.full_like(error, -np.inf),
        most=np.full_like(error, np.inf),
    )
    return Steps(x, x, x, line)


def _common_grid(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The ends of the range that two rising grids share, and the coarser one's values within it."""
    if not len(first) or not len(second):
        return np.empty(0)
    ends = max(first[0], second[0]), min(first[-1], second[-1])
    if ends[0] > ends[1]:
        return np.empty(0)
    inside = [x[(ends[0] < x) & (x < ends[1])] for x in (first, second)]
    return np.union1d(min(inside, key=len), ends)


def _interpolated(curve: Steps, x: np.ndarray, is_smooth: bool) -> tuple[Sample, np.ndarray]:
    """A curve at these places, with Student's factor in its error, and how far that may be off."""
    from scipy.interpolate import PchipInterpolator

    line = curve.line
    error = np.where(np.isinf(line.n_runs), 0, widened_error(line))
    after = curve.place.searchsorted(x)
    found = line._replace(error=error).at(after)
    is_on_grid = curve.place[after] == x
    if is_on_grid.all():
        return found, np.zeros(len(x))
    value = PchipInterpolator(curve.place, line.value)(x)
    if is_smooth and len(curve.place) > 2:
        miss = abs(value - np.interp(x, curve.place, line.value))
    else:  # The whole step may lie on either side.
        miss = abs(line.value[after] - line.value[after - 1])
    found = found._replace(value=value, error=np.interp(x, curve.place, error))
    return found, np.where(is_on_grid, 0, miss)


def clearest_change(line: Sample) -> tuple[int, int] | None:
    """The point after which the difference changes sign, and 1 if it rises there, or else −1.

    Far from a transition the curves merge, and cross by chance. So of all changes it takes the one
    that best divides the points that are surely below 0 from those surely above.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        evidence = np.where(line.error > 0, line.value / line.error, line.value).clip(-_SURE, _SURE)
    evidence *= abs(evidence)
    is_above = line.value > 0
    changes = np.flatnonzero(is_above[1:] != is_above[:-1])
    signs = np.where(is_above[changes + 1], 1, -1)
    before = evidence.cumsum()[changes]
    after = evidence[::-1].cumsum()[::-1][changes + 1]  # The total less `before` would round.
    # Both sides have to speak for it.
    support = np.minimum(-signs * before, signs * after)
    if not len(changes) or support.max() <= 0:
        return None
    return int(changes[support.argmax()]), int(signs[support.argmax()])
