"""Checks on the files that a command will read and write, made before any computing."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from .. import _atomic
from ..results.files import load


def require_free(outputs: list[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        _atomic.require_writable(path)
        if path.resolve() in taken:
            raise ValueError(f"{path}: is already an input or an output here; choose another name")
        if path.exists() and not overwrite:
            raise ValueError(f"{path}: exists already; give --overwrite to replace it")
        taken.add(path.resolve())


def load_input(path: Path) -> xr.Dataset:
    try:
        return load(path)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror}") from None
