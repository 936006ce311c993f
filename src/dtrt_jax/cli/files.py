"""The files of a command: reading a result and cutting it by `--select`, and writing outputs."""

import contextlib
import errno
import json
import secrets
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..request.k_dist import clean_distribution
from ..request.spreads import read_drawn
from ..request.values import exact, switch
from ..results.files import load
from ..support import atomic
from ..support.errors import ParameterError, suggestion

# Inputs.


def paths_in(value: object) -> tuple[Path, ...]:
    """The files that a setting names, at any depth of lists and dicts."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return tuple(path for item in items for path in paths_in(item))
    return (value,) if isinstance(value, Path) else ()


def load_input(path: Path) -> xr.Dataset:
    """A saved result. One that cannot be read is bad input, and not a failure of the system."""
    try:
        return load(path)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror}") from None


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
        result = result.sel({name: _value_on_axis(name, text, result[name].values)})
    return result


def _value_on_axis(name: str, text: str, values: np.ndarray) -> Any:
    """The one of an axis's values that the text means. Raises with the nearest if there is none."""
    is_float_axis = values.dtype.kind == "f"
    is_text_axis = values.dtype.kind in "OUT"
    value: Any
    if name == "k_dist":
        value = str(clean_distribution(name, text))
    elif "(" in text and name not in ("network", "placement", "faction"):
        value = str(read_drawn(name, text))
    elif text.strip() == "inf" and is_float_axis:
        value = float(text)
    elif is_text_axis:
        value = text
    elif name == "replace":
        value = switch(name, text)
    else:
        value = float(exact(name, text))
    if value in values:
        return value
    if is_float_axis:  # A log axis has more digits than anyone types, so six are enough.
        for candidate in values:
            if f"{candidate:g}" == f"{value:g}":
                return candidate
    nearest = list(values)
    if not isinstance(value, str):
        nearest = sorted(values, key=lambda candidate: abs(float(candidate) - float(value)))[:2]
    raise ParameterError(name, text, f"is not on that axis; try {' or '.join(map(str, nearest))}")


# Outputs.


def require_free(outputs: list[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse an output that cannot be written, is named twice, or exists without `overwrite`."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        atomic.require_writable(path)
        if path.resolve() in taken:
            raise ValueError(f"{path}: is already an input or an output here; choose another name")
        if path.exists() and not overwrite:
            raise ValueError(f"{path}: exists already; give --overwrite to replace it")
        taken.add(path.resolve())


def write_output(path: Path, contents: Callable[[], Any], replace: bool) -> None:
    """Write a file. If another command has taken the name meanwhile, write beside it and fail."""
    try:
        atomic.write_bytes(path, contents(), replace=replace)
    except FileExistsError:
        spare = path.with_stem(f"{path.stem}.{secrets.token_hex(4)}")
        atomic.write_bytes(spare, contents(), replace=False)
        problem = f"another command wrote it first, so this one's is in {spare}"
        raise FileExistsError(errno.EEXIST, problem, str(path)) from None


def _stamp(path: Path) -> list[object]:
    return [str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns]


def mark_written(marker: Path, path: Path) -> None:
    """Record the file's path, size and time in `marker`, for `was_written`."""
    with contextlib.suppress(FileNotFoundError):  # Another process has cleared up.
        atomic.write_bytes(marker, json.dumps(_stamp(path)).encode())


def was_written(marker: Path, path: Path) -> bool:
    """Whether the file is still the one that the marker's job wrote."""
    try:
        return bool(json.loads(marker.read_bytes()) == _stamp(path))
    except (OSError, ValueError):
        return False
