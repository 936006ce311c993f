"""What figures read from a result's stored request: its periods, and its graph."""

from typing import Any

import xarray as xr

from ..model.network import Network, graph_of
from ..model.periods import Period, Periods, Timing
from ..networks.sources import from_plain
from ..request.parameters import PERIOD_TIMING, axis_name
from ..request.values import exact, whole
from ..results.dataset import network_id
from ..results.integrity import stored_request
from ..support.errors import ParameterError


def stored_periods(result: xr.Dataset) -> Periods | None:
    """The periods of the result's request, if it has any."""
    periods = []
    for name, keys in stored_request(result).get("model", {}).get("periods", {}).items():
        given: dict[str, Any] = {}
        for key, value in keys.items():
            if isinstance(value, list):
                given[key] = axis_name(name, key)
            else:
                clean = PERIOD_TIMING[key].clean if key in PERIOD_TIMING else exact
                given[key] = clean(key, value)
        periods.append(Period(name, given))
    return Periods.of(periods) if periods else None


def timing_at(period: Period, point: xr.DataArray) -> Timing | None:
    """When a period holds at one point of a result. None if the point lacks a coordinate for it."""
    times: dict[str, Any] = {}
    for key in period.given.keys() & PERIOD_TIMING.keys():
        value = period.given[key]
        if not isinstance(value, str):
            times[key] = value
        elif value in point.coords:
            times[key] = PERIOD_TIMING[key].clean(value, point[value].values.item())
        else:
            return None
    return Timing(**times)


def stored_graph(result: xr.Dataset, number: int | None, realization: int | None) -> Network:
    """The graph of a result of one point: of an ensemble, this number or this realization's."""
    stored = _stored_network(result)
    graphs = stored if isinstance(stored, list) else [stored]
    n_used = int(result["n_graphs"].values.item()) if "n_graphs" in result else len(graphs)
    if number is not None:
        number = whole("graph", number, 0, n_used - 1)
    if realization is not None:
        of_run = graph_of(realization, len(graphs))
        if number not in (None, of_run):
            problem = f"realization {realization} ran on graph {of_run}; leave it out"
            raise ParameterError("graph", number, problem)
        number = of_run
    if number is None and n_used > 1:
        raise ValueError("this result is of an ensemble: choose the one to draw, as graph=0")
    return from_plain(graphs[number or 0])


def _stored_network(result: xr.Dataset) -> Any:
    """The one point's graph as the result's request holds it, or a list of them for an ensemble."""
    stored = stored_request(result).get("model", {}).get("network")
    is_axis = isinstance(stored, dict) and not isinstance(stored.get("sha256"), str)
    networks = stored.values() if is_axis else [stored]
    checksums = result.attrs.get("network_sha256", "").split()
    point_id = result["network_id"].values.item() if "network_id" in result else None
    for candidate, sha256 in zip(networks, checksums, strict=False):
        if network_id(sha256) == point_id:
            return candidate
    raise ValueError(
        "this result does not hold the graph of this point: one that is joined from several keeps "
        "only the first one's. Draw it from the result that it came from"
    )
