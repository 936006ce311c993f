"""Tables with a row for each node: `nodes=`, an archive's `nodes.csv`, and tables of factions.

A file or a DataFrame is first cut into `_Columns`. One of those holds the nodes, and the others
their attributes: that is a `NodeTable`.
"""

import csv
import os
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import ParameterError, show
from ..support.text import as_text, composed
from .archives import unpacked
from .by_node import Lookup
from .columns import is_attribute_heading, is_node_key, named_columns
from .doubts import TOTAL
from .lines import Dialect, Row, bad_line, is_comment, is_numeric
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

# Over the first column, these name the nodes too. Elsewhere they may be an attribute.
_PERSON = re.compile(r"(?i)(agent|user|person|member|actor|who)s?|.*[ _.]id")
_FACTION = re.compile(r"(?i)faction|party|side|team|cluster|block|module")
_SAMPLE = 50  # Lines.


class NodeTable(NamedTuple):
    """The nodes of a table, and their attributes."""

    name: str  # For messages.
    place: str  # Where the nodes stand, in words: "its column 'id'".
    nodes: list[Any]  # [row], as they are written.
    attributes: dict[str, list[Any]]  # [row], by heading.


class _Columns(NamedTuple):
    """A table, before it is known which column holds the nodes."""

    name: str
    headings: list[str]
    cells: list[list[Any]]  # [column][row]
    has_index: bool = False  # The first column is a DataFrame's index, or R's row names.
    has_default_index: bool = False  # That only counts the rows.
    unsure_header: Row | None = None  # A first line that may be a node's instead.
    fault: ValueError | None = None  # Why the cells of a row may not be under their headings.

    def keyed_by(self, key: int) -> NodeTable:
        """The table whose nodes are in this column."""
        is_index = self.has_index and key == 0
        place = "its index" if is_index else f"its column {self.headings[key]!r}"
        attributes: dict[str, list[Any]] = {}
        for column in range(self.has_index, len(self.cells)):
            heading = self.headings[column]
            if column == key:
                continue
            if heading in attributes:
                raise ValueError(f"{self.name}: has two columns named {heading!r}; rename one")
            attributes[heading] = self.cells[column]
        return NodeTable(self.name, place, self.cells[key], attributes)


class GivenNodes:
    """The table of `nodes=`. It is read against the first graph, and serves every later one."""

    def __init__(self, source: Any):
        if not is_table(source) and not isinstance(source, str | os.PathLike):
            problem = "must be a DataFrame or a table's file, with a row for each node"
            raise ParameterError("nodes", source, problem)
        self._source = _opened("nodes", source)
        self._table: NodeTable | None = None
        if isinstance(self._source, _File) and is_partition(self._source.text):
            raise ValueError(f"{self._source.path}: is a Pajek partition; give it as factions")

    def added_to(self, name: str, listing: Listing) -> Listing:
        """The listing of the graph `name`, with the table's nodes and attributes."""
        lookup = Lookup(listing.labels)
        if self._table is None:
            self._table = _node_table(self._source, lookup, is_of_factions=False)
        table = self._table
        labels = _labels(table.nodes, lookup)
        listed = set(labels)
        lacking = [label for label in listing.labels if label not in listed]
        if len(lacking) == len(listing.labels):
            raise ValueError(
                f"{table.name}: names no node of {name}, such as {show(lacking[0])}: "
                f"{table.place} begins with {show(table.nodes[0])}. Name the column of nodes 'id'"
            )
        _require_one_row_each(table, labels)
        whole = _joined(name, listing, labels)
        added = listed.difference(listing.labels)
        _check_added(table, [label for label in labels if label in added], listing.labels)
        if lacking:
            message = (
                f"{table.name}: lacks {len(lacking):,} of the {len(listing.labels):,} nodes of "
                f"{name}, such as {show(lacking[0])}, which so have none of its attributes"
            )
            if added:
                first = next(label for label in labels if label in added)
                message += f". It adds {len(added):,} with no edge, such as {show(first)}"
            warnings.warn(message, stacklevel=2)
        return whole._replace(attributes=lambda: listing.attributes() | _by_label(table, labels))


