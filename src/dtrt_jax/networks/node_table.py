"""Tables with a row for each node: `nodes=`, an archive's `nodes.csv`, and tables of factions.

A table is read in four steps. The file follows them backwards, from what its callers ask for.

1. A file's text is split into `_Rows`, and its header is found. A DataFrame needs no such step.
2. The rows, or the DataFrame, are turned into `_Columns`.
3. One of those holds the nodes, and the others their attributes: that is a `_NodeTable`.
4. Its nodes are matched with the graph's labels. Those that the graph lacks are added to it.
"""

import csv
import os
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import ParameterError, show
from ..support.text import as_text, composed
from .archives import unpacked
from .by_node import Lookup
from .listing import (
    Attributes,
    Listing,
    are_numbers,
    check_labels,
    in_order,
    label_of,
    require_size,
    warn,
)
from .objects import as_pandas, is_table
from .pajek import is_partition
from .tables import (
    TOTAL,
    Dialect,
    Row,
    bad_line,
    is_attribute_heading,
    is_comment,
    is_node_key,
    is_number,
    named_ends,
    trimmed,
)

# Over the first column, these head the nodes too. Elsewhere they may head an attribute.
_PERSON_HEADING = re.compile(r"(?i)(agent|user|person|member|actor|who)s?|.*[ _.]id")
_FACTION_HEADING = re.compile(r"(?i)faction|party|side|team|cluster|block|module")
_COMMENT_OR_TUPLE = re.compile(r"\n[^\S\n]*+(?:[#%(]|(?i:sep=))")  # At the start of a line.
_LINES_PER_CHUNK = 2**10

# The cells of a row. The garbage collector skips tuples of text, but would visit a million lists.
Cells = tuple[str, ...]


class _File(NamedTuple):
    """A table's file, decoded."""

    path: Path
    text: str


class _Rows(NamedTuple):
    """The rows of a file, under its header. A row's empty cells at the end are left out."""

    file: _File
    header: Row | None
    is_header_sure: bool  # Otherwise that line may be a node's, with a misspelt label.
    headings: list[str]  # The header's fields, after a "" for row names that have no heading.
    cells: list[Cells]  # [row][column]
    line_numbers: list[int]  # [row]
    is_spaced: bool  # White space separates the cells.


class _NodeTable(NamedTuple):
    """The nodes of a table, and their attributes."""

    name: str  # For messages.
    place: str  # Where the nodes stand, in words: "its column 'id'".
    nodes: list[Any]  # [row], as they are written.
    attributes: dict[str, list[Any]]  # [row], by heading.


class _Columns(NamedTuple):
    """A table, before it is known which column holds the nodes."""

    name: str  # For messages.
    headings: list[str]
    cells: list[list[Any]]  # [column][row]
    has_index: bool = False  # The first column is a DataFrame's index, or R's row names.
    has_default_index: bool = False  # That column only counts the rows.
    unsure_header: Row | None = None  # A first line that may be a node's instead.

    def keyed_by(self, key: int) -> _NodeTable:
        """The table whose nodes are in this column. An index is never an attribute."""
        is_index = self.has_index and key == 0
        place = "its index" if is_index else f"its column {self.headings[key]!r}"
        attributes: dict[str, list[Any]] = {}
        for column, heading in enumerate(self.headings):
            if column == key or (column == 0 and self.has_index):
                continue
            if heading in attributes:
                raise ValueError(f"{self.name}: has two columns named {heading!r}; rename one")
            attributes[heading] = self.cells[column]
        return _NodeTable(self.name, place, self.cells[key], attributes)


