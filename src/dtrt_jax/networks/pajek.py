"""The reader of Pajek's networks and partitions.

networkx knows one section of edges and only square matrices of integers, and needs a line for each
vertex. So it is given the vertices and each list of edges apart.
"""

import re
from pathlib import Path

import numpy as np

from .directions import ONE_WAY, TWO_WAY, with_directions
from .listing import WEIGHTS, Listing, in_order, labels_of, require_size, warn_dropped
from .reading import reading

_PARTITION = r"(?i)(?:\s|%.*\n|\*partition\b.*\n)*+\*vertices[ \t]+(\d+).*"
_Section = tuple[np.ndarray, int, bool]  # Its edges, their direction, and whether it has weights.


def read_pajek(path: Path, text: str) -> Listing:
    """The listing of a Pajek file of one or two modes."""
    parts = re.split(r"(?m)^[ \t]*\*(\w+)(.*)", re.sub(r"(?m)^[ \t]*%.*", "", text))[1:]
    kinds = [kind.lower() for kind in parts[::3]]
    bodies = [[line.strip() for line in body.split("\n") if line.strip()] for body in parts[2::3]]
    sections: list[_Section] = [(np.zeros((0, 2), int), TWO_WAY, False)]
    unknown = []
    with reading(path, "Pajek", text):
        if kinds.count("vertices") != 1:
            raise ValueError("it must hold one network")
        counts = parts[1::3][kinds.index("vertices")].split()
        size = int(counts[0])
        n_first_mode = int(counts[1]) if counts[1:] and counts[1].isdecimal() else 0
        require_size(path.name, size)
        names = _names(bodies[kinds.index("vertices")])
        for kind, lines in zip(kinds, bodies, strict=True):
            if not lines or kind in ("vertices", "network"):
                continue
            if kind == "matrix":
                sections.append(_matrix(lines, size, n_first_mode))
            elif re.fullmatch(r"(arc|edge)s?(list)?", kind):
                sections.append(_edges(kind, lines, size))
            else:
                unknown.append(kind)
        edges = np.concatenate([pairs for pairs, *_ in sections])
        if len(edges) and not 0 <= edges.min() <= edges.max() < size:
            raise ValueError(f"an edge names a vertex outside 1 to {size}")
    for kind in unknown:
        warn_dropped(path.name, f"the section *{kind}; edges stand under *Edges, *Arcs or *Matrix")
    if any(is_weighted for *_, is_weighted in sections):
        warn_dropped(path.name, WEIGHTS)
    labels = labels_of([names.get(number, number) for number in range(1, size + 1)])
    if len(set(labels)) < size:
        labels = range(1, size + 1)
    listing = in_order(labels, edges, False)._replace(vertices=labels)
    directions = [np.full(len(pairs), direction) for pairs, direction, _ in sections]
    return with_directions(listing, np.concatenate(directions))


def is_partition(text: str) -> bool:
    return bool(re.match(_PARTITION, text))


def read_partition(path: Path, text: str) -> list[int]:
    """The cluster of each vertex in turn, from a `.clu` file."""
    head = re.match(_PARTITION, text)
    assert head
    clusters = re.sub(r"(?m)^[ \t]*%.*", "", text[head.end() :]).split()
    if len(clusters) != int(head[1]) or not all(re.fullmatch(r"-?\d+", x) for x in clusters):
        problem = f"after *Vertices {head[1]}, it needs that many lines of one whole number"
        raise ValueError(f"{path}: cannot be read as a Pajek partition: {problem}")
    return list(map(int, clusters))


def _names(lines: list[str]) -> dict[int, str]:
    """The vertices' names by their numbers, or none if two are alike."""
    import networkx as nx

    given = [line for line in lines if len(line.split()) > 1]
    vertices = nx.parse_pajek([f"*vertices {len(given)}", *given]).nodes(data="id")
    return {int(number): name for name, number in vertices} if len(vertices) == len(given) else {}


def _edges(kind: str, lines: list[str], size: int) -> _Section:
    import networkx as nx

    if kind.endswith("list"):
        rows = map(str.split, lines)
        lines = [f"{first} {other}" for first, *others in rows for other in others]
    if any(len(line.split()) < 2 for line in lines):
        raise ValueError("an edge needs two vertices")
    numbered = [f"*vertices {size}", *(f"{i} {i}" for i in range(1, size + 1))]
    is_directed = kind.startswith("arc")
    graph = nx.parse_pajek([*numbered, "*arcs" if is_directed else "*edges", *lines])
    pairs = np.array([(int(u) - 1, int(v) - 1) for u, v in graph.edges()], int).reshape(-1, 2)
    is_weighted = any(weight != 1 for *_, weight in graph.edges(data="weight", default=1))
    return pairs, ONE_WAY if is_directed else TWO_WAY, is_weighted


def _matrix(lines: list[str], size: int, n_first_mode: int) -> _Section:
    """The edges of a matrix. With two modes, its rows are the first and its columns the second."""
    rows = [np.array(line.split(), float) for line in lines]
    values = np.concatenate(rows)
    if not np.isfinite(values).all():
        raise ValueError("its matrix has NaN or infinite entries")
    is_weighted = not np.isin(values, (0, 1)).all()
    if len(values) == n_first_mode * (size - n_first_mode):
        pairs = np.argwhere(values.reshape(n_first_mode, -1))
        pairs[:, 1] += n_first_mode
        return pairs, TWO_WAY, is_weighted
    if len(values) == size * size:  # Long rows may run over several lines.
        matrix = values.reshape(size, size) != 0
    elif list(map(len, rows)) == list(range(1, size + 1)):  # The lower triangle.
        matrix = np.array([np.pad(row, (0, size - len(row))) != 0 for row in rows])
    else:
        shape = (n_first_mode, size - n_first_mode) if n_first_mode else (size, size)
        raise ValueError(
            f"its matrix needs {shape[0]} rows of {shape[1]} numbers; for two modes, write "
            "*Vertices with the number of all vertices and then that of the rows"
        )
    if (matrix == matrix.T).all():
        return np.argwhere(np.triu(matrix)), TWO_WAY, is_weighted
    return np.argwhere(matrix), ONE_WAY, is_weighted
