"""The reader of an adjacency matrix that is written as a table, in any of four layouts.

    both labels     column labels   row labels      none
    ,a,b,c          a,b,c
    a,0,1,1         0,1,1           a,0,1,1         0,1,1
    b,1,0,0         1,0,0           b,1,0,0         1,0,0
    c,1,0,0         1,0,0           c,1,0,0         1,0,0

A table that fits none of them is left to the reader of edge lists.
"""

from pathlib import Path

import numpy as np

from .listing import Listing, labels_of, of_matrix, require_size
from .tables import Dialect, Row, bad_line, is_number, is_numeric

_ENTRY_WORDS = {"true": "1", "false": "0", "": "0"}
_WIDEST_EDGE_LIST = 4  # Columns. A square up to that size may as well list edges.


def read_matrix(dialect: Dialect, text: str, sample: list[Row]) -> Listing | None:
    """The listing of a table that is a matrix, or else None. `sample` holds its first rows."""
    path = dialect.path
    top, *below = (row.fields for row in sample)
    width = max(len(row.fields) for row in sample)
    if not 1 <= len(below) <= width:
        return None

    def all_rows() -> list[Row]:
        n_lines = 4 * width + 1000  # A matrix of that width has ended by then, comments and all.
        return list(dialect.rows(text.split("\n", n_lines)[:n_lines]))

    if _has_both_labels(top, below, width):
        if len(top) == width and top[0] and len(below) == width:  # One row too many for that.
            return None
        return _matrix(path, all_rows()[1:], top[1 - width :], has_row_labels=True)
    if any(len(row.fields) != width for row in sample):
        return None
    if all(_entries(fields) is not None for fields in below):
        rows = all_rows()
        if len(rows) == width + 1 and _are_column_labels(top, rows[1:]):
            return _matrix(path, rows[1:], top, has_row_labels=False)
        if len(rows) == width and _entries(top) is not None:
            return _matrix(path, rows, None, has_row_labels=False)
    elif width > 3 and all(_entries(row.fields[1:]) is not None for row in sample):
        rows = all_rows()
        if len(rows) == width - 1:
            return _matrix(path, rows, [row.fields[0] for row in rows], has_row_labels=True)
    return None


def _entries(fields: list[str]) -> np.ndarray | None:
    """The fields as floats, or None if one is no number, no truth value and not empty."""
    try:
        return np.array(fields, float)
    except ValueError:
        fields = [_ENTRY_WORDS.get(field.lower(), field).replace(",", ".") for field in fields]
        return np.array(fields, float) if is_numeric(fields) else None


def _has_both_labels(top: list[str], below: list[list[str]], width: int) -> bool:
    """Whether each row begins with a different one of the labels in the top row.

    The top row may have a corner cell before its labels, which is no number. R leaves it out.
    """
    if width <= 2 or len(top) < width - 1 or (len(top) == width and is_number(top[0])):
        return False
    row_labels = {fields[0] for fields in below}
    return len(row_labels) == len(below) and row_labels <= set(top[1 - width :])


def _are_column_labels(top: list[str], square: list[Row]) -> bool:
    """Whether the line above a square of numbers holds its labels, and is no edge."""
    if _entries(top) is None or top == list(map(str, range(len(top)))):
        return True
    if len(top) <= 2 or len(set(top)) < len(top) or not all(map(str.isdecimal, top)):
        return False
    diagonal = _entries([row.fields[i] for i, row in enumerate(square) if i < len(row.fields)])
    return diagonal is not None and bool(np.isin(diagonal, (0, 1)).all())


def _matrix(
    path: Path, rows: list[Row], labels: list[str] | None, *, has_row_labels: bool
) -> Listing | None:
    """The listing of these rows, or None if they are no matrix after all.

    `labels` are those of the columns. Rows that begin with a label may come in any order, and may
    leave out empty cells at their end.
    """
    from scipy.sparse import coo_array

    size = len(labels or rows)
    index_of = {label: index for index, label in enumerate(labels or ())}
    if has_row_labels:
        row_nodes = [index_of.get(row.fields[0], -1) for row in rows]
    else:
        row_nodes = list(range(len(rows)))
    if sorted(row_nodes) != list(range(size)) or (labels and len(index_of) < size):
        return None

    weights = []
    sources = []
    targets = []
    n_arcs = 0
    for node, row in zip(row_nodes, rows, strict=True):
        entries = _entries(row.fields[1:] if has_row_labels else row.fields)
        if entries is None or len(entries) > size or (len(entries) < size and not has_row_labels):
            if size <= _WIDEST_EDGE_LIST:
                return None
            raise bad_line(path, row, f"a row of this matrix needs {size} numbers")
        columns = np.flatnonzero(entries)
        weights.append(entries[columns])
        sources.append(np.full(len(columns), node))
        targets.append(columns)
        n_arcs += len(columns)
        require_size(path.name, size, n_arcs // 2)
    places = np.concatenate(sources), np.concatenate(targets)
    matrix = coo_array((np.concatenate(weights), places), (size, size))
    if size <= _WIDEST_EDGE_LIST and not has_row_labels and not _is_adjacency(matrix.toarray()):
        return None
    return of_matrix(path.name, matrix, labels_of(labels) if labels else None)


def _is_adjacency(square: np.ndarray) -> bool:
    """Whether a small square of numbers is more likely a matrix than a few edges."""
    is_binary = bool(np.isin(square, (0, 1)).all())
    has_loops = bool(square.diagonal().any())
    if len(square) == 2:
        return is_binary and not has_loops
    return is_binary or (not has_loops and bool((square == square.T).all()))
