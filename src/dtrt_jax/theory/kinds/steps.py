"""Single steps of the equations for kinds of agents: explicit, or implicit where hubs are stiff."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...model.rules import HIGH, LOW
from ..stepper import (
    FIFTH_ORDER,
    STIFF_DIAGONAL,
    STIFF_WEIGHTS,
    Integration,
    Moving,
    Step,
    StepControl,
    absolute_sum,
    explicit_step,
    stiff_step,
)
from .equations import Activity, Equations

TOLERANCE = 6e-8  # Of one step, summed over the state.
LEAST_TOLERANCE = 1e-13
_NEGLIGIBLE = 1e-7  # Of a minority, or of all the change that is yet to come.
_TINY = 1e-280
_FIRST_STEP = 0.03
# A step's size times the stiffness: the most that the explicit method bears, and the least for
# which the stiff one pays.
_STABLE = 3.0
_STIFF = 10.0
_MOST_FLIPS = 2.5  # Of one agent in a step. With more, the estimate of the error fails.


def minority(equations: Equations, state: np.ndarray) -> np.ndarray:
    """Twice the smaller opinion's share of the ends of links, or 1 where there are no links."""
    ends = equations.link_ends(state)
    return np.where(ends.any(axis=1), 2 * ends.min(axis=1), 1)


def is_mirrored(values: np.ndarray) -> np.ndarray:
    """At which points both opinions have the same values, [point, opinion, entry]."""
    return np.asarray((values[:, LOW] == values[:, HIGH]).all(axis=1))


@dataclass
class MovingKinds(Moving):
    """Unfinished points whose state is that of some `Equations`."""

    # These never change.
    tables: np.ndarray
    is_symmetric: np.ndarray  # Both opinions have the same chances and the same start.
    absorbs: np.ndarray  # [point, opinion]: whether that consensus cannot be left.
    top_chance: np.ndarray  # The largest chance to flip.
    tolerance: np.ndarray
    # These are of the present state.
    flip_rate: np.ndarray
    neighbour_rates: np.ndarray
    speed: np.ndarray  # The 1-norm of the slope.
    # These are of the path so far.
    next_time: np.ndarray  # The index of the first of the times that is not filled in.
    flips: np.ndarray
    scale: np.ndarray  # The largest `minority`: a tiny seed needs as tiny an error.
    lag: np.ndarray
    risky_lag: np.ndarray  # The lag when it last sped up, as it does on leaving a critical line.
    error: np.ndarray  # The largest product of the lag and the speed.

    @classmethod
    def at(
        cls,
        equations: Equations,
        chances: np.ndarray,
        tables: np.ndarray,
        state: np.ndarray,
        has_same_start: np.ndarray,
    ) -> Self:
        """Points in this state at time 0. Their tolerance is yet to be set."""
        n_points = len(state)
        slope = np.empty(state.shape)
        activity = equations.slope(state, tables, slope)
        return cls(
            number=np.arange(n_points),
            now=np.zeros(n_points),
            step_size=np.full(n_points, _FIRST_STEP),
            state=state,
            slope=slope,
            tables=tables,
            is_symmetric=is_mirrored(chances) & has_same_start,
            absorbs=chances[..., equations.cells.disagreeing == 0].max(axis=2) == 0,
            top_chance=chances.max(axis=(1, 2)),
            tolerance=np.zeros(n_points),
            flip_rate=activity.flip_rate,
            neighbour_rates=activity.neighbour_rates,
            speed=absolute_sum(slope),
            next_time=np.zeros(n_points, int),
            flips=np.zeros(n_points),
            scale=minority(equations, state),
            lag=np.zeros(n_points),
            risky_lag=np.zeros(n_points),
            error=np.zeros(n_points),
        )