class GivenNodes:
    """The table of `nodes=`. It is read against the first graph, and serves every later one."""

    def __init__(self, source: Any):
        if not is_table(source) and not isinstance(source, str | os.PathLike):
            problem = "must be a DataFrame or a table's file, with a row for each node"
            raise ParameterError("nodes", source, problem)
        self._source = _opened("nodes", source)
        self._table: _NodeTable | None = None
        if isinstance(self._source, _File) and is_partition(self._source.text):
            raise ValueError(f"{self._source.path}: is a Pajek partition; give it as factions")

    def added_to(self, name: str, listing: Listing) -> Listing:
        """The listing of the graph `name`, with the table's nodes and attributes."""
        lookup = Lookup(listing.labels)
        if self._table is None:
            self._table = _node_table(self._source, lookup, is_of_factions=False)
        table = self._table
        labels, added = _matched(table.nodes, lookup)
        listed = set(labels)
        lacking = [label for label in listing.labels if label not in listed]
        if len(lacking) == len(listing.labels):
            raise ValueError(
                f"{table.name}: names no node of {name}, such as {show(lacking[0])}: "
                f"{table.place} begins with {show(table.nodes[0])}. Name the column of nodes 'id'"
            )
        if len(listed) < len(labels):
            _require_rows_agree(table, labels)
        whole = _with_isolated(name, listing, added)
        _check_added(table, added, listing.labels)
        if lacking:
            message = (
                f"{table.name}: lacks {len(lacking):,} of the {len(listing.labels):,} nodes of "
                f"{name}, such as {show(lacking[0])}, which so have none of its attributes"
            )
            if added:
                message += f". It adds {len(added):,} with no edge, such as {show(added[0])}"
            warnings.warn(message, stacklevel=2)
        return whole._replace(attributes=lambda: listing.attributes() | _by_label(table, labels))


def with_archived_nodes(path: Path, listing: Listing, data: bytes) -> Listing:
    """The listing with the nodes of the table that stood beside its edges in an archive.

    The nodes are in the first column. The others are looked at only if attributes are asked for.
    """
    lookup = Lookup(listing.labels)
    rows = _file_rows(_File(path, as_text(path, data).content), lookup)
    labels, added = _matched([cells[0] for cells in rows.cells], lookup)
    has_key = bool(rows.headings) and is_node_key(rows.headings[0])
    if not has_key or not set(labels).issuperset(listing.labels):
        warn(
            path.name,
            "left out its table of nodes, and so any isolated ones: its first column must be "
            "headed id or index, and hold every node of the edges. Or give the table as `nodes`",
        )
        return listing

    def attributes() -> Attributes:
        table = _file_columns(rows).keyed_by(0)
        if len(set(labels)) < len(labels):
            _require_rows_agree(table, labels)
        return _by_label(table, labels)

    whole = _with_isolated(path.name, listing, [label for label in added if label != ""])
    return whole._replace(attributes=attributes)


def faction_pairs(source: Any, nodes: Sequence[Hashable]) -> list[tuple[Hashable, Any]]:
    """The pairs of a node and its faction's name, from a file or a DataFrame of those two."""
    lookup = Lookup(nodes)
    table = _node_table(_opened("factions", source), lookup, is_of_factions=True)
    if not table.attributes:
        problem = "holds no table of factions: each line needs a node and a name"
        raise ValueError(f"{table.name}: {problem}")
    if len(table.attributes) > 1:
        raise ValueError(
            f"{table.name}: has the nodes in {table.place}, and {len(table.attributes)} columns "
            f"that could be their factions: {', '.join(table.attributes)}. Give the table as "
            "nodes=, and the name of one column as factions=. If the nodes are in one of those, "
            "name it 'id'"
        )
    (faction_names,) = table.attributes.values()
    labels, _ = _matched(table.nodes, lookup)
    return list(zip(labels, faction_names, strict=True))


def _opened(parameter: str, source: Any) -> _File | _Columns:
    """A DataFrame's columns, or a file's text, which can be split only once a graph is known."""
    if is_table(source):
        return _frame_columns(parameter, as_pandas(parameter, source))
    path = Path(source).expanduser()
    content = unpacked(path)
    return _File(path, as_text(path, content.node_table or content.data).content)


# 4. From a table to a graph's nodes.


