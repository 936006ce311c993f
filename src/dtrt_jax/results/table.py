"""A result as a tidy table: one row for each point, and for each time and run if it has them."""

from typing import Any

import xarray as xr

from .phases import Phase

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def tidy_frame(result: xr.Dataset) -> Any:
    """A pandas DataFrame with the parameters first, and phases by name."""
    widest = max((variable.dims for variable in result.data_vars.values()), key=len, default=())
    dims = list(dict.fromkeys([*widest, *result.sizes]))
    frame = result.to_dataframe(dims).reset_index() if dims else None
    if frame is None:
        frame = result.expand_dims("row").to_dataframe().reset_index(drop=True)
    if "phase" in frame:
        frame["phase"] = frame["phase"].map({int(phase): phase.name.lower() for phase in Phase})
    return frame[list(dict.fromkeys([*dims, *result.coords, *result.data_vars]))]


def _as_text(cell: object) -> object:
    """A spreadsheet must show a user's label, not run it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def tidy_csv(result: xr.Dataset) -> bytes:
    frame = tidy_frame(result)
    if "network" in result.attrs and "network" not in frame:
        frame = frame.assign(network=result.attrs["network"])
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(_as_text)
    return bytes(frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\n").encode())