class Steps(Integration[MovingKinds]):
    """An integration of these equations. A subclass says where steps must end, and what to note."""

    control = StepControl(error_power=5, least_factor=0.2, most_factor=5, error_floor=1e-10)

    def __init__(self, equations: Equations):
        self._equations = equations

    @abstractmethod
    def next_stop(self, moving: MovingKinds) -> np.ndarray:
        """The time that each point's next step must not pass."""

    def step_ends(self, moving: MovingKinds) -> np.ndarray:
        step_size = np.minimum(moving.step_size, _MOST_FLIPS / (moving.top_chance + _TINY))
        end = np.minimum(moving.now + step_size, self.next_stop(moving))
        # A step that is too short for the stiff method to pay must be stable for the explicit one.
        stiffness = self._equations.stiffness(moving.neighbour_rates)
        stable_end = moving.now + _STABLE / (stiffness + _TINY)
        return np.where((end - moving.now) * stiffness > _STIFF, end, np.minimum(end, stable_end))

    def attempt(self, moving: MovingKinds, end: np.ndarray) -> np.ndarray:
        step_size = end - moving.now
        needs_stiff = step_size * self._equations.stiffness(moving.neighbour_rates) > _STIFF
        relative_error = np.empty(len(end))
        for is_stiff in (False, True):
            chosen = np.flatnonzero(needs_stiff == is_stiff)
            if len(chosen):
                relative_error[chosen] = self._advance(moving, chosen, step_size[chosen], is_stiff)
        return relative_error

    def _step(
        self, moving: MovingKinds, rows: np.ndarray | slice, step_size: np.ndarray, is_stiff: bool
    ) -> tuple[Step, Activity, np.ndarray]:
        """One step of these rows, the activity at its end, and an agent's mean flips during it."""
        tables = moving.tables[rows]
        at_stages = [Activity(moving.flip_rate[rows], moving.neighbour_rates[rows])]

        def slope_at(state: np.ndarray, out: np.ndarray) -> None:
            at_stages.append(self._equations.slope(state, tables, out))

        state = moving.state[rows]
        slope = moving.slope[rows]
        if is_stiff:
            neighbour_rates = moving.neighbour_rates[rows]
            solve = self._equations.stiff_solver(neighbour_rates, STIFF_DIAGONAL * step_size)
            step = stiff_step(solve, slope_at, state, slope, step_size)
            weights = STIFF_WEIGHTS
        else:
            step = explicit_step(FIFTH_ORDER, slope_at, state, slope, step_size)
            weights = FIFTH_ORDER.weights
        at_end = at_stages.pop()
        mean_rate = np.zeros(len(state))
        for weight, activity in zip(weights, at_stages, strict=True):
            mean_rate += weight * activity.flip_rate
        return step, at_end, step_size * mean_rate

    def _advance(
        self, moving: MovingKinds, chosen: np.ndarray, step_size: np.ndarray, is_stiff: bool
    ) -> np.ndarray:
        """`attempt`, for the chosen points, which all take the same method."""
        rows = slice(None) if len(chosen) == len(moving.number) else chosen  # A slice is no copy.
        step, activity, flips = self._step(moving, rows, step_size, is_stiff)
        is_symmetric = moving.is_symmetric[rows]
        if is_symmetric.any():  # Rounding would tip such a society off its unstable balance.
            for values in (step.state, step.slope):
                values[is_symmetric] = (values[is_symmetric] + values[is_symmetric, ::-1]) / 2

        speed = absolute_sum(step.slope)
        mean_speed = (moving.speed[rows] + speed) / 2
        scale = np.maximum(moving.scale[rows], minority(self._equations, step.state))
        # The second bound keeps a point that is all but at rest from jittering for ever.
        allowed = np.minimum(moving.tolerance[rows] * scale, 1e-2 * step_size * mean_speed)
        allowed += step_size * self._equations.rounding(step.state, moving.flip_rate[rows]) + _TINY
        relative_error = step.error / allowed

        is_accepted = relative_error <= 1
        accepted = slice(None) if is_accepted.all() else np.flatnonzero(is_accepted)
        moved = chosen[accepted]  # The same points, as rows of `moving`.
        moving.state[moved] = step.state[accepted]
        moving.slope[moved] = step.slope[accepted]
        moving.flip_rate[moved] = activity.flip_rate[accepted]
        moving.neighbour_rates[moved] = activity.neighbour_rates[accepted]
        moving.flips[moved] += flips[accepted]
        moving.scale[moved] = scale[accepted]
        moving.lag[moved] += step.error[accepted] / (mean_speed[accepted] + _TINY)
        moving.error[moved] = np.maximum(moving.error[moved], moving.lag[moved] * speed[accepted])
        sped_up = moved[speed[accepted] > moving.speed[moved]]
        moving.risky_lag[sped_up] = moving.lag[sped_up]
        moving.speed[moved] = speed[accepted]
        return np.asarray(relative_error)

    def _is_absorbed(self, moving: MovingKinds) -> np.ndarray:
        """Which points have all but reached a consensus that cannot be left."""
        shares = abs(self._equations.shares(moving.state))
        # As [point, opinion]: what the other opinion holds, of the agents or of the links.
        dissent = np.maximum(shares, self._equations.link_ends(moving.state))[:, ::-1]
        is_consensus = dissent < _NEGLIGIBLE * moving.scale[:, None]
        return np.asarray((moving.absorbs & is_consensus).any(axis=1))

    def _is_still(self, moving: MovingKinds, time_left: np.ndarray) -> np.ndarray:
        """Which points move too slowly for it to show in the time left."""
        negligible = _NEGLIGIBLE * moving.scale * np.minimum(moving.tolerance / TOLERANCE, 1)
        is_slow = moving.speed * time_left <= negligible
        # A step may err by the rounding, so a point at rest jitters by a few times as much.
        jitter = 16 * self._equations.rounding(moving.state, moving.flip_rate)
        return np.asarray(is_slow | (moving.speed <= jitter))
