"""The reader of edge lists. `read_table` takes these steps.

1. The first lines decide the layout, in `edge_layout`. They may also show a matrix instead.
2. `_Edges` reads the rows. The first lines are read one by one. The others go through pandas, a
   chunk at a time, unless a line in the chunk needs a closer look. Both ways give the same edges.
3. `edge_checks` looks at the whole graph for signs of a misreading.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..support.limits import MAX_AGENTS
from .edge_checks import Clues, check_reading, missing_node
from .edge_layout import NO_EDGES, SAMPLE_SIZE, Layout, decide_layout, end_of_line
from .listing import (
    MISSING,
    UNSTATED,
    Listing,
    in_order,
    label_of,
    looks_rounded,
    require_size,
    warn,
    with_directions,
)
from .matrix_text import read_matrix
from .tables import (
    ATTRIBUTES,
    Dialect,
    Row,
    bad_line,
    direction_of,
    directions_of,
    is_comment,
    is_number,
    is_numeric,
    stated_direction,
)

_CHUNK_SIZE = 2**24  # Characters that pandas reads at once.
_MOST_TEXT_BYTES = 2**28  # In a chunk's columns of names, each cell as wide as the longest line.
_CODED_BELOW = 2**61  # A larger number is coded as a name is, since twice it would overflow.
_CODED_ABOVE = -(2**53)  # From there down, `label_of` leaves a number as text.


def read_table(
    path: Path, text: str, sample_size: int = SAMPLE_SIZE, chunk_size: int = _CHUNK_SIZE
) -> Listing:
    """The listing of an edge list, or of a matrix that is written as a table."""
    # 1. The layout.
    head = _head(text, sample_size)
    lines = head.split("\n")
    dialect = Dialect.of(path, lines)
    sample = list(dialect.rows(lines))
    if not sample:
        raise ValueError(f"{path}: {NO_EDGES}")
    comments = "\n".join(lines[: sample[0].number - 1])
    if (matrix := read_matrix(dialect, text, sample)) is not None:
        if stated_direction(path.name, comments) is False:  # It may fill only one triangle.
            return matrix._replace(is_directed=False)
        return matrix
    layout = decide_layout(dialect, comments, sample)

    # 2. The rows.
    edges = _Edges(layout)
    edges.add_lines(lines, 1)
    start = len(head)
    first_line = len(lines)
    while start < len(text):
        chunk = text[start : end_of_line(text, start + chunk_size)]
        if not edges.add_chunk(chunk):
            edges.add_lines(chunk.split("\n"), first_line)
        start += len(chunk)
        first_line += chunk.count("\n")
    edges.add_hashtag_lines()
    listing = edges.listing()

    # 3. The doubts.
    check_reading(layout, text, edges.clues(), listing)

    is_directed = stated_direction(path.name, comments)
    listing = listing._replace(is_directed=is_directed, is_edge_list=True)
    if layout.direction_column is None:
        return listing
    return with_directions(listing, edges.directions())


def _head(text: str, size: int) -> str:
    """The first lines: `size` characters or more, and three rows, however long the comments are."""
    end = end_of_line(text, size)
    while end < len(text) and sum(not is_comment(line) for line in text[:end].split("\n")) < 3:
        end = end_of_line(text, 2 * end + size)
    return text[:end]


class _Codes(dict[str, int]):
    """The integer that stands for a node while the file is read, by the node's text.

    A number's code is twice the number, and a name's is one more than twice its index in `names`.
    So the lines `7 ann` and `bob 07` give (14, 1) and (3, 14), and numbers need no look-up.
    """

    def __init__(self) -> None:
        self.names: dict[int | str, int] = {}  # The index of each label that has an odd code.
        self.first_rounded: str | None = None  # The first number that may have lost digits.

    def __missing__(self, text: str) -> int:
        label = label_of(text.strip())
        if not text.isdecimal() and self.first_rounded is None and looks_rounded(text):
            self.first_rounded = text
        if isinstance(label, int) and abs(label) < _CODED_BELOW:
            return 2 * label
        code = 2 * self.names.setdefault(label, len(self.names)) + 1
        self[text] = code
        return code

    def of_many(self, texts: list[str]) -> np.ndarray:
        """The codes of many texts. A plain name is its label already, and takes one look-up."""
        names = self.names
        codes = [
            2 * names.setdefault(text, len(names)) + 1
            if text[0].isalpha() and text.isascii()
            else self[text]
            for text in texts
        ]
        return np.array(codes, np.int64)


class _Edges:
    """The edges of one file as they are read, and what the checks need to know of its lines."""

    def __init__(self, layout: Layout):
        self._layout = layout
        self._code_chunks: list[np.ndarray] = []  # Each [edge, source or target].
        self._direction_chunks: list[np.ndarray] = []  # Each [edge], if a column gives them.
        self._hashtag_lines: list[Row] = []  # Comments like `#tag,ann`, which could be edges.
        self.codes = _Codes()
        # These become the `Clues`.
        self.first_name: tuple[int, str] | None = None
        self.n_named_ends = 0
        self.has_dropped_values = False
        self.is_ragged = False

    def add_lines(self, lines: list[str], first_line: int) -> None:
        """Add lines one by one. This is what defines how a line is read."""
        layout = self._layout
        first_fields = layout.first_edge.fields
        codes = []
        directions = []
        for number, line in enumerate(lines, first_line):
            if number == layout.header_line:
                continue
            if is_comment(line):
                if re.match(r'#\w[^"]*$', line) and len(self._hashtag_lines) < MAX_AGENTS:
                    self._hashtag_lines.append(Row(number, layout.dialect.fields(number, line)))
                continue
            fields = layout.dialect.fields(number, line)
            if not fields:
                continue
            source, target = _ends_of(layout, number, fields)
            source_code = self.codes[source]
            target_code = self.codes[target]
            codes.append((source_code, target_code))
            if self.first_name is None and (source_code & 1 or target_code & 1):
                self.first_name = number, source if source_code & 1 else target

            if "{" in line and _has_attributes(line):
                self.has_dropped_values = True
            if len(fields) > 2 and not self.has_dropped_values:
                filled = {column for column, field in enumerate(fields) if field}
                self.has_dropped_values = not filled <= layout.used_columns
            if len(fields) != len(first_fields) and not layout.is_stated:
                self.is_ragged |= all(map(str.isdecimal, fields + first_fields))
            if (column := layout.direction_column) is not None:
                cell = fields[column] if column < len(fields) else ""
                direction = direction_of(layout.header[column], cell)
                directions.append(direction)
                if cell and direction == UNSTATED:
                    self.has_dropped_values = True
        self._add(np.array(codes, np.int64).reshape(-1, 2), directions)

    def add_chunk(self, chunk: str) -> bool:
        """Add many lines through pandas. False, with no edge added, if one needs a closer look."""
        layout = self._layout
        if "{" in chunk:
            chunk = chunk.replace(" {}\n", "\n")  # The usual case, which is faster to remove.
        if "{" in chunk:
            self.has_dropped_values |= _has_attributes(chunk)
            chunk = ATTRIBUTES.sub("", chunk)
        if _has_comments_or_tuples(chunk):
            return False
        name_columns = [x for x in layout.ends if not is_number(layout.first_edge.fields[x])]
        frame = _frame_of(chunk, layout.dialect.separator, name_columns)
        if frame is None or not _fits(layout, frame):
            return False

        ends = [frame[column].to_numpy() for column in layout.ends]
        if all(map(_are_plain_numbers, ends)):
            codes = 2 * np.column_stack(ends)
        else:
            if len(name_columns) < 2:  # What pandas took for floats or truth values are names too.
                frame = _frame_of(chunk, layout.dialect.separator, layout.ends)
                if frame is None:
                    return False
            indices, texts = _distinct_texts([frame[column].to_numpy() for column in layout.ends])
            if not all(texts):
                return False
            codes = self.codes.of_many(texts)[indices]
        if self.codes.names and self.first_name is None:  # A warning may need its line.
            return False

        directions = np.zeros(0)
        if (column := layout.direction_column) is not None:
            if column not in frame:
                return False
            directions = directions_of(layout.header[column], frame[column])
            self.has_dropped_values |= bool((frame[column][directions == UNSTATED] != "").any())
        if not self.has_dropped_values:
            unused = set(frame.columns) - layout.used_columns
            self.has_dropped_values = any((frame[column] != "").any() for column in unused)
        self._add(codes, directions)
        return True

    def add_hashtag_lines(self) -> None:
        """Add the lines like `#tag,ann` as edges, if other lines have nodes that begin with #."""
        layout = self._layout
        names = self.codes.names
        source_column, _ = layout.ends
        rows = []
        for row in self._hashtag_lines:
            fields = row.fields
            if source_column == 0 and len(fields) > 1 and fields[0] in MISSING:  # As #N/A is.
                raise missing_node(layout.path, row, fields[0])
            is_as_wide = len(fields) == len(layout.first_edge.fields)
            if is_as_wide and is_numeric(fields[layout.first_unnamed :]):
                rows.append(row)
        if not rows or not names:
            return
        read = f"read {len(rows):,} line(s) that begin with #, from line {rows[0].number} on,"
        if any(str(name).startswith("#") for name in names):
            pairs = [_ends_of(layout, row.number, row.fields) for row in rows]
            codes = [(self.codes[source], self.codes[target]) for source, target in pairs]
            self._add(np.array(codes), [UNSTATED] * len(rows))
            warn(layout.path.name, f"{read} as edges; put a space after the # of a comment")
        elif any(label_of(field) in names for row in rows for field in row.fields[1:]):
            warn(layout.path.name, f"{read} as comments; if they are edges, quote the names")

    def _add(self, codes: np.ndarray, directions: Sequence[int] | np.ndarray) -> None:
        is_small = len(codes) > 0 and abs(codes).max() < 2**30
        self._code_chunks.append(codes.astype(np.int32 if is_small else np.int64))
        self._direction_chunks.append(np.array(directions, np.int8))
        n_edges = sum(map(len, self._code_chunks))
        require_size(self._layout.path.name, max(2, len(self.codes.names)), n_edges)

    def listing(self) -> Listing:
        """The listing of all that was added. It can be made once, since it frees the chunks."""
        path = self._layout.path
        codes = np.concatenate(self._code_chunks)
        self._code_chunks = []
        names = list(self.codes.names)
        if self._layout.says(r"^%\s*bip\b"):
            if names:
                raise ValueError(f"{path}: says '% bip', so its nodes must be numbers")
            # Each side has numbers of its own. The second side's move past the first's.
            sources, targets = codes.T
            targets += sources.max() + max(2 - targets.min(), 0)
            del sources, targets
        if names:
            self.n_named_ends = int(np.count_nonzero(codes & 1))

        labels: Any
        are_all_names = self.n_named_ends == codes.size
        if are_all_names and np.bincount(codes.ravel() >> 1, minlength=len(names)).all():
            labels = names
            indices = codes >> 1
        else:
            indices, distinct = _factorized(codes.ravel())
            labels = distinct >> 1
            if names:
                labels = [names[code >> 1] if code & 1 else code >> 1 for code in distinct.tolist()]
        del codes
        require_size(path.name, len(labels))
        return in_order(labels, indices)

    def clues(self) -> Clues:
        """What the checks need to know of the lines. The listing must be made first."""
        return Clues(
            names=self.codes.names,
            first_name=self.first_name,
            first_rounded=self.codes.first_rounded,
            n_named_ends=self.n_named_ends,
            has_dropped_values=self.has_dropped_values,
            is_ragged=self.is_ragged,
        )

    def directions(self) -> np.ndarray:
        """What the column of directions says of each edge, as [edge]."""
        return np.concatenate(self._direction_chunks)


