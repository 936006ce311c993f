"""The check that a burn-in was long enough: that the samples after it no longer drift.

It goes by the size of the magnetization and not by its sign, which a finite population that is at
rest may take ages to forget.
"""

import warnings
from fractions import Fraction

import numpy as np

from ..request.request import Request
from ..support.errors import show
from .base import Arrays
from .long_time import FIRST_SAMPLE, HAS_FIRST_SAMPLE
from .sums import Sums

_FALSE_ALARMS = 1e-3  # The chance of a warning on a stationary diagram, however large it is.
_HARMLESS_BIAS = 0.5  # In standard errors.
_EXACT_TOLERANCE = 0.01  # Relative.


@np.errstate(divide="ignore", invalid="ignore")
def sampled_drift(sums: Sums, variables: Arrays, n_runs: np.ndarray) -> np.ndarray:
    """At which points the first sample of |m| is surely off its mean, by enough to bias that."""
    from scipy.special import stdtrit

    grid = sums.layout.request.grid
    name = FIRST_SAMPLE.name
    count, total, squares = (
        sums.arrays[key].sum(axis=1).astype(float)
        for key in (HAS_FIRST_SAMPLE.name, name, f"{name}*{name}")
    )
    n_agents = grid.per_point("n_agents")
    first = total / count / n_agents
    first_variance = np.maximum(squares / count / n_agents**2 - first**2, 0)
    gap = abs(first - variables["m_abs"])

    # At rest, one sample scatters as all do. Either estimate of that alone can miss rare events.
    variance = np.fmax(first_variance, variables["m2"] - variables["m_abs"] ** 2)
    counts, which = np.unique(count, return_inverse=True)
    n_errors = -stdtrit(counts - 1, _FALSE_ALARMS / 2 / grid.n_points)[which]
    is_sure = gap > n_errors * np.sqrt(variance / count) + 1e-12

    # A gap that fades in a time τ biases a mean over a time T by gap·τ/T. And a run's mean
    # scatters less than one sample does, by the factor 2τ/T in variance.
    error = variables["m_abs_se"]
    fading = n_runs * error**2 / (2 * first_variance)
    return np.asarray(is_sure & ~(gap * fading < _HARMLESS_BIAS * error))


def exact_drift(variables: Arrays) -> np.ndarray:
    """At which points of an exact result the mean of m² is off its value at t_max."""
    at_the_end = (2 * variables["f_final"] - 1) ** 2 + 4 * variables["f_final_std"] ** 2
    return np.asarray(abs(variables["m2"] - at_the_end) > _EXACT_TOLERANCE * at_the_end + 1e-7)


def _is_driven(request: Request) -> np.ndarray:
    """At which points a period begins or ends among the samples, which are then meant to vary."""
    grid = request.grid
    distinct, numbers = grid.societies.timings()
    t_maxes = grid.societies.mapped("t_max", float)
    following = [
        min(timing.switch_after(request.burn_in or Fraction(0)) for timing in timings)
        for timings in distinct
    ]
    return np.repeat(np.array(following, float)[numbers] < t_maxes, grid.column_height)


def warn_of_drift(request: Request, is_drifting: np.ndarray) -> None:
    if request.grid.periods:
        is_drifting = is_drifting & ~_is_driven(request)
    if is_drifting.any():
        warnings.warn(
            f"burn_in={show(request.burn_in)} is too short at {is_drifting.sum():,} of "
            f"{is_drifting.size:,} point(s): the samples still drift, so m_abs, binder and the "
            "other means are not yet those of a stationary state. Give a longer burn_in and t_max",
            stacklevel=2,
        )
