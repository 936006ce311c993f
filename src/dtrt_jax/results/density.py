"""The histogram as a probability density.

Bins hold whole counts, and not all the same number of them: with N=150 and 101 bins, one or two.
Their probabilities therefore make a comb, and their probabilities over their widths do not.
"""

import numpy as np
import xarray as xr

from ..model.moments import first_count_of

DENSITY = "histogram_density"
DENSITIES = {"histogram": DENSITY, "histogram_se": f"{DENSITY}_se"}
_LABELS = {
    "histogram": "probability density",
    "histogram_se": "standard error of the probability density",
}


def bin_edges(result: xr.Dataset | xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The high shares at which each bin begins and ends, along `f_bin` and any axis of N.

    A count c stands for the shares from (c − ½)/N to (c + ½)/N.
    """
    centres = result["f_bin"].values
    spacing = np.diff(np.unique(centres)).min() if len(centres) > 1 else 2 * centres[0]
    n_bins = round(1 / spacing)
    numbers = np.rint(centres * n_bins - 0.5).astype(int)
    if not np.allclose((numbers + 0.5) / n_bins, centres) or (np.diff(numbers) != 1).any():
        raise ValueError("a histogram needs its bins side by side, all from one value of bins")
    bins = result["f_bin"].copy(data=numbers)
    n_agents = result["n_agents"]
    begin = (first_count_of(bins, n_agents, n_bins) - 0.5) / n_agents
    end = (first_count_of(bins + 1, n_agents, n_bins) - 0.5) / n_agents
    return begin, end


def per_width(probabilities: xr.DataArray) -> xr.DataArray:
    """Each bin's probability over its width. It is NaN for a bin that holds no count."""
    begin, end = bin_edges(probabilities)
    width = (end - begin).where(end > begin)
    density = probabilities.copy(data=(probabilities.variable / width.variable).data)
    return density.rename(DENSITY).assign_attrs(long_name=_LABELS["histogram"])


def with_density(result: xr.Dataset) -> xr.Dataset:
    """The result with its histogram as a density too, if it has one whose bins can be told."""
    is_whole = "f_bin" in result.dims and "n_agents" in result.coords
    if "histogram" not in result or DENSITY in result or not is_whole:
        return result
    try:
        densities = {
            density: per_width(result[name]).assign_attrs(long_name=_LABELS[name])
            for name, density in DENSITIES.items()
            if name in result
        }
    except ValueError:
        return result
    return result.assign(densities)
