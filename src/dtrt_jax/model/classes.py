"""Classes: the one way in which agents differ. All agents of a class have one table of chances.

Each faction that acts in its own way is a part, and a spread of adamancy or thresholds cuts a part
into classes. The educated and the members of fixed factions are in the class that never flips.

An agent keeps its class through all periods. So if a period changes x1 or x2, and with them where a
spread is cut, the classes are cut wherever any setting cuts them.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..support import limits
from ..support.errors import ParameterError
from ..support.ragged import counted
from .behaviour import RULE
from .rates import Rates
from .societies import POLLING, Societies, numbered
from .society import Poll, Society
from .spreads import ByNode


class Classes(NamedTuple):
    """Every class of one part in some columns, column after column."""

    column: np.ndarray
    rank: np.ndarray  # Within its column.
    share_below: np.ndarray  # Of the part's agents: those in the classes before it.
    chances: np.ndarray  # [setting, class, opinion, number of high agents in the pool]


def shaping(part: Societies) -> tuple[str, ...]:
    """The parameters that decide `most_classes`."""
    return *POLLING, "a_width", "x1", "x2", *part.spread_names


def _most_classes(society: Society) -> int:
    if not society.a_width and society.spread is None:
        return 1
    bound = max(map(society.most_classes, society.polls))
    if isinstance(society.spread, ByNode) and bound <= limits.MAX_CLASSES:
        return max(len(society.classes(poll)) for poll in society.polls)  # Hubs are few.
    return bound


def cutting(part: Societies) -> list[Societies]:
    """The settings of a part that may cut its spread in different places."""
    if part.periods is None:
        return [part]
    call, *others = part.settings
    pairs = zip(others, part.periods.changes, strict=True)
    return [call, *(setting for setting, changes in pairs if {"x1", "x2"} & dict(changes).keys())]


def most_classes(part: Societies) -> np.ndarray:
    """An upper bound on the classes of one part in each column, at any poll."""
    n_cuts = (setting.each(_most_classes, *shaping(setting)) - 1 for setting in cutting(part))
    return np.asarray(1 + sum(n_cuts))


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
    if part.periods is None:
        return part.each(lambda s: len(s.classes(s.polls[0])), *shaping(part), *RULE)
    counts = np.empty(len(part), int)
    for indices, alike in part.split(*POLLING):
        distinct, numbers = _common_classes(cutting(alike), alike[0].polls[0])
        counts[indices] = np.array([len(shares) for shares, _ in distinct])[numbers]
    return counts


def class_bounds(societies: Societies) -> np.ndarray:
    """An upper bound on the classes of each column, over all its parts."""
    bounds = map(most_classes, societies.parts)
    return np.maximum(sum(bounds, np.zeros(len(societies), int)), 1)


def table_entries(societies: Societies) -> np.ndarray:
    """An upper bound on a column's chances in one setting, with the class that never flips."""
    row_length = societies.each(lambda s: sum(poll.pool + 1 for poll in s.polls), *POLLING)
    return np.asarray(2 * (class_bounds(societies) + 1) * row_length)


def require_few_classes(societies: Societies) -> None:
    """Raise if spreads, factions or periods give a column more tables than the limits allow."""
    if societies.periods:
        n_settings = societies.n_settings
        n_entries = n_settings * int(table_entries(societies).max())
        if n_entries > limits.MAX_TABLE_ENTRIES:
            raise ValueError(
                f"periods: their {n_settings:,} settings need up to {n_entries:,} table entries at "
                f"one point, and the limit is {limits.MAX_TABLE_ENTRIES:,}; use fewer of them"
            )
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


class _Cuts(NamedTuple):
    """The classes of one column."""

    share_below: list[Fraction | float]  # [class]
    values: list[list[Fraction]]  # [setting, class]: an adamancy or threshold that acts as it does.


def _common_classes(settings: list[Societies], poll: Poll) -> tuple[list[_Cuts], np.ndarray]:
    """The distinct ways in which these settings of a part are cut, and which each column has."""
    keys = [setting.distinct(*shaping(setting), "a", "w", "threshold")[1] for setting in settings]
    firsts, numbers = numbered(*keys)
    distinct = []
    for first in firsts:
        by_setting = [setting[first].classes(poll) for setting in settings]
        if len(settings) == 1:
            values, shares = zip(*by_setting[0], strict=True)
            distinct.append(_Cuts(list(shares), [list(values)]))
            continue
        cuts = _Cuts(sorted({share for classes in by_setting for _, share in classes}), [])
        for classes in by_setting:
            values, shares = zip(*classes, strict=True)
            cuts.values.append([values[bisect_right(shares, x) - 1] for x in cuts.share_below])
        distinct.append(cuts)
    return distinct, numbers


def classes_of(part: Societies, poll: Poll, rates: Rates) -> Classes:
    """The classes of columns that share the poll."""
    settings = part.settings
    if not part.is_spread().any():
        return _one_each([rates.flip_chances(setting, poll) for setting in settings])
    distinct, numbers = _common_classes(settings, poll)
    by_column = [distinct[number] for number in numbers.tolist()]
    column, rank = counted(np.array([len(cuts.share_below) for cuts in by_column]))
    shares = np.array([share for cuts in by_column for share in cuts.share_below], float)
    chances = []
    for number, setting in enumerate(settings):
        values = [value for cuts in by_column for value in cuts.values[number]]
        chances.append(rates.flip_chances(setting.take(column), poll, values))
    return Classes(column, rank, shares, _stacked(chances))


def classes_by_poll(part: Societies, rates: Rates) -> Iterator[tuple[int, int, Classes]]:
    """The classes of columns that share their polls, with each poll's rank and offset in a row.

    With no spread, the one class of each column comes for all polls at once, which is faster.
    """
    polls = part[0].polls
    if not part.is_spread().any():
        yield 0, 0, _one_each([rates.row(setting, polls) for setting in part.settings])
        return
    offsets = accumulate((poll.pool + 1 for poll in polls), initial=0)
    for rank, (poll, offset) in enumerate(zip(polls, offsets, strict=False)):
        yield rank, offset, classes_of(part, poll, rates)


def _one_each(by_setting: list[np.ndarray]) -> Classes:
    n_columns = len(by_setting[0])
    zeros = np.zeros(n_columns, int)
    return Classes(np.arange(n_columns), zeros, zeros, _stacked(by_setting))


def _stacked(by_setting: list[np.ndarray]) -> np.ndarray:
    """`np.stack`, with no copy of a single setting's chances, which may be many."""
    return by_setting[0][None] if len(by_setting) == 1 else np.stack(by_setting)
