"""The parameter `network`, from what a call gives to `Network`s, and to JSON and back.

The parameter is one graph, an *ensemble* (a list of graphs of one size), or an *axis* (a dict of
either, by label). A graph is a file, a Python object, or the JSON values that a result stores.
"""

import base64
import difflib
import os
import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..model.network import Network, Networks
from ..support.errors import ParameterError
from ..support.machine import release_free_memory
from .by_node import ATTRIBUTE
from .families import FAMILIES
from .listing import Listing, check_labels, packed_arcs, require_size, warn, warn_dropped
from .node_table import GivenNodes
from .objects import is_edge, is_graph, lists_neighbours, read_object

# The stored text of each graph's adjacency. One job asks for it several times.
_adjacency_texts: WeakKeyDictionary[Network, str] = WeakKeyDictionary()


class NodeInputs(NamedTuple):
    """The parameters `nodes` and `factions`, as far as they are read together with each graph."""

    table: GivenNodes | None = None
    # From a graph's name and listing to its nodes' factions, if an attribute or partition has them.
    factions: Callable[[str, Listing], np.ndarray] | None = None

    def applied(self, name: str, listing: Listing) -> tuple[Listing, dict[str, np.ndarray]]:
        """The listing with the table's nodes, and the graph's `by_node`."""
        if self.table:
            listing = self.table.added_to(name, listing)
        by_node = {ATTRIBUTE: self.factions(name, listing)} if self.factions else {}
        return listing, by_node


_NO_INPUTS = NodeInputs()


def read_networks(source: Any, is_directed: bool, inputs: NodeInputs = _NO_INPUTS) -> Networks:
    """The networks by their labels. With no axis the one label is None, and well mixed it is {}."""
    if source is None:
        if is_directed:
            raise ParameterError("directed", True, "applies to a network's file or list of edges")
        if inputs.table:
            raise ValueError("nodes needs a network: it adds to the nodes of a graph")
        return {}
    if not _is_axis(source):
        return {None: read_network(source, is_directed, inputs)}
    if not source or not all(isinstance(label, str | int | float) for label in source):
        raise ParameterError("network", source, "an axis needs labels that are text or numbers")
    networks: Networks = {}
    for label, entry in source.items():
        if str(label) in networks:
            raise ParameterError("network", label, "stands twice on the axis")
        if _holds_nodes(entry):
            raise ValueError(
                f"network: read the dict as an axis, but {label!r} holds no graph, and no file "
                "that exists. For neighbours, give each node a key; for columns, a DataFrame"
            )
        networks[str(label)] = read_network(entry, is_directed, inputs)
    return networks


def _is_axis(source: object) -> bool:
    if not isinstance(source, Mapping) or is_stored(source) or is_graph(source):
        return False
    return not lists_neighbours(source)


def _holds_nodes(entry: object) -> bool:
    """Whether an entry of an axis is a list of numbers, or of words that do not look like paths."""
    if not isinstance(entry, list) or not entry:
        return False
    return all(
        isinstance(item, int)
        or (isinstance(item, str) and item.isalnum() and not os.path.lexists(item))
        for item in entry
    )


def read_network(source: Any, directed: bool | None, inputs: NodeInputs = _NO_INPUTS) -> Network:
    """One graph, or the ensemble of several."""
    is_one_graph = isinstance(source, str | os.PathLike | Mapping | bytes) or is_graph(source)
    if not is_one_graph and hasattr(source, "__iter__"):
        source = list(source)
    if not isinstance(source, list) or (source and is_edge(source[0])):
        return _one_graph(source, bool(directed), inputs)
    if not source:
        raise ParameterError("network", [], "is empty")
    return _ensemble_of([_one_graph(item, bool(directed), inputs) for item in source])


def _ensemble_of(graphs: Sequence[Network]) -> Network:
    for number, graph in enumerate(graphs, 1):
        if graph.n_nodes != graphs[0].n_nodes:
            raise ValueError(
                f"network: an ensemble needs graphs of one size, but the first has "
                f"{graphs[0].n_nodes:,} nodes and number {number} ({graph.name}) has "
                f"{graph.n_nodes:,}. To compare them, give each a label"
            )
    return Network.ensemble(graphs)


