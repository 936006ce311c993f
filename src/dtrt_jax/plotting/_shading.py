"""The shading of periods behind lines that run along time."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from ..model.periods import Period, Periods, Timing, exact_ticks, spans
from ..request.values import exact
from ._layout import setting, value_label
from ._stored import stored_periods, timing_at

_COLOURS = ("#8c8c8c", "#e69f00", "#56b4e9", "#cc79a7")  # One for each setting, if they are few.
_ALPHA = 0.28
_RAMP_ALPHAS = (0.06, 0.5)  # At the least and the largest value of a ramp.
_MOST_OCCURRENCES = 300  # More could not be told apart, and make one even band.
_FAINTEST_BAND = 0.3  # The strength of such a band, however seldom its period holds.
_NARROWEST = 1 / 400  # Of the axis. A narrower box could fall between two pixels.
_BAR_HEIGHT = 0.025  # Of the Axes.
_MOST_BARS_HEIGHT = 0.15
_GID = "periods"


class Box(NamedTuple):
    """A stretch of time to shade."""

    begin: float
    end: float
    strength: float = 1  # From 0 to 1.


class Shade(NamedTuple):
    """How a period is shown, and its entry in the legend if it has one."""

    colour: str
    alpha: float
    label: str | None


def shade_periods(
    ax: Axes, result: xr.Dataset, lines: Sequence[xr.DataArray], colours: Sequence[Any]
) -> list[Patch]:
    """Shade the periods behind these lines along `time`, and give the legend's new entries.

    Where the lines differ in a period's times, its shade grows with the share of lines that are in
    it, and a bar above the Axes gives each line's own times, in its colour.
    """
    periods = stored_periods(result)
    if periods is None:
        return []
    first, last = (exact("time", time) for time in lines[0]["time"].values[[0, -1]])
    boxes: list[Box] = []
    fills = []
    bars: list[list[Box]] = [[] for _ in lines]
    entries = {}
    for period, shade in zip(periods.each, _shades(periods), strict=True):
        timings = [timing for line in lines if (timing := timing_at(period, line))]
        if not timings:
            warnings.warn(
                f"the period {period.name} is not shaded, since the result has lost the "
                "coordinate of its times; select without drop=True",
                stacklevel=4,
            )
            continue
        n_lines = Counter(timings)
        by_timing = {timing: _occurrences(timing, first, last) for timing in n_lines}
        if len(by_timing) > 1:
            for bar, timing in zip(bars, timings, strict=True):
                bar += by_timing[timing]
        layers = [
            box._replace(strength=box.strength * count / len(lines))
            for timing, count in n_lines.items()
            for box in by_timing[timing]
        ]
        summed = _summed(layers)
        boxes += summed
        fills += [to_rgba(shade.colour, shade.alpha * box.strength) for box in summed]
        if summed and shade.label:
            entries[shade.label] = shade
    if not boxes or _is_shaded(ax, boxes):
        return []
    ax.margins(x=0)  # Or a period that goes on would seem to end with the record.
    ax.add_collection(_collection(ax, boxes, fills), autolim=False)
    if any(bars):
        _draw_bars(ax, bars, colours)
    # Empty patches, so that a legend which the user makes anew has the periods too.
    return [
        ax.fill([], [], color=shade.colour, alpha=shade.alpha, linewidth=0, label=label)[0]
        for label, shade in entries.items()
    ]


def _shades(periods: Periods) -> list[Shade]:
    """Each period's shade. Those that change the same things look alike."""
    if len(periods.changes) > len(_COLOURS):
        return _ramp_shades(periods.each) or _alternating_shades(len(periods.each))
    names: dict[int, list[str]] = {}
    for period, number in zip(periods.each, periods.setting_of, strict=True):
        names.setdefault(number, []).append(value_label(period.name))
    shades = {}
    for number, alike in names.items():
        label = ", ".join(alike) if len(alike) <= 3 else f"{alike[0]} and {len(alike) - 1} more"
        shades[number] = Shade(_COLOURS[number - 1], _ALPHA, label)
    return [shades[number] for number in periods.setting_of]


