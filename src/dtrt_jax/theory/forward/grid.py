"""From the columns of a grid with periods to the variables of `solve`."""

import math
import warnings
from collections.abc import Iterator
from fractions import Fraction
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...model.behaviour import behaviours, exit_counts
from ...model.moments import MEANS, long_time_measures
from ...model.periods import Timeline
from ...model.rates import Rates
from ...model.societies import Societies, grouped, numbered
from ...model.society import STOPS
from ...request.request import Request
from ...support.machine import require_memory
from ...support.progress import Bar
from ..chain import Chain
from ..columns import Progress, Variables, timing_axes
from ..legs import Leg, last_switch, legs, most_switches
from ..states import Functions, Outcome, States
from .branches import Arrival, Journey, Route
from .ending import Ending, Reach
from .passages import FIRST_SAMPLED, FLIPS, UPDATES, Budget, Passages
from .strips import LEAST_FLOOR

MAX_AGENT_SWITCHES = 10**9  # N times the switches.
_CHANCES_AT_ONCE = 2**22
_NEGLIGIBLE = 1e-17  # Of a variance, so that it does not show in the square root.
_USUAL_BUDGET = Budget()
_PATIENCE = 30  # So much more may matrices cost where a long lifetime needs their accuracy.
_LOG_SHORT = math.log(100)  # Of a lifetime that does not.


def solve_periods(
    request: Request, rates: Rates, bar: Bar, budget: Budget = _USUAL_BUDGET
) -> Variables:
    """The variables of `solve` at every point of a grid with periods, each as [point, ...]."""
    grid = request.grid
    _require_few_switches(grid.societies)
    firsts, behaviour = behaviours(grid.societies, "t_max", *timing_axes(grid.societies))
    distinct = grid.societies.take(firsts)
    progress = Progress(bar, grid.n_points, len(distinct) * grid.column_height)
    _, alike = numbered(
        distinct.distinct(*distinct.starting, *STOPS)[1], *exit_counts(distinct) + 1
    )
    variables: Variables = {}
    for indices in grouped(alike):
        found = _Columns(request, rates, distinct.take(indices), budget).variables(progress)
        for name, values in found.items():
            if name not in variables:
                variables[name] = np.empty((len(distinct), *values.shape[1:]))
            variables[name][indices] = values
    for name, values in variables.items():
        variables[name] = values[behaviour].reshape(-1, *values.shape[2:])
    if n_unknown := np.isnan(variables["t_final"] + variables["flips"]).sum():
        warnings.warn(
            f"solve: t_final or flips is NaN at {n_unknown:,} point(s). The periods may leave a "
            "run in a state so long-lived that it could rule the mean, but with a chance too small "
            "to compute. Use a finite t_max, or fewer agents",
            stacklevel=2,
        )
    return variables


def _require_few_switches(societies: Societies) -> None:
    n_agents = max(societies.values["n_agents"])
    n_switches = most_switches(societies)
    if n_agents * n_switches > MAX_AGENT_SWITCHES:
        raise ValueError(
            f"periods: they switch up to {n_switches:,} times, and with n_agents={n_agents} solve "
            f"is limited to {MAX_AGENT_SWITCHES // n_agents:,}; use simulate"
        )


class _Schedule(NamedTuple):
    """The times of the columns that share their timings and t_max."""

    timeline: Timeline
    legs: list[Leg]
    n_updates: int  # Up to the last mark: t_max, or if that is infinite, past the last switch.
    last_mark: int
    recorded: list[list[int]]  # For each mark, the indices of the recorded times that fall on it.
    t_max: Fraction  # Or infinite.


