"""Accept a network as a networkx graph, a sparse matrix or an edge-list file."""

import numbers
import os
import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..request.limits import MAX_AGENTS
from ..request.values import ParameterError, switch
from .edge_list import read_edge_list
from .network import Network, warn_dropped


def read_network(source: object, directed: object) -> Network | None:
    network = _read(source, directed is not None and switch("directed", directed))
    if network is not None:
        _require_size(network.name, network.n_nodes)
    return network


def _require_size(name: str, n_nodes: int) -> None:
    if not 2 <= n_nodes <= MAX_AGENTS:
        problem = f"has {n_nodes:,} nodes; a network needs from 2 to {MAX_AGENTS:,}"
        raise ParameterError("network", name, problem)


def _read(source: Any, is_directed: bool) -> Network | None:
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser(), is_directed)
    if is_directed:
        problem = "applies to an edge-list file; a graph or a matrix has its own directions"
        raise ParameterError("directed", True, problem)
    if source is None:
        return None
    if hasattr(source, "is_directed") and hasattr(source, "edges"):
        return _from_graph(source)
    if hasattr(source, "tocoo"):
        return _from_matrix(source)
    if isinstance(source, Mapping) and "adjacency" in source:
        try:
            return Network.from_mapping(source)
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            raise ValueError(f"network: the stored graph is damaged ({error})") from None
    raise ValueError(
        f"network is of type {type(source).__name__}: give a networkx graph, a SciPy sparse "
        "matrix or the path of an edge list"
    )


def _from_file(path: Path, directed: bool) -> Network:
    edges = read_edge_list(path)
    hint = "" if directed else " (set `directed` if the two directions differ)"
    nodes = {node for edge in edges for node in edge}
    return _from_labels(path.name, nodes, edges, directed, hint)


def _from_graph(graph: Any) -> Network:
    name = str(graph.name or "graph")
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        warn_dropped(name, "the edge weights")
    return _from_labels(name, graph.nodes, list(graph.edges()), graph.is_directed())


def _from_matrix(matrix: Any) -> Network:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"network has shape {matrix.shape}: an adjacency matrix must be square")
    _require_size("matrix", matrix.shape[0])  # Before anything of that size is made.
    entries = matrix.tocoo()
    present = entries.data != 0
    if not np.isfinite(entries.data).all():
        raise ValueError("network has NaN or infinite entries: an adjacency matrix holds 0 and 1")
    if (entries.data[present] != 1).any():
        warn_dropped("matrix", "the edge weights")
    edges = np.column_stack([entries.row, entries.col])[present]
    return Network.from_edges("matrix", matrix.shape[0], edges, directed=True)


def _label_order(label: Hashable) -> tuple[bool, Any, str]:
    if isinstance(label, numbers.Real):
        return False, label, ""
    text = repr(sorted(label, key=repr)) if isinstance(label, frozenset) else str(label)
    # The default text of an object holds its address, which changes from run to run.
    return True, "" if " at 0x" in text else text, type(label).__name__


def _from_labels(
    name: str,
    nodes: Iterable[Hashable],
    edges: Sequence[tuple[Hashable, Hashable]],
    directed: bool,
    hint: str = "",
) -> Network:
    # Sorted, so that results do not depend on the order in which edges were listed.
    number = {label: i for i, label in enumerate(sorted(nodes, key=_label_order))}
    ends = np.fromiter((number[node] for edge in edges for node in edge), np.int64)
    return Network.from_edges(name, len(number), ends, directed=directed, hint=hint)
