"""The figure of a histogram of the high share."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..results.density import bin_edges, per_width
from ..results.uncertainty import bounds
from ._labels import axis_label, title
from ._layout import BESIDE, axes_or_new
from ._lines import series


def histogram(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The density of the high share, with a line for each value of the axes, and 95% bands.

    A bin is as wide as the counts that it holds, so bins of unequal width make no sawtooth.

    Args:
        result: Computed with `measures=["histogram"]`.
        ax: Where to draw. By default, a new figure.

    Returns:
        The Axes.

    Example:
        >>> exact = dtrt.solve(k=1, a=0, noise=0.01, f_h=0.5, measures=["histogram"])
        >>> ax = plotting.histogram(exact)
    """
    if (
        not isinstance(result, xr.Dataset)
        or "histogram" not in result
        or "f_bin" not in result.dims
    ):
        raise ValueError('a histogram needs a result that was computed with measures=["histogram"]')
    single = [dim for dim, size in result.histogram.sizes.items() if size == 1 and dim != "f_bin"]
    densities, lower, upper = (
        per_width(array).squeeze(single).compute()
        for array in (result.histogram, *bounds(result, "histogram", "f_bin"))
    )
    ax = axes_or_new(ax)
    for index, look in series(densities, "f_bin"):
        begin, end = (edge.values for edge in bin_edges(densities[index]))
        edges = np.unique([begin, end])
        density, *band = (x[index].values[end > begin] for x in (densities, lower, upper))
        ax.stairs(density, edges, baseline=None, linewidth=1.3, **look)
        if (band[0] < band[1]).any():
            shade = {"color": look["color"], "alpha": 0.25, "linewidth": 0}
            ax.stairs(band[1], edges, baseline=band[0], fill=True, **shade)
    ax.set(xlabel=axis_label(densities["f_bin"]), ylabel="probability density", ylim=(0, None))
    ax.set_title(title(result), fontsize="medium")
    if densities.ndim > 1:
        ax.legend(**BESIDE)
    return ax
