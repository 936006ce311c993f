"""The critical fraction, the paper's question: how many must keep the norm for all to follow?"""

import numpy as np
import xarray as xr

from ..request.parameters import APPROXIMATIONS
from ..request.values import share
from .axes import require_axis
from .uncertainty import accuracy_of


def network_theory(result: xr.Dataset) -> str | None:
    """The name of the approximation, if the result is of the theory on networks."""
    name = result.attrs.get("engine")
    return name if name in APPROXIMATIONS.values() else None


def has_stand_in(result: xr.Dataset) -> bool:
    """Whether `reaches_high` can serve for the result's `p_high`."""
    return ("f_final" if network_theory(result) else "f_limit") in result


def reaches_high(result: xr.Dataset) -> xr.DataArray:
    """The mean field's stand-in for `p_high`."""
    if network_theory(result):
        return result["f_final"]
    return (result["f_limit"] == 1).astype(float).where(result["f_limit"].notnull())


def critical_fraction(
    result: xr.Dataset, level: float = 0.5, *, along: str = "f_h"
) -> xr.DataArray:
    """The least value on the axis `along` from which on `p_high` is at least `level`.

    On a mean-field result, `p_high` counts as 1 where `f_limit` is 1, and as 0 elsewhere. On a
    network it is `f_final`.

    Args:
        result: Of `simulate`, `solve` or `mean_field`.
        level: The chance to reach.
        along: The axis on which to look.

    Returns:
        That value, along the other axes. It is NaN where there is none, and missing values are
        passed over.

    Example:
        >>> dtrt.critical_fraction(dtrt.solve(k=100, w=0.3, f_h="0:1:101")).item()
        0.28
    """
    level = float(share("level", level))
    if not isinstance(result, xr.Dataset) or not ("p_high" in result or has_stand_in(result)):
        raise ValueError("result must be a Dataset from simulate, solve or mean_field")
    p_high = result["p_high"] if "p_high" in result else reaches_high(result)
    require_axis(p_high, along)
    converts = p_high.compute().sortby(along, ascending=False).transpose(..., along)
    falls_short = converts.values < level * (1 - accuracy_of(result))
    # A missing value neither breaks the streak nor is the answer.
    in_streak = np.logical_and.accumulate(~falls_short, axis=-1)
    values = np.where(in_streak & converts.notnull().values, converts[along].values, np.nan)
    least = np.fmin.reduce(values, axis=-1)
    critical = converts.isel({along: 0}, drop=True).copy(data=least).rename(f"critical_{along}")
    critical.attrs = {"long_name": f"critical {result[along].attrs.get('long_name', along)}"}
    return critical
