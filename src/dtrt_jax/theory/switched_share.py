"""The one equation of well-mixed agents who all act alike, with periods.

A period can bring a society within 1e-30 of a consensus that the next one makes unstable. So the
state is the share of the opinion that is in the minority, which keeps its digits near both.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from ..model.rates import Rates
from ..model.societies import Societies, grouped
from ..request.request import Request
from .columns import Variables, distinct_settings
from .drift import Drift
from .itinerary import Itineraries, Traveller, no_limit, repeats
from .splines import Splines
from .stepper import EIGHTH_CONTROL, EIGHTH_ORDER, Integration, Moving, explicit_step

# These three are relative to the minority.
_TOLERANCE = 3e-13  # Of one step.
_ARRIVED = 1e-12  # So near to a fixed point, it rests until the piece ends.
_ROUNDING = 1e-15
_FIRST_STEP = 0.1
_LEAST_MINORITY = 1e-280  # One that shrinks stays here, from where it can grow again.
_MAJORITY = 0.6  # At this share the other opinion is followed in its place.


def integrate_periods(request: Request, rates: Rates, columns: Societies) -> Variables:
    """The variables, as [column, f_h, ...], of columns that share their polls."""
    settings, numbers = distinct_settings(columns)
    drifts = [Drift(setting, rates) for setting in settings]
    f_h = np.array(request.grid.values["f_h"], float)
    column = np.arange(len(columns)).repeat(len(f_h))  # Of each point.
    drift_numbers = numbers[column]
    start = np.maximum(f_h, columns.mapped("educated", float)[:, None]).ravel()

    settling = None if repeats(columns) else Fraction(0)
    itineraries = Itineraries.of(columns, request.record, settling).take(column)
    shares = _Shares(drifts, drift_numbers, start, itineraries.marks.max() + 1)
    shares.travel(itineraries)
    f = np.take_along_axis(shares.f_at_marks, itineraries.marks, axis=1)
    variables = {"f_final": f[:, -2]}
    if request.record:
        variables["f"] = f[:, :-2]

    has_flips = np.array([drift.has_flips for drift in drifts])
    if settling is None:
        variables |= no_limit(has_flips[drift_numbers].any(axis=1).all(axis=1))
    else:
        every_point = np.arange(len(column))
        last_drift = drift_numbers[every_point, itineraries.last_setting]
        # A minority, however small, is no consensus, and may grow from the last switch on.
        has_lows = shares.has_lows_at_marks[every_point, itineraries.marks[:, -1]]
        at_last_switch = np.where(has_lows, np.minimum(f[:, -1], np.nextafter(1, 0)), 1)
        limit = np.empty(len(column))
        is_balanced = np.empty(len(column), bool)
        for points in grouped(last_drift):
            drift = drifts[last_drift[points[0]]]
            limit[points] = drift.limit(at_last_switch[points])
            is_balanced[points] = drift.is_unstable(limit[points])
        keeps_flipping = has_flips[last_drift].all(axis=1)
        variables |= {
            "f_limit": limit,
            "is_balanced": is_balanced,
            "keeps_flipping": keeps_flipping,
        }
    return {name: x.reshape(len(columns), len(f_h), *x.shape[1:]) for name, x in variables.items()}


@dataclass
class _MovingMinorities(Moving):
    """Unfinished points whose state is the minority's share."""

    drift: np.ndarray  # Its number.
    is_of_low: np.ndarray  # Whether the state is the low share, and not the high one.
    duration: np.ndarray

    @property
    def spline(self) -> np.ndarray:
        return 2 * self.drift + self.is_of_low


