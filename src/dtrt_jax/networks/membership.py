"""Which faction each node is in: by lists of nodes, an attribute, a partition or a table."""

import numbers
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..model.factions import MEMBERSHIP, REST
from ..model.network import Network, Networks
from ..support import limits
from ..support.errors import ParameterError, show
from .listing import Listing, label_of
from .lookup import Lookup, graphs_of, located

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