def _ramp_shades(periods: Sequence[Period]) -> list[Shade]:
    """Greys that darken with a parameter which all periods set, if there is one that varies."""
    for key, _ in periods[0].changes:
        values: list[Any] = [period.given.get(key) for period in periods]
        if all(isinstance(value, Fraction) for value in values) and len(set(values)) > 1:
            numbers = np.array(values, float)
            ends = numbers.min(), numbers.max()
            labels = {end: f"periods, at {setting(key, end)}" for end in ends}
            alphas = np.interp(numbers, ends, _RAMP_ALPHAS)
            return [
                Shade(_COLOURS[0], alpha, labels.get(number))
                for alpha, number in zip(alphas, numbers, strict=True)
            ]
    return []


def _alternating_shades(n_periods: int) -> list[Shade]:
    """Two greys in turn, so that periods which touch stay apart."""
    darker = Shade(_COLOURS[0], _ALPHA, f"{n_periods:,} periods")
    lighter = Shade(_COLOURS[0], _ALPHA / 2, None)
    return [lighter if number % 2 else darker for number in range(n_periods)]


def _occurrences(timing: Timing, first: Fraction, last: Fraction) -> list[Box]:
    """When a period holds, between these two times."""
    start, duration, every = timing
    if duration == 0 or start >= last:
        return []
    if every is not None:
        n_passed = max(0, math.floor((first - start) / every))
        timing = timing._replace(start=start + n_passed * every)
        if timing.n_beginnings(last) > _MOST_OCCURRENCES:
            strength = max(float(duration / every), _FAINTEST_BAND)
            return [Box(float(max(start, first)), float(last), strength)]
    ticks = exact_ticks([timing], first, last)
    boxes = [
        Box(max(span.begin / ticks, float(first)), min(span.end / ticks, float(last)))
        for span in spans([timing], last, ticks)
    ]
    return [box for box in boxes if box.begin < box.end]


def _summed(layers: Sequence[Box]) -> list[Box]:
    """Boxes that do not overlap, each as strong as all the layers that cover it."""
    if not layers:
        return []
    begins, ends, strengths = np.transpose(layers)
    edges, which = np.unique(np.concatenate([begins, ends]), return_inverse=True)
    totals = np.bincount(which, np.concatenate([strengths, -strengths])).cumsum().round(9)
    return [Box(*box) for box in zip(edges, edges[1:], totals, strict=False) if box[2] > 0]


def _corners(boxes: Sequence[Box], bottom: float = 0, top: float = 1) -> list[Any]:
    return [[(begin, bottom), (begin, top), (end, top), (end, bottom)] for begin, end, _ in boxes]


def _is_shaded(ax: Axes, boxes: Sequence[Box]) -> bool:
    """Whether an earlier result on these Axes had the same periods."""
    for collection in ax.collections:
        if collection.get_gid() == _GID:
            corners = [np.asarray(path.vertices)[:4] for path in collection.get_paths()]
            if np.array_equal(corners, _corners(boxes)):
                return True
    return False


def _collection(
    ax: Axes, boxes: Sequence[Box], fills: Sequence[Any], bottom: float = 0, top: float = 1
) -> PolyCollection:
    """The boxes, between two heights in shares of the Axes. Narrow lone ones get an outline."""
    begins, ends, _ = np.transpose(boxes)
    scaled = ax.xaxis.get_transform().transform
    is_narrow = scaled(ends) - scaled(begins) < _NARROWEST * np.ptp(scaled(np.array(ax.get_xlim())))
    is_lone = ~np.isin(begins, ends) & ~np.isin(ends, begins)
    return PolyCollection(
        _corners(boxes, bottom, top),
        facecolors=fills,
        edgecolors=fills,
        linewidths=np.where(is_narrow & is_lone, 1.0, 0.0),
        transform=ax.get_xaxis_transform(),
        zorder=0,
        gid=_GID,
    )


def _draw_bars(ax: Axes, bars: Sequence[Sequence[Box]], colours: Sequence[Any]) -> None:
    """A row above the Axes for each line, from the top down as in the legend."""
    height = min(_BAR_HEIGHT * len(bars), _MOST_BARS_HEIGHT)
    strip = ax.inset_axes((0, 1.01, 1, height), sharex=ax)
    strip.set_axis_off()
    thickness = 0.7 if height < _MOST_BARS_HEIGHT else 1  # Thin rows have no gaps.
    for row, (boxes, colour) in enumerate(zip(bars, colours, strict=True)):
        if boxes:
            fills = [to_rgba(colour, box.strength) for box in boxes]
            top = 1 - row / len(bars)
            bar = _collection(strip, boxes, fills, top - thickness / len(bars), top)
            strip.add_collection(bar, autolim=False)
