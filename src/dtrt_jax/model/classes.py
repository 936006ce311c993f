"""Classes: the one way in which agents differ. All agents of a class have one table of chances.

Each faction that acts in its own way is a part, and a spread of adamancy or thresholds cuts a part
into classes. The educated and the members of fixed factions are in the class that never flips.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..support import limits
from ..support.errors import ParameterError
from .behaviour import RULE
from .rates import Rates
from .societies import POLLING, Societies
from .society import Poll, Society
from .spreads import ByNode


class Classes(NamedTuple):
    """Every class of one part in some columns, column after column."""

    column: np.ndarray
    rank: np.ndarray  # Within its column.
    share_below: np.ndarray  # Of the part's agents: those in the classes before it.
    chances: np.ndarray  # [class, opinion, number of high agents in the pool]


def shaping(part: Societies) -> tuple[str, ...]:
    """The parameters that decide `most_classes`."""
    return *POLLING, "a_width", "x1", "x2", *part.spread_names


def most_classes(society: Society) -> int:
    """An upper bound on the classes of one part, at any poll."""
    if not society.a_width and society.spread is None:
        return 1
    bound = max(map(society.most_classes, society.polls))
    if isinstance(society.spread, ByNode) and bound <= limits.MAX_CLASSES:
        return max(len(society.classes(poll)) for poll in society.polls)  # Hubs are few.
    return bound


def by_faction(societies: Societies, of_part: Callable[[Societies], np.ndarray]) -> np.ndarray:
    """What `of_part` gives for each faction's part, as [faction, column], and 0 for fixed ones.

    Without factions, the array has one row.
    """
    found = np.array([*map(of_part, societies.parts), np.zeros(len(societies), int)])
    return found[societies.factions.leader_of if societies.factions else [0]]


def has_spread(societies: Societies) -> np.ndarray:
    """In which columns a spread cuts some part into classes."""
    return np.asarray(by_faction(societies, Societies.is_spread).any(axis=0))


def class_counts(part: Societies) -> np.ndarray:
    """The classes of one part of well-mixed agents, in each column."""
    if not part.is_spread().any():
        return np.ones(len(part), int)
    return part.each(lambda s: len(s.classes(s.polls[0])), *shaping(part), *RULE)


def class_bounds(societies: Societies) -> np.ndarray:
    """An upper bound on the classes of each column, over all its parts."""
    bounds = (part.each(most_classes, *shaping(part)) for part in societies.parts)
    return np.maximum(sum(bounds, np.zeros(len(societies), int)), 1)


def table_entries(societies: Societies) -> np.ndarray:
    """An upper bound on the chances of each column, with those of the class that never flips."""
    row_length = societies.each(lambda s: sum(poll.pool + 1 for poll in s.polls), *POLLING)
    return np.asarray(2 * (class_bounds(societies) + 1) * row_length)


def require_few_classes(societies: Societies) -> None:
    """Raise if spreads or factions give a column more classes than the limits allow."""
    if not societies.factions and not societies.is_spread().any():
        return
    classes = class_bounds(societies)
    entries = table_entries(societies)
    is_past = (classes > limits.MAX_CLASSES) | (entries > limits.MAX_TABLE_ENTRIES)
    culprits = np.flatnonzero(is_past & (classes > 1))
    if not len(culprits):
        return
    column = int(culprits[0])
    problem = (
        f"splits agents into up to {classes[column]:,} classes of thresholds, with "
        f"{entries[column]:,} table entries; the limits are {limits.MAX_CLASSES:,} and "
        f"{limits.MAX_TABLE_ENTRIES:,}. "
    )
    for part in societies.parts:
        society = part[column]
        if society.spread is not None:
            fix = "Poll a fixed k, narrow the spread, or use a rounder x2 / x1"
            raise ParameterError(part.spread_names[0], str(society.spread), problem + fix)
        if society.a_width:
            fix = "Narrow the spread, or use a rounder x2 / x1"
            raise ParameterError("a_width", society.a_width, problem + fix)
    raise ValueError(f"factions: {problem}Give fewer of them settings of their own")


def classes_of(part: Societies, poll: Poll, rates: Rates) -> Classes:
    """The classes of columns that share the poll."""
    if not part.is_spread().any():
        return _one_each(rates.flip_chances(part, poll))
    firsts, numbers = part.distinct(*shaping(part), "a", "w", "threshold")
    distinct = [society.classes(poll) for society in part.take(firsts)]
    found = [
        (column, rank, *cut)
        for column, number in enumerate(numbers.tolist())
        for rank, cut in enumerate(distinct[number])
    ]
    column, rank, values, shares = zip(*found, strict=True)
    chances = rates.flip_chances(part.take(np.array(column)), poll, values)
    return Classes(np.array(column), np.array(rank), np.array(shares, float), chances)


def classes_by_poll(part: Societies, rates: Rates) -> Iterator[tuple[int, int, Classes]]:
    """The classes of columns that share their polls, with each poll's rank and offset in a row.

    With no spread, the one class of each column comes for all polls at once, which is faster.
    """
    polls = part[0].polls
    if not part.is_spread().any():
        yield 0, 0, _one_each(rates.row(part, polls))
        return
    offsets = accumulate((poll.pool + 1 for poll in polls), initial=0)
    for rank, (poll, offset) in enumerate(zip(polls, offsets, strict=False)):
        yield rank, offset, classes_of(part, poll, rates)


def _one_each(chances: np.ndarray) -> Classes:
    zeros = np.zeros(len(chances), int)
    return Classes(np.arange(len(chances)), zeros, zeros, chances)