class _Columns:
    """Columns that share their states, starts and exits."""

    def __init__(self, request: Request, rates: Rates, columns: Societies, budget: Budget):
        self._request = request
        self._rates = rates
        self._columns = columns
        self._budget = budget
        self._states = states = States(request, columns.take(slice(1)))
        self._society = columns[0]
        self._burn_in = math.inf  # In updates.
        if request.burn_in is not None:
            self._burn_in = int(request.burn_in) * states.n_agents

        # Each distinct setting as a single column, and their numbers as [column, its setting].
        self._settings: list[Societies] = []
        numbers = []
        for setting in columns.settings:
            firsts, behaviour = behaviours(setting)
            numbers.append(len(self._settings) + behaviour)
            self._settings += [setting.take(slice(first, first + 1)) for first in firsts]
        self._setting_numbers = np.column_stack(numbers)
        n_kept = max(4, _CHANCES_AT_ONCE // (16 * len(states.counts)))
        self._moves = lru_cache(n_kept)(lambda number: states.moves(rates, self._settings[number]))
        self._ending = lru_cache(n_kept)(self._ending_of)
        self._reach = Reach(self._moves)

        self._timings, timing_numbers = columns.timings()
        schedule = cache(self._schedule)
        t_maxes = columns.mapped("t_max", lambda t_max: t_max, object)
        self._schedules = list(map(schedule, timing_numbers.tolist(), t_maxes))

        # The functions whose means are wanted at the end, and after the burn-in.
        self._final: Functions = []
        if request.burn_in is not None:
            self._final += states.moments
        if "active_links" in request.measures:
            self._final.append(states.active_links)
        self._used_bins = np.unique(states.bins) if request.n_bins else np.zeros(0, int)
        n_bytes = 8 * 8 * len(self._used_bins) * len(states.counts)
        require_memory(n_bytes, "a histogram with periods", "use fewer bins")
        self._final += list(self._used_bins[:, None] == states.bins)

    def _schedule(self, timing_number: int, t_max: Fraction) -> _Schedule:
        assert self._columns.periods is not None
        society = self._society
        setting_of = self._columns.periods.setting_of
        timeline = Timeline.of(self._timings[timing_number], setting_of, t_max, society.n_agents)
        recorded = [society.updates(min(time, t_max)) for time in self._request.record]
        if t_max == math.inf:
            marks = sorted({*recorded, last_switch(timeline)})
        else:
            end = society.updates(t_max)
            marks = sorted({*recorded, int(min(self._burn_in, end)), end})
        times_at: dict[int, list[int]] = {mark: [] for mark in marks}
        for index, mark in enumerate(recorded):
            times_at[mark].append(index)
        route = list(legs(timeline, marks))
        return _Schedule(timeline, route, marks[-1], len(marks) - 1, [*times_at.values()], t_max)

    def _ending_of(self, setting: int) -> Ending:
        chain = Chain(self._states, *self._moves(setting), math.inf)
        return Ending(chain, self._final, self._states.n_agents)

    def _last_setting(self, column: int) -> int:
        return int(self._setting_numbers[column, self._schedules[column].timeline.settings[-1]])

    def _passages(self) -> tuple[Passages, float]:
        """The passages of these columns, and the most chance that they drop below their floor."""
        states = self._states
        n_updates = max(1, *(schedule.n_updates for schedule in self._schedules))
        # A chance that is dropped counts for as long as a run with it could last.
        log_time = math.log(max(1, n_updates / states.n_agents))
        budget = self._budget
        endless = [i for i, schedule in enumerate(self._schedules) if schedule.t_max == math.inf]
        if endless:
            endings = map(self._ending, set(map(self._last_setting, endless)))
            log_lifetime = max(x.log_longest for x in endings) - math.log(states.n_agents)
            log_time = max(log_time, log_lifetime)
            if log_lifetime > _LOG_SHORT:
                budget = budget._replace(nanoseconds=_PATIENCE * budget.nanoseconds)
        floor = max(_NEGLIGIBLE / n_updates * math.exp(-log_time), LEAST_FLOOR)
        sampled = np.zeros((len(states.counts), 0))
        if self._request.burn_in is not None:
            sampled = np.column_stack(self._final)
        passages = Passages(self._moves, states.is_running, sampled, states.n_agents, floor, budget)
        return passages, floor * n_updates * len(states.counts)

    def _chunks(self) -> Iterator[tuple[list[int], slice]]:
        """The columns and starts that travel together. Columns with the same settings are near."""
        n_starts = len(self._states.starts)
        n_rows = max(1, _CHANCES_AT_ONCE // len(self._states.counts))
        n_columns = max(1, n_rows // n_starts)
        order = np.lexsort(self._setting_numbers.T[::-1]).tolist()
        for first in range(0, len(order), n_columns):
            for first_start in range(0, n_starts, n_rows):
                yield order[first : first + n_columns], slice(first_start, first_start + n_rows)

    def variables(self, progress: Progress) -> Variables:
        """The variables, as [column, f_h, ...]. `progress` advances by a step for each point."""
        states = self._states
        passages, dropped = self._passages()
        shape = len(self._columns), len(states.starts)
        outcomes = np.empty((len(Outcome._fields), *shape))
        at_end = np.empty((*shape, len(self._final)))
        after_burn_in = np.empty(at_end.shape)
        recorded = np.empty((*shape, len(self._request.record), len(states.recorded)))
        recorded_functions = np.array(list(states.recorded.values()), float)
        final_functions = np.array(self._final, float).reshape(-1, len(states.counts))
        n_points = np.bincount(states.start_of_f_h)

        for columns, rows in self._chunks():
            starts = states.starts[rows]
            routes = [
                Route(self._schedules[i].legs, self._setting_numbers[i].tolist()) for i in columns
            ]
            journey = Journey(passages, starts, states.n_agents, self._burn_in)
            for arrival in journey.arrivals(routes):
                means = _means(arrival.chances, recorded_functions)
                for index, mark in arrival.marks:
                    column = columns[index]
                    schedule = self._schedules[column]
                    for time in schedule.recorded[mark]:
                        recorded[column, rows, time] = means
                    if mark < schedule.last_mark:
                        continue
                    if schedule.t_max == math.inf:
                        outcome, final = self._in_limit(column, starts, arrival, dropped)
                        after_burn_in[column, rows] = final
                    else:
                        outcome = self._outcome(arrival, schedule.n_updates)
                        final = _means(arrival.chances, final_functions)
                        if self._request.burn_in is not None:
                            n_samples = int(schedule.t_max) - int(self._request.burn_in)
                            sums = arrival.totals[:, FIRST_SAMPLED:]
                            after_burn_in[column, rows] = (sums / n_samples).clip(0, 1)
                    outcomes[:, column, rows] = outcome
                    at_end[column, rows] = final
                    progress.advance(int(n_points[rows].sum()))

        variables = Outcome(*outcomes)._asdict() | self._measures(at_end, after_burn_in)
        if self._request.record:
            variables |= zip(states.recorded, np.moveaxis(recorded, -1, 0), strict=True)
        variables = states.completed(variables)
        return {name: values[:, states.start_of_f_h] for name, values in variables.items()}

    def _outcome(self, arrival: Arrival, n_updates: int) -> Outcome:
        """How runs end that have arrived at a finite t_max."""
        states = self._states
        is_mixed = ~states.is_high & ~states.is_low
        functions = np.array([states.is_high, states.is_low, is_mixed, states.share])
        p_high, p_low, p_mixed, f = _means(arrival.chances, functions).T
        variance = (arrival.chances * (states.share - f[:, None]) ** 2).sum(axis=1)
        t_final = np.minimum(arrival.totals[:, UPDATES], n_updates) / states.n_agents
        flips = arrival.totals[:, FLIPS] / states.n_agents
        return Outcome(p_high, p_low, p_mixed, f, np.sqrt(variance), t_final, flips)

    def _in_limit(
        self, column: int, starts: np.ndarray, arrival: Arrival, dropped: float
    ) -> tuple[Outcome, np.ndarray]:
        """The outcome and the final means, [start, function], of runs past their last switch."""
        schedule = self._schedules[column]
        numbers = self._setting_numbers[column].tolist()
        stretches = [(leg.lengths[0], numbers[leg.settings[0]]) for leg in schedule.legs]
        can_be_at = partial(self._reach.is_possible, starts, stretches)
        ending = self._ending(self._last_setting(column))
        outcome = ending.outcome(arrival.chances, arrival.totals, can_be_at, dropped)
        return outcome, _means(arrival.chances, ending.means)

    def _measures(self, at_end: np.ndarray, after_burn_in: np.ndarray) -> Variables:
        """The variables that the means of the final functions give: both [..., function]."""
        request = self._request
        means = {"_final": at_end}
        variables: Variables = {}
        n_moments = 0
        if request.burn_in is not None:
            n_moments = len(MEANS)
            means["_mean"] = after_burn_in
            moments = np.moveaxis(after_burn_in[..., :n_moments], -1, 0)
            variables |= long_time_measures(self._states.n_agents, moments)
        if "active_links" in request.measures:
            for suffix, values in means.items():
                variables[f"active_links{suffix}"] = values[..., n_moments]
        if request.n_bins:
            histogram = np.zeros((*at_end.shape[:-1], request.n_bins))
            histogram[..., self._used_bins] = means.get("_mean", at_end)[
                ..., -len(self._used_bins) :
            ]
            variables["histogram"] = histogram
        return variables


def _means(chances: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """The means of functions, [function, state], as [start, function]."""
    return np.asarray(np.einsum("rs,fs->rf", chances, functions).clip(0, 1))
