"""From the columns of a grid with periods to the variables of `solve`."""

import math
import warnings
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from ...model.behaviour import behaviours, exit_counts
from ...model.rates import Rates
from ...model.societies import Societies, grouped, numbered
from ...request.request import Request
from ...support.progress import Bar
from ..chain import Chain
from ..columns import Progress, Variables, distinct_settings, timing_axes
from ..legs import most_switches
from ..states import States
from .branches import Arrival, Journey, Route
from .ending import Ending, Reach
from .passages import Budget, Passages
from .readings import Readings
from .schedule import schedules
from .strips import LEAST_FLOOR

MAX_AGENT_SWITCHES = 10**9  # N times the switches.
_CHANCES_AT_ONCE = 2**22
# Of the settings whose chances to move, and whose limits, are kept at hand.
_STATES_KEPT = 2**18
_FEWEST_SETTINGS_KEPT = 4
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
    low_exits, high_exits = exit_counts(distinct) + 1  # `numbered` takes no −1.
    _, alike = numbered(distinct.distinct(*distinct.starting)[1], low_exits, high_exits)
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


class _Columns:
    """Columns that share their states, starts and exits."""

    def __init__(self, request: Request, rates: Rates, columns: Societies, budget: Budget):
        self._budget = budget
        self._states = states = States(request, columns.take(slice(1)))
        self._readings = Readings(request, states, len(columns))
        self._burn_in = None  # In updates.
        if request.burn_in is not None:
            self._burn_in = int(request.burn_in) * states.n_agents
        self._schedules = schedules(columns, request.record, self._burn_in)
        settings, self._setting_numbers = distinct_settings(columns)
        n_kept = max(_FEWEST_SETTINGS_KEPT, _STATES_KEPT // len(states.counts))
        self._moves = lru_cache(n_kept)(lambda number: states.moves(rates, settings[number]))
        self._endings = lru_cache(n_kept)(self._ending_of)
        self._reach = Reach(self._moves)

    def variables(self, progress: Progress) -> Variables:
        """The variables, as [column, f_h, ...]. `progress` advances by a step for each point."""
        states = self._states
        passages = self._passages()
        n_points = np.bincount(states.start_of_f_h)  # Of each start.
        for columns, rows in self._chunks():
            journey = Journey(passages, states.starts[rows], states.n_agents, self._burn_in)
            for arrival in journey.arrivals(list(map(self._route, columns))):
                places = []
                for index, mark in arrival.marks:
                    column = columns[index]
                    recorded = self._schedules[column].recorded
                    places += [(column, time) for time in recorded[mark]]
                    if mark == len(recorded) - 1:
                        self._end(column, rows, arrival, passages.floor)
                        progress.advance(int(n_points[rows].sum()))
                self._readings.record(places, rows, arrival)
        return self._readings.variables()

    def _route(self, column: int) -> Route:
        return Route(self._schedules[column].legs, self._setting_numbers[column].tolist())

    def _ending_of(self, setting: int) -> Ending:
        chain = Chain(self._states, *self._moves(setting), math.inf)
        return Ending(chain, list(self._readings.measured), self._states.n_agents)

    def _ending(self, column: int) -> Ending:
        return self._endings(self._setting_numbers[column, self._schedules[column].last_setting])

    def _passages(self) -> Passages:
        """The passages of these columns, with the highest floor that their accuracy allows."""
        states = self._states
        n_updates = max(1, *(schedule.n_updates for schedule in self._schedules))
        endless = [i for i, schedule in enumerate(self._schedules) if schedule.is_endless]
        log_lifetime = max((self._ending(column).log_longest for column in endless), default=0)
        # A chance that is dropped counts for as long as a run with it could last.
        log_time = max(0, log_lifetime, math.log(n_updates / states.n_agents))
        floor = max(_NEGLIGIBLE / n_updates * math.exp(-log_time), LEAST_FLOOR)
        budget = self._budget
        if log_lifetime > _LOG_SHORT:
            budget = budget._replace(nanoseconds=_PATIENCE * budget.nanoseconds)
        sampled = self._readings.measured.T
        if self._burn_in is None:
            sampled = sampled[:, :0]
        return Passages(self._moves, states.is_running, sampled, states.n_agents, floor, budget)

    def _chunks(self) -> Iterator[tuple[list[int], slice]]:
        """The columns and starts that travel together. Columns with the same settings are near."""
        n_starts = len(self._states.starts)
        n_rows = max(1, _CHANCES_AT_ONCE // len(self._states.counts))
        n_columns = max(1, n_rows // n_starts)
        order = np.lexsort(self._setting_numbers.T[::-1]).tolist()
        for first in range(0, len(order), n_columns):
            for first_start in range(0, n_starts, n_rows):
                yield order[first : first + n_columns], slice(first_start, first_start + n_rows)

    def _end(self, column: int, rows: slice, arrival: Arrival, floor: float) -> None:
        """Take the readings of a column that has arrived at its last mark."""
        schedule = self._schedules[column]
        if not schedule.is_endless:
            self._readings.end(column, rows, arrival, schedule)
            return
        legs, settings = self._route(column)
        stretches = [(leg.lengths[0], settings[leg.settings[0]]) for leg in legs]
        can_be_at = partial(self._reach.is_possible, self._states.starts[rows], stretches)
        dropped = floor * max(1, schedule.n_updates) * len(self._states.counts)
        ending = self._ending(column)
        outcome = ending.outcome(arrival.chances, arrival.totals, can_be_at, dropped)
        self._readings.end_in_limit(column, rows, arrival, ending, outcome)
