"""Label a request's numbers as an xarray Dataset."""

import json
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..model.behaviour import frozen
from ..model.distributions import Custom
from ..request.grid import Grid
from ..request.parameters import PARAMETERS
from ..request.request import Request
from .phases import Phase, finite_phase, limit_phase

FORMAT_VERSION = 1

# Name: (label, dimensions after the grid's), in the order of a result.
_VARIABLES = {
    "phase": ("phase", ()),
    "p_high": ("probability of high consensus", ()),
    "p_low": ("probability of low consensus", ()),
    "p_mixed": ("probability of no consensus", ()),
    "f_final": ("final high share", ()),
    "f_final_std": ("standard deviation of the final high share", ()),
    "f_limit": ("high share at infinite time", ()),
    "t_final": ("time to consensus", ()),
    "flips": ("opinion changes per agent", ()),
    "f": ("high share", ("time",)),
    "f_agent": ("share of runs that end high", ("agent",)),
    "f_final_runs": ("final high share", ("realization",)),
    "t_final_runs": ("time to consensus", ("realization",)),
    "f_runs": ("high share", ("realization", "time")),
}
_VARIABLES |= {
    f"{name}_se": (f"standard error of the {label}", dims)
    for name, (label, dims) in _VARIABLES.items()
}


def build_dataset(
    request: Request, by_point: Mapping[str, np.ndarray], engine: str, backend: str
) -> xr.Dataset:
    grid = request.grid
    is_frozen = np.repeat(frozen(grid.societies), grid.column_height)
    classify = limit_phase if request.method == "mean-field" else finite_phase
    by_point = {**by_point, "phase": classify(by_point, is_frozen)}
    if request.by_agent:
        agents, by_point["f_agent"] = _by_label(grid, by_point["f_agent"])
    times = np.array(request.record, float)
    variables = {}
    for name, (label, dims) in _VARIABLES.items():
        if name in by_point:
            values = by_point[name]
            if "time" in dims and len(grid.values["t_max"]) > 1:
                t_max = grid.per_point("t_max").reshape(-1, *[1] * len(dims))
                values = np.where(times > t_max, np.nan, values)
            variables[name] = ((*grid.dims, *dims), grid.arrange(values), {"long_name": label})
    coords = _coordinates(grid)
    if request.record:
        coords["time"] = ("time", times, {"long_name": "time, in updates per agent"})
    if request.keep_runs:
        coords["realization"] = np.arange(request.realizations)
    if request.by_agent:
        coords["agent"] = ("agent", agents, {"long_name": "node"})
    result = xr.Dataset(variables, coords, _provenance(request, engine, backend))
    result["phase"].attrs |= {
        "flag_values": np.array(list(Phase), np.int8),
        "flag_meanings": " ".join(phase.name.lower() for phase in Phase),
    }
    return result


def _by_label(grid: Grid, by_number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of every network, and each point's values along them: NaN for those it lacks."""
    lists: list[Any] = [network.plain_labels for network in grid.networks.values()]
    if len({type(labels[0]) for labels in lists}) > 1:
        lists = [list(map(str, labels)) for labels in lists]
    places = {label: place for place, label in enumerate(dict.fromkeys(chain(*lists)))}
    values = np.full((len(lists), len(by_number) // len(lists), len(places)), np.nan)
    for own, labels, found in zip(values, lists, np.split(by_number, len(lists)), strict=True):
        own[:, [places[label] for label in labels]] = found[:, : len(labels)]
    return np.array(list(places)), values.reshape(len(by_number), -1)


def _coordinates(grid: Grid) -> dict[str, Any]:
    coords = {}

    def put(name: str, along: str, values: Any) -> None:
        labels: np.ndarray = np.array(values, PARAMETERS[name].dtype)
        attrs = {"long_name": PARAMETERS[name].label}
        coords[name] = (along, labels, attrs) if along in grid.dims else ((), labels[0], attrs)

    for name, values in grid.values.items():
        put(name, name, list(map(str, values)) if name == "k_dist" else values)
    if "network" in grid.dims:
        coords["network"] = (
            "network",
            np.array(list(grid.networks), str),
            {"long_name": "network"},
        )
        put("n_agents", "network", [network.n_nodes for network in grid.networks.values()])
    distributions = grid.values["k_dist"]
    if "k" not in coords and all(isinstance(d, Custom) for d in distributions):
        put("k", "k_dist", [distribution.mean for distribution in distributions])
    return coords


@cache
def _versions() -> str:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return json.dumps({"dtrt-jax": __version__, **libraries})


def _provenance(request: Request, engine: str, backend: str) -> dict[str, Any]:
    attrs = {
        "format_version": FORMAT_VERSION,
        "request": request.to_json(),
        "versions": _versions(),
        "method": request.method,
        "engine": engine,
        "backend": backend,
    }
    networks = request.grid.networks
    if None in networks:
        attrs["network"] = networks[None].name
    if networks:
        attrs["network_sha256"] = " ".join(network.fingerprint for network in networks.values())
    return attrs
