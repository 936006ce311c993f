"""The stored form of a network: JSON values, from which a result can be run again."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..model.network import Network

_packed: WeakKeyDictionary[Network, str] = WeakKeyDictionary()  # A job asks several times.


def to_plain(network: Network, with_labels: bool) -> Any:
    if network.members:
        return [to_plain(graph, with_labels) for graph in network.members]
    if network not in _packed:
        packer = zlib.compressobj(1)  # Another packer would change the text of a result's request.
        parts = [*(packer.compress(words.data) for words in network.words()), packer.flush()]
        _packed[network] = base64.b64encode(b"".join(parts)).decode()
    by_node = {key: _packed_values(values) for key, values in network.by_node.items()}
    return {
        "name": network.name,
        "nodes": network.n_nodes,
        "arcs": len(network.neighbours),
        "sha256": network.fingerprint,
        "adjacency": _packed[network],
        **({"labels": network.plain_labels} if with_labels else {}),
        **({"by_node": by_node} if by_node else {}),
    }


def _packed_values(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def _unpacked_values(text: str, n_nodes: int) -> np.ndarray:
    data = zlib.decompressobj().decompress(base64.b64decode(text), 8 * n_nodes + 8)
    return np.frombuffer(data, "<f8").reshape(n_nodes)


def from_plain(stored: Mapping[str, Any]) -> Network:
    n_nodes = stored["nodes"]
    packed = base64.b64decode(stored["adjacency"])
    data = zlib.decompressobj().decompress(packed, 4 * (n_nodes + stored["arcs"]) + 1)
    degrees, steps = np.split(np.frombuffer(data, "<i4"), [n_nodes])
    labels = stored.get("labels", range(n_nodes))
    by_node = {key: _unpacked_values(x, n_nodes) for key, x in stored.get("by_node", {}).items()}
    neighbours = steps.cumsum(dtype=np.int32)
    network = Network(stored["name"], degrees.astype(int), neighbours, labels, by_node=by_node)
    is_sound = len(labels) == n_nodes and degrees.min() >= 0 and degrees.sum() == len(steps)
    if len(steps) and not 0 <= network.neighbours.min() <= network.neighbours.max() < n_nodes:
        is_sound = False
    if not is_sound or network.fingerprint != stored["sha256"]:
        raise ValueError("the stored graph does not match its checksum")
    return network
