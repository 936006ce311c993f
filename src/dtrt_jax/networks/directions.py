"""What a table says of its edges' directions, in its comments or in a column."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .listing import Listing, warn

ONE_WAY = 1
TWO_WAY = -1
_WORDS = {
    **dict.fromkeys(("directed", "true"), ONE_WAY),
    **dict.fromkeys(("undirected", "mutual", "false"), TWO_WAY),
}
# Under the heading "type" these would be kinds of relation.
_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "yes"), ONE_WAY),
    **dict.fromkeys(("0", "0.0", "no"), TWO_WAY),
}
# Its groups are negations. "Undirected, no loops" and "directed 0-based" have none behind.
_STATEMENT = re.compile(
    r"(?<![\w-])(?:is_)?(not |non-?)?(un-?)?directed\b"
    r"""(["'?:= \t]*(?:false\b|(?:no|0)\b(?![ -]?\w)))?""",
    re.IGNORECASE,
)


def stated_direction(name: str, comments: str) -> bool | None:
    """Whether comments call the graph directed, or None if they do not say."""
    if konect := re.search(r"^%\s*(a?)sym\b", comments, re.IGNORECASE | re.MULTILINE):
        return bool(konect[1])
    said = {sum(map(bool, negations)) % 2 == 0 for negations in _STATEMENT.findall(comments)}
    if len(said) > 1:
        warn(name, "its comments call it both directed and undirected, so `directed` decides")
    return said.pop() if len(said) == 1 else None


def direction_column(header: Sequence[str], nodes: tuple[int, int]) -> int | None:
    """The index of the column that may give each edge's direction, as Gephi's Type does."""
    names = ["" if i in nodes else name.lower() for i, name in enumerate(header)]
    return next((names.index(name) for name in ("directed", "type") if name in names), None)


def direction_of(heading: str, cell: object) -> int:
    """ONE_WAY or TWO_WAY, or 0 if this cell of the column states neither."""
    word = str(cell).strip().lower()
    return _WORDS.get(word) or (_ANSWERS.get(word, 0) if heading.lower() == "directed" else 0)


def directions_of(heading: str, column: Any) -> np.ndarray:
    """The direction of each cell of a pandas column."""
    indices, cells = column.factorize(use_na_sentinel=False)
    return np.array([direction_of(heading, cell) for cell in cells], np.int8)[indices]


def with_directions(listing: Listing, directions: np.ndarray) -> Listing:
    """The listing with the directions that its edges state. Those that state none go one way."""
    if not directions.any():
        return listing
    two_way = directions == TWO_WAY
    if two_way.all():
        return listing._replace(is_directed=False)
    is_directed = True if (directions == ONE_WAY).any() else listing.is_directed
    return listing._replace(is_directed=is_directed, two_way=two_way)
