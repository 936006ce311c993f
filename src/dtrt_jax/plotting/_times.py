"""Figures of `t_final`, which may span decades, be 0 or infinite, or be only a lower bound."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

LOWER_BOUND = "lower bound"
_TIMES = ("t_final", "t_final_runs")
_LEAST_LOG_RATIO = 100
_VAST = 1e100  # Past this, Matplotlib's own margins and ticks may overflow.
_LARGEST_LIMIT = 1.79e308
_MOST_MARKS = 25  # On a line, or they would merge into a smear.


def is_time(array: xr.DataArray) -> bool:
    return array.name in _TIMES


def log_range(array: xr.DataArray) -> tuple[float, float] | None:
    """The least and the largest of the positive, finite values, if they are times over decades."""
    if not is_time(array):
        return None
    times = array.values[np.isfinite(array.values) & (array.values > 0)]
    if times.size == 0 or times.max() / _LEAST_LOG_RATIO < times.min():
        return None
    return float(times.min()), float(times.max())


def vast_ticks(least: float, most: float) -> FixedLocator | None:
    """Ticks for a logarithmic scale that is too long for Matplotlib's own, and otherwise None."""
    if most < _VAST:
        return None
    lowest, highest = math.log10(least), math.log10(most)
    powers = MaxNLocator(7, integer=True).tick_values(lowest, highest)
    return FixedLocator([10.0**power for power in powers if lowest - 1 <= power <= highest])


def scale_times(ax: Axes, array: xr.DataArray) -> None:
    """Make the upward axis logarithmic, if the array holds times that span decades."""
    if (ends := log_range(array)) is None:
        return
    ax.set_yscale("log")
    if ticks := vast_ticks(*ends):
        ax.yaxis.set(major_locator=ticks, minor_locator=NullLocator())
        least = min(ends[0], ax.dataLim.minposy)
        most = max(ends[1], float(ax.dataLim.ymax))
        ax.set_ylim(least / 10, min(most * 10, _LARGEST_LIMIT))


def mark_lines(
    ax: Axes, x: np.ndarray, times: np.ndarray, censored: np.ndarray, colours: Sequence[Any]
) -> list[Artist]:
    """Mark the times, as [line, point], that a line cannot show. Gives the legend's new entries.

    A lower bound gets an open triangle. A time that the axis lacks gets a full one on its edge.
    """
    is_log = ax.get_yscale() == "log"
    entries: list[Artist] = []
    for label, where, marker, edge in (
        (LOWER_BOUND, censored, "^", None),
        ("infinite", np.isposinf(times), "^", 1),
        ("0", (times == 0) & is_log, "v", 0),
    ):
        if not where.any():
            continue
        lines, points = np.nonzero(_thinned(where))
        outlines = [colours[line] for line in lines.tolist()]
        style: dict[str, Any] = {"marker": marker, "s": 36, "linewidths": 0.9, "zorder": 3}
        if edge is None:
            style["facecolors"] = "white"
            ax.scatter(x[points], times[lines, points], edgecolors=outlines, **style)
        else:
            on_edge: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.scatter(x[points], np.full(len(points), edge), color=outlines, **on_edge, **style)
            # Lines with no finite time would leave the axes around 0.
            has_no_height = not np.isfinite(ax.dataLim.ymax)
            ax.update_datalim([(x.min(), 0), (x.max(), 1)], updatey=has_no_height)
            ax.autoscale_view()
        if label not in ax.get_legend_handles_labels()[1]:
            entries.append(ax.scatter([], [], color="0.3", label=label, **style))
    return entries


def _thinned(where: np.ndarray) -> np.ndarray:
    """Of the points to mark, as [line, point]: the first of each section, and the very last."""
    section_length = math.ceil(where.shape[1] / _MOST_MARKS)
    kept = np.zeros_like(where)
    for line in np.flatnonzero(where.any(axis=1)):
        points = np.flatnonzero(where[line])
        _, firsts = np.unique(points // section_length, return_index=True)
        kept[line, points[[*firsts, -1]]] = True
    return kept


def mark_cells(ax: Axes, mesh: QuadMesh, times: np.ndarray, censored: np.ndarray) -> list[Artist]:
    """Mark the times, as [row, column], that a colour cannot show. Gives the legend's entries.

    A lower bound is hatched. A time that the colours lack gets a colour of its own.
    """
    is_log = isinstance(mesh.norm, LogNorm)
    corners = np.asarray(mesh.get_coordinates())
    entries: list[Artist] = []
    style: dict[str, Any]
    for label, where, style in (
        (LOWER_BOUND, censored, {"facecolor": "none", "edgecolor": "#d55e00", "hatch": "///"}),
        ("infinite", np.isposinf(times), {"facecolor": "#d55e00"}),
        ("0", (times == 0) & is_log, {"facecolor": "#a6dcf5"}),
    ):
        if where.any():
            patch = PathPatch(_region(corners, where), linewidth=0, label=label, **style)
            entries.append(ax.add_artist(patch))  # `add_patch` would walk along the whole path.
    return entries


def _region(corners: np.ndarray, where: np.ndarray) -> Path:
    """These cells as one path: a rectangle for each stretch of them in a row."""
    steps = np.diff(np.pad(where, ((0, 0), (1, 1))).astype(np.int8))
    rows, lefts = np.nonzero(steps == 1)
    _, rights = np.nonzero(steps == -1)
    around = [(rows, lefts), (rows, rights), (rows + 1, rights), (rows + 1, lefts)]
    return Path.make_compound_path_from_polys(np.stack([corners[at] for at in around], axis=1))
