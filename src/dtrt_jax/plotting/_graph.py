"""The figure of a network, with each node coloured by how it ends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from ..model.network import Network
from ..networks.sources import from_plain
from ..request.values import whole
from ..results.dataset import network_id
from ..results.integrity import stored_request, with_sampling
from ..results.phases import Phase
from ._layout import BESIDE, axes_or_new, axis_label, title, variable_of, wrong_dims
from ._maps import LOOKS

_MOST_LAID_OUT = 5000  # Nodes. Springs take time as their square.


def network(
    result: xr.Dataset,
    ax: Axes | None = None,
    pos: Mapping[Any, Any] | None = None,
    *,
    graph: int | None = None,
) -> Axes:
    """The graph, coloured by `f_agent`. With one realization it is a snapshot.

    Args:
        result: Of one point, computed with `by_agent`.
        ax: Where to draw. By default, a new figure.
        pos: Each node's (x, y) by its label, as in networkx. By default, a spring layout.
        graph: Of an ensemble, the number of the one to draw, from 0. Colours are means over all.

    Returns:
        The Axes.

    Example:
        >>> square = dict(network="lattice", network_params={"side": 5})
        >>> ax = plotting.network(dtrt.simulate(**square, w=0.3, f_h=0.2, by_agent=True))
    """
    if isinstance(result, xr.Dataset) and "f_agent" not in result:
        raise ValueError("a network's figure needs f_agent: compute the result with by_agent=True")
    shares = variable_of(result, "f_agent")
    if shares.dims != ("agent",):
        raise wrong_dims("a network's figure", "only agent", shares)
    result = with_sampling(result)
    is_snapshot = "n_runs" in result and result["n_runs"].values.item() == 1
    drawn = _chosen_graph(result, graph, is_snapshot)
    by_label = dict(zip(map(str, shares["agent"].values), shares.values, strict=True))
    values = [by_label.get(str(label), np.nan) for label in drawn.labels]
    xy = _positions(drawn, pos)

    ax = axes_or_new(ax)
    edges = np.unique(np.sort(drawn.edges()), axis=0)
    width = min(0.8, 12 / max(len(edges), 1) ** 0.5)
    ax.add_collection(LineCollection(list(xy[edges]), colors="0.65", linewidths=width, zorder=1))
    low = LOOKS[Phase.LOW].colour
    high = LOOKS[Phase.HIGH].colour
    colours = LinearSegmentedColormap.from_list("opinion", [low, "#d8d8d8", high])
    relative_degrees = (drawn.degrees + 1) / (drawn.degrees.mean() + 1)
    sizes = min(120, 9000 / drawn.n_nodes) * np.sqrt(relative_degrees)
    outline: Any = {"edgecolors": "0.2", "linewidths": width / 2, "zorder": 2}
    nodes = ax.scatter(xy[:, 0], xy[:, 1], sizes, values, cmap=colours, vmin=0, vmax=1, **outline)
    if is_snapshot:
        handles = [Patch(color=high, label="high"), Patch(color=low, label="low")]
        ax.legend(handles=handles, **BESIDE)
    else:
        ax.figure.colorbar(nodes, ax=ax, label=axis_label(shares))
    ax.set_title(title(result), fontsize="medium")
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    return ax


def _chosen_graph(result: xr.Dataset, number: int | None, is_snapshot: bool) -> Network:
    """The graph to draw: of an ensemble, the one with this number. A single run is on the first."""
    stored = _stored_network(result)
    graphs = stored if isinstance(stored, list) else [stored]
    if len(graphs) > 1 and number is None and not is_snapshot:
        raise ValueError("this result is of an ensemble: choose the one to draw, as graph=0")
    n_used = int(result["n_graphs"].values.item()) if "n_graphs" in result else len(graphs)
    return from_plain(graphs[whole("graph", number or 0, 0, n_used - 1)])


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


def _positions(graph: Network, pos: Mapping[Any, Any] | None) -> np.ndarray:
    """Each node's (x, y), from `pos` or else from a spring layout."""
    if pos is None:
        if graph.n_nodes > _MOST_LAID_OUT:
            raise ValueError(f"pos is missing: past {_MOST_LAID_OUT:,} nodes, give their places")
        import networkx as nx

        springs = nx.empty_graph(graph.n_nodes)
        springs.add_edges_from(graph.edges().tolist())
        return np.array(list(nx.spring_layout(springs, seed=0).values()))
    given = {str(label): position for label, position in pos.items()}
    for label in graph.labels:
        if str(label) not in given:
            raise ValueError(f"pos has no place for the node {label!r}")
    return np.array([given[str(label)] for label in graph.labels], float)
