"""The readers of graphs that are Python objects, and the rules that tell those apart.

They are graphs of networkx and igraph, matrices, lists of pairs, DataFrames and dicts of
neighbours. An object is known by what it offers, so that no library is loaded just to test for it.
"""

import numbers
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from .listing import (
    LOST_DIGITS,
    UNSTATED,
    WEIGHTS,
    Attributes,
    Listing,
    in_order,
    is_rounded,
    of_graph,
    of_matrix,
    of_pairs,
    paired,
    require_size,
    warn,
    warn_dropped,
    warn_of_weights,
    with_directions,
)
from .tables import (
    check_end_headings,
    direction_column,
    directions_of,
    end_columns,
    lists_nodes,
    warn_of_other_columns,
)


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
        return "table", _of_frame(as_pandas("network", source))
    if is_view(source) and "Edge" in type(source).__name__:
        return "edges", _of_edge_view(source)
    if isinstance(source, Mapping) and lists_neighbours(source):
        return "neighbours", _of_neighbours("neighbours", source)
    if np.ma.is_masked(source):
        raise ValueError("network has missing (masked) entries; drop those edges, or fill them")
    if getattr(source, "ndim", 0) == 2:
        return _of_rows(np.asarray(source))
    if isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        rows = list(source)
        if all(map(is_edge, rows)):
            return _of_rows(rows)
    raise ValueError(
        f"network is of type {type(source).__name__}: give a path, a networkx or igraph graph, a "
        "matrix, a DataFrame, a list of pairs or a dict of neighbours"
    )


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
        is_pair_with_data = len(item) == 3 and not isinstance(item[2], tuple)
        return len(item) == 2 or is_pair_with_data or all(map(np.isscalar, item))
    return isinstance(item, list | np.ndarray) and len(item) > 1 and all(map(np.isscalar, item))


def is_view(source: object) -> bool:
    """Whether it is one of networkx's views of a graph, such as `G.edges` or `G.adj`."""
    source_type = type(source)
    return source_type.__module__.startswith("networkx.") and source_type.__name__.endswith("View")


def is_table(source: object) -> bool:
    """Whether it is a DataFrame: of pandas or polars, or by Arrow's or the interchange protocol."""
    offered = set(dir(type(source)))
    is_column = bool(offered & {"dtype", "type"})  # Those offer Arrow's stream too.
    return (
        offered >= {"iloc", "columns"}
        or bool(offered & {"__dataframe__", "collect_schema"})
        or ("__arrow_c_stream__" in offered and not is_column)
    )


# Views of networkx, and graphs of igraph.


def _of_edge_view(view: Any) -> Listing:
    """The listing of networkx's `G.edges`, with or without data."""
    rows = list(view(data=True) if callable(view) else view)
    # After its ends, a row may have a key, a dict of attributes, or the value of one attribute.
    values = (row[-1] for row in rows if len(row) > 2 and row[-1] is not None)
    warn_of_weights("edges", (x if isinstance(x, Mapping) else {"weight": x} for x in values))
    is_directed = type(view).__name__.startswith(("Out", "In"))
    return _of_ends("edges", [row[:2] for row in rows])._replace(is_directed=is_directed)


def igraph_labels(graph: Any) -> list[Hashable]:
    """The label of each vertex: its name if all differ, and otherwise its index."""
    for key in ("name", "_nx_name"):
        if key in graph.vertex_attributes() and len(set(graph.vs[key])) == graph.vcount():
            # A vertex may just lack a name, so as text this gets a warning and no refusal.
            return ["None" if label is None else label for label in graph.vs[key]]
    return list(range(graph.vcount()))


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


# Arrays and lists.