def with_archived_nodes(path: Path, listing: Listing, data: bytes) -> Listing:
    """The listing with every node in the table's first column, if that has those of the edges."""
    lookup = Lookup(listing.labels)
    columns = _file_columns(_File(path, as_text(path, data).content), lookup)
    labels = _labels(columns.cells[0], lookup)
    if not is_node_key(columns.headings[0]) or not set(labels).issuperset(listing.labels):
        warn(
            path.name,
            "left out its table of nodes, and so any isolated ones: its first column must be "
            "headed id or index, and hold every node of the edges. Or give the table as `nodes`",
        )
        return listing

    def attributes() -> Attributes:
        if columns.fault:
            raise columns.fault
        table = columns.keyed_by(0)
        _require_one_row_each(table, labels)
        return _by_label(table, labels)

    whole = _joined(path.name, listing, [label for label in labels if label != ""])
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
    (names,) = table.attributes.values()
    return list(zip(_labels(table.nodes, lookup), names, strict=True))


# From a table to a graph's nodes.


def _labels(cells: list[Any], lookup: Lookup) -> list[Hashable]:
    """The graph's label for each cell. A node that it lacks gets a label like the others'."""
    known = lookup.labels
    has_digits_as_text = any(isinstance(label, str) and label.isdecimal() for label in known)
    labels: list[Hashable] = []
    for cell in cells:
        if (index := lookup.index(cell)) is not None:
            labels.append(known[index])
        elif isinstance(cell, float) and cell.is_integer():
            labels.append(str(int(cell)) if has_digits_as_text else int(cell))
        elif isinstance(cell, str | int):
            labels.append(composed(str(cell)) if has_digits_as_text else label_of(str(cell)))
        else:
            labels.append(cell)
    return labels


def _joined(name: str, listing: Listing, labels: list[Hashable]) -> Listing:
    """The listing with those of these nodes that it lacks."""
    everyone = list(dict.fromkeys([*listing.labels, *labels]))
    if len(everyone) == len(listing.labels):
        return listing
    require_size(name, len(everyone))
    whole = in_order(everyone, np.asarray(listing.edges))
    return listing._replace(labels=whole.labels, edges=whole.edges)


def _by_label(table: NodeTable, labels: list[Hashable]) -> Attributes:
    columns = table.attributes.items()
    return {heading: dict(zip(labels, cells, strict=True)) for heading, cells in columns}


def _require_one_row_each(table: NodeTable, labels: list[Hashable]) -> None:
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


def _check_added(table: NodeTable, added: list[Hashable], known: Sequence[Hashable]) -> None:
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


# The column of nodes.


class _File(NamedTuple):
    """A table's file, decoded."""

    path: Path
    text: str


def _opened(option: str, source: Any) -> _File | _Columns:
    if is_table(source):
        return _frame_columns(option, as_pandas(option, source))
    path = Path(source).expanduser()
    _, data, archived_nodes = unpacked(path)
    return _File(path, as_text(path, archived_nodes or data).content)


def _node_table(source: _File | _Columns, lookup: Lookup, is_of_factions: bool) -> NodeTable:
    columns = _file_columns(source, lookup) if isinstance(source, _File) else source
    if columns.fault:
        raise columns.fault
    if not columns.cells[0]:
        raise ValueError(f"{columns.name}: has no rows")
    ends = None if is_of_factions else named_columns(columns.headings)
    if ends and all(_count_nodes(columns.cells[column], lookup) for column in ends):
        raise ValueError(f"{columns.name}: lists edges, to judge by its header; give it as network")
    table = columns.keyed_by(
        _key_column(columns, lookup, isinstance(source, _File), is_of_factions)
    )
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


def _may_be_labels(cells: list[Any]) -> bool:
    return all(issubclass(cell_type, Hashable) for cell_type in set(map(type, cells)))


def _count_nodes(cells: list[Any], lookup: Lookup) -> int:
    """How many of the graph's nodes a column names."""
    return len(set(map(lookup.index, cells)) - {None}) if _may_be_labels(cells) else 0


def _count_distinct(cells: list[Any]) -> int:
    return len(set(map(str, cells)))


