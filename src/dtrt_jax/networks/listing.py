"""The listing that every reader gives: nodes in the order of their labels, and their edges.

Warnings about what was made of a network.

The warning that edges had weights, under whichever name.

Checks for labels that name no node, or not the node that was meant.
"""

import numbers
import re
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from ..support import limits
from ..support.errors import ParameterError
from ..support.text import composed
from .lines import NUMBER


def warn(name: str, what: str) -> None:
    warnings.warn(f"network {name}: {what}", stacklevel=3)


def warn_dropped(name: str, what: str) -> None:
    warn(name, f"dropped {what}")


WEIGHTS = "the edge weights"
_IDENTIFIERS = (
    "id",
    "key",
    "networkx_key",
    "_nx_multiedge_key",
    "_igraph_index",
    "source",
    "target",
)


def warn_of_weights(name: str, attributes: Iterable[Mapping]) -> None:
    """Warn once if an edge's attributes hold a weight, or any other number, that is not 1."""
    for data in attributes:
        for key, value in data.items():
            if key == "weight" and not _is_one(value):
                warn_dropped(name, WEIGHTS)
                return
            if key not in _IDENTIFIERS and _is_number(value) and not _is_one(value):
                warn_dropped(name, f"the edges' attribute {key!r}, which may hold weights")
                return


def _is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(NUMBER.fullmatch(value.strip()))
    return isinstance(value, numbers.Number) and not isinstance(value, bool)


def _is_one(value: object) -> bool:
    if isinstance(value, str):
        return _is_number(value) and float(value.replace(",", ".")) == 1
    return isinstance(value, numbers.Number) and value == 1


# What programs write for a missing value. The first kind is never a name, and the second may be.
_SHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!")
_NEVER_NAMES = frozenset(("<NA>", "N/A", r"\N", "NaN", "NaT", *_SHEET_ERRORS))
_MAYBE_NAMES = frozenset(("NA", "nan", "None", "NULL", "null", "n/a", ""))
MISSING = _NEVER_NAMES | _MAYBE_NAMES | {"-", "?", "."}  # People type these, as names too.
LOST_DIGITS = "may have lost digits as a float; keep labels as integers or text from the start"
_FLOAT = re.compile(r"[+-]?(\d+)(?:[.,](\d*))?(?:e\+?(\d{1,2}))?", re.IGNORECASE)


def is_surely_missing(word: str, stands_out: bool) -> bool:
    """Whether a word of `MISSING` is no name. It stands out among numbers or quoted names."""
    return word in _NEVER_NAMES or (stands_out and word in _MAYBE_NAMES)


def are_numbers(labels: Collection[Hashable]) -> bool:
    """Whether there are labels besides the words of `MISSING`, and all of them are integers."""
    kinds = {type(label) for label in labels if label not in MISSING}
    return bool(kinds) and all(issubclass(kind, int | np.integer) for kind in kinds)


def is_rounded(floats: Any) -> Any:
    """Whether a float, or each of an array, is too large to tell whole numbers apart."""
    with np.errstate(invalid="ignore"):
        return np.spacing(abs(floats)) > 1


def looks_rounded(text: str) -> bool:
    """Whether a label was written from a float that could not hold it, or cut short as 1.2E+11."""
    if not (match := _FLOAT.fullmatch(text)) or (match[2] is None and match[3] is None):
        return False
    n_digits = len(match[1]) + int(match[3] or 0)
    is_cut = n_digits > 11 and len(match[2] or "") < int(match[3] or 0)  # As spreadsheets do.
    # A hexadecimal name such as 12e45 has no point and no sign.
    is_float = match[2] is not None or "+" in text
    return is_float and (is_cut or bool(is_rounded(float(text.replace(",", ".")))))


def check_labels(name: str, labels: Sequence[Hashable]) -> None:
    """Refuse missing values among the nodes, and warn of labels that may be damaged."""
    if isinstance(labels, range) or (kinds := set(map(type, labels))) == {int}:
        return
    if kinds != {str}:
        _check_objects(name, labels)
    for word in sorted(MISSING.intersection(labels)):
        if is_surely_missing(word, are_numbers(labels)):
            raise _missing(name, word)
        warn(name, f"read {word!r} as a node; if it stands for a missing value, drop its edges")


def _missing(name: str, label: Hashable) -> ValueError:
    return ValueError(f"network {name}: has a missing node ({label!r}); drop it and its edges")


def _check_objects(name: str, labels: Sequence[Hashable]) -> None:
    import pandas as pd

    values = np.fromiter(labels, object, len(labels))
    if (is_missing := pd.isna(values)).any():
        raise _missing(name, values[is_missing][0])
    floats = (label for label in labels if isinstance(label, float | np.floating))
    if (rounded := next(filter(is_rounded, floats), None)) is not None:
        warn(name, f"the node {rounded} {LOST_DIGITS}")
    texts = {label for label in labels if isinstance(label, str)}
    for label in labels if texts else ():
        if isinstance(label, int | np.integer) and str(label) in texts:
            warn(name, f"read {label} and '{label}' as two different nodes; give labels one type")
            return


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
