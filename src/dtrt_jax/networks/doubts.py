"""Checks for tables that can mean two things. Each message says what would settle it."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from .columns import CONTACT_SECONDS
from .lines import DATE, Row, is_numeric
from .listing import Listing, warn

_UNIX_TIME = 10**9
TOTAL = re.compile(
    r"((grand|sub) ?)?total\b.*|(sum|summe|gesamt|count|rows|edges)\W*", re.IGNORECASE
)


def _overlap(first: list[int], second: list[int]) -> float:
    return len(set(first) & set(second)) / len(set(first) | set(second))


def check_first_column(path: Path, rows: list[Row], separator: str) -> None:
    """Refuse, or warn of, a first column that may hold no nodes.

    With no header, three columns may also be a time or a row's number, and then the nodes.
    """
    table = [fields for _, fields in rows]
    is_dated = all(DATE.fullmatch(fields[0]) for fields in table)
    if min(map(len, table)) < 3 or not (is_dated or all(row[0].isdecimal() for row in table)):
        return
    more = [f"c{i}" for i in range(3, len(table[0]))]
    fixes = (
        f"Add a first line {separator.join(['t', 'i', 'j', *more])!r} if so, or else "
        f"{separator.join(['source', 'target', 'weight', *more])!r}"
    )
    doubt = "its first column may be a time or a row's number, with the nodes after it"
    if is_dated and all(DATE.fullmatch(fields[1]) for fields in table):
        return  # The nodes are dates.
    if is_dated or not any(is_numeric([name]) for fields in table for name in fields[1:3]):
        raise ValueError(f"{path}: {doubt}. {fixes}")
    if len(table) < 3 or not all(name.isdecimal() for fields in table for name in fields[1:3]):
        return
    first, second, third = ([int(fields[i]) for fields in table] for i in range(3))
    as_edges, as_contacts = _overlap(first, second), _overlap(second, third)
    is_clock = min(first) > _UNIX_TIME or not any(time % CONTACT_SECONDS for time in first)
    if (
        is_clock
        and min(first) > 0
        and (as_edges == 0 or as_contacts > as_edges)
        and (min(first) > max(second) or as_contacts > as_edges)
    ):
        raise ValueError(f"{path}: {doubt}. {fixes}")
    counts_rows = first[0] <= 1 and first == list(range(first[0], first[0] + len(first)))
    if first == sorted(first) and len(set(third)) > 1 and (counts_rows or as_contacts > as_edges):
        warn(path.name, f"read the first two columns as the nodes, but {doubt}. {fixes}")


def check_first_line(path: Path, first: Row, separator: str | None, listing: Listing) -> None:
    """Warn if the first line, which was read as an edge, may be a header or the counts."""
    edges = listing.edges
    number, fields = first
    if len(edges) < 2:
        return
    ends = [listing.labels[end] for end in edges[0]]
    is_alone = [not (edges[1:] == end).any() for end in edges[0]]
    read = f"read line {number} as an edge between {ends[0]!r} and {ends[1]!r}"
    if all(is_alone) and all(isinstance(end, str) for end in ends):
        warn(path.name, f"{read}, who appear nowhere else; if it is a header, start it with #")
        return
    fixes = f"If so, start it with #; if not, put 'source{separator or ' '}target' above it"
    if separator == "," and fields == list(map(str, range(len(fields)))) and is_alone[0]:
        warn(path.name, f"{read}, but it may be a header from pandas. {fixes}")
    elif all(field.isdecimal() for field in fields) and len(fields) <= 3:
        n_nodes = int(fields[0])
        n_edges = int(fields[-1])
        if n_edges == len(edges) - 1 and n_nodes >= len(listing.labels) - sum(is_alone):
            warn(path.name, f"{read}, but it may be the counts of nodes and edges. {fixes}")


def check_last_line(path: Path, listing: Listing) -> None:
    """Warn if the last line, which was read as an edge between names, may be a total."""
    edges = listing.edges
    ends = [listing.labels[end] for end in edges[-1]]
    for end, label, other in zip(edges[-1], ends, ends[::-1], strict=True):
        is_total = isinstance(other, int) and TOTAL.fullmatch(str(label))
        if is_total and not (edges[:-1] == end).any():
            read = f"read the last line as an edge between {ends[0]!r} and {ends[1]!r}"
            warn(path.name, f"{read}; if it is a total, start it with #")


def check_headings(name: str, headings: list[str]) -> None:
    """Warn if the weights were taken for nodes, for want of a second column of them."""
    if "weight" in map(str.lower, headings):
        warn(name, "read the column 'weight' as nodes; name two columns 'source' and 'target'")


def check_unnamed_column(path: Path, header: Row, rows: list[list[str]]) -> None:
    """Warn if a header that begins with an empty field may be an edge that lacks its source."""
    number, (_, second, *_) = header
    numbers = [fields[0] for fields in rows]
    if any(numbers == [str(i + first) for i in range(len(rows))] for first in (0, 1)):
        return
    if second != "0" and (is_numeric([second]) or any(second in fields[:2] for fields in rows)):
        read = f"read line {number} as a header, and the first column as the rows' numbers"
        warn(path.name, f"{read}; if that line is an edge with a missing node, remove it")


def check_repeated_header(path: Path, names: list[str], listing: Listing) -> None:
    """Warn if the names of the two columns are an edge too, as when files were joined."""
    if (listing.edges == [listing.labels.index(name) for name in names]).all(axis=1).any():
        warn(path.name, f"read {names[0]!r} and {names[1]!r} as nodes; remove a repeated header")


def check_names(path: Path, names: list[str]) -> None:
    """Warn of names that differ only by case, look-alike letters, a comment or a last full stop."""
    text = unicodedata.normalize("NFKC", "\n".join(names)).casefold()
    plains = [name.rstrip(".") for name in re.sub(r" [#%][^\d\n].*", "", text).split("\n")]
    if len(set(plains)) == len(plains):
        return
    seen: dict[str, str] = {}
    for name, plain in zip(names, plains, strict=True):
        if (other := seen.setdefault(plain, name)) != name:
            warn(path.name, f"read {other!r} and {name!r} as two different nodes")
            return


def check_sides(path: Path, edges: np.ndarray, why: str) -> None:
    if np.isin(edges[:, 0], edges[:, 1]).any():
        warn(
            path.name,
            f"{why}, yet a number was read as the same node in both columns. If the two sides "
            "number their nodes apart, add a first line '% bip'",
        )
