"""What a result says of itself, and whether it is still what its request gave."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..request.editions import with_edition
from ..request.request import Request
from .checksum import checksum
from .dataset import CHECKED_APART, VARIABLES, coordinates_of, sampling_of


def stored_request(result: xr.Dataset) -> dict[str, Any]:
    """A result's request, as `Request.to_plain` gave it. Empty if it is gone."""
    try:
        stored = json.loads(result.attrs["request"])
        return with_edition(stored) if {"method", "model", "run"} <= stored.keys() else {}
    except (KeyError, TypeError, ValueError, AttributeError):
        return {}


def stored_arguments(result: xr.Dataset) -> dict[str, Any]:
    if not (stored := stored_request(result)):
        raise ValueError("holds no request that can be run again")
    return {key: stored[key] for key in ("method", "edition")} | stored["model"] | stored["run"]


def with_sampling(result: xr.Dataset) -> xr.Dataset:
    """The result with `n_runs` and its kin, if it lacks them and its request has all its points.

    One that was joined from several has the request of the first, which says nothing of the rest.
    """
    if "n_runs" in result or stored_request(result).get("method") != "simulate":
        return result
    try:
        request = Request.build("simulate", stored_arguments(result))
    except ValueError:
        return result
    whole = xr.Dataset(sampling_of(request), coordinates_of(request))
    grid = request.grid.dims
    if not (set(result.dims) <= set(whole.dims) and set(grid) <= set(result.coords)):
        return result
    for name in whole.coords.keys() & result.coords.keys():
        if not np.isin(result[name].values, whole[name].values).all():
            return result
    if not all(index.is_unique for index in result.indexes.values()):
        return result
    # `sel` would take the values of `replace` for a mask.
    selected = whole.isel(
        {x: whole.indexes[x].get_indexer(np.array(result[x], ndmin=1)) for x in grid}
    )
    selected = selected.squeeze([dim for dim in grid if dim not in result.dims])
    return result.assign({name: selected[name].variable for name in selected if name not in result})


def alteration(result: xr.Dataset, request: Request) -> str | None:
    """In words, how a result differs from the one that its request gave. None if no way shows."""
    for name, (dims, values, *_) in coordinates_of(request).items():
        found = result.coords.get(name)
        dims = (dims,) if isinstance(dims, str) else dims
        if found is None or found.dims != dims or not np.array_equal(found, values):
            return f"its {name} is not that of its request"
    names = [name for name in VARIABLES if name in result]
    if not {"phase", "f_final"} <= set(names):
        return "variables were dropped"
    grid = request.grid.dims
    if any(set(result[name].dims) != {*grid, *VARIABLES[name].dims} for name in names):
        return "its variables were reshaped"
    arrays = {name: result[name].transpose(*grid, *VARIABLES[name].dims) for name in names}
    apart = [arrays.pop(name) for name in CHECKED_APART if name in arrays]
    if "checksum" in result.attrs:
        is_sound = checksum(array.values for array in arrays.values()) == result.attrs["checksum"]
    else:
        is_sound = request.method == "mean-field" or _is_consistent(result, request)
    is_sound &= all(checksum([array.values]) == array.attrs.get("checksum") for array in apart)
    for name, variable in sampling_of(request).items():
        is_sound &= name not in result or bool((result[name] == xr.Variable(*variable)).all())
    return None if is_sound else "its values were edited, or variables dropped"


def _is_consistent(result: xr.Dataset, request: Request) -> bool:
    """For a result with no checksum: means must come from whole sums, and fit their errors."""
    n = request.realizations
    chances = ("p_high", "p_low", "p_mixed")
    means = ["f_final", "t_final", "flips"]
    if request.record:
        means.append("f")
    errors = [f"{name}_se" for name in (*chances, *means)] if request.method == "simulate" else []
    if not {*chances, *means, *errors, "f_final_std"} <= set(result.data_vars):
        return False
    high, low, mixed = (result[name] for name in chances)
    tests = [abs(high + low + mixed - 1) < 1e-7]
    tests.append((result.f_final > high - 1e-7) & (result.f_final < 1 - low + 1e-7))
    if request.method == "simulate":
        for name in (*chances, *means):
            total = result[name].fillna(0) if name == "f" else result[name]
            total = total * n * (1 if name in chances else result.n_agents)
            tests.append((total >= 0) & (abs(total - total.round()) <= 1e-6 + 1e-14 * total))
        if n > 1:
            for name in chances:
                variance = result[name] * (1 - result[name])
                tests.append(abs(result[f"{name}_se"] ** 2 * (n - 1) - variance) < 1e-12)
            tests.append(abs(result.f_final_se * (n - 1) ** 0.5 - result.f_final_std) < 1e-12)
    return all(test.all() for test in tests)
