"""The checks of an edge list that has been read, for signs that it was misread.

They look for a missing value, a header or a total that became a node, for a matrix that became
edges, and the like. Each message says what would settle the doubt.
"""

import re
import unicodedata
from collections.abc import Container, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .edge_layout import NO_MATRIX, SAMPLE_SIZE, Layout, end_of_line
from .listing import LOST_DIGITS, MISSING, Listing, are_numbers, is_surely_missing, warn
from .tables import (
    TOTAL,
    Row,
    bad_line,
    check_end_headings,
    is_comment,
    is_number,
    is_numeric,
    warn_of_other_columns,
)

_WAS_QUOTED = "\x01"  # Put before a field that was in quotes. No text file holds it.
# Headings for the second side of a bipartite graph, as in `user,movie`.
_SECOND_SIDE = re.compile(
    r"(item|movie|film|product|paper|article|book|song|artist|group|event|tag|page|project|"
    r"company|board|pollinator|disease|right|top)s?([ _.-]?id)?"
)


class Clues(NamedTuple):
    """What the reader saw in a file's lines, and the listing no longer shows."""

    names: Container[int | str]  # The nodes that were not read as plain numbers.
    first_name: tuple[int, str] | None  # The line and the text of the first of them.
    first_rounded: str | None  # The first number that may have lost digits.
    n_named_ends: int  # How many sources and targets are names.
    has_dropped_values: bool  # In further columns, or in networkx's attributes.
    is_ragged: bool  # It has lines of whole numbers that differ in length.


def check_reading(layout: Layout, text: str, clues: Clues, listing: Listing) -> None:
    """Refuse the listing of this text if it is surely misread, and warn if it may be."""
    _check_missing(layout, text, clues, listing.labels)
    _check_columns(layout, clues, listing)
    _check_nodes(layout, clues, listing)


def _check_missing(layout: Layout, text: str, clues: Clues, labels: Sequence[Hashable]) -> None:
    """Refuse or warn of nodes that stand for a missing value, such as the NA that R writes.

    In quotes, any word is a name. The rows have lost their quotes, so the text is searched again.
    """
    for word in sorted(word for word in MISSING if word in clues.names):
        row = _first_unquoted(layout, text, word)
        if row is None:
            continue
        if is_surely_missing(word, are_numbers(labels) or _quotes_every_name(layout, text)):
            raise missing_node(layout.path, row, word)
        warn(
            f"{layout.path.name}, line {row.number}",
            f"read {word!r} as a node; if it means missing, remove such lines, or else quote it",
        )


def missing_node(path: Path, row: Row, word: str) -> ValueError:
    problem = f"{word} is a missing node; remove such lines, or quote it if it is a name"
    return bad_line(path, row, problem)


def _marked_ends(layout: Layout, number: int, line: str) -> list[str]:
    """The nodes on a line, if it is an edge. Those in quotes begin with `_WAS_QUOTED`."""
    if number == layout.header_line or is_comment(line):
        return []
    marked = re.sub(r'"((?:[^"]|"")*)"', rf'"{_WAS_QUOTED}\1"', line)
    fields = layout.dialect.fields(number, marked)
    return [fields[column] for column in layout.ends if column < len(fields)]


def _first_unquoted(layout: Layout, text: str, word: str) -> Row | None:
    """The first line on which a word is a node, outside quotes."""
    number = 1
    position = 0
    # The word as a whole field. It comes first in the pattern, which makes the search fast.
    escaped = re.escape(word)
    for match in re.finditer(rf"{escaped}(?<![^\s,;|]{escaped})(?![^\s,;|])", text):
        number += text.count("\n", position, match.start())
        position = match.start()
        line = text[text.rfind("\n", 0, position) + 1 : end_of_line(text, position)].rstrip("\n")
        if word in _marked_ends(layout, number, line):
            return Row(number, layout.dialect.fields(number, line))
    return None


def _quotes_every_name(layout: Layout, text: str) -> bool:
    """Whether the first lines put every name in quotes, as R does."""
    ends = set()
    for number, line in enumerate(text[: end_of_line(text, SAMPLE_SIZE)].split("\n"), 1):
        ends.update(_marked_ends(layout, number, line))
    names = [end for end in ends - MISSING if not is_number(end)]
    return bool(names) and all(name.startswith(_WAS_QUOTED) for name in names)


def _check_columns(layout: Layout, clues: Clues, listing: Listing) -> None:
    """Refuse what is a matrix after all, and warn of what stood beside the nodes."""
    name = layout.path.name
    header = layout.header
    first, *others = layout.first_edge.fields
    is_binary = len(others) > 1 and len(listing.edges) > 1 and list(listing.labels[:3]) == [0, 1]
    has_row_labels = len(header) > 3 and not header[0] and not is_number(first)
    if is_binary or (has_row_labels and is_numeric(others)):
        raise ValueError(f"{layout.path}: {NO_MATRIX}")
    if clues.is_ragged:
        warn(name, "has lines of different lengths; if it is an adjacency list, name it *.adjlist")
    if clues.has_dropped_values:
        warn_of_other_columns(name, header, layout.ends)


