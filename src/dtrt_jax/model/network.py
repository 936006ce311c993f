"""A social network, in memory that follows its edges, and the runs on an ensemble of them."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Network:
    """One graph, or an ensemble of graphs of one size laid end to end.

    Agent i polls the next `degrees[i]` entries of `neighbours`, which are sorted.
    """

    name: str
    degrees: np.ndarray
    neighbours: np.ndarray  # int32, numbered within their own graph.
    labels: Sequence[Hashable]  # Of the nodes.
    members: tuple["Network", ...] = ()  # Of an ensemble.
    order: np.ndarray | None = None  # [graph, rank]: who starts high first. The rest are random.
    by_node: Mapping[str, np.ndarray] = field(default_factory=dict)  # Of one graph, by name.
    was_undirected: bool = False  # As it was read, which spares the test of symmetry.

    @classmethod
    def ensemble(cls, graphs: Sequence["Network"]) -> "Network":
        if len(graphs) == 1:
            return graphs[0]
        degrees = np.concatenate([graph.degrees for graph in graphs])
        neighbours = np.concatenate([graph.neighbours for graph in graphs])
        name = f"{graphs[0].name} and {len(graphs) - 1} more"
        return cls(name, degrees, neighbours, graphs[0].labels, tuple(graphs))

    @property
    def graphs(self) -> tuple["Network", ...]:
        return self.members or (self,)

    @property
    def n_nodes(self) -> int:
        return len(self.labels)

    @cached_property
    def distinct_degrees(self) -> np.ndarray:
        return np.unique(self.degrees)

    @cached_property
    def plain_labels(self) -> list[int] | list[str]:
        """The nodes' labels as integers if all are, and otherwise as text."""
        if isinstance(self.labels, range):
            return list(self.labels)
        if all(is_integer(label) for label in self.labels):
            return [int(str(label)) for label in self.labels]
        return [str(label) for label in self.labels]

    def edges(self) -> np.ndarray:
        """The edges of one graph: a (source, target) row for each agent that another polls."""
        sources = np.repeat(np.arange(self.n_nodes, dtype=np.int32), self.degrees)
        return np.column_stack([sources, self.neighbours])

    def is_symmetric(self) -> bool:
        if self.was_undirected:
            return True
        sources, targets = self.edges().T
        backward = np.sort(targets.astype(np.int64) << 32 | sources)
        return np.array_equal(backward, sources.astype(np.int64) << 32 | targets)

    def words(self) -> Iterator[np.ndarray]:
        """One graph as the arrays that are hashed and stored: its degrees, then its neighbours."""
        yield self.degrees.astype("<i4")
        steps = np.ediff1d(self.neighbours, to_begin=self.neighbours[:1])  # They compress.
        yield steps.astype("<i4", copy=False)

    @cached_property
    def fingerprint(self) -> str:
        """The SHA-256 of the graph's edges, or of the members' fingerprints."""
        digest = hashlib.sha256(" ".join(graph.fingerprint for graph in self.members).encode())
        if not self.members:
            for words in self.words():
                digest.update(words.data)
        return digest.hexdigest()

    @cached_property
    def identity(self) -> str:
        """The fingerprint, any placement and any values: all that decides runs on this network.

        Random streams derive from it: never change it.
        """
        arrays = {} if self.order is None else {"placement": self.order.astype("<i4")}
        arrays |= {key: self.values_of(key).astype("<f8") for key in sorted(self.graphs[0].by_node)}
        hashes = (f"{key}={hashlib.sha256(x.tobytes()).hexdigest()}" for key, x in arrays.items())
        return " ".join([self.fingerprint, *hashes])

    def values_of(self, key: str) -> np.ndarray:
        """One of the graphs' `by_node`, as [graph, node]."""
        return np.stack([graph.by_node[key] for graph in self.graphs])

    def distinct_values(self, key: str) -> np.ndarray:
        if key not in self.cache:
            self.cache[key] = np.unique(self.values_of(key))
        return np.asarray(self.cache[key])

    @cached_property
    def cache(self) -> dict[Hashable, Any]:
        """Facts that hold for any placement. They go when the network does."""
        return {}

    def placed(self, order: np.ndarray | None) -> "Network":
        """A copy whose agents start high in this order."""
        copy = replace(self, order=order)
        for name in ("fingerprint", "distinct_degrees", "cache"):  # An axis makes many copies.
            vars(copy)[name] = getattr(self, name)
        return copy

    def with_values(self, key: str, of_graph: Callable[["Network"], np.ndarray]) -> "Network":
        """A copy in which each graph has these values for its nodes."""
        graphs = [replace(g, by_node={**g.by_node, key: of_graph(g)}) for g in self.graphs]
        return replace(self, members=tuple(graphs)) if self.members else graphs[0]


Networks = dict[str | None, Network]  # By their labels on the axis. One on no axis has None.


@dataclass(frozen=True, eq=False)
class Plan:
    """One entry of an axis of placements: who starts high, on each network."""

    label: str | int
    nodes: str | tuple[Hashable, ...]  # As `placement` takes them: a word, or labels in order.
    placed: Mapping[Network, Network]  # Each network, and its copy with this order.
    f_h: Fraction | None = None  # If the call has none: the share that its nodes make up.


def is_integer(label: Any) -> bool:
    """Whether a label is an integer that fits int64, and not a bool."""
    is_whole = isinstance(label, int | np.integer) and not isinstance(label, bool)
    return is_whole and abs(int(label)) < 2**63


def graph_of(realization: Any, n_graphs: Any) -> Any:
    """The graph on which a realization runs, for unsigned integers of NumPy or JAX."""
    return realization % n_graphs


class Ensemble:
    """The first `n_runs` realizations of a point, counted by graph.

    Realization r runs on graph r mod M, so 7 runs on 3 graphs have the `sizes` [3, 2, 2].
    """

    def __init__(self, n_runs: int, n_graphs: int):
        self.n_runs = n_runs
        self.n_graphs = min(n_runs, n_graphs)
        self.sizes = (n_runs - np.arange(self.n_graphs) - 1) // n_graphs + 1

    def pooled(self, sums: np.ndarray) -> np.ndarray:
        """The sums over all graphs, from [graph, ...]."""
        return np.ascontiguousarray(sums[0] if self.n_graphs == 1 else sums.sum(axis=0))

    def residuals(self, totals: np.ndarray) -> np.ndarray:
        """How far each graph's total is from its share of the whole, times `n_runs`."""
        expected = np.multiply.outer(self.sizes, self.pooled(totals))
        return np.asarray(self.n_runs * totals - expected).astype(float)

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of two totals, from their residuals, with each graph one observation."""
        correction = self.n_graphs / (self.n_graphs - 1)
        return np.asarray((first * second).sum(axis=0) * correction / self.n_runs**2)
