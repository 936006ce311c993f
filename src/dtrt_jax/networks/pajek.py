"""The reader of Pajek's networks and partitions.

networkx knows one section of edges and only square matrices of integers, and needs a line for each
vertex. So it is given the vertices and each list of edges apart.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .listing import (
    ONE_WAY,
    TWO_WAY,
    WEIGHTS,
    Listing,
    in_order,
    labels_of,
    reading,
    require_size,
    warn_dropped,
    with_directions,
)

_COMMENT = re.compile(r"(?m)^[ \t]*%.*")
_PARTITION = re.compile(r"(?i)(?:\s|%.*\n|\*partition\b.*\n)*+\*vertices[ \t]+(?P<size>\d+).*")


class _Section(NamedTuple):
    """A line that begins with a star, such as `*Vertices 4 2`, and the lines under it."""

    keyword: str  # In lower case: "vertices".
    arguments: list[str]  # ["4", "2"]
    lines: list[str]


class _Edges(NamedTuple):
    """The edges of one section."""

    pairs: np.ndarray  # [edge, source or target], with the vertices counted from 0.
    direction: int  # ONE_WAY or TWO_WAY.
    is_weighted: bool


def read_pajek(path: Path, text: str) -> Listing:
    """The listing of a Pajek file of one or two modes."""
    sections = _sections(text)
    edge_sets = [_Edges(np.zeros((0, 2), int), TWO_WAY, False)]  # A file may have no edge.
    unknown_keywords = []
    with reading(path, "Pajek", text):
        vertex_sections = [section for section in sections if section.keyword == "vertices"]
        if len(vertex_sections) != 1:
            raise ValueError("it must hold one network")
        (vertices,) = vertex_sections
        counts = vertices.arguments  # Of all vertices, and with two modes of those in the first.
        size = int(counts[0])
        n_first_mode = int(counts[1]) if len(counts) > 1 and counts[1].isdecimal() else 0
        require_size(path.name, size)
        names = _names(vertices.lines)
        for keyword, _, lines in sections:
            if not lines or keyword in ("vertices", "network"):
                continue
            if keyword == "matrix":
                edge_sets.append(_matrix_edges(lines, size, n_first_mode))
            elif re.fullmatch(r"(arc|edge)s?(list)?", keyword):
                edge_sets.append(_listed_edges(keyword, lines, size))
            else:
                unknown_keywords.append(keyword)
        pairs = np.concatenate([edges.pairs for edges in edge_sets])
        if len(pairs) and not 0 <= pairs.min() <= pairs.max() < size:
            raise ValueError(f"an edge names a vertex outside 1 to {size}")
    for keyword in unknown_keywords:
        dropped = f"the section *{keyword}; edges stand under *Edges, *Arcs or *Matrix"
        warn_dropped(path.name, dropped)
    if any(edges.is_weighted for edges in edge_sets):
        warn_dropped(path.name, WEIGHTS)
    labels = labels_of([names.get(number, number) for number in range(1, size + 1)])
    if len(set(labels)) < size:
        labels = range(1, size + 1)
    listing = in_order(labels, pairs, is_directed=False)._replace(vertices=labels)
    directions = [np.full(len(edges.pairs), edges.direction) for edges in edge_sets]
    return with_directions(listing, np.concatenate(directions))


def is_partition(text: str) -> bool:
    """Whether the text begins as a `.clu` file does."""
    return bool(_PARTITION.match(text))


def read_partition(path: Path, text: str) -> list[int]:
    """The cluster of each vertex in turn, from a `.clu` file."""
    head = _PARTITION.match(text)
    assert head
    clusters = _COMMENT.sub("", text[head.end() :]).split()
    if len(clusters) != int(head["size"]) or not all(re.fullmatch(r"-?\d+", x) for x in clusters):
        problem = f"after *Vertices {head['size']}, it needs that many lines of one whole number"
        raise ValueError(f"{path}: cannot be read as a Pajek partition: {problem}")
    return list(map(int, clusters))


def _sections(text: str) -> list[_Section]:
    _, *pieces = re.split(r"(?m)^[ \t]*\*(\w+)(.*)", _COMMENT.sub("", text))
    sections = []
    for start in range(0, len(pieces), 3):
        keyword, arguments, body = pieces[start : start + 3]
        lines = [line.strip() for line in body.split("\n") if line.strip()]
        sections.append(_Section(keyword.lower(), arguments.split(), lines))
    return sections


def _names(lines: list[str]) -> dict[int, str]:
    """The vertices' names by their numbers, or none if two are alike."""
    import networkx as nx

    given = [line for line in lines if len(line.split()) > 1]
    vertices = nx.parse_pajek([f"*vertices {len(given)}", *given]).nodes(data="id")
    return {int(number): name for name, number in vertices} if len(vertices) == len(given) else {}


def _listed_edges(keyword: str, lines: list[str], size: int) -> _Edges:
    """The edges under *Edges or *Arcs. Under *Edgeslist, a line is a vertex and its neighbours."""
    import networkx as nx

    if keyword.endswith("list"):
        rows = map(str.split, lines)
        lines = [f"{first} {other}" for first, *others in rows for other in others]
    if any(len(line.split()) < 2 for line in lines):
        raise ValueError("an edge needs two vertices")
    numbered = [f"*vertices {size}", *(f"{i} {i}" for i in range(1, size + 1))]
    is_directed = keyword.startswith("arc")
    graph = nx.parse_pajek([*numbered, "*arcs" if is_directed else "*edges", *lines])
    pairs = np.array([(int(u) - 1, int(v) - 1) for u, v in graph.edges()], int).reshape(-1, 2)
    is_weighted = any(weight != 1 for *_, weight in graph.edges(data="weight", default=1))
    return _Edges(pairs, ONE_WAY if is_directed else TWO_WAY, is_weighted)


def _matrix_edges(lines: list[str], size: int, n_first_mode: int) -> _Edges:
    """The edges of a matrix. With two modes, its rows are the first and its columns the second."""
    rows = [np.array(line.split(), float) for line in lines]
    values = np.concatenate(rows)
    if not np.isfinite(values).all():
        raise ValueError("its matrix has NaN or infinite entries")
    is_weighted = not np.isin(values, (0, 1)).all()
    if len(values) == n_first_mode * (size - n_first_mode):
        pairs = np.argwhere(values.reshape(n_first_mode, -1))
        pairs[:, 1] += n_first_mode
        return _Edges(pairs, TWO_WAY, is_weighted)
    if len(values) == size * size:  # Long rows may run over several lines.
        matrix = values.reshape(size, size) != 0
    elif list(map(len, rows)) == list(range(1, size + 1)):  # The lower triangle.
        matrix = np.array([np.pad(row, (0, size - len(row))) != 0 for row in rows])
    else:
        n_rows = n_first_mode or size
        n_columns = size - n_first_mode
        raise ValueError(
            f"its matrix needs {n_rows} rows of {n_columns} numbers; for two modes, write "
            "*Vertices with the number of all vertices and then that of the rows"
        )
    if (matrix == matrix.T).all():
        return _Edges(np.argwhere(np.triu(matrix)), TWO_WAY, is_weighted)
    return _Edges(np.argwhere(matrix), ONE_WAY, is_weighted)
