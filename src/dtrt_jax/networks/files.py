"""The detection of a file's format from its contents, and the choice of its reader."""

import re
from pathlib import Path

from ..support.machine import release_free_memory
from ..support.text import as_text
from . import standard
from .archives import is_zip, unpacked
from .listing import Listing, check_labels
from .metis import is_metis
from .node_table import with_archived_nodes
from .pajek import read_pajek
from .table import read_table
from .xml_formats import read_xml

_HEAD = 2**14
_BINARY = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code when it is opened",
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
_TEXTS = {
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
_SUFFIXES = {
    ".lgl": "an LGL file",
    ".tgf": "a Trivial Graph Format file",
    ".metis": "a METIS file",
    ".sif": "a Cytoscape SIF file",
    ".g6": "a graph6 file",
    ".s6": "a sparse6 file",
    **dict.fromkeys(
        (".pkl", ".pickle", ".gpickle"), "a pickle, which could run code when it is opened"
    ),
}


def _refusal(path: Path, what: str) -> ValueError:
    return ValueError(
        f"{path}: is {what}, and that format is not read. Save the graph as an edge list, GraphML, "
        "GML, GEXF, Pajek or Matrix Market"
    )


def read_file(path: Path) -> Listing:
    """The listing of a file in any format that is read, packed or not."""
    name, data, nodes = unpacked(path)
    if is_zip(data):
        return standard.read_npz(path, data)
    suffix = Path(name).suffix
    for mark, what in _BINARY.items():
        if re.match(mark, data):
            raise _refusal(path, what)
    if suffix in _SUFFIXES:
        raise _refusal(path, _SUFFIXES[suffix])
    text = as_text(path, data).content
    del data
    listing = _read_text(path, suffix, text)
    del text
    release_free_memory()
    if not listing.is_edge_list:  # Its reader has done so, and could see lines and quotes.
        check_labels(path.name, listing.labels)
    return listing if nodes is None else with_archived_nodes(path, listing, nodes)


def _read_text(path: Path, suffix: str, text: str) -> Listing:
    head = text[:_HEAD]

    def begins(pattern: str) -> bool:
        return bool(re.match(pattern, head, re.IGNORECASE))

    if begins(r"\s*<") and (root := re.search(r"<(?:\w+:)?(graphml|gexf)\b", head)):
        return read_xml(path, text, root[1])
    if begins(r"\s*%+\s*MatrixMarket"):
        return standard.read_matrix_market(path, text)
    if begins(r"(\s|%.*\n)*+\*(vertices|network)\b"):
        return read_pajek(path, text)
    if begins(r"(\s|#.*\n|(creator|version|comment)\b.*\n)*+graph\s*\["):
        return standard.read_gml(path, text)
    for pattern, what in _TEXTS.items():
        if begins(pattern):
            raise _refusal(path, what)
    if suffix == ".adjlist" or begins(r"#.*\n# GMT .*\n#"):
        return standard.read_adjacency_list(path, text)
    if is_metis(text):
        raise _refusal(path, "a METIS file")
    if begins(r"(# \S+\n([^#\s]+( [\d.e-]+)?\n)+){2}") and _is_lgl(head):
        raise _refusal(path, "an LGL file")
    return read_table(path, text)


def _is_lgl(head: str) -> bool:
    """Whether the lines between the comments are LGL's: a name, and at most a weight."""
    rows = [line.split() for line in head.split("\n")[:-1] if line and line[0] != "#"]
    return any(len(row) == 1 or not row[0].isdigit() or "." in row[1] for row in rows)