def _one_graph(source: Any, directed: bool, inputs: NodeInputs) -> Network:
    if is_stored(source):
        if inputs.table:
            raise ValueError("nodes cannot go with a stored graph, which has all its nodes")
        try:
            require_size(source["name"], source["nodes"], source["arcs"] // 2)
            return from_plain(source)
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            raise ValueError(f"network: the stored graph is damaged ({error})") from None
    is_file = isinstance(source, str | os.PathLike)
    if is_file:
        from .files import read_file  # It loads pandas, which is slow.

        path = Path(source).expanduser()
        _refuse_family_name(path)
        name = path.name
        listing = read_file(path)
    else:
        name, listing = read_object(source)
        check_labels(name, listing.labels)
    listing, by_node = inputs.applied(name, listing)
    if is_file or listing.is_edge_list:
        network = _with_asked_direction(name, listing, directed)
    elif directed:
        problem = "applies to a file or a list of edges; a graph or a matrix has its own directions"
        raise ParameterError("directed", True, problem)
    else:
        is_directed = bool(listing.is_directed)
        network = from_edges(name, listing.labels, listing.edges, directed=is_directed)
    if is_file:
        del listing
        release_free_memory()
    return replace(network, by_node=by_node)


def _refuse_family_name(path: Path) -> None:
    """Say what a family lacks, if its name was taken for a file's."""
    if path.suffix or os.path.lexists(path):
        return
    for family in difflib.get_close_matches(path.name.lower(), FAMILIES, n=1, cutoff=0.8):
        needed = [key for key, default in FAMILIES[family].parameters.items() if default is None]
        problem = f"is no file, and the family {family} needs network_params: {', '.join(needed)}"
        raise ParameterError("network", path.name, problem)


def _with_asked_direction(name: str, listing: Listing, directed: bool) -> Network:
    """The network of a file or a list of edges, where the parameter `directed` decides.

    There is a warning if the source itself says otherwise.
    """
    require_size(name, len(listing.labels), len(listing.edges))
    if listing.is_directed and not directed:
        warn(name, "is directed, but was read as undirected; set `directed` to keep its directions")
    if directed and listing.is_directed is False:
        warn(name, "is undirected, so its edges go both ways although `directed` is set")
        directed = False
    edges = listing.edges
    if directed and listing.two_way is not None:
        edges = np.concatenate([edges, edges[listing.two_way, ::-1]])
    hint = ""
    if not directed and listing.is_directed is None:
        hint = " (set `directed` if the two directions differ)"
    return from_edges(name, listing.labels, edges, directed=directed, hint=hint)


def from_edges(
    name: str, labels: Sequence[Hashable], edges: np.ndarray, *, directed: bool, hint: str = ""
) -> Network:
    """The network of edges given as [edge, source or target], in indices into the labels.

    Self-loops and repeats are dropped, with a warning. `hint` is added to that of repeats.
    """
    sources, targets = edges.reshape(-1, 2).T
    if not directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
    arcs = packed_arcs(sources, targets)[sources != targets]
    if len(arcs) < len(sources):
        warn_dropped(name, f"{len(sources) - len(arcs):,} self-loop(s)")
    del sources, targets
    arcs.sort()
    if (is_repeat := arcs[1:] == arcs[:-1]).any():
        warn_dropped(name, f"{is_repeat.sum():,} repeated edge(s){hint}")
        arcs = arcs[np.append(True, ~is_repeat)]
    if not directed:
        arcs = np.concatenate([arcs, arcs << 32 | arcs >> 32])  # With source and target swapped.
        arcs.sort()
    first_arcs = np.searchsorted(arcs, np.arange(len(labels) + 1) << 32)
    neighbours = arcs.astype(np.int32)  # The lower 32 bits.
    return Network(name, np.diff(first_arcs), neighbours, labels, was_undirected=not directed)


# A graph as a result stores it, so that the result can be run again with no other file.


def is_stored(source: object) -> bool:
    """Whether it is one graph, as `to_plain` gives it."""
    return type(source) is dict and isinstance(source.get("sha256"), str) and "adjacency" in source


def to_plain(network: Network, with_labels: bool) -> Any:
    """A graph as a dict of JSON values, or an ensemble as a list of those.

    "adjacency" holds int32s, through zlib and base64: each node's degree, and then all nodes'
    neighbours in turn, each as its difference from the one before. The path 0–1–2 has the
    neighbours 1, 0, 2, 1, and so gives 1, 2, 1 and 1, −1, 2, −1.
    """
    if network.members:
        return [to_plain(graph, with_labels) for graph in network.members]
    if network not in _adjacency_texts:
        packer = zlib.compressobj(1)  # Another packer would change the text of a result's request.
        packed = [packer.compress(words.data) for words in network.words()]
        packed.append(packer.flush())
        _adjacency_texts[network] = base64.b64encode(b"".join(packed)).decode()
    stored: dict[str, Any] = {
        "name": network.name,
        "nodes": network.n_nodes,
        "arcs": len(network.neighbours),
        "sha256": network.fingerprint,
        "adjacency": _adjacency_texts[network],
    }
    if with_labels:
        stored["labels"] = network.plain_labels
    if network.by_node:
        stored["by_node"] = {key: _values_text(values) for key, values in network.by_node.items()}
    return stored


def from_plain(stored: Mapping[str, Any]) -> Network:
    """The graph that `to_plain` stored. It must match its checksum."""
    n_nodes = stored["nodes"]
    packed = base64.b64decode(stored["adjacency"])
    data = zlib.decompressobj().decompress(packed, 4 * (n_nodes + stored["arcs"]) + 1)
    degrees, differences = np.split(np.frombuffer(data, "<i4"), [n_nodes])
    labels = stored.get("labels", range(n_nodes))
    by_node = {key: _values_of(text, n_nodes) for key, text in stored.get("by_node", {}).items()}
    neighbours = differences.cumsum(dtype=np.int32)
    network = Network(stored["name"], degrees.astype(int), neighbours, labels, by_node=by_node)
    is_sound = len(labels) == n_nodes and degrees.min() >= 0 and degrees.sum() == len(neighbours)
    if len(neighbours) and not 0 <= neighbours.min() <= neighbours.max() < n_nodes:
        is_sound = False
    if not is_sound or network.fingerprint != stored["sha256"]:
        raise ValueError("the stored graph does not match its checksum")
    return network


def _values_text(values: np.ndarray) -> str:
    """A value for each node as text: float64s, through zlib and base64."""
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def _values_of(text: str, n_nodes: int) -> np.ndarray:
    data = zlib.decompressobj().decompress(base64.b64decode(text), 8 * n_nodes + 8)
    return np.frombuffer(data, "<f8").reshape(n_nodes)
