"""The reader of a graph's file. It tells the format from the contents, and refuses some by name.

networkx and SciPy parse the standard formats. The readers here first mend what those would reject
or misread. Pajek files and edge lists have modules of their own.
"""

import io
import re
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..support.machine import release_free_memory
from ..support.text import as_text
from .archives import is_zip, unpacked
from .edge_list import read_table
from .listing import (
    ONE_WAY,
    TWO_WAY,
    Listing,
    attributes_of,
    check_labels,
    in_order,
    labels_of,
    of_graph,
    of_matrix,
    of_pairs,
    paired,
    reading,
    require_size,
    warn_of_weights,
    with_directions,
)
from .node_table import with_archived_nodes
from .pajek import read_pajek
from .tables import stated_direction

_HEAD_SIZE = 2**14  # Characters that tell the format.
_TAIL_SIZE = 2**14  # Characters in which blank last lines are looked for.

# The formats that are refused: by their first bytes, by their first text, and by their suffix.
_PICKLE = "a pickle, which could run code when it is opened"
_REFUSED_BYTES = {
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"\x93NUMPY": "a NumPy .npy file (pass numpy.load(path) as the network)",
    rb"MATLAB ": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file",
    rb"PAR1": "a Parquet file",
    rb"\xd0\xcf\x11\xe0": "an Excel file",
    rb"\xe2\x9b\xbe gt": "a graph-tool file",
    rb"RD[XAB]\d\n|X\n\x00": "an R data file",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!": "a RAR archive",
}
_COMMENTS = r"\s*((#|//).*\n\s*|/\*[^*]*\*/\s*)*+"
_REFUSED_TEXTS = {
    r"(c\b.*\n|\s)*+p +[a-z]+ +\d+ +\d+": "a DIMACS file",
    r"\s*(\{\s*\"|\[\s*[\[{])": "a JSON file",
    _COMMENTS + r"(strict\s+)?(di)?graph\b[^\n\[{]*\s*\{(?!['}])": "a Graphviz DOT file",
    r"\s*dl[\s,]+n\s*=": "a UCINET DL file",
    r"\s*nodedef>": "a GDF file",
    r"\s*\*(node|tie) +data": "a NetDraw VNA file",
    _COMMENTS + r"LEDA\.GRAPH": "a LEDA file",
    r"\s*\(tlp\b": "a Tulip file",
    r">>(di)?graph6<<|>>sparse6<<": "a graph6 or sparse6 file",
    r"\s*<(\?xml|!doctype|html)": "XML or HTML other than GraphML and GEXF",
}
_REFUSED_SUFFIXES = {
    ".lgl": "an LGL file",
    ".tgf": "a Trivial Graph Format file",
    ".metis": "a METIS file",
    ".sif": "a Cytoscape SIF file",
    ".g6": "a graph6 file",
    ".s6": "a sparse6 file",
    ".pkl": _PICKLE,
    ".pickle": _PICKLE,
    ".gpickle": _PICKLE,
}
_METIS_HEADER = re.compile(
    r"(?:\s|%.*\n)*+(?P<n_nodes>\d{1,9})[ \t]+(?P<n_edges>\d{1,9})"
    r"(?:[ \t]+(?P<flags>[01]{1,3})(?:[ \t]+(?P<n_node_weights>\d{1,3}))?)?[ \t]*\n"
)


class _XmlFormat(NamedTuple):
    """What differs between GraphML and GEXF."""

    name: str
    namespace: str  # The one that networkx reads.
    graph_direction: str  # The attribute of a graph that holds its edges' default direction.
    edge_direction: str  # The attribute of an edge that holds its direction.


_GRAPHML = _XmlFormat(
    "GraphML", "{http://graphml.graphdrawing.org/xmlns}", "edgedefault", "directed"
)
_GEXF = _XmlFormat("GEXF", "{http://www.gexf.net/1.2draft}", "defaultedgetype", "type")
_XML_DIRECTIONS = {
    **dict.fromkeys(("directed", "true", "1"), ONE_WAY),
    **dict.fromkeys(("undirected", "mutual", "false", "0"), TWO_WAY),
}


