"""What a call gives node by node: the values of a parameter, and membership of factions.

Both come under the nodes' labels, as a person typed them or a file stored them. `Lookup` finds the
nodes, and the values end as arrays in `Network.by_node`.
"""

import numbers
import unicodedata
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..model.network import Network, Networks
from ..model.society import MEMBERSHIP, REST
from ..support import limits
from ..support.errors import ParameterError, show
from .listing import MOST_DIGITS, Listing, label_of

ATTRIBUTE = "attribute"  # The key in `Network.by_node` of what is yet to be turned into factions.
_MISSING_TEXTS = ("None", "nan", "<NA>")  # How None, NaN and pandas' NA print.
_DOUBTFUL_NAMES = ("NA", "N/A", "NaN", "nan", "None", "NULL", "<NA>", "#N/A")


class Lookup:
    """The nodes of one graph, by any spelling of their labels: 7 or "7", (1, 1) or "(1,1)"."""

    def __init__(self, labels: Sequence[Hashable]):
        self.labels = labels
        self._by_label: dict[Hashable, int] = dict(zip(labels, range(len(labels)), strict=True))

    def __contains__(self, label: Hashable) -> bool:
        """Whether a node has this very label, and not just one that is spelt like it."""
        return label in self._by_label

    def index(self, label: Hashable) -> int | None:
        """The index of the node with this label, or None if there is none."""
        if label in self._by_label:
            return self._by_label[label]
        text = str(label)
        for spelling in (text, label_of(text)):
            if (index := self._by_spelling.get(spelling)) is not None:
                return index
        return self._tuples.get(text.replace(" ", "")) if text.startswith("(") else None

    def indices(self, labels: Sequence[Any]) -> list[int | None]:
        """`index` of each label. It is faster on a long column, above all one of digits."""
        if self._are_whole_numbers and _are_digits(labels):
            return list(map(self._by_label.get, map(int, labels)))
        exact = map(self._by_label.get, labels)
        return [
            self.index(label) if index is None else index
            for label, index in zip(labels, exact, strict=True)
        ]

    @cached_property
    def _types(self) -> set[type]:
        return set(map(type, self.labels))

    @cached_property
    def _are_whole_numbers(self) -> bool:
        labels: Any = self.labels
        return self._types == {int} and min(labels) >= 0

    @cached_property
    def _by_spelling(self) -> dict[Hashable, int]:
        """Each node's index by its label, and by the label's text."""
        if self._types == {str} or self._are_whole_numbers:  # `label_of` finds those numbers.
            return self._by_label
        return {str(label): i for i, label in enumerate(self.labels)} | self._by_label

    @cached_property
    def _tuples(self) -> dict[str, int | None]:
        """Tuples by their text without spaces. None stands for two that then read alike."""
        by_text: dict[str, int | None] = {}
        for index, label in enumerate(self.labels):
            if (text := str(label).replace(" ", "")).startswith("("):
                by_text[text] = None if text in by_text else index
        return by_text


def _are_digits(labels: Sequence[Any]) -> bool:
    """Whether all are texts that `label_of` reads as whole numbers just as `int` does."""
    are_texts = set(map(type, labels)) == {str}
    return are_texts and all(map(str.isdecimal, labels)) and max(map(len, labels)) < MOST_DIGITS


def located(
    parameter: str, graphs: Iterable[Network], labels: Sequence[Hashable]
) -> dict[Network, np.ndarray]:
    """Each label's index in each graph, as [label], with −1 where that graph lacks the node.

    A label that is in no graph is refused. It shows a slip, such as counting from 0 and not 1.
    """
    by_graph = {}
    for graph in graphs:
        found = Lookup(graph.labels).indices(labels)
        indices = np.array([-1 if index is None else index for index in found], int)
        repeated = np.flatnonzero(np.bincount(indices[indices >= 0]) > 1)
        if len(repeated):
            raise ParameterError(parameter, graph.labels[repeated[0]], "is listed twice")
        by_graph[graph] = indices
    unknown = np.flatnonzero(np.max(list(by_graph.values()), axis=0) < 0)
    if len(unknown):
        first_graph = next(iter(by_graph))
        raise ParameterError(parameter, labels[unknown[0]], f"is not a node of {first_graph.name}")
    return by_graph


def graphs_of(networks: Iterable[Network]) -> list[Network]:
    """The single graphs in these networks, any of which may be an ensemble."""
    return [graph for network in networks for graph in network.graphs]


# A result's variables along `agent`, given back as arguments.


def with_series(name: str, value: Any) -> Any:
    """An argument with a Series in place of each DataArray along `agent`, at any depth of dicts."""
    if _is_data_array(type(value)):
        return _as_series(name, value) if "agent" in value.dims else value
    if not isinstance(value, dict):
        return value
    types = set(map(type, value.values()))  # There may be a value for each of a million nodes.
    if not any(_is_data_array(x) or issubclass(x, dict) for x in types):
        return value
    return {key: with_series(f"{name}.{key}", item) for key, item in value.items()}


