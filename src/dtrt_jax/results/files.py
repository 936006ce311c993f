"""Results on disk: NetCDF-4 to keep, CSV to hand on."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from ..support import atomic
from .dataset import FORMAT_VERSION
from .density import with_density
from .integrity import with_ended, with_sampling
from .table import require_compact_table, tidy_csv

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_TABLE_SUFFIXES = (".xlsx", ".xls", ".txt", ".tsv", ".parquet")
_OTHER_SUFFIXES = (".json", ".toml", ".gz", ".zip", ".npy", ".npz", ".pkl", ".gif")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_COMPRESSED = 1000


def require_data_name(path: Path) -> None:
    """Refuse another format's suffix, so that a NetCDF file cannot pass for it."""
    if path.suffix.lower() in FIGURE_SUFFIXES + _TABLE_SUFFIXES + _OTHER_SUFFIXES:
        raise ValueError(f"{path}: a result is written as .nc or .csv, not as {path.suffix}")


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as NetCDF-4, or as a tidy table if the path ends in `.csv`.

    An existing file is replaced, but only once the new one is whole.

    Args:
        result: A Dataset.
        path: Where to write it.

    Example:
        >>> dtrt.save(dtrt.solve(k=3, a=1, f_h="0:1:11"), "exact.csv")
    """
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"result is of type {type(result).__name__}: save takes a Dataset")
    path = atomic.file_path(path)
    require_data_name(path)
    atomic.require_writable(path)
    atomic.write_bytes(path, contents(result, path))


def contents(result: xr.Dataset, path: Path) -> Iterable[bytes] | memoryview:
    """The bytes of the result's file, in the format that the path's suffix names."""
    result = result.compute()  # A lazy one would be read again for each piece of a table.
    if path.suffix.lower() == ".csv":
        require_compact_table(path, result.sizes, [array.dims for array in result.values()])
        return tidy_csv(result)
    result = result.reset_coords(_spaced(result.coords.keys() - result.dims))
    result = result.drop_encoding().assign_attrs(format_version=FORMAT_VERSION)
    encoding = {
        name: {"zlib": True, "complevel": 1, "shuffle": False}
        for name, variable in result.data_vars.items()
        if variable.size >= _SMALLEST_COMPRESSED and variable.dtype.kind in "iuf"
    }
    # In memory first: HDF5 does not recover cleanly from a disk that fills up under it.
    return result.to_netcdf(engine="h5netcdf", encoding=encoding)


def _spaced(names: Iterable[Hashable]) -> list[Hashable]:
    """Those with a space, as a faction's may have. NetCDF cannot mark them as coordinates."""
    return [name for name in names if " " in str(name)]


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` wrote as NetCDF. The file is closed again.

    Args:
        path: The file, of this release or any earlier one.

    Returns:
        The result, in memory.

    Example:
        >>> dtrt.save(dtrt.solve(k=3, a=1, f_h="0:1:11"), "exact.nc")
        >>> dtrt.load("exact.nc").sizes["f_h"]
        11
    """
    path = Path(path).expanduser()
    if not is_netcdf(path):
        if _HDF5_SIGNATURE.startswith(path.read_bytes()[:9] if path.stat().st_size < 9 else b"?"):
            raise ValueError(f"{path}: is truncated: it is empty, or nearly")
        hint = "; a CSV table cannot be loaded back" if path.suffix.lower() == ".csv" else ""
        raise ValueError(f"{path}: is not a dtrt-jax result: it is not a NetCDF-4 file{hint}")
    try:
        result = xr.load_dataset(path, engine="h5netcdf", phony_dims="sort")
    except MemoryError:
        raise
    except Exception as error:  # HDF5 raises many kinds on damaged bytes.
        raise ValueError(f"{path}: is truncated or damaged ({error})") from None
    stored = result.attrs.get("format_version")
    stored = stored if isinstance(stored, int | np.integer) else 0
    if stored > FORMAT_VERSION and "versions" in result.attrs:
        limit = f"this dtrt-jax reads up to {FORMAT_VERSION}"
        raise ValueError(f"{path}: has format_version {stored}, and {limit}; upgrade dtrt-jax")
    if not 1 <= stored <= FORMAT_VERSION:
        raise ValueError(f"{path}: is not a dtrt-jax result: it has no known format_version")
    scalars = (name for name in _spaced(result.data_vars) if not result[name].ndim)
    result = result.drop_encoding().set_coords(list(scalars))
    return with_density(with_ended(with_sampling(result)))