def read_file(path: Path) -> Listing:
    """The listing of a file in any format that is read, packed or not."""
    name, data, node_table = unpacked(path)
    if is_zip(data):
        return _read_npz(path, data)
    suffix = Path(name).suffix
    for pattern, description in _REFUSED_BYTES.items():
        if re.match(pattern, data):
            raise _refusal(path, description)
    if suffix in _REFUSED_SUFFIXES:
        raise _refusal(path, _REFUSED_SUFFIXES[suffix])
    text = as_text(path, data).content
    del data
    listing = _read_text(path, suffix, text)
    del text
    release_free_memory()
    if not listing.is_edge_list:  # That reader checks its labels itself, by their lines and quotes.
        check_labels(path.name, listing.labels)
    return listing if node_table is None else with_archived_nodes(path, listing, node_table)


def _read_text(path: Path, suffix: str, text: str) -> Listing:
    """The listing of a text file. One that is in no other format is taken for a table."""
    head = text[:_HEAD_SIZE]

    def begins(pattern: str) -> bool:
        return bool(re.match(pattern, head, re.IGNORECASE))

    if begins(r"\s*<") and (root := re.search(r"<(?:\w+:)?(graphml|gexf)\b", head)):
        return _read_xml(path, text, _GRAPHML if root[1] == "graphml" else _GEXF)
    if begins(r"\s*%+\s*MatrixMarket"):
        return _read_matrix_market(path, text)
    if begins(r"(\s|%.*\n)*+\*(vertices|network)\b"):
        return read_pajek(path, text)
    if begins(r"(\s|#.*\n|(creator|version|comment)\b.*\n)*+graph\s*\["):
        return _read_gml(path, text)
    for pattern, description in _REFUSED_TEXTS.items():
        if begins(pattern):
            raise _refusal(path, description)
    if suffix == ".adjlist" or begins(r"#.*\n# GMT .*\n#"):  # The three lines that networkx writes.
        return _read_adjacency_list(path, text)
    if _is_metis(text):
        raise _refusal(path, "a METIS file")
    if begins(r"(# \S+\n([^#\s]+( [\d.e-]+)?\n)+){2}") and _is_lgl(head):
        raise _refusal(path, "an LGL file")
    return read_table(path, text)


def _refusal(path: Path, description: str) -> ValueError:
    return ValueError(
        f"{path}: is {description}, and that format is not read. Save the graph as an edge list, "
        "GraphML, GML, GEXF, Pajek or Matrix Market"
    )


# Formats whose lines could pass for an edge list.


def _is_lgl(head: str) -> bool:
    """Whether the lines between the comments are LGL's: a neighbour, and at most a weight."""
    whole_lines = head.split("\n")[:-1]
    rows = [line.split() for line in whole_lines if line and not line.startswith("#")]
    return any(len(row) == 1 or not row[0].isdigit() or "." in row[1] for row in rows)


def _is_metis(text: str) -> bool:
    """Whether the text is METIS: the counts of nodes and edges, then each node's neighbours.

    The path 1–2–3 has the lines `3 2`, `2`, `1 3` and `2`.
    """
    header = _METIS_HEADER.match(text)
    if not header:
        return False
    n_nodes = int(header["n_nodes"])
    n_edges = int(header["n_edges"])

    # There is a line for each node. An isolated node's is blank, so blank last lines may count.
    tail = text[-_TAIL_SIZE:]
    end = len(text) - len(tail) + len(tail.rstrip())
    n_lines = text.count("\n", header.end(), end) + 1
    if "%" in text:
        n_lines -= text.count("\n%", header.end() - 1, end)
    if not n_lines <= n_nodes <= n_lines + text.count("\n", end) + 1:
        return False

    # The lines name two neighbours for each edge, among the sizes and weights that the flags add.
    rows = [line.split() for line in text[header.end() : end].split("\n") if line[:1] != "%"]
    has_sizes, has_node_weights, has_edge_weights = map(int, (header["flags"] or "").zfill(3))
    first_neighbour = 1 if has_sizes else 0
    if has_node_weights:
        first_neighbour += int(header["n_node_weights"] or 1)
    step = 2 if has_edge_weights else 1
    neighbours = [row[first_neighbour::step] for row in rows]
    if not 0 < 2 * n_edges == sum(map(len, neighbours)):
        return False
    if len(set(map(len, rows))) > 1 or len(rows[0]) > 3:
        return True

    # A regular graph's lines are as even as an edge list's, but each edge stands at both its ends.
    arcs = {(str(node), other) for node, row in enumerate(neighbours, 1) for other in row}
    return len(arcs) == 2 * n_edges and all(u != v and (v, u) in arcs for u, v in arcs)


