"""Where the nodes of a graph are drawn: as the pixels of an image, or as points."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model.network import Network
from ..networks.families import FAMILIES
from ..networks.sources import from_edges

_MOST_LAID_OUT = 5000  # Nodes. Springs take time as their square.
_MOST_PIXELS_A_NODE = 100  # In a sparser image the nodes would be specks.
# A result holds such labels as text: "(3, 4)", or from NumPy "(np.int64(3), np.int64(4))".
_WHOLE = r"\s*(?:np\.\w+\()?(-?\d{1,15})(?:\.0)?\)?\s*"
_PAIR = re.compile(rf"\({_WHOLE},{_WHOLE}\)")


class Pixels(NamedTuple):
    """Each node's row and column in an image, from 0."""

    rows: np.ndarray
    columns: np.ndarray

    def image(self, values: np.ndarray) -> np.ndarray:
        """The nodes' values as [row, column], with NaN where there is no node."""
        image = np.full((self.rows.max() + 1, self.columns.max() + 1), np.nan)
        image[self.rows, self.columns] = values
        return image


def places_of(graph: Network, pos: Mapping[Any, Any] | None) -> Pixels | np.ndarray:
    """The pixels of a two-dimensional lattice, unless `pos` is given. Otherwise [node, x or y]."""
    if pos is not None:
        return _given_places(graph, pos)
    pairs = _pairs_in_labels(graph)
    if pairs is None:
        return _pixels_of_the_family(graph) or _spring_layout(graph)
    rows, columns = (pairs - pairs.min(axis=0)).T
    if (rows.max() + 1.0) * (columns.max() + 1.0) > _MOST_PIXELS_A_NODE * graph.n_nodes:
        return np.column_stack([columns, -rows]).astype(float)
    return Pixels(rows, columns)


def _given_places(graph: Network, pos: Mapping[Any, Any]) -> np.ndarray:
    given = {str(label): position for label, position in pos.items()}
    for label in graph.labels:
        if str(label) not in given:
            raise ValueError(f"pos has no place for the node {label!r}")
    return np.array([given[str(label)] for label in graph.labels], float)


def _pairs_in_labels(graph: Network) -> np.ndarray | None:
    """The labels as [node, 2], if they are distinct pairs of whole numbers."""
    pairs = []
    for label in graph.labels:
        match = _PAIR.fullmatch(str(label))
        if match is None:
            return None
        pairs.append((int(match[1]), int(match[2])))
    return np.array(pairs) if len(set(pairs)) == len(pairs) else None


def _pixels_of_the_family(graph: Network) -> Pixels | None:
    """The pixels, row by row, if the graph has the edges of the family "lattice" in two dimensions.

    Its name would not tell: a user's file or function may have the same.
    """
    side = math.isqrt(graph.n_nodes)
    if side**2 != graph.n_nodes or (graph.degrees != 4).any():
        return None
    edges = FAMILIES["lattice"].edges(0, graph.n_nodes, side, 2)
    if from_edges("lattice", graph.labels, edges, directed=False).fingerprint != graph.fingerprint:
        return None
    return Pixels(*np.divmod(np.arange(graph.n_nodes), side))


def _spring_layout(graph: Network) -> np.ndarray:
    if graph.n_nodes > _MOST_LAID_OUT:
        raise ValueError(f"pos is missing: past {_MOST_LAID_OUT:,} nodes, give their places")
    import networkx as nx

    springs = nx.empty_graph(graph.n_nodes)
    springs.add_edges_from(graph.edges().tolist())
    return np.array(list(nx.spring_layout(springs, seed=0).values()))
