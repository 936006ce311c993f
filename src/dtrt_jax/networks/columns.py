"""The rules that find a table's header, and the two columns that hold its nodes."""

import re
from collections.abc import Sequence

from .lines import DATE, is_numeric
from .listing import MISSING

_NODE = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|start|end|head|tail|ego|alter|sender|"
    r"receiver|origin|node|vertex|agent|user|person|name|id|v|x(?=\d))"
    r"([ _.-]?(node|id|name|[012ab]))*"
)
_PAIRS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("sender", "receiver")),
    *(("ego", "alter"), ("node1", "node2"), ("fromnode", "tonode"), ("sourcenode", "targetnode")),
    *(("source", "destination"), ("origin", "destination")),
)
_SHORT_PAIRS = (("i", "j"), ("u", "v"), ("id1", "id2"))
_MOST_VERBS = 5
CONTACT_SECONDS = 20  # SocioPatterns' resolution.
_NOT_A_NODE = re.compile(
    r"t|ts|(unix|contact)?[ _]?(date)?[ _]?time([ _]?stamp)?(\W.*|_s)?|date|day|year|step|weight|"
    r"layer([ _]?id)?|index|row|unnamed: \d+|edge([ _]?id)?|"
)
_OF_A_NODE = re.compile(
    r"label|name|group|class|type|category|gender|sex|age|community|club|color|colour|role|"
    r"department|degree|size|x|lat|latitude|lon|longitude|_pos|new_id|timeset|modularity_class"
)
_OTHER_KIND = re.compile(
    r"(item|movie|film|product|paper|article|book|song|artist|group|event|tag|page|project|"
    r"company|board|pollinator|disease|right|top)s?([ _.-]?id)?"
)


def is_node_heading(name: str) -> bool:
    return bool(_NODE.fullmatch(name.lower()))


def named_columns(
    header: Sequence[str], pairs: Sequence[tuple[str, str]] = _PAIRS
) -> tuple[int, int] | None:
    names = [re.sub(r"[ _]|(?<=.)id$", "", name.lower()) for name in header]
    found = ((names.index(a), names.index(b)) for a, b in pairs if a in names and b in names)
    return next(found, None)


def node_columns(header: Sequence[str]) -> tuple[int, int]:
    """The indices of the two columns of nodes.

    They are those that the header names, or else the first two that are no index, time or weight.
    """
    if named := named_columns(header, (*_PAIRS, *_SHORT_PAIRS)):
        return named
    others = [i for i, name in enumerate(header) if not _NOT_A_NODE.fullmatch(name.lower())]
    if (
        len(others) > 2
        and header[others[0]].lower() == "id"
        and all(is_node_heading(header[i]) for i in others[1:3])
    ):
        others = others[1:]  # It numbers the edges.
    return (others[0], others[1]) if len(others) > 1 else (0, 1)


def is_commented_header(names: list[str], width: int) -> bool:
    if len(names) != width or any(is_numeric([name]) for name in names):
        return False
    if named_columns(names, (*_PAIRS, *_SHORT_PAIRS)) or lists_nodes(names):
        return True
    return width > 1 and all(is_node_heading(names[column]) for column in node_columns(names))


def is_header(first: list[str], others: list[list[str]]) -> bool:
    if named_columns(first):
        return True
    names = first[1:3] if not first[0] else first[:2]
    if len(names) < 2:
        return False
    if not first[0] and len(first) > 2:
        return True
    if first == [str(i) for i in range(len(first))]:  # As pandas names columns.
        return bool(others) and not any(
            is_numeric([name]) for row in others[:20] for name in row[:2]
        )
    if others and not any(is_numeric([name]) for name in names):
        if all(is_numeric(fields[:2]) for fields in others[:20]):
            return True
        is_word = len(first) > 2 and not is_numeric(first[2:3]) and first[2] not in MISSING
        if is_word and is_numeric(others[0][2:3] or [""]):
            return True
    if any(name in fields[:3] for fields in others for name in names):
        return False
    has_time = (
        len(first) > 2 and _NOT_A_NODE.fullmatch(first[0].lower()) and not is_numeric(first[2:3])
    )
    return bool(has_time) or all(map(is_node_heading, names)) or lists_nodes(first)


def lists_nodes(header: Sequence[str]) -> bool:
    """Whether a header is that of a table of nodes and their attributes."""
    names = [name.lower() for name in header if name]
    if len(names) < 2 or named_columns(names, (*_PAIRS, *_SHORT_PAIRS)):
        return False
    return is_node_key(names[0]) and is_attribute_heading(names[1])


def is_attribute_heading(name: str) -> bool:
    """Whether a column of this name is a usual attribute of nodes."""
    return bool(_OF_A_NODE.fullmatch(name.lower()))


def lists_contacts(rows: list[list[str]]) -> bool:
    """Whether rows are SocioPatterns' `t i j Ci Cj`, such as `31220 1558 1567 3B 3B`.

    The times then come in steps of 20 seconds, and each person keeps one class.
    """
    if not all(len(row) == 5 and all(map(str.isdecimal, row[:3])) for row in rows):
        return False
    classes = {(row[i], row[i + 2]) for row in rows for i in (1, 2)}
    return (
        len({int(row[0]) % CONTACT_SECONDS for row in rows}) == 1
        and len(classes) == len(dict(classes))
        and not is_numeric([name for _, name in classes])
    )


def text_columns(rows: list[list[str]], is_spaced: bool) -> frozenset[int]:
    """The columns after the first two that hold words or dates, in a table with no header.

    Names with spaces, adjacency lists and lines like `ann knows bob` give such columns too. If the
    table may be one of those, none is returned.
    """
    width = max(map(len, rows))
    n_whole = sum(len(row) == width for row in rows)
    if n_whole < len(rows) and (is_spaced or 2 * n_whole <= len(rows)):
        return frozenset()
    nodes = {name for row in rows for name in row[:2]}
    n_seconds = len({name for row in rows for name in row[1:2]})
    found = {}
    for column in range(2, width):
        cells = {row[column] for row in rows if len(row) > column}
        if words := {cell for cell in cells if not is_numeric([cell])} - MISSING:
            found[column] = words
    named = [words for words in found.values() if not all(map(DATE.fullmatch, words))]
    if is_spaced and len(named) > 1:
        return frozenset()
    for words in named:
        if words & nodes or n_seconds <= min(_MOST_VERBS, len(words) // 2):
            return frozenset()
    return frozenset(found)


def is_node_key(name: str) -> bool:
    """Whether a column of this name identifies the rows of a table of nodes."""
    return bool(re.fullmatch(r"id|index|name|label|(node|vertex)([ _]?id)?", name.lower()))


def names_two_kinds(first: str, second: str) -> bool:
    return bool(_OTHER_KIND.fullmatch(first.lower())) != bool(_OTHER_KIND.fullmatch(second.lower()))
