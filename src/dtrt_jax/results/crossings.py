"""Level crossings: where a variable crosses a level, with a 95% interval.

The interval reaches from the last point that is surely on one side to the first that is surely on
the other. Where many independent points lie in a smooth transition, a local fit pools them instead.
"""

import numpy as np
import xarray as xr

from ..request.values import exact
from ..support.errors import ParameterError, suggestion
from .axes import is_logarithmic, require_axis, with_axis
from .between import clearest_change, difference, in_rising_order, successive_curves
from .critical import has_stand_in, reaches_high
from .fit import fitted_crossing
from .sample import CHANCES, Sample, accuracy_of, kind_of
from .steps import SMOOTH, Steps
from .uncertainty import interval

_ENDS = {"lower": "95% interval, from", "upper": "95% interval, to"}
_FEW_EXPECTED = 5  # Runs on the rarer side, at the level.


def crossing(
    result: xr.Dataset,
    variable: str = "p_high",
    level: float = 0.5,
    along: str = "f_h",
    *,
    between: str | None = None,
) -> xr.Dataset:
    """Where `variable` last crosses `level` along an axis, rising or falling.

    Args:
        result: Of `simulate`, `solve` or `mean_field`.
        variable: What crosses.
        level: What it crosses.
        along: The axis on which to look.
        between: Another axis. In place of a level, each of its curves then crosses the one before,
            and the result is labelled by the larger value. The curves' grids may differ.

    Returns:
        `value`, which may lie between grid values, and a 95% interval from `lower` to `upper` that
        covers sampling and grid spacing. All are NaN where it does not cross.

    Example:
        >>> found = dtrt.crossing(dtrt.solve(k=100, w=0.3, f_h="0:1:101"))
        >>> found.lower.item(), found.upper.item()
        (0.27, 0.28)
    """
    level = float(exact("level", level))
    if between is not None and level != 0.5:
        raise ParameterError("level", level, "has no meaning with between; leave it out")
    if not isinstance(result, xr.Dataset):
        raise ValueError("result must be a Dataset from simulate, solve or mean_field")
    if variable == "p_high" and variable not in result and has_stand_in(result):
        result = result.assign(p_high=reaches_high(result))
    if variable not in result.data_vars or variable == "phase":
        known = suggestion(str(variable), (str(name) for name in result if name != "phase"))
        raise ParameterError("variable", variable, f"is not a number in this result; {known}")
    if variable in CHANCES and not 0 <= level <= 1:
        raise ParameterError("level", level, f"must be between 0 and 1 for {variable}")
    result = with_axis(result, along)
    require_axis(result[variable], along)
    if between is not None:
        result = in_rising_order(result, variable, between, along)
    array = result[variable].transpose(..., along)
    sample = Sample.of(result, variable, array)
    kind = kind_of(result, variable)
    accuracy = accuracy_of(result)
    if between is None:
        is_at_level = abs(sample.value - level) <= accuracy * abs(level)
        sample = sample._replace(value=np.where(is_at_level, level, sample.value))
    else:
        previous, sample = successive_curves(sample, array.dims.index(between))
        array = array.isel({between: slice(1, None)})
    x = array[along].values.astype(float)
    is_log = is_logarithmic(np.unique(x))
    is_smooth = along in SMOOTH
    found = np.full((*array.shape[:-1], 3), np.nan)
    for index in np.ndindex(found.shape[:-1]):
        if between is None:
            steps = Steps.of(x, sample.at(index), along)
            gap = _last_change(steps.line.value, level)
        else:
            steps = difference(x, previous.at(index), sample.at(index), accuracy, is_smooth)
            gap = clearest_change(steps.line)
        how = (kind, level) if between is None else ("difference", 0.0)
        if gap is not None:
            found[index] = _crossing_at(steps, *gap, *how, is_smooth, is_log)
    template = array.isel({along: 0}, drop=True)
    name = result[along].attrs.get("long_name", along)
    variables = {}
    for i, (key, label) in enumerate({"value": f"critical {name}", **_ENDS}.items()):
        variables[key] = template.dims, found[..., i], {"long_name": label}
    crossed = {"level": level} if between is None else {"between": between}
    attrs = {"variable": variable, **crossed, "along": along}
    return xr.Dataset(variables, template.coords, attrs).compute()


