"""Parameters that have a value for each node: a dict, or a pandas Series."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..model.network import Network, Networks
from ..support.errors import ParameterError
from .lookup import Lookup, graphs_of, located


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
