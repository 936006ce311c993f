"""The readers of `a`, `w` and `threshold`, which may differ from agent to agent."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..model.network import Network, Networks
from ..model.rationals import simplest_fraction
from ..model.spreads import BY_NODE, SPREADABLE, ByNode
from ..networks.lookup import graphs_of
from ..networks.node_values import is_by_node, is_series, with_node_values
from ..support.errors import ParameterError
from .drawn import is_distribution, read_drawn
from .parameters import Cleaner, Given, Parameter
from .values import Axis, share


@dataclass(frozen=True, eq=False)
class NodeValues:
    """A value for each node, as it was given. None: a stored network holds them."""

    values: Any
    clean: Cleaner


def read_given(
    parameter: Parameter, kind: str, name: str, value: Any, networks: Callable[[], Networks]
) -> Given:
    """The values of a parameter of this kind, whose axis goes by `name`."""
    if kind not in SPREADABLE:
        return Given(parameter, parameter.read(name, value))
    is_stored = isinstance(value, str) and value == BY_NODE
    is_mapping = isinstance(value, Mapping) or is_series(value)
    if is_stored or (is_mapping and (not is_series(value) or is_by_node(name, value, networks()))):
        axis = Axis.single(NodeValues(None if is_stored else value, parameter.clean))
    elif isinstance(value, str) and "(" in value:
        items = re.findall(r"[^,()]+\([^()]*\)\s*(?=,|$)|[^,]+", value.strip().strip("[]"))
        axis = Axis(len(items), len(items) > 1, items)
    else:
        axis = Axis.read(name, value)
    return Given(parameter._replace(clean=partial(_cleaned, parameter.clean)), axis)


def _cleaned(clean: Cleaner, name: str, value: object) -> Any:
    if isinstance(value, NodeValues):
        return value
    if isinstance(value, Mapping) or is_series(value):
        raise ValueError(f"{name}: values by node cannot stand on an axis; make one call for each")
    if not is_distribution(value):
        return clean(name, value)
    drawn = read_drawn(name, value)
    if clean is share and drawn.cdf(np.ones(1))[0] < 0.01:
        raise ParameterError(name, drawn.text, "is nearly always above 1, but it is a share")
    return drawn


def by_node(
    name: str, given: NodeValues, networks: Networks, needs: Callable[[Network], np.ndarray]
) -> tuple[ByNode, Networks]:
    """The spread, and the networks that hold its values. `needs` marks who must have one."""
    if not networks:
        raise ValueError(f"{name}: values by node need a network; without one, give a distribution")
    if given.values is not None:
        networks = with_node_values(networks, name, given.values, given.clean)
    ends = []
    for graph in graphs_of(networks.values()):
        if name not in graph.by_node:
            raise ParameterError(name, BY_NODE, "give the values as {node: value}")
        values = graph.by_node[name]
        if len(lacking := np.flatnonzero(np.isnan(values) & needs(graph))):
            first = graph.labels[lacking[0]]
            raise ValueError(
                f"{name}: {len(lacking):,} node(s) of {graph.name} have no value, such as "
                f"{first!r}; as {{node: value}} or a Series, it needs one for each"
            )
        ends += [np.fmin.reduce(values), np.fmax.reduce(values)]
    least = simplest_fraction(float(np.fmin.reduce(ends)))
    return ByNode(BY_NODE, least, float(np.fmax.reduce(ends)), name), networks
