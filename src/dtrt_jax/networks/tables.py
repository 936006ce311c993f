"""What all tables share: edge lists, matrices in text, tables of nodes, and DataFrames.

That is how a line is split into fields, what the heading of a column means, and how a table states
the direction of its edges.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .listing import NUMBER, ONE_WAY, TWO_WAY, UNSTATED, warn, warn_dropped

# The dict that networkx writes after an edge: {} or {'weight': 2}.
ATTRIBUTES = re.compile(r"(?m)[ \t,;|]+\"?\{(?:['\"].*)?\}\"?[ \t]*$")
# The first field of a line that sums up a spreadsheet.
TOTAL = re.compile(
    r"((grand|sub) ?)?total\b.*|(sum|summe|gesamt|count|rows|edges)\W*", re.IGNORECASE
)
_TUPLE = re.compile(r"(?<![^\s,;|])(\((?:[^()\"]|\([^()\"]*\))*\))(?![^\s,;|])")  # As (0, 1).
_QUOTED = r'"[^"]*"'
_COMMENT = r"\s[#%].*"
_SEPARATORS = "\t;,|"  # In order of preference.
_LINES_FOR_SEPARATOR = 50

# Headings of the columns of source and target.
_END_PAIRS = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("sender", "receiver"),
    ("ego", "alter"),
    ("node1", "node2"),
    ("fromnode", "tonode"),
    ("sourcenode", "targetnode"),
    ("source", "destination"),
    ("origin", "destination"),
)
_SHORT_END_PAIRS = (("i", "j"), ("u", "v"), ("id1", "id2"))  # These could be two nodes' names.
_END_HEADING = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|start|end|head|tail|ego|alter|sender|"
    r"receiver|origin|node|vertex|agent|user|person|name|id|v|x(?=\d))"
    r"([ _.-]?(node|id|name|[012ab]))*"
)
_EDGE_DATA_HEADING = re.compile(
    r"t|ts|(unix|contact)?[ _]?(date)?[ _]?time([ _]?stamp)?(\W.*|_s)?|date|day|year|step|weight|"
    r"layer([ _]?id)?|index|row|unnamed: \d+|edge([ _]?id)?|"
)
_NODE_KEY = re.compile(r"id|index|name|label|(node|vertex)([ _]?id)?")
_ATTRIBUTE_HEADING = re.compile(
    r"label|name|group|class|type|category|gender|sex|age|community|club|color|colour|role|"
    r"department|degree|size|x|lat|latitude|lon|longitude|_pos|new_id|timeset|modularity_class"
)

_DIRECTION_WORDS = {
    **dict.fromkeys(("directed", "true"), ONE_WAY),
    **dict.fromkeys(("undirected", "mutual", "false"), TWO_WAY),
}
# These count only under the heading "directed". Under "type" they would be kinds of relation.
_DIRECTION_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "yes"), ONE_WAY),
    **dict.fromkeys(("0", "0.0", "no"), TWO_WAY),
}
# The word "directed", with a group for each way to negate it: "not ", "un", and ": false" behind.
# In "undirected, no loops" and "directed 0-based", what follows is no negation.
_DIRECTION_STATEMENT = re.compile(
    r"(?<![\w-])(?:is_)?(not |non-?)?(un-?)?directed\b"
    r"""(["'?:= \t]*(?:false\b|(?:no|0)\b(?![ -]?\w)))?""",
    re.IGNORECASE,
)


# Lines and their fields.


class Row(NamedTuple):
    """A line of a file that is no comment."""

    number: int  # The first line of the file is 1.
    fields: list[str]


def is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(field))


def is_numeric(fields: Iterable[str]) -> bool:
    """Whether every field is a number. That holds if there are none."""
    return all(map(NUMBER.fullmatch, fields))


def is_comment(line: str) -> bool:
    """Whether a line is blank, begins with # or %, or is Excel's `sep=;`."""
    bare = line.strip()
    return not bare or bare[0] in "#%" or bare.lower().startswith("sep=")


def bad_line(path: Path, row: Row, problem: str) -> ValueError:
    """The refusal of a line, which gives its number and quotes it."""
    return ValueError(f"{path}, line {row.number}: {' '.join(row.fields)[:80]!r}: {problem}")


