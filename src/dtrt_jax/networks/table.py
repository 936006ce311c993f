"""The reader of edge lists. The first lines set the layout, and pandas reads the plain chunks."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..support.limits import MAX_AGENTS
from . import doubts
from .chunks import distinct_texts, frame_of, numbered
from .codes import Codes, are_own_codes
from .columns import names_two_kinds
from .directions import direction_of, directions_of, stated_direction, with_directions
from .heading import NO_EDGES, NO_MATRIX, Heading
from .lines import ATTRIBUTES, Dialect, Row, is_comment, is_numeric
from .listing import (
    LOST_DIGITS,
    MISSING,
    Listing,
    in_order,
    label_of,
    require_size,
    warn,
    warn_dropped,
)
from .matrix_text import read_matrix
from .missing import check_missing, missing_node

_SAMPLE = 2**15  # Characters.
_CHUNK = 2**24  # Characters.


def read_table(path: Path, text: str) -> Listing:
    end = 0
    while True:  # At least three rows, however long they and the comments are.
        end = text.find("\n", 2 * end + _SAMPLE) + 1 or len(text)
        lines = text[:end].split("\n")
        if end == len(text) or sum(not is_comment(line) for line in lines) >= 3:
            break
    dialect = Dialect.of(path, lines)
    if not (sample := list(dialect.rows(lines))):
        raise ValueError(f"{path}: {NO_EDGES}")
    if (matrix := read_matrix(path, dialect, text, sample)) is not None:
        said = stated_direction(path.name, "\n".join(lines[: sample[0][0] - 1]))
        return matrix._replace(is_directed=False) if said is False else matrix  # One triangle.
    edges = _Edges(Heading.of(dialect, lines, sample))
    edges.add_lines(lines, 1)
    for number, chunk in _chunks(text, end, len(lines)):
        if not edges.add_plain(chunk):
            edges.add_lines(chunk.split("\n"), number)
    return edges.listing(text)


def _has_attributes(text: str) -> bool:
    """Whether networkx wrote anything between the braces after an edge."""
    return any(":" in match[0] for match in ATTRIBUTES.finditer(text))


def _are_numbers(column: Any) -> bool:
    """Whether a column that pandas left as text holds only numbers and missing values."""
    return is_numeric([text for cell in column.unique() if (text := str(cell)) not in MISSING])


def _chunks(text: str, begin: int, number: int) -> Iterator[tuple[int, str]]:
    while begin < len(text):
        end = text.find("\n", begin + _CHUNK) + 1 or len(text)
        yield number, text[begin:end]
        number += text.count("\n", begin, end)
        begin = end


class _Edges:
    """The edges of one file, gathered chunk by chunk, with what there is to warn of."""

    def __init__(self, heading: Heading):
        self._heading = heading
        self._path = heading.dialect.path
        self._codes = Codes()
        self._parts: list[np.ndarray] = []
        self._directions: list[np.ndarray] = []
        self._commented: list[Row] = []  # Comments that could be edges.
        self._first_name: Row | None = None
        self._has_more = self._is_ragged = False

    def _add(self, codes: np.ndarray, directions: Any = ()) -> None:
        fits = len(codes) and abs(codes).max() < 2**30
        self._parts.append(codes.astype(np.int32 if fits else np.int64))
        self._directions.append(np.array(directions, np.int8))
        require_size(self._path.name, max(2, len(self._codes.names)), sum(map(len, self._parts)))

    def add_lines(self, lines: list[str], first: int) -> None:
        heading = self._heading
        codes = []
        directions = []
        for number, line in enumerate(lines, first):
            if number == heading.line:
                continue
            if is_comment(line):
                if re.match(r'#\w[^"]*$', line) and len(self._commented) < MAX_AGENTS:
                    self._commented.append((number, heading.dialect.fields(number, line)))
            elif fields := heading.dialect.fields(number, line):
                ends = heading.ends((number, fields))
                codes.append([self._codes[end] for end in ends])
                if not self._first_name and (names := [x for x in ends if self._codes[x] & 1]):
                    self._first_name = number, names
                self._has_more |= "{" in line and _has_attributes(line)
                if len(fields) > 2:
                    self._has_more |= any(x and i not in heading.used for i, x in enumerate(fields))
                if len(fields) != len(heading.first[1]) and not heading.is_settled:
                    self._is_ragged |= all(map(str.isdecimal, fields + heading.first[1]))
                if (column := heading.direction_column) is not None:
                    cell = "".join(fields[column : column + 1])
                    directions.append(direction_of(heading.names[column], cell))
                    self._has_more |= bool(cell) and not directions[-1]
        self._add(np.array(codes, np.int64).reshape(-1, 2), directions)

    def add_plain(self, chunk: str) -> bool:
        """Add a chunk through pandas. False, with no edge added, if a line needs a closer look."""
        heading = self._heading
        if "{" in chunk:
            chunk = chunk.replace(" {}\n", "\n")
            self._has_more |= "{" in chunk and _has_attributes(chunk)
            chunk = ATTRIBUTES.sub("", chunk) if "{" in chunk else chunk
        if any(mark in chunk for mark in "#%(") and re.search(r"(^|\s)[#%]|(^|\n) *\(", chunk):
            return False
        named = [c for c in heading.columns if not is_numeric(heading.first[1][c : c + 1])]
        frame = frame_of(chunk, heading.dialect.separator, named)
        if frame is None or not len(heading.first[1]) <= frame.shape[1] <= max(
            len(heading.first[1]), len(heading.names)
        ):
            return False
        for column in set(frame.columns[max(2, len(heading.names)) :]) - heading.texts:
            if frame[column].dtype.kind not in "iuf" and not _are_numbers(frame[column]):
                return False
        ends = [frame[column].to_numpy() for column in heading.columns]
        directions = np.zeros(0)
        if all(map(are_own_codes, ends)):
            codes = 2 * np.column_stack(ends)
        else:
            if len(named) < 2:  # Floats and truth values are names too.
                frame = frame_of(chunk, heading.dialect.separator, list(heading.columns))
                if frame is None:
                    return False
            indices, texts = distinct_texts([frame[c].to_numpy() for c in heading.columns])
            if not all(texts):
                return False
            codes = self._codes.of_many(texts)[indices]
        if self._codes.names and not self._first_name:
            return False
        if (column := heading.direction_column) is not None:
            if column not in frame:
                return False
            directions = directions_of(heading.names[column], frame[column])
            self._has_more |= bool((frame[column][directions == 0] != "").any())
        for column in () if self._has_more else set(frame.columns) - heading.used:
            self._has_more |= bool((frame[column] != "").any())
        self._add(codes, directions)
        return True

    def _add_commented(self) -> None:
        """Add lines like `#tag,name` as edges, if other lines have such names too."""
        heading = self._heading
        names = self._codes.names
        for row in self._commented:
            if row[1][0] in MISSING and len(row[1]) > 1 and heading.columns[0] == 0:  # As #N/A.
                raise missing_node(self._path, row, row[1][0])
        rows = [
            (number, fields)
            for number, fields in self._commented
            if len(fields) == len(heading.first[1])
            and is_numeric(fields[max(2, len(heading.names)) :])
        ]
        if not rows or not names:
            return
        lines = f"{len(rows):,} line(s) that begin with #, from line {rows[0][0]} on,"
        if any(str(name).startswith("#") for name in names):
            self._add(np.array([[self._codes[end] for end in heading.ends(row)] for row in rows]))
            warn(self._path.name, f"read {lines} as edges; put a space after the # of a comment")
        elif any(label_of(text) in names for _, fields in rows for text in fields[1:]):
            warn(self._path.name, f"read {lines} as comments; if they are edges, quote the names")

    def listing(self, text: str) -> Listing:
        """The listing of all that was added. `text` is the whole file."""
        self._add_commented()
        codes = np.concatenate(self._parts)
        self._parts = []
        names = list(self._codes.names)
        if self._heading.says(r"^%\s*bip\b"):
            if names:
                raise ValueError(f"{self._path}: says '% bip', so its nodes must be numbers")
            codes[:, 1] += codes[:, 0].max() + max(2 - codes[:, 1].min(), 0)
        n_named = int(np.count_nonzero(codes & 1)) if names else 0
        labels: Any
        if n_named == codes.size and np.bincount(codes.ravel() >> 1, minlength=len(names)).all():
            labels = names
            indices = codes >> 1
        else:
            indices, distinct = numbered(codes.ravel())
            labels = distinct >> 1
            if names:
                labels = [names[c >> 1] if c & 1 else c >> 1 for c in distinct.tolist()]
        del codes
        require_size(self._path.name, len(labels))
        listing = in_order(labels, indices)
        check_missing(self._heading, text, self._codes.names, listing.labels)
        self._voice_doubts(listing, n_named)
        said = stated_direction(self._path.name, self._heading.preamble)
        listing = listing._replace(is_directed=said, is_edge_list=True)
        if not len(directions := np.concatenate(self._directions)):
            return listing
        return with_directions(
            listing, np.pad(directions, (0, len(listing.edges) - len(directions)))
        )

    def _voice_doubts(self, listing: Listing, n_named: int) -> None:
        path = self._path
        heading = self._heading
        first = heading.first[1]
        header = heading.names
        is_binary = len(first) > 2 and len(listing.edges) > 1 and list(listing.labels[:3]) == [0, 1]
        has_row_labels = len(header) > 3 and not header[0] and not is_numeric(first[:1])
        if is_binary or (has_row_labels and is_numeric(first[1:])):
            raise ValueError(f"{path}: {NO_MATRIX}")
        if self._is_ragged:
            warn(
                path.name,
                "has lines of different lengths; if it is an adjacency list, name it *.adjlist",
            )
        if self._has_more:
            kept = [repr(header[c]) if header else str(c + 1) for c in heading.columns]
            warn_dropped(
                path.name, f"all columns (weights too) but {kept[0]} and {kept[1]}, the nodes"
            )
        if not heading.is_settled:
            doubts.check_first_line(path, heading.first, heading.dialect.separator, listing)
        if header:
            doubts.check_headings(path.name, [header[c] for c in heading.columns])
        if self._codes.rounded:
            warn(path.name, f"the node {self._codes.rounded} {LOST_DIGITS}")
        if header and all(header[c] in self._codes.names for c in heading.columns):
            doubts.check_repeated_header(path, [header[c] for c in heading.columns], listing)
        if n_named >= len(listing.edges):  # Among numbers, any name is warned of below.
            doubts.check_last_line(path, listing)
        if n_named:
            doubts.check_names(path, [label for label in listing.labels if isinstance(label, str)])
        if self._first_name and n_named < len(listing.edges):  # Less than half of all ends.
            where = f"network {path.name}, line {self._first_name[0]}"
            name = self._first_name[1][0]
            warnings.warn(f"{where}: read {name!r} as a node, among numbers", stacklevel=2)
        if not n_named and heading.says(r"(?<!non-)(?<!not )bipartite|two-mode"):
            doubts.check_sides(path, listing.edges, "says that it is bipartite")
        elif not n_named and header and names_two_kinds(*(header[c] for c in heading.columns)):
            doubts.check_sides(path, listing.edges, "has a header that names two kinds of node")
