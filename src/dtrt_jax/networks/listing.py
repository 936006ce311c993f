"""The listing that every reader gives: nodes in the order of their labels, and their edges."""

import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from ..support import limits
from ..support.errors import ParameterError
from ..support.text import composed
from .notices import warn_dropped
from .weights import WEIGHTS, warn_of_weights

_WHOLE = re.compile(r"[+-]?\d+(\.0*)?|\d(\.\d+)?e\+?\d\d?", re.IGNORECASE)

Attributes = dict[str, dict[Hashable, Any]]  # By name, and then by the node's label.


class Listing(NamedTuple):
    """A graph as its source lists it, before self-loops and repeated edges are dropped."""

    labels: Sequence[Hashable]
    edges: np.ndarray  # [edge, source or target]
    is_directed: bool | None = None  # What the source says of itself, if anything.
    two_way: np.ndarray | None = None  # Where it mixes both kinds: the undirected edges.
    is_edge_list: bool = False  # Otherwise it is a whole graph, or a matrix.
    attributes: Callable[[], Attributes] = dict  # Of the nodes. They are read only on demand.
    vertices: Sequence[Hashable] = ()  # The labels in the source's order, if it numbers its nodes.


def require_size(name: str, n_nodes: int = 2, n_edges: int = 0) -> None:
    if not 2 <= n_nodes <= limits.MAX_AGENTS:
        problem = f"has {n_nodes:,} nodes; a network needs from 2 to {limits.MAX_AGENTS:,}"
        raise ParameterError("network", name, problem)
    if n_edges > limits.MAX_EDGES:
        raise ParameterError("network", name, f"is past the limit of {limits.MAX_EDGES:,} edges")


def label_of(text: str) -> int | str:
    """The label of the node that a text names.

    Whole numbers name the same node however they are written: 7, 07, 7.0 or 7.0e+00.
    """
    if text[:1].isalpha() and text.isascii():
        return text
    if text.isdecimal() and len(text) < 4000:
        return int(text)
    if _WHOLE.fullmatch(text) and float(text).is_integer() and abs(float(text)) < 2**53:
        return int(float(text))
    return composed(text)


def labels_of(texts: Sequence[object]) -> Sequence[Hashable]:
    """The labels of nodes that a file declares one by one. They stay apart if they read alike."""
    labels = [label_of(str(text).strip()) for text in texts]
    return labels if len(set(labels)) == len(labels) else [str(text) for text in texts]


def _label_order(label: Hashable) -> tuple[bool, Any, str]:
    if isinstance(label, numbers.Real):
        return False, label, ""
    text = repr(sorted(label, key=repr)) if isinstance(label, frozenset) else str(label)
    # The default text of an object holds its address, which changes from run to run.
    return (
        True,
        "" if " at 0x" in text and not isinstance(label, str) else text,
        type(label).__name__,
    )


def in_order(labels: Any, edges: np.ndarray, is_directed: bool | None = None) -> Listing:
    """The listing with its nodes sorted, so that no result depends on the order they came in."""
    ordered: Sequence[Hashable]
    if isinstance(labels, np.ndarray):  # Of integers.
        order = np.argsort(labels)
        first = int(labels.min())
        has_gaps = int(labels.max()) - first >= len(labels)
        ordered = labels[order].tolist() if has_gaps else range(first, first + len(labels))
    else:
        keys = (
            labels if set(map(type, labels)) in ({int}, {str}) else list(map(_label_order, labels))
        )
        indices = sorted(range(len(labels)), key=keys.__getitem__)
        order = np.array(indices, int)
        ordered = [labels[i] for i in indices]
    rank = np.empty(len(labels), np.int32)
    rank[order] = np.arange(len(labels))
    return Listing(ordered, rank.take(edges).reshape(-1, 2), is_directed)


def of_pairs(
    pairs: Iterable[Iterable[Hashable]], nodes: Iterable[Hashable] = ()
) -> tuple[list, np.ndarray]:
    """The labels in the order in which they come, and the edges as indices into them."""
    indices = {label: index for index, label in enumerate(nodes)}
    ends = (indices.setdefault(node, len(indices)) for pair in pairs for node in pair)
    try:
        edges = np.fromiter(ends, np.int32).reshape(-1, 2)
    except TypeError as error:
        raise ValueError(f"network: each edge must be a pair of node labels ({error})") from None
    return list(indices), edges