# Through SciPy.


def _read_npz(path: Path, data: bytes) -> Listing:
    from scipy.sparse import load_npz

    with reading(path, "a SciPy sparse matrix"):
        matrix = load_npz(io.BytesIO(data))  # It allows no pickles.
        require_size(path.name, max(matrix.shape), matrix.nnz // 2)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    return of_matrix(path.name, matrix)


def _read_matrix_market(path: Path, text: str) -> Listing:
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    banner, _, body = text.lstrip().partition("\n")
    # Some collections write one %, and comments or blank lines where SciPy takes none.
    qualifiers = banner.lstrip("% ").split()[1:]
    mended = f"%%MatrixMarket {' '.join(qualifiers).lower()}\n"
    mended += re.sub(r"\A(\s|%.*\n)*+", "", body).rstrip() + "\n"
    with reading(path, "Matrix Market"):
        n_rows, n_columns, n_entries, *_ = mminfo(io.BytesIO(mended.encode()))
        require_size(path.name, max(n_rows, n_columns), n_entries)
        matrix = coo_array(mmread(io.BytesIO(mended.encode())))
    return of_matrix(path.name, matrix)._replace(labels=range(1, n_rows + 1))


# Through networkx.


def _node_labels(graph: Any, *attributes: str) -> Sequence[Hashable]:
    """A label for each node of a networkx graph that was read from a file.

    Nodes go by the first of these attributes that tells them all apart, or else by their ids.
    """
    for attribute in attributes:
        names = [name for _, name in graph.nodes(data=attribute)]
        if None not in names and len(set(map(str, names))) == len(names):
            return labels_of(names)
    return labels_of(list(graph))


def _read_gml(path: Path, text: str) -> Listing:
    import networkx as nx

    # networkx takes only ASCII, and refuses a repeated edge unless the graph is a multigraph.
    mended = re.sub(r"(?m)^\s*multigraph\s+\d", "", text)
    mended = mended.encode("ascii", "xmlcharrefreplace").decode()
    mended = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", mended, count=1)
    with reading(path, "GML", text):
        graph = nx.parse_gml(mended, label=None)
    return of_graph(path.name, graph, _node_labels(graph, "label", "name"))


def _read_adjacency_list(path: Path, text: str) -> Listing:
    """The listing of lines that each hold a node and its neighbours, or of networkx's multiline."""
    import networkx as nx

    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    sample = "\n".join(lines[:200])
    if re.search(r"(?m)\{.*\}$", sample):  # A line for each neighbour, with its attributes.
        parse = nx.parse_multiline_adjlist
        delimiter = None
    else:
        parse = nx.parse_adjlist
        delimiter = next((separator for separator in "\t;," if separator in sample), None)
    with reading(path, "an adjacency list", text):
        graph = parse(iter(lines), comments="\0", delimiter=delimiter, create_using=nx.DiGraph)
    graph.remove_nodes_from([""])
    listing = paired(of_graph(path.name, graph, _node_labels(graph)))
    if not listing.is_directed:
        return listing
    # networkx's first line is the command that wrote the file, which says nothing of the graph.
    comments = re.findall(r"(?m)^#(?!.*\n# GMT ).*", text)
    return listing._replace(is_directed=stated_direction(path.name, "\n".join(comments)))


def _read_xml(path: Path, text: str, xml_format: _XmlFormat) -> Listing:
    """The listing of a GraphML or GEXF document.

    networkx knows only one direction for a whole graph, and its older versions know no GEXF 1.3.
    So the edges are read here, and networkx reads the nodes and attributes from a mended document.
    """
    import networkx as nx

    if "<!ENTITY" in text:
        raise ValueError(f"{path}: declares XML entities, which are never expanded; remove them")
    if len(re.findall(r"<(?:\w+:)?graph[\s>/]", text)) > 1:
        raise ValueError(f"{path}: holds several graphs, or nested ones; save one to a file")
    with reading(path, xml_format.name, text):
        # It is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"\s*(<\?xml[^>]*>)?", "", text, count=1))
        _move_to_namespace(root, xml_format.namespace)
        pairs, directions = _take_edges(root, xml_format)
        _drop_plain_edges(root, xml_format.namespace)
        if xml_format is _GEXF:
            _make_static(root)
        mended = io.BytesIO(ElementTree.tostring(root))
        del root
        graph = nx.read_gexf(mended) if xml_format is _GEXF else nx.read_graphml(mended)
    graph.add_nodes_from(end for pair in pairs for end in pair)
    require_size(path.name, len(graph), len(pairs))
    defaults = graph.graph.get("edge_default", {})
    warn_of_weights(path.name, [defaults, *(data for *_, data in graph.edges(data=True))])
    if "Created by igraph" in text[:2000]:  # Its ids are n0, n1 and so on.
        nx.set_node_attributes(graph, {node: i for i, node in enumerate(graph)}, "index")
        labels = _node_labels(graph, "name", "index")
    else:
        labels = _node_labels(graph)
    _, edges = of_pairs(pairs, graph)
    listing = in_order(labels, edges, is_directed=False)
    listing = listing._replace(attributes=partial(attributes_of, graph, labels))
    return with_directions(listing, directions)


def _move_to_namespace(root: Element, namespace: str) -> None:
    """Move the elements of the root's namespace, which varies by version, into this one."""
    root_namespace, _, _ = root.tag.rpartition("}")
    for element in root.iter():
        element_namespace, _, tag = element.tag.rpartition("}")
        if element_namespace == root_namespace:
            element.tag = namespace + tag


def _take_edges(root: Element, xml_format: _XmlFormat) -> tuple[list[tuple[str, str]], np.ndarray]:
    """The ends and the direction of each edge. The directions are removed from the document."""
    pairs = []
    directions = []
    for graph in root.iter(f"{xml_format.namespace}graph"):
        default = graph.get(xml_format.graph_direction) or "undirected"
        for number, edge in enumerate(graph.iter(f"{xml_format.namespace}edge"), 1):
            source = edge.get("source")
            target = edge.get("target")
            if not source or not target:
                raise ValueError(f"edge number {number} has a missing node")
            word = (edge.attrib.pop(xml_format.edge_direction, None) or default).strip().lower()
            if word not in _XML_DIRECTIONS:
                raise ValueError(f"{word!r} is no direction; write directed or undirected")
            pairs.append((source, target))
            directions.append(_XML_DIRECTIONS[word])
    return pairs, np.array(directions, np.int8)


def _drop_plain_edges(root: Element, namespace: str) -> None:
    """Remove the edges that have no attributes, since networkx would tell nothing new of them."""
    tag = f"{namespace}edge"
    for parent in root.findall(f".//{tag}/.."):
        parent[:] = [
            child for child in parent if child.tag != tag or len(child) or "weight" in child.attrib
        ]


def _make_static(root: Element) -> None:
    """Remove GEXF's times and its attributes' types, of which networkx knows only a few."""
    for element in root.iter():
        for name in ("mode", "start", "end"):
            element.attrib.pop(name, None)
        if element.tag.endswith("}spells"):
            element.clear()
        elif element.tag.endswith("}attribute"):
            element.set("type", "string")