def _of_dense(name: str, values: Any, labels: list | None = None) -> Listing:
    """The listing of a dense adjacency matrix."""
    from scipy.sparse import coo_array

    try:
        values = np.asarray(values)
        if values.dtype.kind not in "biuf" or values.itemsize == 2:  # SciPy takes no float16.
            values = values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"network {name}: an adjacency matrix must hold numbers") from None
    require_size(name, len(values), int(np.count_nonzero(values)) // 2)
    return of_matrix(name, coo_array(values), labels)


def _of_rows(rows: Any) -> tuple[str, Listing]:
    """A name and a listing for rows: of a matrix if they make a square, and otherwise of edges."""
    is_array = isinstance(rows, np.ndarray)
    widths = {rows.shape[1]} if is_array else set(map(len, rows))
    is_square = widths == {len(rows)} and all(
        isinstance(entry, numbers.Real | np.bool_) for entry in rows[0]
    )
    # Two pairs make a square too, and so do three edges with weights. As tuples, they are edges.
    if is_square and (is_array or not isinstance(rows[0], tuple) or len(rows) > 3):
        if len(rows) > 2 or (np.isin(rows, (0, 1)).all() and not np.diagonal(rows).any()):
            return "matrix", _of_dense("matrix", rows)
        if is_array:
            raise ValueError(
                "network is 2 × 2: give two edges as a list of tuples, or a matrix as sparse"
            )
    edge_widths = {2} if is_array else {2, 3}  # In a list, an edge may have a weight or attributes.
    if not widths <= edge_widths:
        shape = (len(rows), max(widths))
        raise ValueError(
            f"network has shape {shape}: give a square matrix, or two columns of nodes"
        )
    unweighted: tuple = ((), [], ({},), (1,))  # What may follow the two ends.
    if 3 in widths and any(row[2:] not in unweighted for row in rows):
        warn_dropped("edges", WEIGHTS)
    return "edges", _of_ends("edges", rows if is_array else [row[:2] for row in rows])


def _of_ends(name: str, pairs: Any) -> Listing:
    """The listing of (source, target) pairs of labels. A float such as 7.0 is the node 7."""
    import pandas as pd

    require_size(name, n_edges=len(pairs))
    if isinstance(pairs, np.ndarray) and pairs.dtype != object:
        _require_digits(name, pairs)
        edges, distinct = pd.factorize(pairs.ravel(), use_na_sentinel=False)
        labels = distinct.tolist()
    else:
        labels, edges = of_pairs(pairs)
    if pd.isna(np.fromiter(labels, object, len(labels))).any():
        raise ValueError(f"network {name}: an edge has a missing node; drop such edges")
    if floats := [label for label in labels if isinstance(label, float)]:
        _require_digits(name, np.array(floats))
        labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    return in_order(labels, edges)._replace(is_edge_list=True)


def _require_digits(name: str, labels: np.ndarray) -> None:
    """Refuse floats so large that several nodes may have become one."""
    if labels.dtype.kind == "f" and (rounded := is_rounded(labels)).any():
        raise ValueError(f"network {name}: the node {labels[rounded][0]} {LOST_DIGITS}")


# DataFrames.


def as_pandas(parameter: str, table: Any) -> Any:
    """The pandas DataFrame of anything that `is_table`. `parameter` is for the error."""
    import pandas as pd

    if hasattr(table, "iloc"):
        return table
    if type(table).__module__.startswith("polars."):  # Its own conversion would need pyarrow.
        return pd.DataFrame({x.name: x.to_numpy() for x in table.lazy().collect().get_columns()})
    try:
        if hasattr(table, "__arrow_c_stream__"):
            import pyarrow

            return pyarrow.table(table).to_pandas()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # The table offers nothing newer.
            return pd.api.interchange.from_dataframe(table)
    except (ImportError, AttributeError, NotImplementedError, TypeError, ValueError) as error:
        problem = f"cannot be read ({error}); give a pandas DataFrame"
        raise ValueError(f"{parameter}: the {type(table).__name__} {problem}") from None


def _of_frame(frame: Any) -> Listing:
    """The listing of a DataFrame, as a matrix if its shape and labels say so."""
    header = [str(name) for name in frame.columns]
    n_rows, width = frame.shape
    if n_rows + 1 == width > 3 and set(map(str, frame.iloc[:, 0])) == set(header[1:]):
        return _of_frame(frame.set_index(frame.columns[0]))  # That column labels the rows.
    rows = [str(label) for label in frame.index]
    is_numbers = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    has_same_labels = n_rows == width and set(rows) == set(header) and len(set(rows)) == width
    if has_same_labels and rows != ["0", "1"]:  # Two edges get those labels by default.
        values = frame.to_numpy()[:, [header.index(label) for label in rows]]
        return _of_dense("table", values, frame.index.tolist())
    if n_rows == width > 2 and is_numbers and np.isin(frame, (0, 1)).all():
        counts = [str(number) for number in range(width + 1)]
        if rows not in (counts[:-1], counts[1:]):  # Rows that count from 0 or 1 have no labels.
            warn(
                "table",
                "read row i and column i as one node, although their labels differ. If they are "
                "two kinds of node, give a table of edges",
            )
        return _of_dense("table", frame.to_numpy(), frame.columns.tolist())
    if width < 2 or lists_nodes(header):
        raise ValueError("network table: name the two columns of nodes 'source' and 'target'")
    return _of_edge_table(frame, header)


def _of_edge_table(frame: Any, header: list[str]) -> Listing:
    ends = end_columns(header)
    listing = _of_ends("table", _end_array(frame.iloc[:, list(ends)]))
    check_end_headings("table", [header[column] for column in ends])
    n_used_columns = 2
    if (column := direction_column(header, ends)) is not None:
        directions = directions_of(header[column], frame.iloc[:, column])
        listing = with_directions(listing, directions)
        if (directions != UNSTATED).all():
            n_used_columns += 1
    if len(header) > n_used_columns:
        if len(frame) > 1 and list(listing.labels) == [0, 1]:
            raise ValueError("network table: looks like a matrix, but its rows and columns differ")
        warn_of_other_columns("table", header, ends)
    return listing


def _end_array(frame: Any) -> np.ndarray:
    """A DataFrame of two columns as [edge, source or target], where labels keep their digits."""
    for _, column in frame.items():
        _require_digits("table", column.to_numpy())
    ends = frame.to_numpy()
    # pandas brings integers and floats, or integers of two signs, together as floats.
    if ends.dtype.kind == "f" and is_rounded(ends).any():
        return frame.astype(object).to_numpy()
    return ends


# Dicts of neighbours.


def lists_neighbours(source: Mapping) -> bool:
    """Whether a mapping is one graph, as {"a": ["b"], "b": ["a"]}, and not an axis of networks.

    An axis may look much the same: {"one": ["a.csv"], "two": ["b.csv"]}.
    """
    if is_view(source):
        return "Adjacency" in type(source).__name__
    if not source or not all(map(_may_be_neighbours, source.values())):
        return False
    items = [item for entry in source.values() for item in entry]
    if not all(isinstance(label, str | numbers.Real) for label in source):
        return True  # No axis has such labels.
    if not all(isinstance(item, str | numbers.Real | None) for item in items):
        return False  # They are graphs, paths or edges.
    texts = {item for item in items if isinstance(item, str)}
    if texts and (all(map(_exists, texts)) or all(key in source[key] for key in source)):
        return False  # They are files, or labelled by their own names as files would be.
    are_keys = [item in source for item in items]
    if all(are_keys):
        return bool(items)
    if any(map(_is_graph_dict, source.values())):
        return False
    are_all_numbers = not texts and not any(isinstance(label, str) for label in source)
    return any(are_keys) or are_all_numbers


def _exists(text: str) -> bool:
    return os.path.lexists(os.path.expanduser(text))  # noqa: PTH111 (pathlib raises on ~name)


def _may_be_neighbours(entry: object) -> bool:
    if is_view(entry):
        return type(entry).__name__ == "AtlasView" or "Adjacency" in type(entry).__name__
    if isinstance(entry, np.ndarray):
        return entry.ndim == 1
    return isinstance(entry, list | tuple | Set | Mapping) and not hasattr(entry, "tocoo")


def _is_graph_dict(entry: object) -> bool:
    """Whether an entry is itself a dict of neighbours, or a stored graph."""
    if not isinstance(entry, Mapping):
        return False
    return "sha256" in entry or any(
        isinstance(value, list | tuple | Set)
        or (isinstance(value, Mapping) and any(key in entry for key in value))
        for value in entry.values()
    )


def _of_neighbours(name: str, source: Mapping) -> Listing:
    """The listing of {node: its neighbours}. It is directed unless each edge is at both ends."""
    arcs = list(_arcs(source))
    warn_of_weights(name, (attributes for _, _, attributes in arcs))
    labels, edges = of_pairs(((node, neighbour) for node, neighbour, _ in arcs), source)
    require_size(name, len(labels), len(edges) // 2)
    return paired(in_order(labels, edges))._replace(is_edge_list=True)


def _arcs(source: Mapping) -> Iterator[tuple[Any, Any, Mapping]]:
    """Each node with each of its neighbours, and the attributes of that edge.

    A node's entry lists its neighbours, or maps each to a weight or to attributes. In a multigraph
    it maps each to {key: attributes}.
    """
    for node, entry in source.items():
        neighbours = entry.tolist() if isinstance(entry, np.ndarray) else entry
        for neighbour in neighbours:
            data = entry[neighbour] if isinstance(entry, Mapping) else None
            if data is None:
                yield node, neighbour, {}
            elif not isinstance(data, Mapping):
                if data:  # A 0 is no edge, as in a matrix.
                    yield node, neighbour, {"weight": data}
            elif data and all(isinstance(value, Mapping) for value in data.values()):
                for attributes in data.values():
                    yield node, neighbour, attributes
            else:
                yield node, neighbour, data
