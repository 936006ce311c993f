"""The search for a node by its label, as a person types it or a file stores it.

Parameters that have a value for each node: a dict, or a pandas Series.

Which faction each node is in: by lists of nodes, an attribute, a partition or a table.
"""

import numbers
import unicodedata
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..model.network import Network, Networks
from ..model.society import MEMBERSHIP, REST
from ..support import limits
from ..support.errors import ParameterError, show
from .listing import Listing, label_of


class Lookup:
    """The nodes of one graph, by any spelling of their labels: 7 or "7", (1, 1) or "(1,1)"."""

    def __init__(self, labels: Sequence[Hashable]):
        self.labels = labels
        self._indices = {label: i for i, label in enumerate(labels)}

    @cached_property
    def _spellings(self) -> dict[Hashable, int]:
        if all(type(label) is int and label >= 0 for label in self.labels):
            return self._indices  # `label_of` finds these from their text.
        return {str(label): i for i, label in enumerate(self.labels)} | self._indices

    @cached_property
    def _tuples(self) -> dict[str, int | None]:
        """Tuples by their text without spaces. None stands for two that then read alike."""
        found: dict[str, int | None] = {}
        for index, label in enumerate(self.labels):
            if (text := str(label).replace(" ", "")).startswith("("):
                found[text] = None if text in found else index
        return found

    def index(self, label: Hashable) -> int | None:
        """The index of the node with this label, or None if there is none."""
        if label in self._indices:
            return self._indices[label]
        text = str(label)
        for spelling in (text, label_of(text)):
            if (index := self._spellings.get(spelling)) is not None:
                return index
        return self._tuples.get(text.replace(" ", "")) if text.startswith("(") else None


def located(
    name: str, graphs: Iterable[Network], labels: Sequence[Hashable]
) -> dict[Network, np.ndarray]:
    """Each label's index in each graph, or −1. `name` is the parameter that gave the labels.

    A label that is in no graph shows a slip, such as an index that starts at 0 and not 1.
    """
    found = {}
    for graph in graphs:
        indices = map(Lookup(graph.labels).index, labels)
        found[graph] = own = np.array([-1 if index is None else index for index in indices], int)
        if len(repeated := np.flatnonzero(np.bincount(own[own >= 0]) > 1)):
            raise ParameterError(name, graph.labels[repeated[0]], "is listed twice")
    for unknown in np.flatnonzero(np.max(list(found.values()), axis=0) < 0)[:1]:
        raise ParameterError(name, labels[unknown], f"is not a node of {next(iter(found)).name}")
    return found


def graphs_of(networks: Iterable[Network]) -> list[Network]:
    return [graph for network in networks for graph in network.graphs]


def is_series(value: object) -> bool:
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == 1


def is_by_node(name: str, series: Any, networks: Networks) -> bool:
    """Whether a Series holds a value for each node. Otherwise it is an axis."""
    if not networks:
        return False
    graph = graphs_of(networks.values())[0]
    found = set(map(Lookup(graph.labels).index, series.index))
    n_found = len(found - {None})
    is_counted = list(series.index) == list(range(len(series)))  # As that of any list is.
    if n_found == graph.n_nodes or (2 * n_found > graph.n_nodes and not is_counted):
        return True  # If some are missing, that is said later.
    if 2 * n_found > graph.n_nodes or (None not in found and not is_counted):
        message = f"{name}: read the Series as an axis. As {{node: value}}, it needs every node"
        warnings.warn(message, stacklevel=2)
    return False


def with_node_values(
    networks: Networks, name: str, given: Any, clean: Callable[[str, object], Any]
) -> Networks:
    """The networks with these values under `name`, and NaN for a node that has none."""
    labels = [label for label, _ in given.items()]
    values = _as_floats(name, given.to_numpy() if is_series(given) else list(given.values()), clean)
    indices = located(name, graphs_of(networks.values()), labels)

    def of_graph(graph: Network) -> np.ndarray:
        by_node = np.full(graph.n_nodes + 1, np.nan)  # The last takes those of other graphs.
        by_node[indices[graph]] = values
        return by_node[:-1]

    return {label: network.with_values(name, of_graph) for label, network in networks.items()}


def _as_floats(name: str, given: Sequence[Any], clean: Callable[[str, object], Any]) -> np.ndarray:
    """The values, checked. Text and float32 are first read as the numbers that they stand for."""
    if not len(given):
        raise ParameterError(name, {}, "is empty; give a value for each node")
    kinds = {given.dtype.type} if isinstance(given, np.ndarray) else set(map(type, given))
    if kinds <= {float, int, np.float64, np.int64}:
        values = np.array(given, float)
    else:
        values = np.array([np.nan if _is_missing(x) else float(clean(name, x)) for x in given])
    for end in (np.fmin.reduce(values), np.fmax.reduce(values)):
        clean(name, float(end))
    return values + 0.0  # No −0, so that equal values are equal bytes.


def _is_missing(value: object) -> bool:
    return value is None or str(value) in ("nan", "<NA>")


ATTRIBUTE = "attribute"  # In `Network.by_node`, until it is turned into factions.
_DOUBTFUL = ("NA", "N/A", "NaN", "nan", "None", "NULL", "<NA>", "#N/A")


def attribute_values(attribute: str, name: str, listing: Listing) -> np.ndarray:
    """One attribute of each node of a graph, or None where it has none."""
    attributes = listing.attributes()
    alike = [x for x in attributes if _plain(x) == _plain(attribute)]
    if attribute not in attributes and len(alike) != 1:
        known = f"which has {', '.join(attributes)}" if attributes else "whose nodes have none"
        problem = f"is neither a file nor an attribute of the nodes of {name}, {known}"
        raise ParameterError("factions", attribute, problem)
    values = attributes[attribute if attribute in attributes else alike[0]]
    return np.fromiter(map(values.get, listing.labels), object)