def _is_data_array(value_type: type) -> bool:
    return hasattr(value_type, "dims") and hasattr(value_type, "to_series")


def _as_series(name: str, array: Any) -> Any:
    """A DataArray's value for each node, without the nodes that its point's network lacks."""
    others = [dim for dim in array.dims if dim != "agent"]
    if longer := [dim for dim in others if array.sizes[dim] != 1]:
        raise ValueError(
            f"{name}: needs one value for each agent, and this array also lies along "
            f"{' and '.join(longer)}; select one of each, as with .isel({longer[0]}=0)"
        )
    if array.name == "agent" and array.variable.equals(array["agent"].variable):
        return array.values.tolist()  # It lists nodes, as `result.agent[mask]` does.
    series = array.squeeze(others).to_series().dropna()
    if array.dtype == np.int8 and str(array.name).endswith("_agents"):
        series = series[series != -1]
    if series.empty:
        raise ValueError(f"{name}: this array has no value for any agent")
    return series


# The values of a parameter.


def is_series(value: object) -> bool:
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == 1


def is_by_node(name: str, series: Any, networks: Networks) -> bool:
    """Whether a Series holds the parameter `name` for each node. Otherwise it is an axis."""
    if not networks:
        return False
    graph = graphs_of(networks.values())[0]
    indices = set(Lookup(graph.labels).indices(list(series.index)))
    n_named = len(indices - {None})
    names_most_nodes = 2 * n_named > graph.n_nodes
    has_default_index = list(series.index) == list(range(len(series)))
    if n_named == graph.n_nodes or (names_most_nodes and not has_default_index):
        return True  # If any are missing, that is said later.
    if names_most_nodes or (None not in indices and not has_default_index):
        message = f"{name}: read the Series as an axis. As {{node: value}}, it needs every node"
        warnings.warn(message, stacklevel=2)
    return False


def with_node_values(
    networks: Networks, name: str, given: Any, clean: Callable[[str, object], Any]
) -> Networks:
    """The networks with the parameter `name` in `by_node`, and NaN for a node that has none.

    `given` is {node: value}, or a Series. `clean` reads one value, and raises if it is bad.
    """
    labels = [label for label, _ in given.items()]
    values = _as_floats(name, given.to_numpy() if is_series(given) else list(given.values()), clean)
    indices = located(name, graphs_of(networks.values()), labels)

    def of_graph(graph: Network) -> np.ndarray:
        is_in_graph = indices[graph] >= 0
        by_node = np.full(graph.n_nodes, np.nan)
        by_node[indices[graph][is_in_graph]] = values[is_in_graph]
        return by_node

    return {label: network.with_values(name, of_graph) for label, network in networks.items()}


def _as_floats(name: str, given: Sequence[Any], clean: Callable[[str, object], Any]) -> np.ndarray:
    """The values, checked. Text and float32 are first read as the numbers that they stand for."""
    if not len(given):
        raise ParameterError(name, {}, "is empty; give a value for each node")
    types = {given.dtype.type} if isinstance(given, np.ndarray) else set(map(type, given))
    if types <= {float, int, np.float64, np.int64}:
        values = np.array(given, float)
    else:
        values = np.array([np.nan if _is_missing(x) else float(clean(name, x)) for x in given])
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        clean(name, float(extreme))
    return values + 0.0  # No −0, so that equal values are equal bytes.


def _is_missing(value: object) -> bool:
    return value is None or str(value) in ("nan", "<NA>")


# Membership of factions.


def attribute_values(attribute: str, name: str, listing: Listing) -> np.ndarray:
    """One attribute of the nodes of the graph `name`, as [node], with None where one lacks it.

    The attribute may be spelt in another letter case, if only one is spelt so.
    """
    attributes = listing.attributes()
    alike = [known for known in attributes if _plain(known) == _plain(attribute)]
    if attribute not in attributes and len(alike) != 1:
        known = f"which has {', '.join(attributes)}" if attributes else "whose nodes have none"
        problem = f"is neither a file nor an attribute of the nodes of {name}, {known}"
        raise ParameterError("factions", attribute, problem)
    values = attributes[attribute if attribute in attributes else alike[0]]
    return np.fromiter(map(values.get, listing.labels), object)


def partition_values(path: Path, clusters: list[int], name: str, listing: Listing) -> np.ndarray:
    """The cluster of each node, as [node], from those of Pajek's vertices 1, 2, 3 and so on."""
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
    """The factions' names, and the networks with each node's faction, from its `ATTRIBUTE`."""
    values = {graph: graph.by_node[ATTRIBUTE] for graph in graphs_of(networks.values())}
    return _by_values(networks, values)