def _matched(cells: list[Any], lookup: Lookup) -> tuple[list[Hashable], list[Hashable]]:
    """The label for each cell, and the distinct labels among those that the graph lacks.

    A new node gets a label like the graph's: the cell "4" gives 4 beside the node 3, but "4" beside
    the node "3".
    """
    known = lookup.labels
    has_digits_as_text = any(isinstance(label, str) and label.isdecimal() for label in known)
    labels: list[Hashable] = []
    added: dict[Hashable, None] = {}
    for cell, index in zip(cells, lookup.indices(cells), strict=True):
        if index is not None:
            labels.append(known[index])
            continue
        label = cell
        if isinstance(cell, str | int):
            label = composed(str(cell)) if has_digits_as_text else label_of(str(cell))
        elif isinstance(cell, float) and cell.is_integer():
            label = str(int(cell)) if has_digits_as_text else int(cell)
        labels.append(label)
        added[label] = None
    return labels, [label for label in added if label not in lookup]


def _with_isolated(name: str, listing: Listing, added: list[Hashable]) -> Listing:
    """The listing with these further nodes, which have no edge."""
    if not added:
        return listing
    require_size(name, len(listing.labels) + len(added))
    whole = in_order([*listing.labels, *added], np.asarray(listing.edges))
    return listing._replace(labels=whole.labels, edges=whole.edges)


def _by_label(table: _NodeTable, labels: list[Hashable]) -> Attributes:
    columns = table.attributes.items()
    return {heading: dict(zip(labels, cells, strict=True)) for heading, cells in columns}


def _require_rows_agree(table: _NodeTable, labels: list[Hashable]) -> None:
    """Refuse a node that has two rows, unless they say the same."""
    first_rows: dict[Hashable, int] = {}
    for row, label in enumerate(labels):
        first = first_rows.setdefault(label, row)
        if first == row or label == "":
            continue
        for heading, cells in table.attributes.items():
            if str(cells[first]) != str(cells[row]):
                raise ValueError(
                    f"{table.name}: {table.place} has the node {show(label)} twice, with "
                    f"{heading} {show(cells[first])} and {show(cells[row])}. Keep one row; or if "
                    "the nodes are in another column, name it 'id'"
                )


def _check_added(table: _NodeTable, added: list[Hashable], known: Sequence[Hashable]) -> None:
    """Refuse or warn of rows that would add a node, but may be none: a gap, a total or a note."""
    if not added:
        return
    check_labels(table.name, [*known, *added])
    is_among_numbers = are_numbers(known)
    for label in added:
        if isinstance(label, str) and (is_among_numbers or TOTAL.fullmatch(label)):
            read = f"read {label!r} as a node with no edge"
            warnings.warn(f"{table.name}: {read}; remove a total or a note", stacklevel=2)
            return


# 3. The column of nodes.


def _node_table(source: _File | _Columns, lookup: Lookup, is_of_factions: bool) -> _NodeTable:
    columns = _file_columns(_file_rows(source, lookup)) if isinstance(source, _File) else source
    if not columns.cells[0]:
        raise ValueError(f"{columns.name}: has no rows")
    ends = None if is_of_factions else named_ends(columns.headings, may_be_short=False)
    if ends and all(_count_nodes(columns.cells[column], lookup) for column in ends):
        raise ValueError(f"{columns.name}: lists edges, to judge by its header; give it as network")
    key = _key_column(columns, lookup, isinstance(source, _File), is_of_factions)
    table = columns.keyed_by(key)
    if any(isinstance(cell, str) and not cell for cell in table.nodes):
        raise ValueError(f"{table.name}: a row has no node in {table.place}; remove it")
    if columns.unsure_header is None:
        return table
    # If every node has its row, that line cannot be a misspelt one's.
    if not table.attributes or _count_nodes(table.nodes, lookup) < len(lookup.labels):
        number, fields = columns.unsure_header
        warnings.warn(
            f"{table.name}: read line {number}, {','.join(fields)!r}, as a header, since "
            f"{fields[0]!r} is in no edge. If it is a header, name the column of nodes 'id'; "
            "if not, check the node's spelling, or put a header above it",
            stacklevel=2,
        )
    return table