def _last_change(y: np.ndarray, level: float) -> tuple[int, int] | None:
    """The point after which a line last crosses the level, and 1 if it rises there, or else −1."""
    is_above = y >= level if (y < level).any() else y > level
    changes = np.flatnonzero(is_above[1:] != is_above[:-1])
    return (int(changes[-1]), 1 if is_above[-1] else -1) if len(changes) else None


def _crossing_at(
    steps: Steps, j: int, sign: int, name: str, level: float, is_smooth: bool, is_log: bool
) -> tuple[float, float, float]:
    """The crossing after point `j` of one line, as (value, lower, upper)."""
    line = steps.line
    y = line.value
    first, last = _bracket(line, name, level, sign, j)
    is_chance = name in CHANCES
    if is_smooth and line.is_independent.all() and (0 < level < 1 or not is_chance):
        is_log_fit = is_log and steps.place[0] > 0
        x = np.log(steps.place) if is_log_fit else steps.place
        inside = max(first, 0), min(last, len(y) - 1)
        if fit := fitted_crossing(x, line, is_chance, level, sign, *inside):
            places = (fit[0] + fit[1] * np.array([0, -1, 1])).clip(x[0], x[-1])
            return _on_the_axis(steps, *(np.exp(places) if is_log_fit else places))
    part = (level - y[j]) / (y[j + 1] - y[j])
    left = steps.last[j]
    right = steps.first[j + 1]
    value = left * (right / left) ** part if is_log else left + (right - left) * part
    lower = steps.last[first] if first >= 0 else steps.first[0]
    return value, lower, steps.first[last] if last < len(y) else steps.last[-1]


def _bracket(line: Sample, name: str, level: float, sign: int, j: int) -> tuple[int, int]:
    """The nearest points on each side of the gap after `j` that are sure of their side.

    Where there is none, the index lies beyond that end of the line.
    """
    excess = line.value - level
    lower, upper = interval(line, name)
    margin = np.where(excess > 0, line.value - lower, upper - line.value)
    is_rare = name in CHANCES and 0 < level < 1 and line.is_independent.all()
    is_rare = is_rare and line.n_runs.min() * min(level, 1 - level) < _FEW_EXPECTED
    distances = []
    for side, direction in ((slice(j, None, -1), -sign), (slice(j + 1, None), sign)):
        past = direction * excess[side]
        is_past = (past > margin[side]) | (past == 0) & (margin[side] == 0)
        # Among many points near the level, one in forty is past it by chance. Two in a row are not.
        is_sure = is_past & np.append(is_past[1:], True) | (past >= 2 * margin[side])
        if is_rare:  # No one point can be sure. Those up to it were picked for it, hence 3 errors.
            error = np.sqrt(level * (1 - level) * (1 / line.n_runs[side]).cumsum())
            is_sure |= past.cumsum() > 3 * error
        distances.append(int(min(np.flatnonzero(is_sure), default=len(past))))
    return j - distances[0], j + 1 + distances[1]


def _on_the_axis(
    steps: Steps, value: float, lower: float, upper: float
) -> tuple[float, float, float]:
    """A crossing among the places of the steps, as one among the values of the axis."""
    if (steps.first < steps.last).any():  # The grid shows the jumps, and the crossing is at one.
        after = np.searchsorted(steps.place, [value, lower, upper]).clip(1, len(steps.place) - 1)
        starts = steps.last[after - 1]
        ends = steps.first[after]
        return (starts[0] + ends[0]) / 2, starts[1], ends[2]
    # Rounding has moved the points by up to this much, and may move the crossing as far.
    shift = abs(steps.place - steps.first).max()
    value, lower, upper = np.clip([value, lower - shift, upper + shift], *steps.first[[0, -1]])
    return value, lower, upper
