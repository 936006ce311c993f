"""A social network, in memory that follows its edges."""

import base64
import hashlib
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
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
    neighbours: np.ndarray  # Numbered within their own graph.
    n_graphs: int = 1
    order: np.ndarray | None = None  # [graph, rank]: who starts high first. The rest are random.

    @classmethod
    def from_edges(
        cls, name: str, n_nodes: int, edges: np.ndarray, *, directed: bool, hint: str = ""
    ) -> "Network":
        """Build from (source, target) rows, dropping self-loops and repeats with a warning."""
        edges = np.asarray(edges, dtype=np.int64).reshape(-1, 2)
        loops = edges[:, 0] == edges[:, 1]
        if loops.any():
            warn_dropped(name, f"{loops.sum():,} self-loop(s)")
        edges = edges[~loops] if directed else np.sort(edges[~loops], axis=1)
        codes = np.unique(edges[:, 0] * n_nodes + edges[:, 1])
        if len(codes) < len(edges):
            warn_dropped(name, f"{len(edges) - len(codes):,} repeated edge(s){hint}")
        if not directed:
            codes = np.sort(np.concatenate([codes, codes % n_nodes * n_nodes + codes // n_nodes]))
        degrees = np.bincount(codes // n_nodes, minlength=n_nodes)
        return cls(name, degrees, codes % n_nodes)

    @property
    def n_nodes(self) -> int:
        return len(self.degrees) // self.n_graphs

    @cached_property
    def distinct_degrees(self) -> np.ndarray:
        return np.unique(self.degrees)

    def _to_bytes(self) -> bytes:
        steps = np.diff(self.neighbours, prepend=0)  # Differences compress better.
        return np.concatenate([self.degrees, steps]).astype("<i4").tobytes()

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self._to_bytes()).hexdigest()

    def to_mapping(self) -> dict[str, Any]:
        """The whole graph as JSON values, so that a saved result can be run again."""
        return {
            "name": self.name,
            "nodes": self.n_nodes,
            "arcs": len(self.neighbours),
            "sha256": self.fingerprint,
            "adjacency": base64.b64encode(zlib.compress(self._to_bytes(), 1)).decode(),
        }

    @classmethod
    def from_mapping(cls, stored: Mapping[str, Any]) -> "Network":
        words = np.frombuffer(zlib.decompress(base64.b64decode(stored["adjacency"])), "<i4")
        degrees, steps = np.split(words.astype(np.int64), [stored["nodes"]])
        edges = np.column_stack([np.repeat(np.arange(len(degrees)), degrees), steps.cumsum()])
        network = cls.from_edges(stored["name"], len(degrees), edges, directed=True)
        if network.fingerprint != stored["sha256"]:
            raise ValueError("the stored graph does not match its checksum")
        return network


def warn_dropped(name: str, what: str) -> None:
    warnings.warn(f"network {name}: dropped {what}", stacklevel=2)