def by_pairs(
    networks: Networks, pairs: Iterable[tuple[Hashable, Any]]
) -> tuple[list[str], Networks]:
    """As `by_attribute`, from pairs of a node and its faction's name."""
    given: dict[Hashable, Any] = {}
    for label, name in pairs:
        earlier = given.setdefault(label, name)
        if _name_of(earlier) != _name_of(name):
            raise _overlap(label, earlier, name)
    names = np.fromiter(given.values(), object)
    values = {}
    for graph, indices in located("factions", graphs_of(networks.values()), list(given)).items():
        is_in_graph = indices >= 0
        values[graph] = np.full(graph.n_nodes, None, object)
        values[graph][indices[is_in_graph]] = names[is_in_graph]
    return _by_values(networks, values)


def by_lists(
    networks: Networks, names: Sequence[str], lists: Mapping[str, Sequence[Hashable]]
) -> Networks:
    """The networks with each node's faction, from the lists of members that factions have.

    A faction is its index in `names`. A node that is in no list is in the rest, `len(names)`.
    """
    rest = len(names)

    def of_graph(graph: Network) -> np.ndarray:
        lookup = Lookup(graph.labels)
        factions = np.full(graph.n_nodes, rest)
        for name, labels in lists.items():
            number = names.index(name)
            for label in labels:
                if (index := lookup.index(label)) is None:
                    raise ParameterError(f"factions.{name}", label, _no_node(graph, label))
                if factions[index] not in (number, rest):
                    raise _overlap(label, names[factions[index]], name)
                factions[index] = number
        return factions

    return {label: network.with_values(MEMBERSHIP, of_graph) for label, network in networks.items()}


def require_few(n_names: int) -> None:
    """Refuse more factions than the limit allows."""
    if n_names >= limits.MAX_FACTIONS:
        limit = f"the limit is {limits.MAX_FACTIONS - 1}, besides the rest"
        raise ValueError(f"factions: there are {n_names:,}, and {limit}")


def _no_node(graph: Network, label: Hashable) -> str:
    problem = f"is not a node of {graph.name}"
    if str(label).startswith("0."):
        problem += '; an axis of shares on a network is written as text, such as "0:0.2:11"'
    return problem


def _overlap(label: Hashable, first: object, second: object) -> ValueError:
    return ValueError(f"factions: node {show(label)} is in both {show(first)} and {show(second)}")


def _name_of(value: object) -> int | str:
    """A faction's name. A whole number stays one, so that 10 is sorted after 9."""
    if not isinstance(value, str | numbers.Number | np.bool_ | tuple | None) and np.iterable(value):
        raise ParameterError("factions", value, "is no name for a faction; a node can be in one")
    is_missing = not isinstance(value, str) and str(value) in _MISSING_TEXTS
    return REST if is_missing else label_of(str(value).strip() or REST)


def _names_of(values: np.ndarray) -> list[int | str]:
    """`_name_of` each value. A text is read only once, since many nodes share it."""
    of_text = cache(_name_of)
    return [of_text(value) if type(value) is str else _name_of(value) for value in values]


def _plain(name: str) -> str:
    """A name without its case, its look-alike letters and a last full stop."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _by_values(
    networks: Networks, values: Mapping[Network, np.ndarray]
) -> tuple[list[str], Networks]:
    """The factions' sorted names, and the networks with each node's index among those.

    `values` holds each graph's names as they were given, as [node]. ["b", None, "a"] gives the
    names ["a", "b"] and the indices [1, 2, 0], since the rest comes last.
    """
    node_names = {graph: _names_of(given) for graph, given in values.items()}
    distinct = set().union(*node_names.values()) - {REST}
    names = sorted(distinct, key=lambda name: (isinstance(name, str), name))
    require_few(len(names))
    if not names:
        raise ValueError("factions: no node is given a faction")
    spellings: dict[str, int | str] = {}
    for name in names:
        if name in _DOUBTFUL_NAMES:
            message = f"factions: read {name} as a faction's name; for none, leave the field empty"
            warnings.warn(message, stacklevel=2)
        if (other := spellings.setdefault(_plain(str(name)), name)) != name:
            warnings.warn(f"factions: {other!r} and {name!r} are read as two", stacklevel=2)
    index_of = {name: index for index, name in enumerate([*names, REST])}

    def with_factions(graph: Network) -> Network:
        membership = np.array([index_of[name] for name in node_names[graph]])
        return replace(graph, by_node={MEMBERSHIP: membership})

    with_membership: Networks = {
        label: Network.ensemble([with_factions(graph) for graph in network.graphs])
        for label, network in networks.items()
    }
    return list(map(str, names)), with_membership