def _check_nodes(layout: Layout, clues: Clues, listing: Listing) -> None:
    """Warn of nodes that may be none, of one node that may be two, and of two that may be one."""
    name = layout.path.name
    headings = [layout.header[column] for column in layout.ends] if layout.header else []
    if not layout.is_stated:
        _check_first_line(layout, listing)
    check_end_headings(name, headings)
    if clues.first_rounded:
        warn(name, f"the node {clues.first_rounded} {LOST_DIGITS}")
    if headings and all(heading in clues.names for heading in headings):
        _check_repeated_header(name, headings, listing)

    if not clues.n_named_ends:
        _check_sides(layout, headings, listing)
        return
    is_mostly_numbers = clues.n_named_ends < len(listing.edges)  # Each edge has two ends.
    if not is_mostly_numbers:
        _check_last_line(name, listing)
    _check_spellings(name, [label for label in listing.labels if isinstance(label, str)])
    if is_mostly_numbers and clues.first_name:
        line, node = clues.first_name
        warn(f"{name}, line {line}", f"read {node!r} as a node, among numbers")


def _check_first_line(layout: Layout, listing: Listing) -> None:
    """Warn if the first line, which was read as an edge, may be a header or the counts."""
    if len(listing.edges) < 2:
        return
    name = layout.path.name
    separator = layout.dialect.separator
    number, fields = layout.first_edge
    first_edge = listing.edges[0]
    other_edges = listing.edges[1:]
    source, target = (listing.labels[end] for end in first_edge)
    source_is_alone, target_is_alone = (not (other_edges == end).any() for end in first_edge)
    read = f"read line {number} as an edge between {source!r} and {target!r}"
    if source_is_alone and target_is_alone and isinstance(source, str) and isinstance(target, str):
        warn(name, f"{read}, who appear nowhere else; if it is a header, start it with #")
        return
    fixes = f"If so, start it with #; if not, put 'source{separator or ' '}target' above it"
    if separator == "," and fields == list(map(str, range(len(fields)))) and source_is_alone:
        warn(name, f"{read}, but it may be a header from pandas. {fixes}")
    elif len(fields) <= 3 and all(map(str.isdecimal, fields)):
        n_nodes = int(fields[0])
        n_edges = int(fields[-1])
        n_other_nodes = len(listing.labels) - source_is_alone - target_is_alone
        if n_edges == len(other_edges) and n_nodes >= n_other_nodes:
            warn(name, f"{read}, but it may be the counts of nodes and edges. {fixes}")


def _check_last_line(name: str, listing: Listing) -> None:
    """Warn if the last line, which was read as an edge, may be a total such as `Total,12`."""
    last_edge = listing.edges[-1]
    source, target = (listing.labels[end] for end in last_edge)
    for end, other_end in (last_edge, last_edge[::-1]):
        is_total = TOTAL.fullmatch(str(listing.labels[end]))
        is_beside_number = isinstance(listing.labels[other_end], int)
        if is_total and is_beside_number and not (listing.edges[:-1] == end).any():
            read = f"read the last line as an edge between {source!r} and {target!r}"
            warn(name, f"{read}; if it is a total, start it with #")


def _check_repeated_header(name: str, headings: list[str], listing: Listing) -> None:
    """Warn if the headings of source and target are an edge too, as when files were joined."""
    source, target = headings
    edge = [listing.labels.index(source), listing.labels.index(target)]
    if (listing.edges == edge).all(axis=1).any():
        warn(name, f"read {source!r} and {target!r} as nodes; remove a repeated header")


def _check_spellings(name: str, nodes: list[str]) -> None:
    """Warn of nodes that differ only by case, look-alike letters, a comment or a last full stop."""
    text = unicodedata.normalize("NFKC", "\n".join(nodes)).casefold()  # All at once, for speed.
    plain_nodes = [node.rstrip(".") for node in re.sub(r" [#%][^\d\n].*", "", text).split("\n")]
    if len(set(plain_nodes)) == len(plain_nodes):
        return
    first_spellings: dict[str, str] = {}
    for node, plain in zip(nodes, plain_nodes, strict=True):
        if (other := first_spellings.setdefault(plain, node)) != node:
            warn(name, f"read {other!r} and {node!r} as two different nodes")
            return


def _check_sides(layout: Layout, headings: list[str], listing: Listing) -> None:
    """Warn if a number in both columns may be two nodes, as user 1 and movie 1 are."""
    if layout.says(r"(?<!non-)(?<!not )bipartite|two-mode"):
        sign = "says that it is bipartite"
    elif sum(bool(_SECOND_SIDE.fullmatch(heading.lower())) for heading in headings) == 1:
        sign = "has a header that names two kinds of node"
    else:
        return
    sources, targets = listing.edges.T
    if np.isin(sources, targets).any():
        warn(
            layout.path.name,
            f"{sign}, yet a number was read as the same node in both columns. If the two sides "
            "number their nodes apart, add a first line '% bip'",
        )