def _key_column(columns: _Columns, lookup: Lookup, is_file: bool, is_of_factions: bool) -> int:
    """The column of nodes: one named like `id`, else an index that was set, else the first.

    One that names no node, or repeats its values, gives way to the next that may hold nodes.
    """
    cells = columns.cells
    first = int(columns.has_index)
    if len(cells) == 1 or (is_of_factions and columns.has_index and len(cells) == 2):
        return 0
    named = [i for i, heading in enumerate(columns.headings) if is_node_key(heading)]
    if _PERSON.fullmatch(columns.headings[first]) and first not in named:
        named.append(first)
    n_nodes = cache(lambda column: _count_nodes(cells[column], lookup))
    n_rows = len(cells[0])
    if named[:1] == [first] and n_nodes(first) == len(lookup.labels):  # None could name more.
        return first
    if columns.has_default_index and not named and 2 * n_nodes(first) <= n_rows:
        # The first column is plainly an attribute. A file's row names are its first column anyway.
        may_be_index = is_file or _count_distinct(cells[first]) < n_rows
        if may_be_index and n_nodes(0) == len(lookup.labels):
            return 0

    candidates = sorted(named, key=n_nodes, reverse=True)
    has_set_index = columns.has_index and not columns.has_default_index
    if has_set_index:
        candidates.append(0)
    # Sorting or filtering a DataFrame leaves an index of integers, with no name.
    may_be_left_over = not columns.headings[0] and all(str(cell).isdecimal() for cell in cells[0])
    is_pair = is_of_factions and len(cells) == first + 2
    if is_pair or (not named and (not has_set_index or may_be_left_over)):
        candidates.append(first)
    if is_pair and columns.headings[-1].lower() in ("name", "label"):  # The faction's, as a rule.
        candidates.sort(key=lambda column: column == first + 1)

    for column in filter(n_nodes, candidates):
        if _count_distinct(cells[column]) == n_rows:
            return column
    column = next(filter(n_nodes, candidates), candidates[0])
    if not _may_be_labels(cells[column]):
        problem = f"its column {columns.headings[column]!r} holds lists"
        raise ValueError(f"{columns.name}: {problem}; name the column of nodes 'id'")
    return column


# From a DataFrame or a file to columns.


def _frame_columns(option: str, frame: Any) -> _Columns:
    import pandas as pd

    index = frame.index
    is_range = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    headings = ["" if index.name is None else str(index.name)]
    headings += [str(heading).strip() for heading in frame.columns]
    cells = [index.tolist(), *(column.tolist() for _, column in frame.items())]
    return _Columns(option, headings, cells, True, is_range and index.name is None)


def _file_columns(file: _File, lookup: Lookup) -> _Columns:
    name = str(file.path)
    remark, rows, is_spaced = _rows(file, lookup)
    if not rows:
        return _Columns(name, ["id"], [[]])
    while not any(fields[0] for _, fields in rows):  # A spreadsheet's margin.
        rows = [(number, fields[1:]) for number, fields in rows]
    header, is_sure = _header(remark, rows, lookup)
    if header is rows[0]:
        rows = rows[1:]
    headings = header[1] if header else []
    if headings and headings[0] and _has_row_names(headings, rows):
        headings = ["", *headings]
    fault = _misfit(file.path, header, len(headings), rows, is_spaced)
    cells = list(map(list, zip_longest(*(fields for _, fields in rows), fillvalue="")))
    cells += [[""] * len(rows) for _ in headings[len(cells) :]]
    headings = headings + [""] * (len(cells) - len(headings))
    has_index = bool(header) and (not headings[0] or headings[0] == "Unnamed: 0")
    kept = [i for i in range(len(cells)) if i == 0 or headings[i] or any(cells[i])]
    # A column with no heading goes by its number.
    headings = ["" if has_index and i == 0 else headings[i] or str(i + 1) for i in kept]
    starts = (0, 1) if '"1"' in file.text else (0,)  # R numbers its rows from 1, in quotes.
    counts_rows = has_index and any(
        cells[0] == [str(start + i) for i in range(len(rows))] for start in starts
    )
    unsure_header = None if is_sure else header
    cells = [cells[i] for i in kept]
    return _Columns(name, headings, cells, has_index, counts_rows, unsure_header, fault)


