"""A social network, in memory that follows its edges."""

import base64
import hashlib
import warnings
import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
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

    @classmethod
    def from_edges(
        cls,
        name: str,
        labels: Sequence[Hashable],
        edges: np.ndarray,
        *,
        directed: bool,
        hint: str = "",
    ) -> "Network":
        """Build from (source, target) rows, dropping self-loops and repeats with a warning."""
        sources, targets = edges.reshape(-1, 2).T
        if not directed:
            sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
        codes = (sources.astype(np.int64) << 32 | targets)[sources != targets]
        if len(codes) < len(sources):
            warn_dropped(name, f"{len(sources) - len(codes):,} self-loop(s)")
        del sources, targets
        codes.sort()
        if (is_repeat := codes[1:] == codes[:-1]).any():
            warn_dropped(name, f"{is_repeat.sum():,} repeated edge(s){hint}")
            codes = codes[np.append(True, ~is_repeat)]
        if not directed:
            codes = np.concatenate([codes, codes << 32 | codes >> 32])
            codes.sort()
        degrees = np.diff(np.searchsorted(codes, np.arange(len(labels) + 1) << 32))
        return cls(name, degrees, codes.astype(np.int32), labels)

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
        """As text, unless all are integers."""
        if all(is_integer(label) for label in self.labels):
            return [int(str(label)) for label in self.labels]
        return [str(label) for label in self.labels]

    def edges(self) -> np.ndarray:
        """Of one graph: a (source, target) row for each agent that another polls."""
        sources = np.repeat(np.arange(self.n_nodes, dtype=np.int32), self.degrees)
        return np.column_stack([sources, self.neighbours])

    def is_symmetric(self) -> bool:
        sources, targets = self.edges().T
        backward = np.sort(targets.astype(np.int64) << 32 | sources)
        return bool(
            (backward >> 32 == sources).all() and (backward.astype(np.int32) == targets).all()
        )

    def _words(self) -> Iterator[np.ndarray]:
        yield self.degrees.astype("<i4")
        steps = np.diff(self.neighbours, prepend=np.int32(0))  # They compress.
        yield steps.astype("<i4", copy=False)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(" ".join(graph.fingerprint for graph in self.members).encode())
        for words in () if self.members else self._words():
            digest.update(words.data)
        return digest.hexdigest()

    @cached_property
    def identity(self) -> str:
        """All that decides runs on it. Random streams derive from it: never change it."""
        if self.order is None:
            return self.fingerprint
        placement = hashlib.sha256(self.order.astype("<i4").tobytes()).hexdigest()
        return f"{self.fingerprint} placement={placement}"

    @cached_property
    def _packed(self) -> str:
        packer = zlib.compressobj(1)
        parts = [*(packer.compress(words.data) for words in self._words()), packer.flush()]
        return base64.b64encode(b"".join(parts)).decode()

    def to_plain(self, with_labels: bool) -> Any:
        """The whole network as JSON values, so that a saved result can be run again."""
        if self.members:
            return [graph.to_plain(with_labels) for graph in self.members]
        return {
            "name": self.name,
            "nodes": self.n_nodes,
            "arcs": len(self.neighbours),
            "sha256": self.fingerprint,
            "adjacency": self._packed,
        } | ({"labels": self.plain_labels} if with_labels else {})

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "Network":
        n_nodes, packed = stored["nodes"], base64.b64decode(stored["adjacency"])
        data = zlib.decompressobj().decompress(packed, 4 * (n_nodes + stored["arcs"]) + 1)
        degrees, steps = np.split(np.frombuffer(data, "<i4"), [n_nodes])
        labels = stored.get("labels", range(n_nodes))
        network = cls(stored["name"], degrees.astype(int), steps.cumsum(dtype=np.int32), labels)
        is_sound = len(labels) == n_nodes and degrees.min() >= 0 and degrees.sum() == len(steps)
        if len(steps) and not 0 <= network.neighbours.min() <= network.neighbours.max() < n_nodes:
            is_sound = False
        if not is_sound or network.fingerprint != stored["sha256"]:
            raise ValueError("the stored graph does not match its checksum")
        return network

    def placed(self, order: np.ndarray) -> "Network":
        return replace(self, order=order)


def is_integer(label: object) -> bool:
    return (
        isinstance(label, int | np.integer)
        and not isinstance(label, bool)
        and abs(int(label)) < 2**63
    )


def warn(name: str, what: str) -> None:
    warnings.warn(f"network {name}: {what}", stacklevel=3)


def warn_dropped(name: str, what: str) -> None:
    warn(name, f"dropped {what}")
