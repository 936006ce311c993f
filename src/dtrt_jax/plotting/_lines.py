"""Figures along one parameter, or along time."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..results.axes import with_axis
from ..results.critical import critical_fraction, network_theory
from ..results.crossings import crossing
from ..results.density import DENSITY, per_width
from ..results.uncertainty import bounds
from ..support.errors import ParameterError, suggestion
from ._labels import axis_label, literal, setting, theory_name, title
from ._layout import (
    BESIDE,
    MAPPED,
    axes_or_new,
    choose_dims,
    in_order,
    lay_out,
    variable_of,
    wrong_dims,
)

MOST_LINES = 12
_MOST_RUNS = 20
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00")  # Okabe and Ito's.
_OVERLAY_COLOURS = ("#d7191c", "#6a3d9a", "#009e73", "#cc79a7", "#0072b2", "#777777")
_DASHES = ("-", "--", "-.", ":")
_OVERLAY_DASHES = (
    (0, (4, 4)),
    (0, (1, 2)),
    (0, (6, 3, 1, 3)),
    (0, (2, 5)),
)  # The map shows through.


def series(array: xr.DataArray, along: Hashable) -> Iterator[tuple[dict[Hashable, int], Any]]:
    """The index and the look of one line for each value of the other dimensions."""
    others = [dim for dim in array.dims if dim != along]
    count = math.prod(array.sizes[dim] for dim in others)
    for number, indices in enumerate(product(*(range(array.sizes[dim]) for dim in others))):
        index = dict(zip(others, indices, strict=True))
        few = count <= len(_COLOURS)
        look = {
            "color": _COLOURS[number] if few else colormaps["viridis"](0.9 * number / (count - 1)),
            "linestyle": _DASHES[number % len(_DASHES)] if count <= MOST_LINES else "-",
        }
        if len(others) == 2 and all(array.sizes[dim] <= len(_DASHES) for dim in others):
            look = {"color": _COLOURS[indices[0]], "linestyle": _DASHES[indices[1]]}
        if others and number % -(-count // MOST_LINES) == 0:
            look["label"] = ", ".join(setting(d, array[d][i].item()) for d, i in index.items())
        yield index, look


def _draw(
    result: xr.Dataset, name: str, along: Hashable, ax: Axes | None, runs: str | None = None
) -> Axes:
    """Draw a variable along one dimension, with 95% bands and any single `runs`."""

    def prepared(array: xr.DataArray) -> xr.DataArray:
        single = [d for d in array.dims if d not in (along, "realization") and array.sizes[d] == 1]
        return in_order(array.squeeze(single), along).transpose(along, ...).compute()

    if name == DENSITY and "f_bin" in result.dims and "histogram" in result:
        arrays = map(per_width, (result["histogram"], *bounds(result, "histogram", along)))
        mean, lower, upper = map(prepared, arrays)
    else:
        mean, lower, upper = map(prepared, (result[name], *bounds(result, name, along)))
    ax = axes_or_new(ax)
    theory = theory_name(result)
    is_overlay = bool(theory and ax.has_data() and ax.get_title())
    x = lay_out(ax.xaxis, mean[along])
    if is_overlay:  # Runs keep their colours, title and labels.
        lines = ax.plot(x, mean.values.reshape(len(x), -1), "k", linewidth=0.8, label=theory)
        _add_to_legend(ax, lines[0])
        return ax
    for index, look in series(mean, along):
        y = mean[index].values
        if runs in result.data_vars:
            shown = prepared(result[runs])[index].values[:, :_MOST_RUNS]
            ax.plot(x, shown, color=look["color"], linewidth=0.5, alpha=0.35)
        ax.plot(
            x, y, marker="o" if len(x) <= (12 if theory else 25) else None, markersize=3.5, **look
        )
        if (lower < upper).any():
            ends = lower[index], upper[index]
            ax.fill_between(x, *ends, color=look["color"], alpha=0.25, linewidth=0)
    ax.set_ylabel(axis_label(mean))
    ax.set_title(title(result), fontsize="medium")
    if mean.ndim > 1:
        ax.legend(**BESIDE)
    elif runs in result.data_vars:
        names = ["mean, with its 95% interval", "single runs"]
        ax.legend([ax.lines[-1], ax.lines[-2]], names, **BESIDE)
    return ax


def curves(
    result: xr.Dataset, variable: str | None = None, ax: Axes | None = None, *, x: str | None = None
) -> Axes:
    """A variable against one parameter, with a line for each value of the others.

    Bands are 95% intervals, which stay within the variable's range.

    Args:
        result: With at least one axis.
        variable: By default p_high, or else f_final.
        ax: Where to draw. By default, a new figure.
        x: The axis that runs across, or N along it. By default, the longest.

    Returns:
        The Axes.

    Example:
        >>> ax = plotting.curves(dtrt.solve(k=10, w=[0.3, 0.6], f_h="0:1:21"))
    """
    variable_of(result, variable)
    result = with_axis(result, x)
    array = variable_of(result, variable)
    if array.ndim == 0:
        raise wrong_dims("a curve", "an axis", array)
    free = choose_dims(array, x=x)
    along = x or max(free[::-1], key=lambda d: (d != "faction", array.sizes[d]))
    return _draw(with_axis(result, str(along)), str(array.name), along, ax)


def trajectories(
    result: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None
) -> Axes:
    """A recorded variable against time, with 95% bands.

    If runs were kept, the first twenty of `f` are drawn thinly.

    Args:
        result: Computed with `record`.
        ax: Where to draw. By default, a new figure.
        variable: By default the high share: of each faction, if there are any.

    Returns:
        The Axes.

    Example:
        >>> ax = plotting.trajectories(dtrt.solve(k=10, w=0.3, f_h=0.3, record="0:10:21"))
    """
    if not isinstance(result, xr.Dataset) or "time" not in result.dims:
        raise ValueError(
            "trajectories need a result with a time axis: compute it with record=times"
        )
    name = variable or ("f_faction" if "f_faction" in result else "f")
    recorded = [str(own) for own in result.data_vars if "time" in result[own].dims]
    if name not in recorded:
        raise ParameterError("variable", name, f"was not recorded; {suggestion(name, recorded)}")
    if "t_max" in result.coords and "t_max" not in result.dims:
        result = result.drop_vars("t_max")  # The axis shows it.
    return _draw(result, name, "time", ax, runs=f"{name}_runs")


def critical_line(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    level: float = 0.5,
    along: str = "f_h",
    label: str | None = None,
    band: bool = False,
) -> Axes:
    """Draw `critical_fraction`, alone or over a diagram.

    With a mean-field result, it is the theory's boundary of the high phase.

    Args:
        result: With `along` and one other axis.
        ax: Where to draw, such as on a phase diagram. By default, a new figure.
        level: The chance of a high consensus at the line.
        along: The axis on which to look.
        label: Its name in the legend.
        band: Draw `crossing` instead, with its 95% interval.

    Returns:
        The Axes.

    Example:
        >>> exact = dtrt.solve(k=10, w="0:2.5:11", f_h="0:1:11")
        >>> ax = plotting.critical_line(exact, plotting.phase_diagram(exact))
    """
    interval = crossing(result, "p_high", level, along).squeeze() if band else None
    critical = interval["value"] if interval else critical_fraction(result, level, along=along)
    critical = critical.squeeze()
    if critical.ndim != 1:
        raise wrong_dims("a critical line", f"{along} and one other axis", critical)
    (other,) = critical.dims
    critical = in_order(critical, other)
    ax = axes_or_new(ax)
    mapped = MAPPED.get(ax)
    if mapped and set(mapped) != {other, along}:
        raise ValueError(
            f"the critical line is {along} against {other}, but the diagram's axes are "
            f"{mapped[0]} and {mapped[1]}; compute both over the same parameters"
        )
    is_sideways = mapped == (along, other)
    across, upward = (ax.yaxis, ax.xaxis) if is_sideways else (ax.xaxis, ax.yaxis)
    own_label = across.get_label_text()
    points = [lay_out(across, critical[other]), np.asarray(critical)]
    across.set_label_text(own_label or across.get_label_text())
    if not upward.get_label_text():
        upward.set_label_text(f"critical {axis_label(result[along])}")
    mean_field = "p_high" not in result
    default = "mean-field boundary" if mean_field else rf"$p_\mathrm{{high}}$ = {literal(level)}"
    default = network_theory(result) or default
    drawn = len(ax.lines)
    (line,) = ax.plot(
        *(points[::-1] if is_sideways else points),
        color=(_OVERLAY_COLOURS if mapped else _COLOURS)[drawn % len(_COLOURS)],
        linestyle=(_OVERLAY_DASHES if mapped else _DASHES)[drawn % len(_DASHES)],
        linewidth=0.9 if mapped else 1.3,
        label=default if label is None else literal(label),
    )
    if interval:
        ends = (in_order(interval[end], other).values for end in ("lower", "upper"))
        fill: Any = ax.fill_betweenx if is_sideways else ax.fill_between
        fill(points[0], *ends, color=line.get_color(), alpha=0.3, linewidth=0)
    _add_to_legend(ax, line)
    return ax


def _add_to_legend(ax: Axes, line: Any) -> None:
    legend = ax.get_legend()
    handles: list[Any] = [*legend.legend_handles, line] if legend else [line]
    labels = [text.get_text() for text in legend.get_texts()] if legend else []
    ax.legend(handles, [*labels, line.get_label()], **BESIDE)
