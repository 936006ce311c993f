"""The layout of an edge list: which line is its header, and what each column holds.

`decide_layout` settles all of that once, from the first lines of the file. Where those can be read
in two ways, it warns or refuses, and says what would settle the doubt.
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from .listing import MISSING, warn
from .tables import (
    Dialect,
    Row,
    direction_column,
    end_columns,
    is_edge_data_heading,
    is_end_heading,
    is_number,
    is_numeric,
    lists_nodes,
    named_ends,
)

SAMPLE_SIZE = 2**15  # Characters that decide the layout.
NO_EDGES = "has no edges; write one per line, as 'source target'"
NO_MATRIX = "looks like a matrix, but its rows and columns are not the same nodes"

_DATE = re.compile(  # Or a time of day.
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})([ T].*)?|\d\d?:\d\d[\d:.+Z-]*"
)
_KONECT = r"^%\s*(a?sym|bip)\b"  # KONECT's first line. Its files have the nodes first.
_CONTACT_HEADER = ("t", "i", "j", "Ci", "Cj")  # Of SocioPatterns, whose files leave it out.
_CONTACT_SECONDS = 20  # The resolution of SocioPatterns' times.
_UNIX_TIME = 10**9  # Seconds. A number above it may be a time since 2001.
_MOST_VERBS = 5  # In the middle of lines like `ann knows bob`.
_ROWS_UNDER_HEADER = 20  # That a possible header is compared with.

Table = list[list[str]]  # [row][column]


@dataclass(frozen=True)
class Layout:
    """How the lines of one edge list are to be read. Columns count from 0, and lines from 1.

    # Undirected graph        comments = "# Undirected graph"
    time,to,from              header = ("time", "to", "from"), header_line = 2
    100,ann,bob               first_edge = Row(3, ["100", "ann", "bob"]), ends = (2, 1)
    """

    dialect: Dialect
    comments: str  # The lines above the first row.
    header: tuple[str, ...]  # Empty if there is none.
    header_line: int  # 0 if no line holds it.
    first_edge: Row
    is_stated: bool  # The file says which columns hold the nodes: by a header, or as KONECT's.
    ends: tuple[int, int]  # The columns of source and target.
    direction_column: int | None
    used_columns: frozenset[int]  # A value in any other is dropped, with a warning.
    word_columns: frozenset[int]  # With no header: those after the nodes that hold words or dates.
    # If the file may be an adjacency list: the fields that stand on several of its first lines.
    likely_neighbours: frozenset[str]

    @property
    def path(self) -> Path:
        return self.dialect.path

    @property
    def first_unnamed(self) -> int:
        """The first column that holds no node and has no heading."""
        return max(2, len(self.header))

    def says(self, pattern: str) -> bool:
        """Whether the comments above the first row match a pattern."""
        return _says(self.comments, pattern)


def end_of_line(text: str, position: int) -> int:
    """The position after the first newline from this one on, or the end of the text."""
    newline = text.find("\n", position)
    return len(text) if newline < 0 else newline + 1


def decide_layout(dialect: Dialect, comments: str, sample: list[Row]) -> Layout:
    """The layout of the edge list whose first rows are `sample`, with these comments above them."""
    path = dialect.path
    top = sample[0]
    below = [row.fields for row in sample[1:]]
    is_konect = _says(comments, _KONECT)

    # The header is the first row, or the last comment, or one that is known to be left out.
    header: tuple[str, ...] = ()
    header_line = 0
    edges = sample
    if _is_header(top.fields, below):
        if not below:
            raise ValueError(f"{path}: {NO_EDGES}")
        header = ("", *top.fields) if _has_row_names(top.fields, below) else tuple(top.fields)
        header_line = top.number
        edges = sample[1:]
    elif commented := _commented_header(path, comments, len(top.fields)):
        header = tuple(commented.fields)
        header_line = commented.number
    elif not is_konect and _lists_contacts([top.fields, *below]):
        header = _CONTACT_HEADER
    table = [row.fields for row in edges]

    # The columns follow from the header.
    ends = end_columns(header)
    directions = direction_column(header, ends)
    used_columns = set(ends)
    if directions is not None:
        used_columns.add(directions)
    if header and not header[0]:
        used_columns.add(0)  # It numbers the rows.

    # The table may be something else than it was taken for.
    if header:
        _refuse_other_tables(path, header, ends, table)
        if not top.fields[0]:
            _check_unnamed_column(path, top, below)
    elif not is_konect:
        _check_first_column(dialect, table)

    return Layout(
        dialect=dialect,
        comments=comments,
        header=header,
        header_line=header_line,
        first_edge=edges[0],
        is_stated=bool(header) or is_konect,
        ends=ends,
        direction_column=directions,
        used_columns=frozenset(used_columns),
        word_columns=frozenset() if header else _word_columns(table, dialect.separator is None),
        likely_neighbours=_likely_neighbours(table),
    )


def _says(comments: str, pattern: str) -> bool:
    return bool(re.search(pattern, comments, re.IGNORECASE | re.MULTILINE))


# The header.


def _is_header(top: list[str], below: Table) -> bool:
    """Whether the first row of a table is its header, and not an edge."""
    if named_ends(top, may_be_short=False):
        return True
    if not top[0]:  # pandas and R leave the heading of the rows' numbers empty.
        return len(top) > 2
    if len(top) < 2:
        return False
    pair = top[:2]
    nodes_below = [node for fields in below[:_ROWS_UNDER_HEADER] for node in fields[:2]]

    # pandas heads columns 0, 1 and so on. That shows only above nodes that are names.
    if top == [str(column) for column in range(len(top))]:
        return bool(below) and not any(map(is_number, nodes_below))

    # Words above numbers are headings: above the nodes, or above a weight.
    has_third_word = len(top) > 2 and not is_number(top[2])
    if below and not any(map(is_number, pair)):
        if is_numeric(nodes_below):
            return True
        has_weight_below = len(below[0]) > 2 and is_number(below[0][2])
        if has_third_word and top[2] not in MISSING and has_weight_below:
            return True

    # Among names, a heading is a usual one, and does not come again as a node.
    if any(word in fields[:3] for fields in below for word in pair):
        return False
    begins_with_time = has_third_word and is_edge_data_heading(top[0])
    return begins_with_time or all(map(is_end_heading, pair)) or lists_nodes(top)


def _has_row_names(header: list[str], below: Table) -> bool:
    """Whether each row begins with a number of its own that has no heading, as R writes it."""
    if not all(len(fields) == len(header) + 1 and fields[0].isdecimal() for fields in below):
        return False
    row_names = [fields[0] for fields in below]
    if len(set(row_names)) < len(below):
        return False
    if not all(is_number(fields[-1]) for fields in below):
        return True
    # The column with no heading could also be the last, a weight. So the first must count the rows.
    return len(below) > 1 and _counts_from(1, row_names)


def _counts_from(start: int, cells: list[str]) -> bool:
    return cells == [str(start + row) for row in range(len(cells))]


def _commented_header(path: Path, comments: str, width: int) -> Row | None:
    """The last comment, if it heads `width` columns, as SNAP's `# FromNodeId ToNodeId` does."""
    if not comments.strip():
        return None
    lines = comments.rstrip().split("\n")
    line = lines[-1].lstrip("#% \t").replace('"', "")
    words = Dialect.of(path, [line]).fields(0, line)
    if len(words) != width or any(map(is_number, words)):
        return None
    heads_ends = width > 1 and all(is_end_heading(words[column]) for column in end_columns(words))
    if heads_ends or named_ends(words, may_be_short=True) or lists_nodes(words):
        return Row(len(lines), words)
    return None


