"""The integration of the equations for kinds of agents through periods, to 1e-6 in the shares.

A switch can turn a small error into a large one in ways that no estimate along the path foresees.
So a point is integrated at ever finer tolerances, until two passes agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...model.rules import HIGH
from ..itinerary import Itineraries, Traveller
from ..stepper import absolute_sum
from .equations import ByKind
from .integrator import Paths
from .steps import LEAST_TOLERANCE, MovingKinds, Steps, is_mirrored, minority

_FIRST_TOLERANCE = 1e-7
_REFINEMENT = 20
_AGREEMENT = 2e-6  # Of two passes. The finer one errs about a tenth as much.
_LEAST_MINORITY = 1e-100  # One that shrinks stays here, from where it can grow again.
_ROUNDING = 1e-14


def integrate_periods(
    equations: ByKind,
    chances: np.ndarray,
    column_of_point: np.ndarray,
    agents: np.ndarray,
    itineraries: Itineraries,
    report: Callable[[float], None],
    by_kind: bool,
) -> Paths:
    """As `integrate`, at the times of `itineraries.marks`, which has a row for each point.

    `chances` are [column, setting, opinion, cell].
    """
    start, _ = equations.start(agents, chances[column_of_point, 0])
    n_kinds = agents.shape[2] if by_kind else 0

    def run_pass(points: np.ndarray, tolerance: float, share_done: float) -> Paths:
        ways = itineraries.take(points)
        paths = Paths.zeros(len(points), ways.marks.max() + 1, n_kinds)
        tables = _Tables(chances, column_of_point[points])
        on_step = partial(report, share_done)
        _Pass(equations, tables, start[points], ways.last_time, tolerance, paths, on_step).travel(
            ways
        )
        rows = np.arange(len(points))[:, None]
        return Paths(*(values[rows, ways.marks] for values in paths))

    points = np.arange(len(agents))
    tolerance = _FIRST_TOLERANCE
    paths = run_pass(points, tolerance, 0)
    while len(points) and tolerance > LEAST_TOLERANCE:
        tolerance /= _REFINEMENT
        finer = run_pass(points, tolerance, 0.95 - 0.6 * len(points) / len(agents))
        change = abs(finer.high_by_kind - paths.high_by_kind[points]).sum(axis=2)
        change = np.maximum(change, abs(finer.high - paths.high[points]))
        change = np.maximum(change, abs(finer.active_links - paths.active_links[points]))
        for values, finer_values in zip(paths, finer, strict=True):
            values[points] = finer_values
        points = points[change.max(axis=1) > _AGREEMENT]
    return paths


@dataclass
class _Tables:
    """The chances of some points, held once for each column."""

    chances: np.ndarray  # [column, setting, opinion, cell]
    column_of_point: np.ndarray

    def at(self, points: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return np.asarray(self.chances[self.column_of_point[points], settings])


class _Pass(Traveller, Steps):
    """One integration of points from this `state`, which fills in their `paths` at each mark."""

    def __init__(
        self,
        equations: ByKind,
        tables: _Tables,
        state: np.ndarray,
        last_time: np.ndarray,
        tolerance: float,
        paths: Paths,
        on_step: Callable[[], None],
    ):
        super().__init__(equations)
        self._by_kind = equations
        self._tables = tables
        self._tolerance = tolerance
        self._paths = paths
        self._on_step = on_step
        # These have a row for each point.
        self._state = state
        self._flips = np.zeros(len(state))
        self._scale = minority(equations, state)
        self._earlier_state = state.copy()
        self._earlier_flips = self._flips.copy()
        self._duration = np.zeros(len(state))  # Of the present piece.
        self._is_last_setting = np.zeros(len(state), bool)
        self._last_time = last_time

    def advance(self, points: np.ndarray, pieces: np.ndarray) -> None:
        chances = self._tables.at(points, pieces["setting"])
        state = self._state[points]
        tables = self._by_kind.tables(chances)
        moving = MovingKinds.at(self._equations, chances, tables, state, is_mirrored(state))
        moving.number = points
        moving.tolerance[:] = self._tolerance
        moving.scale = self._scale[points]
        moving.flips = self._flips[points]
        self._duration[points] = pieces["duration"]
        self._is_last_setting[points] = pieces["is_last_setting"]
        self.run(self.unfinished(moving))

    def note(self, points: np.ndarray, marks: np.ndarray) -> None:
        state = self._state[points]
        places = points, marks
        self._paths.high[places], self._paths.active_links[places] = self._equations.observe(state)
        self._paths.flips[places] = self._flips[points]
        if self._paths.high_by_kind.size:
            self._paths.high_by_kind[places] = self._by_kind.agents(state)[:, HIGH]

    def begin_round(self, points: np.ndarray) -> None:
        self._earlier_state[points] = self._state[points]
        self._earlier_flips[points] = self._flips[points]

    def skip_turns(self, points: np.ndarray, turns_left: np.ndarray) -> np.ndarray:
        change = absolute_sum(self._state[points] - self._earlier_state[points])
        negligible = np.maximum(self._tolerance / turns_left, _ROUNDING)
        is_back = change <= negligible * np.maximum(self._scale[points], _LEAST_MINORITY)
        flips_per_turn = self._flips[points] - self._earlier_flips[points]
        self._flips[points] += is_back * turns_left * flips_per_turn
        return np.asarray(is_back)

    def next_stop(self, moving: MovingKinds) -> np.ndarray:
        return np.asarray(self._duration[moving.number])

    def settle(self, moving: MovingKinds) -> np.ndarray:
        self._on_step()
        # While a switch is to come, a minority that shrinks may grow again, and its error with it.
        is_last_setting = self._is_last_setting[moving.number]
        present = minority(self._equations, moving.state)
        has_vanished = (present < _LEAST_MINORITY) & (present < moving.scale)
        moving.scale = np.where(is_last_setting, moving.scale, present)
        rests = has_vanished | (is_last_setting & self._is_absorbed(moving))
        rests |= self._is_still(moving, self._last_time[moving.number])
        time_left = self.next_stop(moving) - moving.now
        is_finished = rests | (time_left <= 0)
        if is_finished.any():
            points = moving.number[is_finished]
            self._state[points] = moving.state[is_finished]
            self._scale[points] = moving.scale[is_finished]
            self._flips[points] = (moving.flips + time_left * moving.flip_rate)[is_finished]
        return np.asarray(is_finished)