def _ends_of(layout: Layout, number: int, fields: list[str]) -> list[str]:
    """The source and the target on a line. A line that is no edge is refused."""
    ends = [fields[column] for column in layout.ends if column < len(fields)]
    if len(ends) < 2 or not all(ends):
        raise _no_edge(layout, Row(number, fields), "an edge needs two nodes")
    unnamed = [column for column in range(layout.first_unnamed, len(fields)) if fields[column]]
    for column in unnamed:
        field = fields[column]
        if column not in layout.word_columns and field not in MISSING and not is_number(field):
            problem = (
                "it is not clear which two are the nodes; quote a name that holds a space, or name "
                "the columns in a header"
            )
            raise _no_edge(layout, Row(number, fields), problem)
    if len(unnamed) > 2 and not layout.header:
        problem = "too many columns for an edge list; add a header"
        raise _no_edge(layout, Row(number, fields), problem)
    return ends


def _no_edge(layout: Layout, row: Row, problem: str) -> ValueError:
    """The refusal of a line, with advice. Read as neighbours, a title's words would be nodes."""
    if 2 * sum(field in layout.likely_neighbours for field in row.fields) > len(row.fields):
        advice = "If the file is an adjacency list, name it *.adjlist"
    else:
        advice = "If the line is a title, a total or a note, start it with #"
    return bad_line(layout.path, row, f"{problem}. {advice}")