def _key_column(columns: _Columns, lookup: Lookup, is_file: bool, is_of_factions: bool) -> int:
    """The column of nodes: one headed like `id`, else an index that was set, else the first.

    One that names no node, or repeats its values, gives way to the next that may hold nodes.
    """
    cells = columns.cells
    headings = columns.headings
    n_rows = len(cells[0])
    first = 1 if columns.has_index else 0  # The first column that is no index.
    n_nodes_in = cache(lambda column: _count_nodes(cells[column], lookup))
    if len(cells) == 1 or (is_of_factions and columns.has_index and len(cells) == 2):
        return 0

    keys = [column for column, heading in enumerate(headings) if is_node_key(heading)]
    if _PERSON_HEADING.fullmatch(headings[first]) and first not in keys:
        keys.append(first)
    if keys and keys[0] == first and n_nodes_in(first) == len(lookup.labels):
        return first  # None could name more.

    # An index that counts the rows serves if the first column is plainly an attribute.
    if columns.has_default_index and not keys and 2 * n_nodes_in(first) <= n_rows:
        may_be_index = is_file or _count_distinct(cells[first]) < n_rows
        if may_be_index and n_nodes_in(0) == len(lookup.labels):
            return 0

    candidates = sorted(keys, key=n_nodes_in, reverse=True)
    has_set_index = columns.has_index and not columns.has_default_index
    if has_set_index:
        candidates.append(0)
    # Sorting or filtering a DataFrame leaves an index of integers, with no name.
    may_be_left_over = not headings[0] and all(str(cell).isdecimal() for cell in cells[0])
    is_node_and_faction = is_of_factions and len(cells) == first + 2
    if is_node_and_faction or (not keys and (not has_set_index or may_be_left_over)):
        candidates.append(first)
    if is_node_and_faction and headings[-1].lower() in ("name", "label"):
        # That is the faction's name, as a rule. So it is tried last.
        candidates.sort(key=lambda column: column == first + 1)

    for column in candidates:
        if n_nodes_in(column) and _count_distinct(cells[column]) == n_rows:
            return column
    column = next(filter(n_nodes_in, candidates), candidates[0])
    if not _may_be_labels(cells[column]):
        problem = f"its column {headings[column]!r} holds lists"
        raise ValueError(f"{columns.name}: {problem}; name the column of nodes 'id'")
    return column


def _may_be_labels(cells: list[Any]) -> bool:
    return all(issubclass(cell_type, Hashable) for cell_type in set(map(type, cells)))


def _count_nodes(cells: list[Any], lookup: Lookup) -> int:
    """How many of the graph's nodes a column names."""
    if not _may_be_labels(cells):
        return 0
    indices = set(lookup.indices(cells))
    indices.discard(None)
    return len(indices)


def _count_distinct(cells: list[Any]) -> int:
    return len(set(map(str, cells)))


# 2. From a DataFrame, or a file's rows, to columns.


def _frame_columns(parameter: str, frame: Any) -> _Columns:
    import pandas as pd

    index = frame.index
    is_range = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    headings = ["" if index.name is None else str(index.name)]
    headings += [str(heading).strip() for heading in frame.columns]
    cells = [index.tolist(), *(column.tolist() for _, column in frame.items())]
    is_default = is_range and index.name is None
    return _Columns(parameter, headings, cells, has_index=True, has_default_index=is_default)


def _file_columns(rows: _Rows) -> _Columns:
    """The columns of a file. Empty ones are dropped, and one with no heading goes by its number."""
    name = str(rows.file.path)
    if not rows.header and not rows.cells:
        return _Columns(name, ["id"], [[]])
    _require_rows_fit(rows)
    width = max(len(rows.headings), max(map(len, rows.cells), default=0))
    has_index = bool(rows.header) and rows.headings[0] in ("", "Unnamed: 0")
    headings = []
    columns = []
    for column in range(width):
        heading = rows.headings[column] if rows.header else ""
        cells = [row[column] if column < len(row) else "" for row in rows.cells]
        if column == 0 or heading or any(cells):
            headings.append("" if column == 0 and has_index else heading or str(column + 1))
            columns.append(cells)
    has_default_index = has_index and _counts_rows(columns[0], rows.file)
    unsure_header = None if rows.is_header_sure else rows.header
    return _Columns(name, headings, columns, has_index, has_default_index, unsure_header)


