"""The reader of `faction_params`, and the checks of factions against the rest of a request.

The reader of `factions`: their names, and who is in each.
"""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..model.network import Network, Networks
from ..model.rationals import nearest
from ..model.societies import Societies
from ..model.society import MEMBERSHIP, REST, STARTING, Faction
from ..model.spreads import BY_NODE
from ..networks import by_node
from ..networks.archives import unpacked
from ..networks.by_node import Lookup, graphs_of, is_series
from ..networks.listing import Listing
from ..networks.node_table import faction_pairs
from ..networks.objects import igraph_labels, is_table
from ..networks.pajek import is_partition, read_partition
from ..networks.placement import node_list, refuse_mask
from ..support.errors import ParameterError, show, suggestion
from ..support.text import as_text, composed
from .parameters import PARAMETERS, RULES, Given, Parameter
from .rules import OWN, rule_name, rule_parameters
from .spreads import read_given
from .values import Axis, exact, named_items, share, switch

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
        return partial(by_node.attribute_values, attribute)
    if partition := _partition(value):
        return partial(by_node.partition_values, *partition)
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
    if by_node.ATTRIBUTE in graphs[0].by_node:
        names, networks = by_node.by_attribute(networks)
        return Roster(dict.fromkeys(names), networks)
    if path or is_table(value):
        nodes = list(dict.fromkeys(label for graph in graphs for label in graph.labels))
        pairs = faction_pairs(path or value, nodes)
    else:
        pairs = list(value.items())
        _warn_if_shares(pairs)
    try:
        names, networks = by_node.by_pairs(networks, pairs)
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
    by_node.require_few(len(names))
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
    return Roster(shares, by_node.by_lists(networks, names, lists) if lists else networks)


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


COMMON = ("f_h", "a", "w", "noise", "enforcement")
_SHARE = Parameter("share", "", share)


class Settings(NamedTuple):
    """What was given for one faction."""

    name: str
    rule: Any  # Its own or the call's, as it was given.
    has_calls_rule: bool
    is_fixed: bool
    given: dict[str, Given]  # By parameter.

    def axis(self, parameter: str) -> str:
        return f"{self.name}_{parameter}".replace("/", "_")  # NetCDF takes no slash.

    @property
    def axes(self) -> dict[str, str]:
        return {parameter: self.axis(parameter) for parameter in self.given}

    @property
    def unruled(self) -> Faction:
        """The faction, with all that decides its start."""
        return Faction(self.name, self.axes, None)


def read_settings(roster: Roster, arguments: Mapping[str, Any]) -> list[Settings]:
    """The settings of each faction, and last those of the rest."""
    shares = roster.shares | {REST: None}
    given = _by_faction(arguments.get("faction_params"))
    for name in given.keys() - shares.keys():
        raise ParameterError("faction_params", name, f"is no faction; {suggestion(name, shares)}")
    return [
        _settings(name, own, given.get(name, {}), arguments.get("rule"), roster.networks)
        for name, own in shares.items()
    ]


def _by_faction(value: Any) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for key, item in named_items("faction_params", value, "FACTION.NAME=VALUE").items():
        if not isinstance(value, Mapping):
            key, _, parameter = key.rpartition(".")
            item = {parameter: item} if key else None
        if not isinstance(item, Mapping):
            problem = "give {faction: {name: value}}, or as a flag FACTION.NAME=VALUE"
            raise ParameterError("faction_params", value, problem)
        own = found.setdefault(composed(key.strip()), {})
        for name, setting in item.items():
            spelt = str(name).strip().lower().replace("-", "_")
            name = spelt if spelt in (*COMMON, "rule", "fixed") else str(name).strip()
            if name in own:
                raise ParameterError("faction_params", f"{key}.{name}", "is given twice")
            if setting is not None:
                own[name] = setting
    return found