def _has_attributes(text: str) -> bool:
    """Whether networkx wrote anything between the braces after an edge."""
    return any(":" in match[0] for match in ATTRIBUTES.finditer(text))


def _has_comments_or_tuples(chunk: str) -> bool:
    if not any(mark in chunk for mark in "#%("):  # Far faster than the search.
        return False
    return bool(re.search(r"(^|\s)[#%]|(^|\n) *\(", chunk))


def _frame_of(chunk: str, separator: str | None, text_columns: Sequence[int]) -> Any:
    """The chunk as a DataFrame, or None if its lines do not make a table.

    The text columns hold bytes of one width, so that no cell becomes a Python string.
    """
    data = chunk.encode()
    newlines = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    width = _padded(int(np.diff(newlines, prepend=-1, append=len(data)).max()))
    if len(text_columns) * len(newlines) * width > _MOST_TEXT_BYTES:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=separator or r"\s+",
            header=None,
            skipinitialspace=True,
            dtype=dict.fromkeys(text_columns, f"S{width}"),
            na_filter=False,
            low_memory=False,
        )
    except ValueError:
        return None
    n_lines = len(newlines) if chunk.endswith("\n") else len(newlines) + 1
    if '"' in chunk and len(frame) != n_lines:  # An open quote has swallowed the lines after it.
        return None
    return frame


