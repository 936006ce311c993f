"""The variables that say how each point was sampled.

They are plain numbers along the points, so they stay true through `sel`, `concat` and `merge`, and
do not get in the way of arithmetic. Attributes cannot: xarray keeps those of the first part.
"""

from typing import Any

import numpy as np
import xarray as xr

from ..request.request import Request

LABELS = {
    "n_runs": "number of runs",
    "n_graphs": "number of graphs that the runs fall on",
    "shares_draws": "1 if the runs share their draws with those of other points",
    "network_id": "the first 32 bits of the network's checksum",
    "n_pooled": "number of agents on whom f_h acts",
    "is_sequential": "1 if the runs themselves decided how many there are",
}


def network_id(sha256: str) -> int:
    return int(sha256[:8], 16)


def sampling_of(request: Request, n_runs: np.ndarray | None = None) -> dict[str, Any]:
    """The variables at a request's points, as xarray takes them. Most need a network.

    With `precision`, those that count runs need each point's `n_runs`.
    """
    if request.method != "simulate":
        return {}
    grid = request.grid
    runs = np.full(grid.n_points, request.realizations) if n_runs is None else np.array(n_runs)
    by_point = {"n_runs": runs}
    if networks := grid.networks.values():
        facts = [(len(x.graphs), network_id(x.fingerprint)) for x in networks]
        n_graphs, identifiers = np.repeat(facts, grid.n_points // len(networks), axis=0).T
        by_point["n_graphs"] = np.minimum(n_graphs, runs)
        by_point["shares_draws"] = np.full(grid.n_points, request.shares_draws, np.int8)
        by_point["network_id"] = identifiers
    if grid.factions and not all(grid.factions.is_pooled):
        sizes = grid.societies.each(lambda society: society.n_pooled, *grid.societies.starting)
        by_point["n_pooled"] = sizes.repeat(grid.column_height)
    if request.precision:
        by_point["is_sequential"] = np.ones(grid.n_points, np.int8)
    if request.precision and n_runs is None:
        del by_point["n_runs"]
        by_point.pop("n_graphs", None)
    return {
        name: (grid.dims, grid.arrange(values), {"long_name": LABELS[name]})
        for name, values in by_point.items()
    }


def network_name(result: xr.Dataset, identifier: float) -> str:
    """The name for a `network_id`: that in the attributes if it is this graph's, or its digits."""
    if np.isnan(identifier):
        return ""
    digits = f"{int(identifier):08x}"
    known = [sha256[:8] for sha256 in result.attrs.get("network_sha256", "").split()]
    is_named = "network" in result.attrs and digits in known
    return str(result.attrs["network"]) if is_named else f"graph {digits}"