def _counts_rows(cells: list[str], file: _File) -> bool:
    """Whether a column numbers the rows: from 0 as pandas does, or from 1 in quotes as R does."""
    starts = (0, 1) if '"1"' in file.text else (0,)
    return any(cells == [str(start + row) for row in range(len(cells))] for start in starts)


def _require_rows_fit(rows: _Rows) -> None:
    """Refuse a second header, and a row whose cells may not be under their headings."""
    path = rows.file.path
    top = rows.header or Row(rows.line_numbers[0], list(rows.cells[0]))
    top_cells = tuple(top.fields)
    has_key = any(map(is_node_key, top_cells))
    width = len(rows.headings) or max(2, len(top_cells))
    for number, cells in zip(rows.line_numbers, rows.cells, strict=True):
        if rows.header and (cells == top_cells or (not has_key and is_node_key(cells[0]))):
            problem = (
                f"looks like a header, as line {top.number} does; start a title or repeat with #"
            )
            raise bad_line(path, Row(number, list(cells)), problem)
        # Where spaces separate, nothing shows which cell of a short row is the empty one.
        if len(cells) > width or (rows.is_spaced and 1 < len(cells) < width):
            problem = (
                f"has {len(cells)} columns, but line {top.number} has {len(top_cells)} columns. "
                "Put quotes around a name that holds the separator, and start a title with #"
            )
            raise bad_line(path, Row(number, list(cells)), problem)


# 1. From a file's text to rows.


def _file_rows(file: _File, lookup: Lookup) -> _Rows:
    text = file.text
    if '\\"' in text:  # As R and graph-tool write a quote within quotes.
        text = re.sub(r'\\(["\\])', lambda match: '""' if match[1] == '"' else "\\", text)
    lines = text.split("\n")
    dialect = _dialect(file.path, lines)
    is_spaced = dialect.separator is None
    has_hashtags = any(isinstance(label, str) and label[:1] == "#" for label in lookup.labels)
    numbers, rows = _split(dialect, lines, has_hashtags)
    if not rows:
        return _Rows(file, None, True, [], [], [], is_spaced)
    while not any(cells[0] for cells in rows):  # A spreadsheet's margin.
        rows = [cells[1:] for cells in rows]

    top = Row(numbers[0], list(rows[0]))
    comment = _last_comment(lines[: top.number - 1], dialect)
    header, is_sure = _header(top, comment, rows, lookup)
    if header is top:
        del numbers[0], rows[0]
    headings = header.fields if header else []
    if headings and headings[0] and _has_row_names(headings, rows):
        headings = ["", *headings]
    return _Rows(file, header, is_sure, headings, rows, numbers, is_spaced)


def _dialect(path: Path, lines: list[str]) -> Dialect:
    """The file's dialect. Where most rows hold no separator, a header that names a key decides."""
    dialect = Dialect.of(path, lines)
    if dialect.separator is not None:
        return dialect
    top = next((line.strip("# \t") for line in lines if line.strip()), "")
    if is_node_key(top):  # One column, whose names may hold spaces.
        return Dialect(path, ",")
    if is_node_key(re.split(r"[\t;,|]", top)[0]):  # Most rows leave their last cells out.
        return Dialect.of(path, [top])
    return dialect


def _split(dialect: Dialect, lines: list[str], has_hashtags: bool) -> tuple[list[int], list[Cells]]:
    """The line number and the cells of each row. With hashtags, `#tag` is a node and no comment.

    After the first row, `csv` reads a chunk of lines at once, unless one needs a closer look.
    """
    numbers: list[int] = []
    rows: list[Cells] = []
    n_read = 0  # Lines.
    while n_read < len(lines):
        # A table of two columns is read as an edge list is. In a wider one, # may be in free text.
        is_narrow = not rows or len(rows[0]) < 3
        chunk = lines[n_read : n_read + (_LINES_PER_CHUNK if rows else 1)]
        end = n_read + len(chunk)
        if rows and (plain_rows := _plain_rows(dialect, chunk, is_narrow)) is not None:
            numbers += [number for number, cells in enumerate(plain_rows, n_read + 1) if cells]
            rows += filter(None, plain_rows)
            n_read = end
        while n_read < end:
            number = n_read + 1
            line = lines[n_read]
            n_read += 1
            if is_comment(line) and not (has_hashtags and re.match(r"#\w", line)):
                continue
            is_like_edge = is_narrow and line.count('"') % 2 == 0
            if dialect.separator is None or line.startswith("(") or is_like_edge:
                fields = dialect.fields(number, line)
            else:
                fields, n_read = _csv_row(dialect, lines, number)
            if fields:
                numbers.append(number)
                rows.append(tuple(fields))
    return numbers, rows