class _Shares(Traveller, Integration[_MovingMinorities]):
    """Points that start at these high shares. `drift_numbers` are [point, setting]."""

    control = EIGHTH_CONTROL

    def __init__(
        self, drifts: list[Drift], drift_numbers: np.ndarray, start: np.ndarray, n_marks: int
    ):
        # Each drift of the high share is followed by that of the low one.
        terms = [terms for drift in drifts for terms in (drift.terms, -drift.terms[::-1])]
        self._splines = Splines(np.column_stack(terms))
        self._drift_numbers = drift_numbers
        self._is_of_low = start > _MAJORITY
        self._minority = np.where(self._is_of_low, 1 - start, start)
        self._was_of_low = self._is_of_low.copy()
        self._earlier_minority = self._minority.copy()
        self.f_at_marks = np.zeros((len(start), n_marks))
        self.has_lows_at_marks = np.zeros((len(start), n_marks), bool)

    def advance(self, points: np.ndarray, pieces: np.ndarray) -> None:
        moving = _MovingMinorities(
            number=points,
            now=np.zeros(len(points)),
            step_size=np.full(len(points), _FIRST_STEP),
            state=self._minority[points],
            slope=np.empty(len(points)),
            drift=self._drift_numbers[points, pieces["setting"]],
            is_of_low=self._is_of_low[points],
            duration=pieces["duration"],
        )
        self._splines.drift(moving.spline, moving.state, out=moving.slope)
        self.run(self.unfinished(moving))

    def note(self, points: np.ndarray, marks: np.ndarray) -> None:
        minority = self._minority[points]
        is_of_low = self._is_of_low[points]
        self.f_at_marks[points, marks] = np.where(is_of_low, 1 - minority, minority)
        self.has_lows_at_marks[points, marks] = ~is_of_low | (minority > 0)

    def begin_round(self, points: np.ndarray) -> None:
        self._was_of_low[points] = self._is_of_low[points]
        self._earlier_minority[points] = self._minority[points]

    def skip_turns(self, points: np.ndarray, turns_left: np.ndarray) -> np.ndarray:
        minority = self._minority[points]
        change = abs(minority - self._earlier_minority[points])
        is_back = change <= np.maximum(_ARRIVED / turns_left, _ROUNDING) * minority
        return np.asarray(is_back & (self._is_of_low[points] == self._was_of_low[points]))

    def step_ends(self, moving: _MovingMinorities) -> np.ndarray:
        return np.asarray(np.minimum(moving.now + moving.step_size, moving.duration))

    def attempt(self, moving: _MovingMinorities, end: np.ndarray) -> np.ndarray:
        slope_at = partial(self._splines.drift, moving.spline)
        step = explicit_step(EIGHTH_ORDER, slope_at, moving.state, moving.slope, end - moving.now)
        scale = np.maximum(np.maximum(moving.state, step.state), _LEAST_MINORITY)
        relative_error = step.error / (_TOLERANCE * scale)
        is_accepted = relative_error <= 1
        moving.state = np.where(is_accepted, step.state.clip(_LEAST_MINORITY, 1), moving.state)
        moving.slope = np.where(is_accepted, step.slope, moving.slope)
        has_grown = moving.state > _MAJORITY
        if has_grown.any():
            moving.state[has_grown] = 1 - moving.state[has_grown]
            moving.slope[has_grown] *= -1
            moving.is_of_low ^= has_grown
        return np.asarray(relative_error)

    def settle(self, moving: _MovingMinorities) -> np.ndarray:
        self._minority[moving.number] = moving.state
        self._is_of_low[moving.number] = moving.is_of_low
        is_finished = moving.now >= moving.duration
        if is_finished.all():
            return np.asarray(is_finished)
        direction = np.sign(moving.slope)
        slope_ahead = np.empty(len(direction))
        self._splines.drift(moving.spline, moving.state * (1 + _ARRIVED * direction), slope_ahead)
        # Unstable fixed points count too, or rounding would tip a society off its balance.
        has_arrived = abs(moving.slope) <= abs(slope_ahead - moving.slope)
        has_vanished = (moving.state <= _LEAST_MINORITY) & (direction < 0)
        return np.asarray(is_finished | has_arrived | has_vanished)
