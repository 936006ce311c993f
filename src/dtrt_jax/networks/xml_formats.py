"""The reader of GraphML and GEXF.

networkx reads the nodes and attributes. It knows only one direction for a whole graph, and its
older versions know no GEXF 1.3, so the document is first put into the form that it takes.
"""

import io
import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from .directions import ONE_WAY, TWO_WAY, with_directions
from .listing import Listing, attributes_of, in_order, of_pairs, require_size, warn_of_weights
from .reading import node_labels, reading

_NAMESPACES = {
    "graphml": "{http://graphml.graphdrawing.org/xmlns}",
    "gexf": "{http://www.gexf.net/1.2draft}",
}
# The attributes that hold the direction of a graph, and of one edge.
_DIRECTION = {"graphml": ("edgedefault", "directed"), "gexf": ("defaultedgetype", "type")}
_WORDS = {
    **dict.fromkeys(("directed", "true", "1"), ONE_WAY),
    **dict.fromkeys(("undirected", "mutual", "false", "0"), TWO_WAY),
}


def read_xml(path: Path, text: str, kind: str) -> Listing:
    """The listing of a document whose root is `kind`: graphml or gexf."""
    import networkx as nx

    if "<!ENTITY" in text:
        raise ValueError(f"{path}: declares XML entities, which are never expanded; remove them")
    if len(re.findall(r"<(?:\w+:)?graph[\s>/]", text)) > 1:
        raise ValueError(f"{path}: holds several graphs, or nested ones; save one to a file")
    with reading(path, {"graphml": "GraphML", "gexf": "GEXF"}[kind], text):
        # It is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"\s*(<\?xml[^>]*>)?", "", text, count=1))
        _rename(root, _NAMESPACES[kind])
        pairs, directions = _take_edges(root, kind)
        _drop_plain_edges(root, kind)
        if kind == "gexf":
            _make_static(root)
        file = io.BytesIO(ElementTree.tostring(root))
        del root
        graph = nx.read_graphml(file) if kind == "graphml" else nx.read_gexf(file)
    graph.add_nodes_from(end for pair in pairs for end in pair)
    require_size(path.name, len(graph), len(pairs))
    default = graph.graph.get("edge_default", {})
    warn_of_weights(path.name, [default, *(data for *_, data in graph.edges(data=True))])
    attributes: tuple[str, ...] = ()
    if "Created by igraph" in text[:2000]:  # It numbers nodes as n0, n1 and so on.
        nx.set_node_attributes(graph, {node: i for i, node in enumerate(graph)}, "index")
        attributes = ("name", "index")
    labels = node_labels(graph, *attributes)
    listing = in_order(labels, of_pairs(pairs, graph)[1], False)
    listing = listing._replace(attributes=partial(attributes_of, graph, labels))
    return with_directions(listing, directions)


def _rename(root: Element, namespace: str) -> None:
    """Move the format's own elements, of whichever version, into this namespace."""
    own = root.tag.rpartition("}")[0]
    for element in root.iter():
        found, _, tag = element.tag.rpartition("}")
        if found == own:
            element.tag = namespace + tag


def _take_edges(root: Element, kind: str) -> tuple[list[tuple[str, str]], np.ndarray]:
    """The ends and the direction of each edge. The directions are removed from the document."""
    of_graph, of_edge = _DIRECTION[kind]
    pairs = []
    directions = []
    for graph in root.iter(f"{_NAMESPACES[kind]}graph"):
        default = graph.get(of_graph) or "undirected"
        for number, edge in enumerate(graph.iter(f"{_NAMESPACES[kind]}edge"), 1):
            source, target = edge.get("source"), edge.get("target")
            if not source or not target:
                raise ValueError(f"edge number {number} has a missing node")
            word = (edge.attrib.pop(of_edge, None) or default).strip().lower()
            if word not in _WORDS:
                raise ValueError(f"{word!r} is no direction; write directed or undirected")
            pairs.append((source, target))
            directions.append(_WORDS[word])
    return pairs, np.array(directions, np.int8)


def _drop_plain_edges(root: Element, kind: str) -> None:
    """Remove the edges that have no attributes, since networkx would tell nothing new of them."""
    tag = f"{_NAMESPACES[kind]}edge"
    for parent in root.findall(f".//{tag}/.."):
        parent[:] = [x for x in parent if x.tag != tag or len(x) or "weight" in x.attrib]


def _make_static(root: Element) -> None:
    """Remove GEXF's times and its attributes' types, of which networkx knows only some."""
    for element in root.iter():
        for name in ("mode", "start", "end"):
            element.attrib.pop(name, None)
        if element.tag.endswith("}spells"):
            element.clear()
        elif element.tag.endswith("}attribute"):
            element.set("type", "string")