def _plain_rows(dialect: Dialect, lines: list[str], is_narrow: bool) -> list[Cells] | None:
    """The cells of each line, or None unless all are plain CSV, with a row to a line."""
    text = "\n" + "\n".join(lines)
    if dialect.separator is None or _COMMENT_OR_TUPLE.search(text):
        return None
    if is_narrow and any(mark in text for mark in "#%}"):
        return None
    if is_narrow and dialect.separator == "\t" and not all("\t" in line for line in lines):
        return None
    # A quote that is left open swallows the next line. The blank one shows that for the last.
    reader = csv.reader([*lines, ""], delimiter=dialect.separator, skipinitialspace=True)
    try:
        rows = list(map(tuple, map(trimmed, reader)))
    except csv.Error:
        return None
    return rows[:-1] if len(rows) == len(lines) + 1 else None


def _csv_row(dialect: Dialect, lines: list[str], number: int) -> tuple[list[str], int]:
    """The fields of the row that begins on this line, and the number of its last line.

    A row goes on for as long as a quote is open.
    """
    line = lines[number - 1]
    separator = dialect.separator or " "
    if '"' not in line:
        return trimmed(line.split(separator)), number

    def from_here() -> Iterator[str]:
        yield line
        for index in range(number, len(lines)):
            yield "\n" + lines[index]
        raise csv.Error("a quote is never closed")

    reader = csv.reader(from_here(), delimiter=separator, skipinitialspace=True)
    try:
        fields = next(reader)
    except csv.Error as error:
        raise bad_line(dialect.path, Row(number, [line]), str(error)) from None
    return trimmed(fields), number + reader.line_num - 1


def _last_comment(lines: list[str], dialect: Dialect) -> Row | None:
    """The fields of the last comment that holds any, as in `# index, name`."""
    for number, line in reversed(list(enumerate(lines, 1))):
        bare = line.strip("#% \t").replace('"', "")
        if is_comment(line) and bare:
            return Row(number, [field.strip() for field in bare.split(dialect.separator)])
    return None


def _header(
    top: Row, comment: Row | None, rows: list[Cells], lookup: Lookup
) -> tuple[Row | None, bool]:
    """The header, if there is one, and whether that is sure.

    It is the first row, `top`, or the comment above that.
    """
    first, *others = top.fields
    is_node = lookup.index(first) is not None
    if not is_node and (not first or any(map(is_node_key, top.fields))):
        return top, True
    if comment and len(comment.fields) >= len(top.fields) and is_node_key(comment.fields[0]):
        return comment, True
    if is_node or is_number(first):
        return None, True
    # Attributes come again in other rows, but headings do not.
    attributes = tuple(others)
    if others and any(cells[-len(others) :] == attributes for cells in islice(rows, 1, None)):
        return None, True
    has_usual_heading = any(
        is_attribute_heading(field) or _FACTION_HEADING.fullmatch(field) for field in top.fields
    )
    is_person = bool(_PERSON_HEADING.fullmatch(first))
    return top, is_person or has_usual_heading or are_numbers(lookup.labels)


def _has_row_names(headings: list[str], rows: list[Cells]) -> bool:
    """Whether each row begins with a different name that has no heading, as R writes it."""
    if not rows or not all(len(cells) == len(headings) + 1 for cells in rows):
        return False
    return len({cells[0] for cells in rows}) == len(rows)
