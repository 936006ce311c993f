"""The integration of the equations for kinds of agents, to an accuracy of 1e-6 in the shares.

It is enough for most points that each step is accurate. But near a critical line a point lingers
and then speeds up, and its earlier errors grow with its speed. So each point keeps its *lag*: the
time by which its errors so far may have put it ahead or behind. The lag times the speed estimates
the error of the state, and a point for which that gets too large is integrated again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.rules import HIGH, LOW
from ...support.ragged import counted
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
from .equations import Activity, ByKind, Equations

_TOLERANCE = 6e-8  # Of one step, summed over the state.
_ROUGH_TOLERANCE = 3e-4
_LEAST_TOLERANCE = 1e-13
_LARGEST_ERROR = 1e-6  # Of the estimate from the lag, which overstates.
_SMALL_LAG = 0.05  # With more, a point may have ended on the wrong side of a critical line.
_NO_DISSENT = 5e-7
_TIME_TO_CONSENSUS = 20  # A minority shrinks by at most the factor e in a unit of time.
_NEGLIGIBLE = 1e-7  # Of a minority, or of all the change that is yet to come.
_TINY = 1e-280
_FIRST_STEP = 0.03
# A step's size times the stiffness: the most that the explicit method bears, and the least for
# which the stiff one pays.
_STABLE = 3.0
_STIFF = 10.0
_MOST_FLIPS = 2.5  # Of one agent in a step. With more, the estimate of the error fails.
# The shares of the work at which each pass begins and ends. The last has the shortest steps.
_ROUGH_PASS = 0.0, 0.1
_MAIN_PASS = 0.1, 0.5
_FINE_PASS = 0.5, 0.95


class Paths(NamedTuple):
    """What is known of each point at each time, as [point, time]."""

    high: np.ndarray  # The high share.
    active_links: np.ndarray
    flips: np.ndarray  # The mean number that an agent has made so far.
    high_by_kind: np.ndarray  # [point, time, kind], as shares of all agents. Empty unless wanted.


@dataclass
class _MovingKinds(Moving):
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
    scale: np.ndarray  # The largest `_minority`: a tiny seed needs as tiny an error.
    lag: np.ndarray
    risky_lag: np.ndarray  # The lag when it last sped up, as it does on leaving a critical line.
    error: np.ndarray  # The largest product of the lag and the speed.


def _minority(equations: Equations, state: np.ndarray) -> np.ndarray:
    """Twice the smaller opinion's share of the ends of links, or 1 where there are no links."""
    ends = equations.link_ends(state)
    return np.where(ends.any(axis=1), 2 * ends.min(axis=1), 1)


def _at_start(equations: Equations, chances: np.ndarray, agents: np.ndarray) -> _MovingKinds:
    """The points at time 0. Each pass sets their tolerance."""
    n_points = len(agents)
    state, tables = equations.start(agents, chances)
    slope = np.empty(state.shape)
    activity = equations.slope(state, tables, slope)
    has_same_chances = (chances[:, LOW] == chances[:, HIGH]).all(axis=1)
    has_same_start = (agents[:, LOW] == agents[:, HIGH]).all(axis=1)
    return _MovingKinds(
        number=np.arange(n_points),
        now=np.zeros(n_points),
        step_size=np.full(n_points, _FIRST_STEP),
        state=state,
        slope=slope,
        tables=tables,
        is_symmetric=has_same_chances & has_same_start,
        absorbs=chances[..., equations.cells.disagreeing == 0].max(axis=2) == 0,
        top_chance=chances.max(axis=(1, 2)),
        tolerance=np.zeros(n_points),
        flip_rate=activity.flip_rate,
        neighbour_rates=activity.neighbour_rates,
        speed=absolute_sum(slope),
        next_time=np.zeros(n_points, int),
        flips=np.zeros(n_points),
        scale=_minority(equations, state),
        lag=np.zeros(n_points),
        risky_lag=np.zeros(n_points),
        error=np.zeros(n_points),
    )


def integrate(
    equations: Equations,
    chances: np.ndarray,
    agents: np.ndarray,
    times: np.ndarray,
    report: Callable[[float], None],
    by_kind: bool = False,
) -> Paths:
    """The paths of the points that start with these `agents`, as [point, opinion, kind].

    Times must rise. `report` is told after each step what share of the work is done. With
    `by_kind`, the paths hold the high agents of each kind.
    """
    n_points, _, n_kinds = agents.shape
    paths = Paths(
        high=np.zeros((n_points, len(times))),
        active_links=np.zeros((n_points, len(times))),
        flips=np.zeros((n_points, len(times))),
        high_by_kind=np.zeros((n_points, len(times), n_kinds if by_kind else 0)),
    )
    start = _at_start(equations, chances, agents)

    def run_pass(
        chosen: np.ndarray, tolerance: float | np.ndarray, work: tuple[float, float]
    ) -> _Pass:
        moving = start.take(chosen)
        moving.tolerance[:] = tolerance
        before, after = work

        def report_pass(share_left: np.ndarray) -> None:
            report(after - (after - before) * share_left.sum() / len(moving.number))

        integration = _Pass(equations, times, paths, report_pass)
        if chosen.any():
            integration.run(integration.unfinished(moving))
        return integration

    is_left = np.ones(n_points, bool)
    # A consensus forgets the errors on the way to it, so a rough pass settles most of a diagram.
    if times[0] >= _TIME_TO_CONSENSUS and equations.is_costly:
        is_tried = np.asarray(start.absorbs.all(axis=1))
        lag = run_pass(is_tried, _ROUGH_TOLERANCE, _ROUGH_PASS).risky_lag
        dissent = np.maximum(np.minimum(paths.high, 1 - paths.high), paths.active_links)
        is_left = ~is_tried | (dissent.max(axis=1) > _NO_DISSENT) | (lag > _SMALL_LAG)
    error = run_pass(is_left, _TOLERANCE, _MAIN_PASS).error
    is_left = error > _LARGEST_ERROR
    # The error of a whole path falls as the tolerance of a step to the power 4/5.
    tolerance = _TOLERANCE / 4 * (_LARGEST_ERROR / error[is_left]) ** 1.25
    run_pass(is_left, np.maximum(tolerance, _LEAST_TOLERANCE), _FINE_PASS)
    return paths