def of_graph(name: str, graph: Any, labels: Sequence[Hashable] | None = None) -> Listing:
    """The listing of a networkx graph, under its own labels unless others are given."""
    require_size(name, len(graph))
    if graph.is_multigraph():
        require_size(name, n_edges=graph.number_of_edges())
        warn_of_weights(name, (data for *_, data in graph.edges(data=True)))
        own, edges = of_pairs(graph.edges(), graph.nodes)
    else:
        own, edges = _of_simple_graph(name, graph)
    listing = in_order(labels or own, edges, graph.is_directed())
    return listing._replace(attributes=partial(attributes_of, graph, labels or graph))


def attributes_of(graph: Any, labels: Iterable[Hashable]) -> Attributes:
    """The attributes of a networkx graph's nodes, which have these labels in turn."""
    found: Attributes = {}
    defaults = graph.graph.get("node_default", {})  # GraphML's.
    for label, (_, data) in zip(labels, graph.nodes(data=True), strict=True):
        for name, value in (defaults | data).items():
            found.setdefault(str(name), {})[label] = value
    return found


def _of_simple_graph(name: str, graph: Any) -> tuple[Any, np.ndarray]:
    """What `of_pairs` gives for its edges, with no loop in Python."""
    own, lists = (list(map(itemgetter(i), graph.adjacency())) for i in range(2))
    degrees = np.fromiter(map(len, lists), int, len(own))
    require_size(name, n_edges=int(degrees.sum()) // (1 if graph.is_directed() else 2))
    values: Any = dict.values if set(map(type, lists)) == {dict} else methodcaller("values")
    warn_of_weights(name, filter(None, chain.from_iterable(map(values, lists))))
    labels: Any = own
    if set(map(type, own)) == {int} and (min(own), max(own)) == (0, len(own) - 1):
        labels = np.fromiter(own, np.int32, len(own))
        named = np.fromiter(chain.from_iterable(lists), np.int32, degrees.sum())
        targets = labels.argsort().astype(np.int32).take(named)
    else:
        index = dict(zip(own, range(len(own)), strict=True))
        targets = np.fromiter(map(index.__getitem__, chain.from_iterable(lists)), np.int32)
    edges = np.column_stack([np.arange(len(own), dtype=np.int32).repeat(degrees), targets])
    return labels, edges if graph.is_directed() else edges.compress(edges[:, 0] <= targets, axis=0)


def of_matrix(name: str, matrix: Any, labels: Sequence[Hashable] | None = None) -> Listing:
    """The listing of a sparse matrix, whose row i lists whom i polls.

    A symmetric one has no direction.
    """
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"network {name} has shape {matrix.shape}: an adjacency matrix must be square"
        )
    require_size(name, matrix.shape[0], matrix.nnz // 2)  # Before anything of that size is made.
    entries = matrix.tocoo()
    present = entries.data != 0
    if not np.isfinite(entries.data).all():
        raise ValueError(
            f"network {name} has NaN or infinite entries: an adjacency matrix holds 0 and 1"
        )
    if (entries.data[present] != 1).any():
        warn_dropped(name, WEIGHTS)
    edges = np.column_stack([entries.row, entries.col])[present]
    if labels is None:
        return paired(Listing(range(matrix.shape[0]), edges))
    return paired(in_order(labels, edges))


def paired(listing: Listing) -> Listing:
    """The listing as undirected if each edge stands in it both ways, and otherwise as directed."""
    edges = listing.edges
    forward, backward = (
        np.sort(ends[:, 0].astype(np.int64) << 32 | ends[:, 1]) for ends in (edges, edges[:, ::-1])
    )
    if np.array_equal(forward, backward):
        return listing._replace(edges=edges[edges[:, 0] <= edges[:, 1]], is_directed=False)
    return listing._replace(is_directed=True)