def _settings(
    name: str, size: object, own: dict[str, Any], calls_rule: Any, networks: Networks
) -> Settings:
    option = f"faction_params.{name}"
    own = dict(own)
    is_fixed = switch(f"{option}.fixed", own.pop("fixed", False))
    for key in own.keys() - {"f_h"} if is_fixed else ():
        raise ParameterError(
            option, key, "has no effect: a fixed faction never changes its opinion"
        )
    rule = own.pop("rule", calls_rule)
    kind = rule_name(rule)
    has_calls_rule = rule is calls_rule if kind == OWN else kind == rule_name(calls_rule)
    known = [*COMMON, "rule", "fixed", *RULES.get(kind, ())]
    for key in own:
        if key in ("a", "w") and kind != "norm":
            raise ParameterError(option, key, f"belongs to the rule norm, and its rule is {kind}")
        if key.lower() not in known and (kind != OWN or key in (*PARAMETERS, "share")):
            raise ParameterError(
                option, key, f"is no setting of a faction; {suggestion(key, known)}"
            )
    if "a" in own and "w" in own:
        raise ValueError(f"{option}: give only one of a and w (w is a / k)")
    values = {} if size is None else {"share": (_SHARE, size)}
    values |= {key: (PARAMETERS[key], own.pop(key)) for key in COMMON if key in own}
    values |= rule_parameters(kind, own, option, with_defaults=not has_calls_rule)
    settings = Settings(name, rule, has_calls_rule, is_fixed, {})
    for key, (parameter, value) in values.items():
        labelled = parameter._replace(label=f"{parameter.label} of {name}", symbol=None)
        read_as = "" if kind == OWN else key
        settings.given[key] = read_given(
            labelled, read_as, settings.axis(key), value, lambda: networks
        )
    return settings


def rule_axes(settings: Settings, calls_parameters: tuple[str, ...]) -> dict[str, str]:
    """For each parameter of the faction's rule, the name of its values in the grid."""
    inherited = {name: name for name in calls_parameters if settings.has_calls_rule}
    own = {x: axis for x, axis in settings.axes.items() if x not in (*COMMON, *STARTING)}
    if isinstance(settings.rule, Mapping) and "parameters" in settings.rule:  # A stored table.
        inherited = {x: x for x in settings.rule["parameters"] if x in (*calls_parameters, *own)}
    axes = inherited | own
    return {name: axes[name] for name in RULES.get(rule_name(settings.rule), axes) if name in axes}


def may_be_in(settings: list[Settings], number: int) -> Callable[[Network], np.ndarray]:
    """A function that marks the nodes of a graph who can be in this faction."""
    listed = len(settings) - 1 if "share" in settings[number].given else number

    def marks(graph: Network) -> np.ndarray:
        return np.asarray(graph.by_node.get(MEMBERSHIP, len(settings) - 1) == listed)

    return marks


def require_room(settings: list[Settings], societies: Societies, networks: Networks) -> None:
    """Refuse shares that do not fit, and an own f_h that would be another number on each graph."""
    axes = [own.axes["share"] for own in settings if "share" in own.axes]
    total = sum((max(societies.values[axis]) for axis in axes), Fraction(0))
    if total > 1:
        raise ValueError(f"factions: their shares sum to {show(total)}, which is past 1")
    for graph in graphs_of(networks.values()):
        free = np.broadcast_to(may_be_in(settings, len(settings) - 1)(graph), graph.n_nodes).sum()
        if nearest(total, graph.n_nodes) > free:
            raise ValueError(
                f"factions: their shares sum to {show(total)}, but only {free:,} of the "
                f"{graph.n_nodes:,} nodes of {graph.name} are in no other faction"
            )
    for society in societies.take(societies.distinct("network")[0]):
        for own, sizes in zip(settings, society.faction_sizes.T, strict=True):
            if "f_h" in own.given and len(set(sizes)) > 1:
                problem = "needs the faction to be of one size on every graph of an ensemble"
                raise ValueError(f"{own.axis('f_h')}: {problem}")