class _Pass(Integration[_MovingKinds]):
    """One integration of some points from time 0, which fills in their `paths` at the `times`.

    After each step, `report` gets the share of its time that each unfinished point has left.
    `risky_lag` and `error` hold those of each point at its end, and 0 for points not in the pass.
    """

    control = StepControl(error_power=5, least_factor=0.2, most_factor=5, error_floor=1e-10)

    def __init__(
        self,
        equations: Equations,
        times: np.ndarray,
        paths: Paths,
        report: Callable[[np.ndarray], None],
    ):
        self._equations = equations
        self._times = times
        self._paths = paths
        self._report = report
        self.risky_lag = np.zeros(len(paths.high))
        self.error = np.zeros(len(paths.high))

    def step_ends(self, moving: _MovingKinds) -> np.ndarray:
        step_size = np.minimum(moving.step_size, _MOST_FLIPS / (moving.top_chance + _TINY))
        end = np.minimum(moving.now + step_size, self._times[moving.next_time])
        # A step that is too short for the stiff method to pay must be stable for the explicit one.
        stiffness = self._equations.stiffness(moving.neighbour_rates)
        stable_end = moving.now + _STABLE / (stiffness + _TINY)
        return np.where((end - moving.now) * stiffness > _STIFF, end, np.minimum(end, stable_end))

    def attempt(self, moving: _MovingKinds, end: np.ndarray) -> np.ndarray:
        step_size = end - moving.now
        needs_stiff = step_size * self._equations.stiffness(moving.neighbour_rates) > _STIFF
        relative_error = np.empty(len(end))
        for is_stiff in (False, True):
            chosen = np.flatnonzero(needs_stiff == is_stiff)
            if len(chosen):
                relative_error[chosen] = self._advance(moving, chosen, step_size[chosen], is_stiff)
        return relative_error

    def _step(
        self, moving: _MovingKinds, rows: np.ndarray | slice, step_size: np.ndarray, is_stiff: bool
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
        self, moving: _MovingKinds, chosen: np.ndarray, step_size: np.ndarray, is_stiff: bool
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
        scale = np.maximum(moving.scale[rows], _minority(self._equations, step.state))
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

    def settle(self, moving: _MovingKinds) -> np.ndarray:
        self._fill_in(moving)
        is_finished = moving.next_time == len(self._times)
        if is_finished.any():
            self.risky_lag[moving.number] = moving.risky_lag
            self.error[moving.number] = moving.error
        self._report(1 - moving.now[~is_finished] / self._times[-1])
        return np.asarray(is_finished)

    def _fill_in(self, moving: _MovingKinds) -> None:
        """Fill in the paths at the time that a point has reached, or if it rests at all later."""
        is_absorbed = self._is_absorbed(moving)
        rests = is_absorbed | self._is_still(moving)
        due = np.flatnonzero(rests | (moving.now == self._times[moving.next_time]))
        if not len(due):
            return
        state = moving.state[due]
        high, active_links = self._equations.observe(state)
        high = np.where(is_absorbed[due], high.round(), high)
        active_links = np.where(is_absorbed[due], 0, active_links)

        # From here on, arrays have an entry for each pair of a point and a time to fill in.
        n_times = np.where(rests[due], len(self._times) - moving.next_time[due], 1)
        among_due, ranks = counted(n_times)
        rows = due[among_due]
        time_indices = moving.next_time[rows] + ranks
        places = moving.number[rows], time_indices
        self._paths.high[places] = high[among_due]
        self._paths.active_links[places] = active_links[among_due]
        if self._paths.high_by_kind.size and isinstance(self._equations, ByKind):
            self._paths.high_by_kind[places] = self._equations.agents(state)[among_due, HIGH]
        time_at_rest = self._times[time_indices] - moving.now[rows]
        self._paths.flips[places] = moving.flips[rows] + time_at_rest * moving.flip_rate[rows]
        moving.next_time[due] += n_times

    def _is_absorbed(self, moving: _MovingKinds) -> np.ndarray:
        """Which points have all but reached a consensus that cannot be left."""
        shares = abs(self._equations.shares(moving.state))
        # As [point, opinion]: what the other opinion holds, of the agents or of the links.
        dissent = np.maximum(shares, self._equations.link_ends(moving.state))[:, ::-1]
        is_consensus = dissent < _NEGLIGIBLE * moving.scale[:, None]
        return np.asarray((moving.absorbs & is_consensus).any(axis=1))

    def _is_still(self, moving: _MovingKinds) -> np.ndarray:
        """Which points move too slowly for it to show by the last time."""
        negligible = _NEGLIGIBLE * moving.scale * np.minimum(moving.tolerance / _TOLERANCE, 1)
        is_slow = moving.speed * (self._times[-1] - moving.now) <= negligible
        # A step may err by the rounding, so a point at rest jitters by a few times as much.
        jitter = 16 * self._equations.rounding(moving.state, moving.flip_rate)
        return np.asarray(is_slow | (moving.speed <= jitter))
