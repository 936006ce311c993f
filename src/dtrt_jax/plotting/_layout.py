"""The layout of a figure: which dimension goes on which axis, and where its values lie."""

from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from ..results.axes import is_logarithmic
from ..results.density import per_width
from ..support.errors import ParameterError, suggestion
from ._labels import axis_label, value_label

# The dimensions (across, upward) of each map, for lines that are laid over it.
MAPPED: WeakKeyDictionary[Axes, tuple[Hashable, Hashable]] = WeakKeyDictionary()
# Of a legend, which then never sits on the data.
BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
}


def axes_or_new(ax: Axes | None) -> Axes:
    if isinstance(ax, str):
        raise ParameterError("ax", ax, "must be Axes to draw on; to choose what, write variable=")
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Only now: it picks a backend.

    return plt.subplots(layout="constrained")[1]


def variable_of(result: xr.Dataset, name: str | None) -> xr.DataArray:
    """A variable without its dimensions of one value. None is p_high, or else f_final.

    A histogram comes as a density.
    """
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"result is of type {type(result).__name__}: plots take a Dataset")
    name = name or ("p_high" if "p_high" in result else "f_final")
    if name not in result.data_vars:
        known = suggestion(str(name), map(str, result.data_vars))
        raise ParameterError("variable", name, f"is not in this result; {known}")
    if name == "histogram" and result.sizes.get("f_bin", 0) > 1:
        return per_width(result[name]).squeeze().compute()
    return result[name].squeeze().compute()


def choose_dims(array: xr.DataArray, **asked: str | None) -> list[Hashable]:
    """The dimensions in drawing order: those that nobody asked for, with f_h last."""
    for option, name in asked.items():
        if name is not None and name not in array.dims:
            dims = ", ".join(map(str, array.dims)) or "none"
            raise ParameterError(option, name, f"is not an axis of this result, which has {dims}")
    return sorted((d for d in array.dims if d not in asked.values()), key=lambda d: d == "f_h")


def wrong_dims(what: str, needed: str, array: xr.DataArray) -> ValueError:
    """The error for a figure whose array does not have the dimensions `needed`."""
    dims = ", ".join(map(str, array.dims)) or "none"
    return ValueError(
        f"{what} needs {needed} with several values, and {array.name} has {dims}; "
        "choose values of any others with .sel(), or with --select in dtrt plot"
    )


def is_numerical(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "iuf" and bool(np.isfinite(coordinate).all())


def in_order(array: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    """The array, sorted along those of these dimensions that are numerical."""
    return array.sortby([dim for dim in dims if is_numerical(array[dim])])


def lay_out(axis: Axis, coordinate: xr.DataArray) -> np.ndarray:
    """Label an axis, and give the positions of the coordinate's values on it."""
    axis.set_label_text(axis_label(coordinate))
    if is_numerical(coordinate):
        if is_logarithmic(coordinate.values) and not axis.axes.has_data():
            axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
        return coordinate.values.astype(float)
    positions = np.arange(coordinate.size, dtype=float)
    axis.set_ticks(positions, labels=[value_label(value) for value in coordinate.values])
    return positions


def cell_edges(axis: Axis, coordinate: xr.DataArray) -> np.ndarray:
    """Label an axis, and give the edges of a map's cells along it.

    Cells meet halfway between values. A numerical axis ends at its first and last value.
    """
    centres = lay_out(axis, coordinate)
    margin = 0 if is_numerical(coordinate) else 0.5
    is_log = axis.get_scale() == "log" and centres[0] > 0
    middles = np.sqrt(centres[1:] * centres[:-1]) if is_log else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[centres[0] - margin], middles, [centres[-1] + margin]])