def _padded(n_bytes: int) -> int:
    """The size in bytes, rounded up to whole 64-bit words."""
    return (n_bytes + 7) // 8 * 8


def _fits(layout: Layout, frame: Any) -> bool:
    """Whether a chunk has the layout's width, and words only in the columns that may hold them."""
    width = len(layout.first_edge.fields)
    if not width <= frame.shape[1] <= max(width, len(layout.header)):
        return False
    for column in set(frame.columns[layout.first_unnamed :]) - layout.word_columns:
        is_text = frame[column].dtype.kind not in "iuf"
        if is_text and not is_numeric(set(map(str, frame[column].unique())) - MISSING):
            return False
    return True


def _are_plain_numbers(ends: np.ndarray) -> bool:
    """Whether a column holds only integers whose codes are twice themselves."""
    return bool(ends.dtype.kind == "i" and _CODED_ABOVE < ends.min() <= ends.max() < _CODED_BELOW)


def _factorized(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each end's index among the distinct values, and those: [7, 4, 7] gives [0, 1, 0], [7, 4]."""
    # A node ends several edges, so the hash table can start small and stay in cache.
    indices, distinct = pd.factorize(ends, size_hint=len(ends) // 6)
    return indices, distinct


def _distinct_texts(columns: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """Each cell's index among the distinct texts, as [row, column], and those texts, stripped.

    Cells are told apart as integers, 8 bytes at a time. Only the distinct ones become strings.
    """
    cells = np.column_stack([np.asarray(column, bytes) for column in columns])
    cells = cells.astype(f"S{_padded(cells.itemsize)}", copy=False)
    words = cells.view(np.uint64).reshape(cells.size, -1).T  # [word, cell]
    indices, _ = _factorized(words[0])
    for word in words[1:]:
        if not word.any():  # Every cell has ended.
            break
        word_indices, _ = _factorized(word)
        indices, _ = _factorized(indices << 32 | word_indices)
    cell_of_text = np.empty(indices.max() + 1, int)
    cell_of_text[indices] = np.arange(len(indices))
    texts = [text.decode().strip() for text in cells.ravel()[cell_of_text].tolist()]
    return indices.reshape(cells.shape), texts
