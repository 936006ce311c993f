"""The parameter `placement`, which says who starts high.

It is the word "random" or "hubs"; or a list of nodes, which start high in that order as far as f_h
reaches; or exactly who starts high, as a set or as *marks* such as {"ann": 1, "bob": 0}.
"""

import numbers
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from ..model.network import Network
from ..support.errors import ParameterError, show
from .by_node import Lookup, graphs_of, located

Placement = str | tuple[Hashable, ...]  # One of the words, or labels in order.
_WORDS = ("random", "hubs")
_EXPECTED = "must be random, hubs, a list of node labels, or {node: 0 or 1}"
# One label in text between commas: in quotes, or bare. A bare tuple may hold commas too.
_LABEL = re.compile(r'\s*(?:"([^"]*)"|((?:\((?:[^()]|\([^()]*\))*\)|[^,])+))')


class Asked(NamedTuple):
    """A placement, and how the call wrote it. The nodes of a set or of marks have been sorted."""

    placement: Placement
    given_as: Literal["word", "list", "set", "marks"]


def placement_word(value: object) -> str | None:
    """The word random or hubs, or None if the value names nodes."""
    word = value.strip().lower() if isinstance(value, str) else None
    return word if word in _WORDS else None


def is_axis(value: Any) -> bool:
    """Whether a value is {label: placement}, such as {"few": ["ann"]}, and not marks."""
    return _is_plain_mapping(value) and any(map(_is_placement, value.values()))


def _is_placement(entry: object) -> bool:
    if isinstance(entry, str):
        return placement_word(entry) is not None or entry.startswith("[")
    return np.iterable(entry)


def _is_plain_mapping(value: object) -> bool:
    """Whether a value is a mapping, but not networkx's `G.nodes` or `G[node]`, which list nodes."""
    return isinstance(value, Mapping) and not type(value).__module__.startswith("networkx.")


def node_list(name: str, value: Any) -> tuple[Hashable, ...]:
    """The labels in a collection, or in text such as `ann,"Lee, B",(1, 2)`.

    `name` is the parameter that gave them, for the error.
    """
    if isinstance(value, str):
        matches = _LABEL.findall(value.strip().removeprefix("[").removesuffix("]"))
        value = [quoted or bare.strip() for quoted, bare in matches]
    if isinstance(value, np.ndarray) and value.ndim != 1:
        value = value.tolist()
    items = value if isinstance(value, Iterable) else [value]
    labels = tuple(tuple(x) if isinstance(x, list) else x for x in items)  # TOML has no tuples.
    if hasattr(value, "columns") or not _is_hashable(labels):
        raise ParameterError(name, value, _EXPECTED if name == "placement" else "must list nodes")
    return labels


def _is_hashable(labels: tuple) -> bool:
    try:
        hash(labels)
    except TypeError:
        return False
    return True


