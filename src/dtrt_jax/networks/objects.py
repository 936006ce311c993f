"""The readers of Python objects: networkx, igraph, matrices, DataFrames and lists of pairs.

The readers of arrays and lists: rows of a matrix, or pairs of nodes.

The reader of DataFrames of any library: tables of edges, and matrices with labels.

The reader of dicts of neighbours, and the rule that tells them from an axis of networks.
"""

import numbers
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from .columns import lists_nodes, node_columns
from .directions import direction_column, directions_of, with_directions
from .doubts import check_headings
from .listing import (
    LOST_DIGITS,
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
)


def of_dense(name: str, values: Any, labels: list | None = None) -> Listing:
    """The listing of a dense adjacency matrix."""
    from scipy.sparse import coo_array

    try:
        values = np.asarray(values)
        values = (
            values if values.dtype.kind in "biuf" and values.itemsize != 2 else values.astype(float)
        )
    except (TypeError, ValueError):
        raise ValueError(f"network {name}: an adjacency matrix must hold numbers") from None
    require_size(name, len(values), int(np.count_nonzero(values)) // 2)
    return of_matrix(name, coo_array(values), labels)


def of_rows(rows: Any) -> tuple[str, Listing]:
    """A name and a listing for rows: of a matrix if they make a square, and otherwise of edges."""
    is_array = isinstance(rows, np.ndarray)
    widths = {rows.shape[1]} if is_array else set(map(len, rows))
    is_square = widths == {len(rows)} and all(
        isinstance(x, numbers.Real | np.bool_) for x in rows[0]
    )
    if is_square and (is_array or not isinstance(rows[0], tuple) or len(rows) > 3):
        if len(rows) > 2 or (np.isin(rows, (0, 1)).all() and not np.diagonal(rows).any()):
            return "matrix", of_dense("matrix", rows)
        if is_array:
            raise ValueError(
                "network is 2 × 2: give two edges as a list of tuples, or a matrix as sparse"
            )
    if not widths <= ({2} if is_array else {2, 3}):
        shape = (len(rows), max(widths))
        raise ValueError(
            f"network has shape {shape}: give a square matrix, or two columns of nodes"
        )
    if 3 in widths and any(row[2:] not in ((), ({},), [], (1,)) for row in rows):
        warn_dropped("edges", WEIGHTS)
    return "edges", of_ends("edges", rows if is_array else [row[:2] for row in rows])


def of_ends(name: str, pairs: Any) -> Listing:
    """The listing of (source, target) pairs."""
    import pandas as pd

    require_size(name, n_edges=len(pairs))
    if isinstance(pairs, np.ndarray) and pairs.dtype != object:
        require_digits(name, pairs)
        edges, distinct = pd.factorize(pairs.ravel(), use_na_sentinel=False)
        labels = distinct.tolist()
    else:
        labels, edges = of_pairs(pairs)
    if pd.isna(np.fromiter(labels, object, len(labels))).any():
        raise ValueError(f"network {name}: an edge has a missing node; drop such edges")
    if floats := [label for label in labels if isinstance(label, float)]:
        require_digits(name, np.array(floats))
        labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    return in_order(labels, edges)._replace(is_edge_list=True)


def require_digits(name: str, labels: np.ndarray) -> None:
    """Refuse floats so large that several nodes may have become one."""
    if labels.dtype.kind == "f" and (rounded := is_rounded(labels)).any():
        raise ValueError(f"network {name}: the node {labels[rounded][0]} {LOST_DIGITS}")


def is_table(source: object) -> bool:
    """Whether it is a DataFrame: of pandas or polars, or by Arrow's or the interchange protocol."""
    offered = set(dir(type(source)))
    is_column = bool(offered & {"dtype", "type"})  # Those offer Arrow's stream too.
    return (
        offered >= {"iloc", "columns"}
        or bool(offered & {"__dataframe__", "collect_schema"})
        or ("__arrow_c_stream__" in offered and not is_column)
    )


def as_pandas(option: str, table: Any) -> Any:
    """The pandas DataFrame of anything that `is_table`. `option` is for the error."""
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
        raise ValueError(f"{option}: the {type(table).__name__} {problem}") from None


def of_frame(frame: Any) -> Listing:
    """The listing of a DataFrame, as a matrix if its shape and labels say so."""
    header = [str(name) for name in frame.columns]
    n_rows, width = frame.shape
    if n_rows + 1 == width > 3 and set(map(str, frame.iloc[:, 0])) == set(header[1:]):
        return of_frame(frame.set_index(frame.columns[0]))
    rows = [str(label) for label in frame.index]
    is_numbers = all(kind.kind in "biuf" for kind in frame.dtypes)
    if (
        n_rows == width
        and set(rows) == set(header)
        and len(set(rows)) == width
        and (width > 2 or rows != ["0", "1"])
    ):
        values = frame.to_numpy()[:, [header.index(label) for label in rows]]
        return of_dense("table", values, frame.index.tolist())
    if n_rows == width > 2 and is_numbers and np.isin(frame, (0, 1)).all():
        if rows not in ([str(i + first) for i in range(width)] for first in (0, 1)):
            warn(
                "table",
                "read row i and column i as one node, although their labels differ. If they are "
                "two kinds of node, give a table of edges",
            )
        return of_dense("table", frame.to_numpy(), frame.columns.tolist())
    if width < 2 or lists_nodes(header):
        raise ValueError("network table: name the two columns of nodes 'source' and 'target'")
    return _of_edges(frame, header)


def _of_edges(frame: Any, header: list[str]) -> Listing:
    columns = node_columns(header)
    listing = of_ends("table", _ends(frame.iloc[:, list(columns)]))
    check_headings("table", [header[column] for column in columns])
    n_used = 2
    if (column := direction_column(header, columns)) is not None:
        directions = directions_of(header[column], frame.iloc[:, column])
        listing = with_directions(listing, directions)
        n_used += bool(directions.all())
    if len(header) > n_used:
        if len(frame) > 1 and list(listing.labels) == [0, 1]:
            raise ValueError("network table: looks like a matrix, but its rows and columns differ")
        kept = [repr(header[column]) for column in columns]
        warn_dropped("table", f"all columns (weights too) but {kept[0]} and {kept[1]}, the nodes")
    return listing


def _ends(pair: Any) -> np.ndarray:
    """Two columns as one array, in which every label keeps its digits."""
    for _, column in pair.items():
        require_digits("table", column.to_numpy())
    ends = pair.to_numpy()
    # pandas brings integers and floats, or integers of two signs, together as floats.
    if ends.dtype.kind == "f" and is_rounded(ends).any():
        return pair.astype(object).to_numpy()
    return ends


def is_view(source: object) -> bool:
    """Whether it is one of networkx's views of a graph, such as `G.edges` or `G.adj`."""
    kind = type(source)
    return kind.__module__.startswith("networkx.") and kind.__name__.endswith("View")


def lists_neighbours(source: Mapping) -> bool:
    """Whether a mapping gives each node's neighbours, and not each label's network."""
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
    if any(map(_holds_lists, source.values())):
        return False
    return any(are_keys) or not (texts or any(isinstance(label, str) for label in source))


def _exists(text: str) -> bool:
    return os.path.lexists(os.path.expanduser(text))  # noqa: PTH111 (pathlib raises on ~name)


def _may_be_neighbours(entry: object) -> bool:
    if is_view(entry):
        return type(entry).__name__ == "AtlasView" or "Adjacency" in type(entry).__name__
    if isinstance(entry, np.ndarray):
        return entry.ndim == 1
    return isinstance(entry, list | tuple | Set | Mapping) and not hasattr(entry, "tocoo")


def _holds_lists(entry: object) -> bool:
    """Whether an entry is itself a dict of neighbours, or a stored graph."""
    if not isinstance(entry, Mapping):
        return False
    return "sha256" in entry or any(
        isinstance(value, list | tuple | Set)
        or (isinstance(value, Mapping) and any(key in entry for key in value))
        for value in entry.values()
    )


def of_neighbours(name: str, source: Mapping) -> Listing:
    """The listing of {node: its neighbours}. It is directed unless each edge is at both ends."""
    arcs = list(_arcs(source))
    warn_of_weights(name, (data for *_, data in arcs))
    labels, edges = of_pairs((arc[:2] for arc in arcs), source)
    require_size(name, len(labels), len(edges) // 2)
    return paired(in_order(labels, edges))._replace(is_edge_list=True)


def _arcs(source: Mapping) -> Iterator[tuple[Any, Any, Mapping]]:
    for node, entry in source.items():
        for other in entry.tolist() if isinstance(entry, np.ndarray) else entry:
            data = entry[other] if isinstance(entry, Mapping) else {}
            if not isinstance(data, Mapping):
                if data is not None and not data:  # A 0 is no edge, as in a matrix.
                    continue
                yield node, other, {} if data is None else {"weight": data}
            elif data and all(isinstance(value, Mapping) for value in data.values()):
                yield from ((node, other, parallel) for parallel in data.values())
            else:
                yield node, other, data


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