def _lists_contacts(table: Table) -> bool:
    """Whether the rows are SocioPatterns' `t i j Ci Cj`, such as `31220 1558 1567 3B 3B`.

    The times then come in steps of 20 seconds, and each person keeps one class.
    """
    if not all(len(fields) == 5 and all(map(str.isdecimal, fields[:3])) for fields in table):
        return False
    offsets = set()
    class_of: dict[str, str] = {}
    for time, first, second, first_class, second_class in table:
        offsets.add(int(time) % _CONTACT_SECONDS)
        for person, school_class in ((first, first_class), (second, second_class)):
            if class_of.setdefault(person, school_class) != school_class:
                return False
    return len(offsets) == 1 and not is_numeric(class_of.values())


# The columns that have no heading.


def _word_columns(table: Table, is_spaced: bool) -> frozenset[int]:
    """The columns after the first two that hold words or dates, in a table with no header.

    Names with spaces, adjacency lists and lines like `ann knows bob` give such columns too. If the
    table may be one of those, none is returned, and so its lines will be refused.
    """
    width = max(map(len, table))
    n_full_rows = sum(len(fields) == width for fields in table)
    if n_full_rows < len(table) and (is_spaced or 2 * n_full_rows <= len(table)):
        return frozenset()
    words_by_column = {}
    for column in range(2, width):
        cells = {fields[column] for fields in table if len(fields) > column}
        if words := {cell for cell in cells if not is_number(cell)} - MISSING:
            words_by_column[column] = words

    undated = [words for words in words_by_column.values() if not all(map(_DATE.fullmatch, words))]
    if is_spaced and len(undated) > 1:  # As in `Ann Lee Bob Ray`.
        return frozenset()
    nodes = {node for fields in table for node in fields[:2]}
    n_targets = len({fields[1] for fields in table if len(fields) > 1})
    for words in undated:
        targets_may_be_verbs = n_targets <= min(_MOST_VERBS, len(words) // 2)
        if words & nodes or targets_may_be_verbs:
            return frozenset()
    return frozenset(words_by_column)


def _likely_neighbours(table: Table) -> frozenset[str]:
    """The fields that stand on several rows, unless a node begins two, as in no adjacency list."""
    if len({fields[0] for fields in table}) < len(table):
        return frozenset()
    n_rows = Counter(field for fields in table for field in set(fields))
    return frozenset(field for field, count in n_rows.items() if count > 1)


# Doubts about the layout.


def _refuse_other_tables(
    path: Path, header: tuple[str, ...], ends: tuple[int, int], table: Table
) -> None:
    """Refuse a matrix that `read_matrix` could not take, and a table of nodes."""
    column_labels = {heading for heading in header[1:] if not is_number(heading)}
    row_labels = {fields[0] for fields in table}
    if len(column_labels & row_labels) > 2:
        raise ValueError(f"{path}: {NO_MATRIX}")
    source_column, _ = ends
    sources = {fields[min(source_column, len(fields) - 1)] for fields in table}
    if lists_nodes(header) and len(sources) == len(table):
        raise ValueError(
            f"{path}: lists nodes, not edges, to judge by its header. Give the table "
            "of edges, or name two columns 'source' and 'target'"
        )


def _check_unnamed_column(path: Path, top: Row, below: Table) -> None:
    """Warn if a header that begins with an empty field may be an edge that lacks its source."""
    first_column = [fields[0] for fields in below]
    if _counts_from(0, first_column) or _counts_from(1, first_column):
        return
    heading = top.fields[1]
    may_be_node = is_number(heading) or any(heading in fields[:2] for fields in below)
    if may_be_node and heading != "0":  # pandas heads its first column 0.
        read = f"read line {top.number} as a header, and the first column as the rows' numbers"
        warn(path.name, f"{read}; if that line is an edge with a missing node, remove it")


def _check_first_column(dialect: Dialect, table: Table) -> None:
    """Refuse, or warn of, a first column that may hold no nodes, in a table with no header.

    Three columns may be `source target weight`. They may also be a time or a row's number, and then
    the nodes.
    """
    if min(map(len, table)) < 3:
        return
    first, second, third = ([fields[column] for fields in table] for column in range(3))
    separator = (dialect.separator or " ").replace("\t", " ")
    further_headings = [f"c{column}" for column in range(3, len(table[0]))]
    doubt = (
        "its first column may be a time or a row's number, with the nodes after it. "
        f"Add a first line {separator.join(['t', 'i', 'j', *further_headings])!r} if so, or else "
        f"{separator.join(['source', 'target', 'weight', *further_headings])!r}"
    )
    refusal = ValueError(f"{dialect.path}: {doubt}")

    if all(map(_DATE.fullmatch, first)):
        if all(map(_DATE.fullmatch, second)):
            return  # The nodes are dates.
        raise refusal
    if not all(map(str.isdecimal, first)):
        return
    if not any(map(is_number, second + third)):  # A number, and then two names.
        raise refusal
    if len(table) < 3 or not all(map(str.isdecimal, second + third)):
        return

    # All three hold whole numbers. The two that hold nodes should share many of them.
    times, middles, lasts = (list(map(int, column)) for column in (first, second, third))
    front_overlap = _overlap(times, middles)
    nodes_seem_behind = _overlap(middles, lasts) > front_overlap
    is_clock = min(times) > _UNIX_TIME or all(time % _CONTACT_SECONDS == 0 for time in times)
    is_past_all_nodes = min(times) > max(middles)
    if is_clock and min(times) > 0 and (nodes_seem_behind or is_past_all_nodes):
        raise refusal
    counts_rows = times[0] <= 1 and times == list(range(times[0], times[0] + len(times)))
    if times == sorted(times) and len(set(lasts)) > 1 and (counts_rows or nodes_seem_behind):
        warn(dialect.path.name, f"read the first two columns as the nodes, but {doubt}")


def _overlap(first: list[int], second: list[int]) -> float:
    """The Jaccard index of two columns: the share of their distinct values that are in both."""
    return len(set(first) & set(second)) / len(set(first) | set(second))
