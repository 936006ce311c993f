"""A timeline as the solvers travel it: in legs, which end at switches and at the times wanted."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..model.periods import Timeline
from ..model.societies import Societies

NO_MARK = -1


class Leg(NamedTuple):
    """Part of one stretch, or several `turns` of all the stretches that go round."""

    settings: tuple[int, ...]
    lengths: tuple[int, ...]  # In ticks.
    turns: int
    mark: int  # The index of the mark at which it ends, or `NO_MARK`.


def legs(timeline: Timeline, marks: Sequence[int]) -> Iterator[Leg]:
    """The legs up to the last of the `marks`, which are rising times in ticks.

    With the lengths [10, 5, 15], of which the last two go round, and the one mark 78, the legs are
    10, three turns of (5, 15), 5 and 3. A mark at time 0 gets a leg of no length.
    """
    lengths = list(timeline.lengths)
    first = timeline.round_start
    round_settings = tuple(timeline.settings[first:])
    if len(set(round_settings)) == 1:  # Nothing changes any more.
        lengths[first:] = [math.inf]
    goes_round = lengths[-1] < math.inf
    round_lengths = tuple(map(int, lengths[first:])) if goes_round else ()
    round_length = sum(round_lengths)

    now = 0
    number = 0  # Of the present stretch.
    ticks_left = lengths[0]  # Of that stretch.
    for index, mark in enumerate(marks):
        if mark == 0:
            yield Leg((timeline.settings[0],), (0,), 1, index)
        while now < mark:
            is_at_round = goes_round and number == first and ticks_left == lengths[first]
            if is_at_round and (turns := (mark - now) // round_length) > 1:
                now += turns * round_length
                yield Leg(round_settings, round_lengths, turns, index if now == mark else NO_MARK)
                continue
            length = int(min(ticks_left, mark - now))
            now += length
            yield Leg((timeline.settings[number],), (length,), 1, index if now == mark else NO_MARK)
            ticks_left -= length
            if not ticks_left:
                number = number + 1 if number + 1 < len(lengths) else first
                ticks_left = lengths[number]


def last_switch(timeline: Timeline) -> int:
    """The tick of the last switch, in a timeline in which nothing goes round."""
    return int(sum(timeline.lengths[:-1]))


def most_switches(societies: Societies) -> int:
    """How often periods begin or end by the largest t_max, at the point where that is most."""
    t_max = max(societies.values["t_max"])
    distinct, _ = societies.timings()
    return max(2 * sum(timing.n_beginnings(t_max) for timing in timings) for timings in distinct)