class Placer:
    """The reader of placements on the networks of one call."""

    def __init__(self, networks: Iterable[Network]):
        self._graphs = graphs_of(networks)
        self._lookup = cache(lambda graph: Lookup(graph.labels))

    def read(self, value: Any, may_be_empty: bool = False) -> Asked:
        """The placement that a value asks for."""
        word = placement_word(value)
        if word != "random" and not self._graphs:
            raise ParameterError("placement", value, "needs a network")
        if word:
            return Asked(word, "word")
        if (marks := _read_marks(value)) is not None:
            low = [label for label, is_high in marks.items() if not is_high]
            high = [label for label, is_high in marks.items() if is_high]
            located("placement", self._graphs, low)  # Only to refuse a label that is no node.
            return Asked(self._in_node_order(high), "marks")
        if isinstance(value, set | frozenset):
            return Asked(self._in_node_order(list(value)), "set")
        if isinstance(value, tuple) and self._is_one_node(value):
            return Asked((value,), "list")
        labels = node_list("placement", value)
        if not labels and not may_be_empty:
            raise ParameterError("placement", value, _EXPECTED)
        refuse_mask("placement", labels)
        return Asked(labels, "list")

    def place(self, network: Network, placement: Placement) -> Network:
        """The network with the order in which its nodes start high, as [graph, rank]."""
        if placement == "random" or not placement:
            return network
        orders = [self._order(graph, placement) for graph in network.graphs]
        return network.placed(np.array(orders))

    def _is_one_node(self, value: tuple) -> bool:
        """Whether a tuple is the label of a node, and not a list of labels."""
        lookup = self._lookup(self._graphs[0])
        if not _is_hashable(value) or lookup.index(value) is None:
            return False
        if any(lookup.index(item) is None for item in value):
            return True
        advice = "for that one node, put it in a list"
        warnings.warn(f"placement: read {show(value)} as several nodes; {advice}", stacklevel=2)
        return False

    def _in_node_order(self, labels: Sequence[Hashable]) -> tuple[Hashable, ...]:
        """These nodes as the graph spells them, and sorted, since the order seeds the streams."""
        graph = self._graphs[0]
        return tuple(graph.labels[index] for index in sorted(self._indices(graph, labels)))

    def _order(self, graph: Network, placement: Placement) -> np.ndarray:
        if placement == "hubs":
            polled_by = np.bincount(graph.neighbours, minlength=graph.n_nodes)
            return np.argsort(-polled_by, kind="stable")
        return np.array(self._indices(graph, placement))

    def _indices(self, graph: Network, labels: Sequence[Hashable]) -> list[int]:
        """The index of each of these nodes, which must be in the graph and be listed once."""
        indices: dict[int, None] = {}  # A set that keeps its order.
        for label in labels:
            found = self._lookup(graph).index(label)
            if found is None:
                hint = "; give random, hubs or node labels" if len(labels) == 1 else ""
                raise ParameterError("placement", label, f"is not a node of {graph.name}{hint}")
            if found in indices:
                raise ParameterError("placement", label, "is listed twice")
            indices[found] = None
        return list(indices)


# Marks.


def _is_mark(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and value in (0, 1)


def _read_marks(value: Any) -> dict[Hashable, bool] | None:
    """Whether each node starts high, or None if the value is not {node: 0 or 1}."""
    has_marks = _series_has_marks(value) if hasattr(value, "iloc") else _is_plain_mapping(value)
    if not has_marks:
        return None
    marks: dict[Hashable, bool] = {}
    for label, mark in value.items():
        if not _is_mark(mark):
            problem = f"is marked {show(mark)}; mark each node 0 or 1, or give a list of labels"
            raise ParameterError("placement", label, problem)
        if label in marks:
            raise ParameterError("placement", label, "is listed twice")
        marks[label] = bool(mark)
    return marks


def _series_has_marks(series: Any) -> bool:
    """Whether a Series holds marks by node. Otherwise it is a column of labels."""
    if series.ndim != 1 or not all(map(_is_mark, series.dropna())):
        return False
    may_be_labels = series.dtype.kind in "iu" and series.index.dtype.kind in "iu"
    if may_be_labels and len(series) and series.is_unique:
        message = "placement: read the Series as {node: 0 or 1}; if it holds labels, give a list"
        warnings.warn(message, stacklevel=2)
    return True


def refuse_mask(name: str, labels: Sequence[Hashable]) -> None:
    """Refuse a list of truth values, or of 0s and 1s that repeat. It would name nodes 0 and 1."""
    is_truth = any(isinstance(label, bool | np.bool_) for label in labels)
    is_binary = all(_is_mark(label) or label in ("0", "1") for label in labels)
    if is_truth or (is_binary and len(set(labels)) < len(labels)):
        problem = "is a mask, which does not say which node each entry is for; give the labels of "
        if name == "placement":
            problem += "those who start high, or dict(zip(nodes, mask))"
        else:
            problem += "its members"
        raise ParameterError(name, list(labels), problem)
