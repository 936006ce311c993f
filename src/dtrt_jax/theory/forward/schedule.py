"""When a column switches, and at which updates its distributions are wanted."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from ...model.periods import Timeline
from ...model.rationals import nearest
from ...model.societies import Societies
from ..legs import Leg, last_switch, legs


class Schedule(NamedTuple):
    """The times of the columns that share their timings and t_max."""

    t_max: Fraction  # Or infinite.
    legs: list[Leg]
    n_updates: int  # Up to the last mark: t_max, or if that is infinite, past the last switch.
    recorded: list[list[int]]  # For each mark, the indices of the recorded times that fall on it.
    last_setting: int  # That which holds for ever, if nothing goes round.

    @property
    def is_endless(self) -> bool:
        return self.t_max == math.inf


def schedules(
    columns: Societies, record: Sequence[Fraction], burn_in: int | None
) -> list[Schedule]:
    """The schedule of each of these columns, which share N. `burn_in` is in updates."""
    assert columns.periods is not None
    setting_of = columns.periods.setting_of
    n_agents = columns[0].n_agents
    timings, timing_numbers = columns.timings()

    @cache
    def schedule(timing_number: int, t_max: Fraction) -> Schedule:
        timeline = Timeline.of(timings[timing_number], setting_of, t_max, n_agents)
        recorded = [nearest(min(time, t_max), n_agents) for time in record]
        wanted = set(recorded)
        if t_max == math.inf:
            wanted.add(last_switch(timeline))
        else:
            wanted.add(nearest(t_max, n_agents))
            if burn_in is not None:
                wanted.add(burn_in)
        marks = sorted(wanted)
        times_at: dict[int, list[int]] = {mark: [] for mark in marks}
        for index, mark in enumerate(recorded):
            times_at[mark].append(index)
        route = list(legs(timeline, marks))
        return Schedule(t_max, route, marks[-1], list(times_at.values()), timeline.settings[-1])

    t_maxes = columns.mapped("t_max", lambda t_max: t_max, object)
    return list(map(schedule, timing_numbers.tolist(), t_maxes))
