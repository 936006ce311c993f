"""The reader of `factions`: their names, and who is in each."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.factions import MEMBERSHIP, REST
from ..model.network import Networks
from ..model.spreads import BY_NODE
from ..networks import membership
from ..networks.archives import unpacked
from ..networks.frames import is_table
from ..networks.listing import Listing
from ..networks.lookup import Lookup, graphs_of
from ..networks.marks import refuse_mask
from ..networks.node_table import faction_pairs
from ..networks.node_values import is_series
from ..networks.objects import igraph_labels
from ..networks.pajek import is_partition, read_partition
from ..networks.placement import node_list
from ..support.errors import ParameterError, show
from ..support.text import as_text, composed
from .values import Axis, exact, named_items, share

_FORMS = "NAME=SHARE or NAME=[NODES]"


class Roster(NamedTuple):
    """The factions but the rest, in order."""

    shares: dict[str, object]  # As given, or None for one that has nodes of its own.
    networks: Networks  # With each node's faction, if any has nodes of its own.


def _alone(value: Any) -> Any:
    """A flag that is given once is one text."""
    is_one = isinstance(value, list) and len(value) == 1
    return value[0] if is_one and isinstance(value[0], str | os.PathLike) else value


def table_file(value: Any) -> Path | None:
    """The file that the value names, if it does."""
    value = _alone(value)
    is_file = isinstance(value, str) and os.path.isfile(os.path.expanduser(value))  # noqa: PTH111, PTH113
    return Path(value).expanduser() if is_file or isinstance(value, os.PathLike) else None


def attribute_name(value: Any) -> str | None:
    """The node attribute that the value names, if it does."""
    value = _alone(value)
    return value if isinstance(value, str) and "=" not in value and not table_file(value) else None


def _partition(value: Any) -> tuple[Path, list[int]] | None:
    """The Pajek partition that the value names, if it does, and its clusters."""
    if (path := table_file(value)) is None:
        return None
    text = as_text(path, unpacked(path).data).content
    return (path, read_partition(path, text)) if is_partition(text) else None


def factions_of_graph(value: Any) -> Callable[[str, Listing], np.ndarray] | None:
    """`NodeInputs.factions`: an attribute or a partition is read together with each graph."""
    if (attribute := attribute_name(value)) is not None:
        return partial(membership.attribute_values, attribute)
    if partition := _partition(value):
        return partial(membership.partition_values, *partition)
    return None


def read_roster(value: Any, networks: Networks) -> Roster:
    path = table_file(value)
    communities = None if is_table(value) or is_series(value) else _communities(value)
    is_by_node = attribute_name(value) is not None or path or is_table(value) or is_series(value)
    if (is_by_node or communities) and not networks:
        problem = 'needs a network; well mixed, give shares, such as {"zealots": 0.1}'
        raise ParameterError("factions", _alone(value), problem)
    if communities:
        return _of_entries(communities, networks)
    if not is_by_node and not _names_each_node(value, networks):
        return _of_entries(named_items("factions", value, _FORMS), networks)
    graphs = graphs_of(networks.values())
    if membership.ATTRIBUTE in graphs[0].by_node:
        names, networks = membership.by_attribute(networks)
        return Roster(dict.fromkeys(names), networks)
    if path or is_table(value):
        nodes = list(dict.fromkeys(label for graph in graphs for label in graph.labels))
        pairs = faction_pairs(path or value, nodes)
    else:
        pairs = list(value.items())
        _warn_if_shares(pairs)
    try:
        names, networks = membership.by_pairs(networks, pairs)
    except ValueError as error:
        if not path and not is_table(value):
            raise
        advice = "each row is a node, then a name. To add nodes with no edge, give it as nodes="
        raise ValueError(f"{path or 'the table of factions'}: {error}; {advice}") from None
    return Roster(dict.fromkeys(names), networks)


def _communities(value: Any) -> dict[str, Any] | None:
    """Sets of nodes, as community finders give them, under the names 0, 1, 2 and so on."""
    if isinstance(value, str | Mapping) or not np.iterable(value):
        return None
    groups = list(value)
    if not all(isinstance(group, Set | list | np.ndarray) for group in groups):
        return None
    # The clusterings of igraph and leidenalg list the indices of their graph, and not its names.
    if (graph := getattr(value, "graph", None)) is not None:
        labels = igraph_labels(graph)
        groups = [[labels[index] for index in group] for group in groups]
    return {str(number): group for number, group in enumerate(groups)}


def _names_each_node(value: Any, networks: Networks) -> bool:
    """Whether a dict is {node: name}, as `nx.get_node_attributes` gives it."""
    if not networks or not isinstance(value, Mapping) or not value:
        return False
    if not all(isinstance(x, str) or not np.iterable(x) for x in value.values()):
        return False
    graph = graphs_of(networks.values())[0]
    are_nodes = None not in map(Lookup(graph.labels).index, value)
    if not all(isinstance(key, str) for key in value):
        return are_nodes or not _may_be_shares(value.values())
    return are_nodes and (len(value) == graph.n_nodes or not any(map(_is_share, value.values())))


def _may_be_shares(names: Iterable[object]) -> bool:
    """Whether these are shares, or axes of them, that fit into 1. Only 0s and 1s are names."""
    firsts = []
    for name in names:
        try:
            firsts.append(share("share", next(iter(Axis.read("share", name).items))))
        except ValueError:
            return False
        if isinstance(name, str) and ":" in name:
            return True
    return sum(firsts) <= 1 and any(x.denominator > 1 for x in firsts)


def _warn_if_shares(pairs: list[tuple[Hashable, Any]]) -> None:
    if _may_be_shares(name for _, name in pairs):
        node, name = pairs[0]
        warnings.warn(
            f"factions: read as {{node: name}}, so node {show(node)} is in a faction named "
            f"{str(name)!r}. If a faction {show(node)} with the share {name} was meant, give each "
            f"a name that is no node's, such as {{'faction {node}': {show(name)}}}",
            stacklevel=2,
        )


def _is_share(value: object) -> bool:
    """On a network: whether an entry is a share or an axis of them, and not nodes."""
    if not isinstance(value, str):
        return not np.iterable(value)
    try:
        exact("share", next(iter(Axis.read("share", value).items)))
    except ValueError:
        return ":" in value
    return not value.strip().startswith("[")


def _of_entries(entries: dict[str, Any], networks: Networks) -> Roster:
    names = [composed(name.strip()) for name in entries]
    membership.require_few(len(names))
    if not all(names) or REST in names or len(set(names)) < len(names):
        problem = f"each needs a name of its own, and {REST} is that of whoever is left over"
        raise ParameterError("factions", list(entries), problem)
    shares: dict[str, object] = {}
    lists = {}
    for name, value in zip(names, entries.values(), strict=True):
        shares[name] = None
        if isinstance(value, dict) and list(value) == ["share"]:  # As it is stored.
            shares[name] = value["share"]
        elif isinstance(value, dict) and value == {"nodes": BY_NODE}:
            _require_stored(networks, len(names))
        elif not networks or _is_share(value):
            shares[name] = _checked_share(name, value, bool(networks))
        else:
            lists[name] = node_list(f"factions.{name}", value)
            refuse_mask(f"factions.{name}", lists[name])
    return Roster(shares, membership.by_lists(networks, names, lists) if lists else networks)


def _checked_share(name: str, value: object, has_network: bool) -> object:
    """The share as it was given, unless it shows that nodes were meant."""
    if value is None:
        raise ParameterError(f"factions.{name}", value, "give a share, or nodes")
    items: Any = value if np.iterable(value) else [value]
    texts = value.split(",") if isinstance(value, str) else map(str, items)
    if isinstance(value, set | frozenset) or any(x.strip().isdigit() and int(x) > 1 for x in texts):
        fix = "put nodes in a list: [1, 2]" if has_network else "nodes need a network"
        raise ParameterError(f"factions.{name}", value, f"a share is between 0 and 1; {fix}")
    return value


def _require_stored(networks: Networks, n_names: int) -> None:
    graphs = graphs_of(networks.values())
    numbers = (graph.by_node.get(MEMBERSHIP, -1) for graph in graphs)
    if not graphs or not all(np.isin(own, range(n_names + 1)).all() for own in numbers):
        raise ValueError("factions: the stored graph does not hold the faction of each node")
