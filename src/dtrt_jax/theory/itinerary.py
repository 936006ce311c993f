"""The way of the mean field through periods: piece by piece, for many points at once.

A *piece* is a time under one setting. It ends at a switch or at a *mark*, a time at which the state
is wanted. Its clock starts at 0, so a short period keeps its length however late it comes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..model.periods import Timeline, Timing, exact_ticks
from ..model.societies import Societies
from .columns import Variables
from .legs import NO_MARK, last_switch, legs, most_switches

MAX_SWITCHES = 10**5

_PIECE = np.dtype(
    [
        ("setting", int),
        ("duration", float),
        ("mark", int),
        ("begins_round", bool),
        ("turns", int),  # Of the round that it ends, or 1.
        ("n_before", int),  # The pieces before it in that round.
        ("is_last_setting", bool),  # No switch follows.
        ("is_last", bool),
    ]
)


def require_few_switches(societies: Societies) -> None:
    if (n_switches := most_switches(societies)) > MAX_SWITCHES:
        raise ValueError(
            f"periods: they switch up to {n_switches:,} times, and mean_field is limited to "
            f"{MAX_SWITCHES:,}; use simulate"
        )


def repeats(societies: Societies) -> bool:
    """Whether a period repeats for ever, so that there is no limit at infinite time."""
    return bool(societies.periods and any("every" in x.given for x in societies.periods.each))


def no_limit(keeps_flipping: np.ndarray) -> Variables:
    """The variables of infinite time where a period repeats for ever."""
    return {
        "f_limit": np.full(keeps_flipping.shape, np.nan),
        "is_balanced": np.zeros(keeps_flipping.shape, bool),
        "keeps_flipping": keeps_flipping,
    }


class Itineraries(NamedTuple):
    """The pieces of some columns, end to end, and each column's way among them."""

    pieces: np.ndarray
    first_piece: np.ndarray  # [column]
    last_setting: np.ndarray  # [column]: that which holds for ever, if nothing goes round.
    # [column, time]: the mark of each recorded time, of t_max, and of the time for the limit.
    marks: np.ndarray
    last_time: np.ndarray  # [column]: that of its last mark.

    @classmethod
    def of(
        cls, columns: Societies, record: Sequence[Fraction], settling: Fraction | None
    ) -> "Itineraries":
        """The time for the limit is `settling` after the last switch. With None, it is t_max."""
        assert columns.periods is not None
        timings, timing_numbers = columns.timings()
        firsts, numbers = columns.distinct("t_max", *columns.periods.timing_axes)
        t_maxes = columns.mapped("t_max", Fraction, object)
        setting_of = columns.periods.setting_of
        distinct = [
            _itinerary(timings[timing_numbers[first]], setting_of, t_maxes[first], record, settling)
            for first in firsts
        ]
        pieces, *others = zip(*distinct, strict=True)
        first_piece = np.cumsum([0, *map(len, pieces)])
        by_itinerary = first_piece, *map(np.array, others)
        return cls(np.concatenate(pieces), *(values[numbers] for values in by_itinerary))

    def take(self, columns: np.ndarray) -> "Itineraries":
        return Itineraries(self.pieces, *(by_column[columns] for by_column in self[1:]))


def _itinerary(
    timings: list[Timing],
    setting_of: Sequence[int],
    t_max: Fraction,
    record: Sequence[Fraction],
    settling: Fraction | None,
) -> tuple[np.ndarray, int, list[int], float]:
    """One column's pieces, and its `last_setting`, `marks` and `last_time` in `Itineraries`."""
    ticks = exact_ticks(timings, t_max, *record, settling or Fraction(0))
    timeline = Timeline.of(timings, setting_of, t_max if settling is None else math.inf, ticks)
    wanted = [int(min(time, t_max) * ticks) for time in (*record, t_max)]
    wanted.append(wanted[-1] if settling is None else last_switch(timeline) + int(settling * ticks))
    numbers = {mark: number for number, mark in enumerate(sorted(set(wanted)))}
    rows = []
    for leg in legs(timeline, list(numbers)):
        for index, (setting, length) in enumerate(zip(leg.settings, leg.lengths, strict=True)):
            ends_leg = index == len(leg.lengths) - 1
            mark, turns = (leg.mark, leg.turns) if ends_leg else (NO_MARK, 1)
            begins_round = leg.turns > 1 and index == 0
            rows.append((setting, length / ticks, mark, begins_round, turns, index, False, False))
    pieces = np.array(rows, _PIECE)
    is_same = (pieces["setting"] == pieces["setting"][-1]) & (pieces["turns"] == 1)
    pieces["is_last_setting"] = np.logical_and.accumulate(is_same[::-1])[::-1]
    pieces["is_last"][-1] = True
    return pieces, timeline.settings[-1], [numbers[mark] for mark in wanted], max(wanted) / ticks


class Traveller(ABC):
    """The loop that takes points through their pieces. A subclass holds their states.

    In the methods, `points` are indices of points, and other arrays have an entry for each of them.
    """

    @abstractmethod
    def advance(self, points: np.ndarray, pieces: np.ndarray) -> None:
        """Integrate each point through its piece."""

    @abstractmethod
    def note(self, points: np.ndarray, marks: np.ndarray) -> None:
        """Keep what is wanted of the points, which are at these marks."""

    @abstractmethod
    def begin_round(self, points: np.ndarray) -> None:
        """Remember the states at the start of a turn."""

    @abstractmethod
    def skip_turns(self, points: np.ndarray, turns_left: np.ndarray) -> np.ndarray:
        """Tell which points this turn has brought back to where it began, and account for the rest.

        They have reached a cycle, which the turns left would only go round again.
        """

    def travel(self, itineraries: Itineraries) -> None:
        """Take every point to its last mark. The itineraries have one row for each."""
        points = np.arange(len(itineraries.first_piece))
        place = itineraries.first_piece.copy()
        turns_done = np.zeros(len(points), int)
        while len(points):
            pieces = itineraries.pieces[place]
            if pieces["begins_round"].any():
                self.begin_round(points[pieces["begins_round"]])
            self.advance(points, pieces)

            ends_turn = pieces["turns"] > 1
            turns_done += ends_turn
            turns_left = np.where(ends_turn, pieces["turns"] - turns_done, 0)
            goes_back = turns_left > 0
            if goes_back.any():
                goes_back[goes_back] = ~self.skip_turns(points[goes_back], turns_left[goes_back])
            turns_done[ends_turn & ~goes_back] = 0
            is_at_mark = ~goes_back & (pieces["mark"] != NO_MARK)
            if is_at_mark.any():
                self.note(points[is_at_mark], pieces["mark"][is_at_mark])

            place += np.where(goes_back, -pieces["n_before"], 1)
            goes_on = goes_back | ~pieces["is_last"]
            points = points[goes_on]
            place = place[goes_on]
            turns_done = turns_done[goes_on]
