"""The integration of the equations for kinds of agents, to an accuracy of 1e-6 in the shares.

It is enough for most points that each step is accurate. But near a critical line a point lingers
and then speeds up, and its earlier errors grow with its speed. So each point keeps its *lag*: the
time by which its errors so far may have put it ahead or behind. The lag times the speed estimates
the error of the state, and a point for which that gets too large is integrated again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model.rules import HIGH
from ...support.ragged import counted
from .equations import ByKind, Equations
from .steps import LEAST_TOLERANCE, TOLERANCE, MovingKinds, Steps, is_mirrored

_ROUGH_TOLERANCE = 3e-4
_LARGEST_ERROR = 1e-6  # Of the estimate from the lag, which overstates.
_SMALL_LAG = 0.05  # With more, a point may have ended on the wrong side of a critical line.
_NO_DISSENT = 5e-7
_TIME_TO_CONSENSUS = 20  # A minority shrinks by at most the factor e in a unit of time.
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

    @classmethod
    def zeros(cls, n_points: int, n_times: int, n_kinds: int) -> "Paths":
        high, active_links, flips = np.zeros((3, n_points, n_times))
        return cls(high, active_links, flips, np.zeros((n_points, n_times, n_kinds)))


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
    paths = Paths.zeros(n_points, len(times), n_kinds if by_kind else 0)
    state, tables = equations.start(agents, chances)
    start = MovingKinds.at(equations, chances, tables, state, is_mirrored(agents))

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
    error = run_pass(is_left, TOLERANCE, _MAIN_PASS).error
    is_left = error > _LARGEST_ERROR
    # The error of a whole path falls as the tolerance of a step to the power 4/5.
    tolerance = TOLERANCE / 4 * (_LARGEST_ERROR / error[is_left]) ** 1.25
    run_pass(is_left, np.maximum(tolerance, LEAST_TOLERANCE), _FINE_PASS)
    return paths


class _Pass(Steps):
    """One integration of some points from time 0, which fills in their `paths` at the `times`.

    After each step, `report` gets the share of its time that each unfinished point has left.
    `risky_lag` and `error` hold those of each point at its end, and 0 for points not in the pass.
    """

    def __init__(
        self,
        equations: Equations,
        times: np.ndarray,
        paths: Paths,
        report: Callable[[np.ndarray], None],
    ):
        super().__init__(equations)
        self._times = times
        self._paths = paths
        self._report = report
        self.risky_lag = np.zeros(len(paths.high))
        self.error = np.zeros(len(paths.high))

    def next_stop(self, moving: MovingKinds) -> np.ndarray:
        return np.asarray(self._times[moving.next_time])

    def settle(self, moving: MovingKinds) -> np.ndarray:
        self._fill_in(moving)
        is_finished = moving.next_time == len(self._times)
        if is_finished.any():
            self.risky_lag[moving.number] = moving.risky_lag
            self.error[moving.number] = moving.error
        self._report(1 - moving.now[~is_finished] / self._times[-1])
        return np.asarray(is_finished)

    def _fill_in(self, moving: MovingKinds) -> None:
        """Fill in the paths at the time that a point has reached, or if it rests at all later."""
        is_absorbed = self._is_absorbed(moving)
        rests = is_absorbed | self._is_still(moving, self._times[-1] - moving.now)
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
