"""The `--select` flag, which cuts a result down to the values that it names."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from ..request.k_dist import clean_distribution
from ..request.spreads import read_drawn
from ..request.values import exact, switch
from ..support.errors import ParameterError, suggestion


def axis_name(text: str, result: xr.Dataset) -> str:
    """The name of the axis that the text means, which may be spelt as its flag is."""
    name = text.strip()
    return name if name in result.variables else name.lower().replace("-", "_")


def selected(result: xr.Dataset, selections: list[str]) -> xr.Dataset:
    """The result at the values that texts of the form NAME=VALUE give."""
    choices = {}
    for selection in selections:
        name, equals, value = selection.partition("=")
        if not equals or (name := axis_name(name, result)) in choices:
            raise ParameterError("select", selection, "write NAME=VALUE, once for each axis")
        choices[name] = value
    return select(result, choices)


def select(result: xr.Dataset, choices: Mapping[str, str]) -> xr.Dataset:
    """The result at one value, given as text, of each of these axes."""
    for name, text in choices.items():
        if name not in result.dims:
            known = suggestion(name, map(str, result.dims))
            raise ParameterError("select", name, f"is not an axis of this result; {known}")
        values = result[name].values
        value: Any
        if name == "k_dist":
            value = str(clean_distribution(name, text))
        elif "(" in text and name not in ("network", "placement", "faction"):
            value = str(read_drawn(name, text))
        elif text.strip() == "inf" and values.dtype.kind == "f":
            value = float(text)
        elif values.dtype.kind in "OUT":
            value = text
        else:
            value = switch(name, text) if name == "replace" else float(exact(name, text))
        if values.dtype.kind == "f" and value not in values:
            # A log axis has more digits than anyone types.
            value = next((own for own in values if f"{own:g}" == f"{value:g}"), value)
        if value not in values:
            near = list(values)
            if not isinstance(value, str):
                near = sorted(values, key=lambda own: abs(float(own) - float(value)))[:2]
            problem = f"is not on that axis; try {' or '.join(map(str, near))}"
            raise ParameterError(name, text, problem)
        result = result.sel({name: value})
    return result