def partition_values(path: Path, clusters: list[int], name: str, listing: Listing) -> np.ndarray:
    """The cluster of each node of a graph, from those of Pajek's vertices 1, 2, 3 and so on."""
    n_nodes = len(listing.labels)
    if len(clusters) != n_nodes:
        raise ValueError(f"{path}: has {len(clusters):,} vertices, and {name} has {n_nodes:,}")
    by_label = dict(zip(_pajek_order(path, name, listing), clusters, strict=True))
    return np.fromiter(map(by_label.get, listing.labels), object)


def _pajek_order(path: Path, name: str, listing: Listing) -> Sequence[Hashable]:
    """The labels of the vertices 1, 2, 3 and so on."""
    n_nodes = len(listing.labels)
    if len(listing.vertices) == n_nodes:
        return listing.vertices
    ids = listing.attributes().get("id", {})  # Where networkx's reader of Pajek keeps them.
    by_number = {str(number): label for label, number in ids.items()}
    by_text = {str(label): label for label in listing.labels}
    for labels, start in ((by_number, 1), (by_text, 1), (by_text, 0)):
        numbers = [str(start + i) for i in range(n_nodes)]
        if labels.keys() == set(numbers):
            return [labels[number] for number in numbers]
    raise ValueError(
        f"{path}: goes by the vertices' numbers, and the nodes of {name} have none. Give the "
        "network as its Pajek file, or the factions as a table of node and name"
    )


def by_attribute(networks: Networks) -> tuple[list[str], Networks]:
    """The factions' names, and the networks with each node's."""
    values = {graph: graph.by_node[ATTRIBUTE] for graph in graphs_of(networks.values())}
    return _by_values(networks, values)


def by_pairs(
    networks: Networks, pairs: Iterable[tuple[Hashable, Any]]
) -> tuple[list[str], Networks]:
    """As `by_attribute`, from pairs of a node and its faction's name."""
    given: dict[Hashable, Any] = {}
    for label, name in pairs:
        if _name_of(given.setdefault(label, name)) != _name_of(name):
            raise _overlap(label, given[label], name)
    names = np.fromiter(given.values(), object)
    values = {}
    for graph, indices in located("factions", graphs_of(networks.values()), list(given)).items():
        values[graph] = np.full(graph.n_nodes, None, object)
        values[graph][indices[indices >= 0]] = names[indices >= 0]
    return _by_values(networks, values)


def by_lists(
    networks: Networks, names: Sequence[str], lists: Mapping[str, Sequence[Hashable]]
) -> Networks:
    """The networks with each node's faction. Those of the names that have no list get no node."""

    def of_graph(graph: Network) -> np.ndarray:
        lookup = Lookup(graph.labels)
        factions = np.full(graph.n_nodes, len(names))
        for name, labels in lists.items():
            number = names.index(name)
            for label in labels:
                if (index := lookup.index(label)) is None:
                    raise ParameterError(f"factions.{name}", label, _no_node(graph, label))
                if factions[index] not in (number, len(names)):
                    raise _overlap(label, names[factions[index]], name)
                factions[index] = number
        return factions

    return {label: network.with_values(MEMBERSHIP, of_graph) for label, network in networks.items()}


def require_few(n_names: int) -> None:
    if n_names >= limits.MAX_FACTIONS:
        limit = f"the limit is {limits.MAX_FACTIONS - 1}, besides the rest"
        raise ValueError(f"factions: there are {n_names:,}, and {limit}")


def _no_node(graph: Network, label: Hashable) -> str:
    hint = '; an axis of shares on a network is written as text, such as "0:0.2:11"'
    return f"is not a node of {graph.name}" + hint * bool(str(label).startswith("0."))


def _overlap(label: Hashable, first: object, second: object) -> ValueError:
    return ValueError(f"factions: node {show(label)} is in both {show(first)} and {show(second)}")


def _name_of(value: object) -> int | str:
    """A faction's name. A whole number stays one, so that 10 is sorted after 9."""
    if not isinstance(value, str | numbers.Number | np.bool_ | tuple | None) and np.iterable(value):
        raise ParameterError("factions", value, "is no name for a faction; a node can be in one")
    is_missing = not isinstance(value, str) and str(value) in ("None", "nan", "<NA>")
    return REST if is_missing else label_of(str(value).strip() or REST)


def _plain(name: str) -> str:
    """A name without its case, its look-alike letters and a last full stop."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _by_values(
    networks: Networks, values: Mapping[Network, np.ndarray]
) -> tuple[list[str], Networks]:
    named = {graph: list(map(_name_of, own)) for graph, own in values.items()}
    names = sorted(set().union(*named.values()) - {REST}, key=lambda x: (isinstance(x, str), x))
    require_few(len(names))
    if not names:
        raise ValueError("factions: no node is given a faction")
    spellings: dict[str, int | str] = {}
    for name in names:
        if name in _DOUBTFUL:
            message = f"factions: read {name} as a faction's name; for none, leave the field empty"
            warnings.warn(message, stacklevel=2)
        if (other := spellings.setdefault(_plain(str(name)), name)) != name:
            warnings.warn(f"factions: {other!r} and {name!r} are read as two", stacklevel=2)
    number = {name: index for index, name in enumerate([*names, REST])}

    def with_factions(graph: Network) -> Network:
        return replace(graph, by_node={MEMBERSHIP: np.array([number[x] for x in named[graph]])})

    graphs = {label: list(map(with_factions, own.graphs)) for label, own in networks.items()}
    return list(map(str, names)), {label: Network.ensemble(own) for label, own in graphs.items()}
