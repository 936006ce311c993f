"""The paper's question: how many must keep the norm for all to follow?"""

import numpy as np
import xarray as xr

from ..request.values import ParameterError, share


def critical_fraction(
    result: xr.Dataset, level: float = 0.5, *, along: str = "f_h"
) -> xr.DataArray:
    """The least value on the axis `along` from which on `p_high` is at least `level`.

    It is NaN where there is none. On a mean-field result, `p_high` counts as 1 where `f_limit` is
    1, and as 0 elsewhere.
    """
    level = float(share("level", level))
    if not isinstance(result, xr.Dataset) or not {"p_high", "f_limit"} & set(result.data_vars):
        raise ValueError("result must be a Dataset from simulate, solve or mean_field")
    p_high = result["p_high"] if "p_high" in result else result["f_limit"] == 1
    axes = [str(dim) for dim in p_high.dims if result[dim].dtype.kind in "iuf"]
    if along not in axes:
        problem = f"is not a numerical axis of this result, which has {', '.join(axes) or 'none'}"
        raise ParameterError("along", along, problem)
    converts = (p_high >= level).sortby(along, ascending=False).transpose(..., along)
    streak = np.logical_and.accumulate(converts.values, axis=-1).sum(axis=-1)
    least = np.append(np.nan, converts[along].values)[streak]
    critical = converts.isel({along: 0}, drop=True).copy(data=least).rename(f"critical_{along}")
    critical.attrs = {"long_name": f"critical {result[along].attrs.get('long_name', along)}"}
    return critical