def _header(remark: Row | None, rows: list[Row], lookup: Lookup) -> tuple[Row | None, bool]:
    """The line that names the columns, if any, and whether that is sure.

    `remark` is the comment above the first row.
    """
    first, *others = rows[0][1]
    is_node = lookup.index(first) is not None
    if not is_node and (not first or any(map(is_node_key, rows[0][1]))):
        return rows[0], True
    if remark and is_node_key(remark[1][0]) and len(remark[1]) >= len(rows[0][1]):
        return remark, True
    recurs = any(others and fields[-len(others) :] == others for _, fields in islice(rows, 1, None))
    if is_node or is_numeric([first]) or recurs:
        return None, True
    is_sure = (
        bool(_PERSON.fullmatch(first))
        or any(is_attribute_heading(field) or _FACTION.fullmatch(field) for field in rows[0][1])
        or are_numbers(lookup.labels)
    )
    return rows[0], is_sure


def _has_row_names(headings: list[str], rows: list[Row]) -> bool:
    """Whether each row begins with a name that the header has no heading for, as R writes it."""
    names = {fields[0] for _, fields in rows if len(fields) == len(headings) + 1}
    return 0 < len(names) == len(rows)


def _misfit(
    path: Path, header: Row | None, width: int, rows: list[Row], is_spaced: bool
) -> ValueError | None:
    """The refusal of the first row that does not fit a table of this many headings."""
    above, fields = header or rows[0]
    has_key = any(map(is_node_key, fields))
    width = width or max(2, len(fields))
    for row in rows:
        size = len(row[1])
        if header and (row[1] == header[1] or (not has_key and is_node_key(row[1][0]))):
            problem = f"looks like a header, as line {above} does; start a title or repeat with #"
            return bad_line(path, row, problem)
        # Where spaces separate, nothing shows which cell of a short row is the empty one.
        if size > width or (is_spaced and 1 < size < width):
            problem = (
                f"has {size} columns, but line {above} has {len(fields)} columns. Put quotes "
                "around a name that holds the separator, and start a title with #"
            )
            return bad_line(path, row, problem)
    return None


def _rows(file: _File, lookup: Lookup) -> tuple[Row | None, list[Row], bool]:
    """The comment above the first row, the rows, and whether spaces separate their fields."""
    text = file.text
    if '\\"' in text:  # As R and graph-tool write a quote within quotes.
        text = re.sub(r'\\(["\\])', lambda match: '""' if match[1] == '"' else "\\", text)
    lines = text.split("\n")
    has_hashtags = any(isinstance(label, str) and label[:1] == "#" for label in lookup.labels)
    dialect = _dialect(file.path, lines)
    remark = None
    rows: list[Row] = []
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if is_comment(line) and not (has_hashtags and re.match(r"#\w", line)):
            if not rows and (bare := line.strip("#% \t").replace('"', "")):
                remark = number, [field.strip() for field in bare.split(dialect.separator)]
            continue
        # Two columns may have a comment after them, as an edge may. More hold free text.
        is_like_edge = not rows or len(rows[0][1]) < 3
        if dialect.separator is None or line[0] == "(" or (is_like_edge and _is_closed(line)):
            fields = dialect.fields(number, line)
        else:
            fields = _csv_fields(dialect, number, line, numbered)
        if fields:
            rows.append((number, fields))
    return remark, rows, dialect.separator is None


def _dialect(path: Path, lines: list[str]) -> Dialect:
    sample = list(islice((line for line in lines if not is_comment(line)), _SAMPLE))
    dialect = Dialect.of(path, sample)
    top = next((line.strip("# \t") for line in lines if line.strip()), "")
    if dialect.separator is None and is_node_key(top):  # One column, whose names may hold spaces.
        return Dialect(path, ",")
    if dialect.separator is None and is_node_key(re.split(r"[\t;,|]", top)[0]):
        return Dialect.of(path, [top])  # Most rows leave their last cells out.
    return dialect


def _is_closed(line: str) -> bool:
    return line.count('"') % 2 == 0


def _csv_fields(
    dialect: Dialect, number: int, line: str, following: Iterator[tuple[int, str]]
) -> list[str]:
    """The fields of a row, which takes lines from `following` for as long as a quote is open."""

    def continued() -> Iterator[str]:
        yield from (f"\n{text}" for _, text in following)
        raise csv.Error("a quote is never closed")

    separator = dialect.separator or " "
    if '"' not in line:
        fields = line.split(separator)
    else:
        reader = csv.reader(chain([line], continued()), delimiter=separator, skipinitialspace=True)
        try:
            fields = next(reader)
        except csv.Error as error:
            raise bad_line(dialect.path, (number, [line]), str(error)) from None
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields
