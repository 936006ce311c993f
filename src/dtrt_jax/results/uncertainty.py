"""The 95% interval of a variable at each point.

It is a score interval: the means μ with (μ − value)² ≤ z²·variance(μ). Near an end of its range a
variable is skewed, and its variance grows with the distance from that end. For a chance this is
Wilson's interval (1927). Far from any end it is Student's.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from .sample import CHANCES, Sample, kind_of

Z_95 = 1.959964
_ENDING_IN_CONSENSUS = ("f_final", "f", "histogram")
_OF_TWO_STATES = ("f_final", "f", "f_mean")  # Runs may gather around a low and a high value.
_COUNTING_AGENTS = ("f_final", "f", "flips")
# How far out a run may lie that the sample has not shown, in standard deviations. Rare long
# excursions give some variables a heavier tail.
_UNSEEN_REACH = 3
_LONGER_REACH = {"flips": 8, "f_mean": 8, "histogram": 16, "susceptibility": 8, "binder": 5}
# The same in means, where runs scatter by as much as their mean, as when a few voters die out.
_LONG_TAIL_REACH = {"t_final": 13, "flips": 35}
_SWITCHING_FLUCTUATION = 0.12  # From this on, a run may well reach the mirror image of its state.
_NEARBY_DIVISOR = 6  # Points are nearby if they are within a sixth of their line.
_FEW_EVENTS = 3.5


def bounds(
    result: xr.Dataset, name: str, along: Hashable | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """A variable's lower and upper bounds, for lines along a dimension: by default its last."""
    value = result[name] if along is None else result[name].transpose(..., along)
    sample = Sample.of(result, name, value)
    lower, upper = (
        value.copy(data=end.reshape(value.shape)).transpose(*result[name].dims)
        for end in interval(sample if value.ndim else sample.at(None), kind_of(result, name))
    )
    return lower, upper


def widened_error(sample: Sample) -> np.ndarray:
    """The standard error, with Student's allowance for its own uncertainty."""
    from scipy.special import stdtrit

    counts, which = np.unique(_n_observations(sample), return_inverse=True)
    factors = stdtrit(np.maximum(counts - 1, 1), 0.975) / Z_95
    return np.asarray(sample.error * factors[which].reshape(sample.error.shape))


def _n_observations(sample: Sample) -> np.ndarray:
    return np.where(sample.n_graphs > 1, sample.n_graphs, sample.n_runs)


def _weight(sample: Sample, variance: np.ndarray, most_variance: np.ndarray) -> np.ndarray:
    """The share of a mean that one independent outcome has.

    In an ensemble it lies between a run's and a graph's. A point where the graphs happen to agree
    cannot tell which, so it is taken from the whole line.
    """
    is_known = np.isfinite(variance + most_variance) & (sample.n_graphs > 1)
    seen, most = (x.sum(-1, where=is_known, keepdims=True) for x in (variance, most_variance))
    of_line = np.where(np.isfinite(variance) & (most > 0), seen / most, np.inf)
    return np.asarray(of_line.clip(1 / sample.n_runs, 1 / _n_observations(sample)))


@np.errstate(divide="ignore", invalid="ignore")
def interval(sample: Sample, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds, for lines along the last axis."""
    from scipy.special import gammaincinv

    value = sample.value
    span = sample.most - sample.least
    count = _n_observations(sample)
    variance = widened_error(sample) ** 2
    is_low = value - sample.least <= sample.most - value
    gap = np.minimum(value - sample.least, sample.most - value).clip(0)  # To the nearer end.
    if np.isinf(gap).all():  # A user's own variable.
        margin = np.where(np.isinf(sample.n_runs), 0, Z_95 * variance**0.5)
        return value - margin, value + margin
    spread = gap * (1 - gap / span)
    weight = _weight(sample, variance, spread * span)
    if name in CHANCES:
        variance = np.fmax(np.fmin(variance, spread / count), spread * weight)
    variance = np.minimum(variance, np.where(np.isinf(span), np.inf, spread * span / count))

    # How fast the variance grows with the gap, as seen, and as runs that were not seen may make it.
    seen = np.where(gap > 0, variance / spread, 0)
    unseen = _unseen_shift(sample, name, variance, weight, gap, is_low)
    # Where no run has left the end, one agent might have.
    one_agent = (4 / sample.n_agents) ** (2 if name == "binder" else 1)
    unseen = np.maximum(unseen, np.where(gap > 0, 0, one_agent * weight))
    unseen = np.maximum(seen, np.minimum(unseen, span / count))

    slope = 1 - 2 * gap / span
    # In the middle of the range a larger shift would narrow the interval.
    outward = np.maximum(*(_margin(variance, x * slope, x / span) for x in (seen, unseen)))
    inward = _margin(variance, -seen * slope, seen / span)
    # A score interval is too short after one to three events (Brown, Cai and DasGupta, 2001).
    events = gap / seen
    few = (events < _FEW_EVENTS) & (2 * gap < span)
    poisson = gap[few] - seen[few] * gammaincinv(events[few], 0.05)
    inward[few] = np.maximum(inward[few], poisson)

    if name == "flips":  # Runs that end early may skew it towards 0 as well.
        inward = np.maximum(inward, Z_95 * variance**0.5)

    if name not in CHANCES:
        # Equal runs prove little: what n runs have not shown may have a chance of 3 / n.
        may_differ = ((name in _COUNTING_AGENTS) | (variance == 0)) & ~sample.is_start
        chance = np.where(may_differ, 3 * weight, 0)
        outward = np.maximum(outward, chance * one_agent)
        inward = np.maximum(inward, chance * np.minimum(one_agent, gap))

    margins = np.where(is_low, [inward, outward], [outward, inward])
    down, up = np.where(np.isinf(sample.n_runs), 0, margins)
    lower = np.minimum(np.maximum(value - down, sample.least), value)
    return lower, np.maximum(np.minimum(value + up, sample.most), value)


def _unseen_shift(
    sample: Sample,
    name: str,
    variance: np.ndarray,
    weight: np.ndarray,
    gap: np.ndarray,
    is_low: np.ndarray,
) -> np.ndarray:
    """How far one run, of a sort that the sample has not shown, would move the mean.

    It is the largest of the shifts that the sample gives reason to fear.
    """
    from scipy.ndimage import maximum_filter1d

    span = sample.most - sample.least
    count = _n_observations(sample)
    deviation = np.sqrt(variance * count)
    shift = _LONGER_REACH.get(name, _UNSEEN_REACH) * deviation / count
    # Where most runs sit at one end, a rare one may be far out, or at the other.
    piling = np.where(gap > 0, np.minimum(variance / (weight * gap**2), 1) ** 2, 1)
    shift = np.maximum(shift, _LONG_TAIL_REACH.get(name, 0) * gap * weight * piling)
    can_cross = (name in CHANCES) | (name == "t_final") & ~is_low & np.isfinite(span)
    can_cross |= (name in _ENDING_IN_CONSENSUS) & sample.can_stick
    shift = np.maximum(shift, np.where(can_cross, span * weight * piling, 0))
    if name in _OF_TWO_STATES:
        switching = np.minimum(sample.fluctuation / _SWITCHING_FLUCTUATION, 1) ** 4
        shift = np.maximum(shift, weight * switching)
        # At the edge of a transition, only the points further in show the second state.
        n_nearby = deviation.shape[-1] // _NEARBY_DIVISOR
        nearby = maximum_filter1d(np.nan_to_num(deviation), 2 * n_nearby + 1)
        shift = np.maximum(shift, np.where(sample.is_start, 0, _UNSEEN_REACH * nearby / count))
    return np.asarray(shift)


def _margin(variance: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """The positive δ with δ² = z²·(variance + slope·δ − bend·δ²)."""
    scale = Z_95**-2 + bend
    return np.asarray((slope + np.sqrt(slope**2 + 4 * scale * variance)) / (2 * scale))