def trimmed(fields: Iterable[str]) -> list[str]:
    """The fields without the spaces around them, and without empty ones at the end."""
    stripped = list(map(str.strip, fields))
    while stripped and not stripped[-1]:
        stripped.pop()
    return stripped


@dataclass(frozen=True)
class Dialect:
    """The way in which one file separates its fields."""

    path: Path  # For messages.
    separator: str | None  # None is any run of white space.

    @classmethod
    def of(cls, path: Path, lines: list[str]) -> "Dialect":
        """The dialect whose separator most of the first lines hold, outside quotes and comments."""
        sample = []
        for line in lines:
            if not is_comment(line):
                bare = _as_plain_fields(_without(_COMMENT, line))
                sample.append(re.sub(_QUOTED, "x", bare).strip())
            if len(sample) == _LINES_FOR_SEPARATOR:
                break
        # In "1 2 0,5" the comma belongs to the weight.
        if all(re.fullmatch(r"[^\s,]+ +[^\s,]+ +\d+(,\d+)?", line) for line in sample):
            return cls(path, None)
        for separator in _SEPARATORS:
            if 2 * sum(separator in line for line in sample) > len(sample):
                return cls(path, separator)
        return cls(path, None)

    def rows(self, lines: list[str]) -> Iterator[Row]:
        """The rows among the first lines of the file."""
        for number, line in enumerate(lines, 1):
            if not is_comment(line) and (fields := self.fields(number, line)):
                yield Row(number, fields)

    def fields(self, number: int, line: str) -> list[str]:
        """The fields of a line: `"Lee, A", bob, # why` gives ["Lee, A", "bob"].

        `number` is the line's, for messages.
        """
        if "#" in line or "%" in line:
            line = self._without_comment(line)
        line = _as_plain_fields(line)
        separator = self.separator
        if separator is None or (separator == "\t" and "\t" not in line):
            separator = " "
            line = " ".join(line.split())
        if '"' not in line:
            return trimmed(line.split(separator))
        try:
            (fields,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
        except csv.Error as error:
            raise bad_line(self.path, Row(number, [line]), str(error)) from None
        if line.count('"') % 2:
            raise bad_line(self.path, Row(number, [line]), "a quote is never closed")
        return trimmed(fields)

    def _without_comment(self, line: str) -> str:
        """The line without a comment at its end.

        A comment begins after a space, outside quotes. But C#, #tag and Flat #1 are names.
        """
        if self.separator is None or self.separator not in line:
            nodes = re.match(rf"\s*({_QUOTED}|\S+)\s+({_QUOTED}|[^\s#%]\S*|[#%]\w\S*)", line)
            end_of_nodes = nodes.end() if nodes else 0
            return line[:end_of_nodes] + _without(_COMMENT, line[end_of_nodes:])
        # A # between spaces begins a comment, unless a bare number follows, as in "Flat # 1".
        line = _without(r"\s[#%]+(\s*$|\s+(?!\d+\s*($|[,;|\t])).*)", line)
        # With no space after it, it does so only where the field before it has plainly ended.
        shorter = _without(_COMMENT, line)
        *others, last = (field.strip() for field in shorter.split(self.separator))
        if others and (is_number(last) or last.endswith('"')):
            return shorter
        return line


def _without(pattern: str, line: str) -> str:
    """The line without what matches the pattern outside quotes."""
    return re.sub(f"({_QUOTED})|{pattern}", lambda match: match[1] or "", line)


def _as_plain_fields(line: str) -> str:
    """The line without networkx's notation: `(0, 1) (1, 1) {}` gives `"(0, 1)" "(1, 1)"`."""
    if line.rstrip().endswith(("}", '}"')):
        line = ATTRIBUTES.sub("", line)
    if line.lstrip().startswith("("):
        line = _TUPLE.sub(r'"\1"', line)
    return line


# Headings. A *header* is the line that holds them.


def is_end_heading(heading: str) -> bool:
    """Whether it is a usual heading for one end of the edges, such as `from` or `user_id`."""
    return bool(_END_HEADING.fullmatch(heading.lower()))


def is_edge_data_heading(heading: str) -> bool:
    """Whether it is empty, or heads a time, a weight or a row's number, and so no nodes."""
    return bool(_EDGE_DATA_HEADING.fullmatch(heading.lower()))


def is_node_key(heading: str) -> bool:
    """Whether it heads the column that identifies the rows of a table of nodes, as `id` does."""
    return bool(_NODE_KEY.fullmatch(heading.lower()))


def is_attribute_heading(heading: str) -> bool:
    """Whether it heads a usual attribute of nodes, such as `age` or `club`."""
    return bool(_ATTRIBUTE_HEADING.fullmatch(heading.lower()))


def named_ends(header: Sequence[str], *, may_be_short: bool) -> tuple[int, int] | None:
    """The columns of source and target, if the header names them: `time,To,From` gives (2, 1).

    `i` and `j` and the like count only with `may_be_short`.
    """
    headings = [re.sub(r"[ _]|(?<=.)id$", "", heading.lower()) for heading in header]
    pairs = _END_PAIRS + _SHORT_END_PAIRS if may_be_short else _END_PAIRS
    for source, target in pairs:
        if source in headings and target in headings:
            return headings.index(source), headings.index(target)
    return None


def end_columns(header: Sequence[str]) -> tuple[int, int]:
    """The columns of source and target in a table of edges. With no header, they are (0, 1).

    They are those that the header names, or else the first two that are no index, time or weight.
    """
    if named := named_ends(header, may_be_short=True):
        return named
    columns = [i for i, heading in enumerate(header) if not is_edge_data_heading(heading)]
    if len(columns) < 2:
        return 0, 1
    first, second, *others = columns
    if others and header[first].lower() == "id":
        third = others[0]
        if is_end_heading(header[second]) and is_end_heading(header[third]):
            return second, third  # The id numbers the edges.
    return first, second


def lists_nodes(header: Sequence[str]) -> bool:
    """Whether a header is that of a table of nodes and their attributes, such as `Id,Label`."""
    headings = [heading for heading in header if heading]
    if len(headings) < 2 or named_ends(headings, may_be_short=True):
        return False
    return is_node_key(headings[0]) and is_attribute_heading(headings[1])


def check_end_headings(name: str, headings: Sequence[str]) -> None:
    """Warn if the weights were taken for nodes, for want of a second column of nodes."""
    if "weight" in map(str.lower, headings):
        warn(name, "read the column 'weight' as nodes; name two columns 'source' and 'target'")


def warn_of_other_columns(name: str, header: Sequence[str], ends: tuple[int, int]) -> None:
    """Warn that only these two columns were read. With no header, they go by their numbers."""
    source, target = (repr(header[column]) if header else column + 1 for column in ends)
    warn_dropped(name, f"all columns (weights too) but {source} and {target}, the nodes")


# Directions.


def stated_direction(name: str, comments: str) -> bool | None:
    """Whether a file's comments call the graph directed, or None if they do not say."""
    if konect := re.search(r"^%\s*(a?)sym\b", comments, re.IGNORECASE | re.MULTILINE):
        return bool(konect[1])
    statements = set()
    for negations in _DIRECTION_STATEMENT.findall(comments):
        n_negations = sum(map(bool, negations))
        statements.add(n_negations % 2 == 0)
    if len(statements) > 1:
        warn(name, "its comments call it both directed and undirected, so `directed` decides")
    return statements.pop() if len(statements) == 1 else None


def direction_column(header: Sequence[str], ends: tuple[int, int]) -> int | None:
    """The column that may give each edge's direction, as Gephi's `Type` does."""
    for wanted in ("directed", "type"):
        for column, heading in enumerate(header):
            if heading.lower() == wanted and column not in ends:
                return column
    return None


def direction_of(heading: str, cell: object) -> int:
    """What a cell of that column says: ONE_WAY, TWO_WAY or UNSTATED."""
    word = str(cell).strip().lower()
    if word in _DIRECTION_WORDS:
        return _DIRECTION_WORDS[word]
    if heading.lower() == "directed":
        return _DIRECTION_ANSWERS.get(word, UNSTATED)
    return UNSTATED


def directions_of(heading: str, column: Any) -> np.ndarray:
    """`direction_of` each cell of a pandas column, as [edge]."""
    indices, cells = column.factorize(use_na_sentinel=False)
    return np.array([direction_of(heading, cell) for cell in cells], np.int8)[indices]
