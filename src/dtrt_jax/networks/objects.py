"""The readers of Python objects: networkx, igraph, matrices, DataFrames and lists of pairs."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from .arrays import of_ends, of_rows
from .frames import as_pandas, is_table, of_frame
from .listing import Attributes, Listing, in_order, of_graph, of_matrix, require_size
from .neighbours import is_view, lists_neighbours, of_neighbours
from .weights import warn_of_weights


def is_graph(source: object) -> bool:
    """Whether an object is one graph, although it may be a collection too."""
    return (
        hasattr(source, "is_directed")
        or hasattr(source, "tocoo")
        or getattr(source, "ndim", 0) == 2
        or is_view(source)
        or is_table(source)
    )


def is_edge(item: Any) -> bool:
    """Whether an item of a list is an edge or a matrix's row, and not a graph of an ensemble."""
    if isinstance(item, tuple):
        return (
            len(item) == 2
            or (len(item) == 3 and not isinstance(item[2], tuple))
            or all(map(np.isscalar, item))
        )
    return isinstance(item, list | np.ndarray) and len(item) > 1 and all(map(np.isscalar, item))


def read_object(source: Any) -> tuple[str, Listing]:
    """A name for the graph that an object holds, and its listing."""
    if hasattr(source, "get_edgelist"):
        name = str(source["name"]) if "name" in source.attributes() else "graph"
        return name, _of_igraph(name, source)
    if hasattr(source, "is_directed") and hasattr(source, "edges"):
        name = str(source.name or "graph")
        return name, of_graph(name, source)
    if hasattr(source, "tocoo"):
        return "matrix", of_matrix("matrix", source)
    if is_table(source):
        return "table", of_frame(as_pandas("network", source))
    if is_view(source) and "Edge" in type(source).__name__:
        return "edges", _of_edge_view(source)
    if isinstance(source, Mapping) and lists_neighbours(source):
        return "neighbours", of_neighbours("neighbours", source)
    if np.ma.is_masked(source):
        raise ValueError("network has missing (masked) entries; drop those edges, or fill them")
    if getattr(source, "ndim", 0) == 2:
        return of_rows(np.asarray(source))
    if (
        isinstance(source, Iterable)
        and not isinstance(source, Mapping | bytes)
        and all(map(is_edge, rows := list(source)))
    ):
        return of_rows(rows)
    raise ValueError(
        f"network is of type {type(source).__name__}: give a path, a networkx or igraph graph, a "
        "matrix, a DataFrame, a list of pairs or a dict of neighbours"
    )


def _of_edge_view(view: Any) -> Listing:
    """The listing of networkx's `G.edges`, with or without data."""
    rows = list(view(data=True) if callable(view) else view)
    last = (row[-1] for row in rows if len(row) > 2 and row[-1] is not None)
    warn_of_weights("edges", (x if isinstance(x, Mapping) else {"weight": x} for x in last))
    is_directed = type(view).__name__.startswith(("Out", "In"))
    return of_ends("edges", [row[:2] for row in rows])._replace(is_directed=is_directed)


def igraph_labels(graph: Any) -> list[Hashable]:
    """The label of each vertex: its name if all differ, and otherwise its index."""
    keys = (key for key in ("name", "_nx_name") if key in graph.vertex_attributes())
    named = (graph.vs[key] for key in keys if len(set(graph.vs[key])) == graph.vcount())
    labels = next(named, range(graph.vcount()))
    # A vertex may just lack a name, so as text this gets a warning and no refusal.
    return ["None" if label is None else label for label in labels]


def _of_igraph(name: str, graph: Any) -> Listing:
    require_size(name, graph.vcount(), graph.ecount())
    values = ((key, value) for key in graph.edge_attributes() for value in graph.es[key])
    warn_of_weights(name, ({key: value} for key, value in values if value is not None))
    labels = igraph_labels(graph)

    def attributes() -> Attributes:
        keys = graph.vertex_attributes()
        return {key: dict(zip(labels, graph.vs[key], strict=True)) for key in keys}

    listing = in_order(labels, np.array(graph.get_edgelist(), int), graph.is_directed())
    return listing._replace(attributes=attributes, vertices=labels)
