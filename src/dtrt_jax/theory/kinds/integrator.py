"""An integrator of many points at once, each with its own steps, method and tolerance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...model.rules import HIGH
from ...support.ragged import counted
from .equations import ByKind, Equations, Slope
from .moving import Moving, minority
from .steps import explicit_step, stiff_step, total

_TOLERANCE = 6e-8  # Of one step, summed over the state.
_ROUGH_TOLERANCE = 3e-4
_LEAST_TOLERANCE = 1e-13
_LARGEST_ERROR = 1e-6  # Of `Moving.error`, which overstates.
_SMALL_LAG = 0.05  # With more, a point may have ended on the wrong side of a critical line.
_NO_DISSENT = 5e-7
_TIME_TO_CONSENSUS = 20  # A minority shrinks by at most the factor e in a unit of time.
_NEGLIGIBLE = 1e-7  # Of a minority, or of all the change that is yet to come.
_TINY = 1e-280
# A step's length times the stiffness: the most that the explicit method bears, and the least for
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

    high: np.ndarray
    active_links: np.ndarray
    flips: np.ndarray
    by_kind: np.ndarray  # [point, time, kind]: the high agents. It has no kinds unless asked to.


class _Doubts(NamedTuple):
    """Each point's `Moving.risky_lag` and `Moving.error` at its end. Others have zeros."""

    lag: np.ndarray
    error: np.ndarray


def integrate(
    equations: Equations,
    chances: np.ndarray,
    agents: np.ndarray,
    times: np.ndarray,
    report: Callable[[float], None],
    by_kind: bool = False,
) -> Paths:
    """The paths from `agents`, the shares of all agents as [point, opinion, kind].

    Times must rise. `report` is told after each step what share of the work is done.
    """
    shape = len(agents), len(times)
    high, active_links, flips = np.zeros((3, *shape))
    paths = Paths(high, active_links, flips, np.zeros((*shape, agents.shape[2] * by_kind)))
    start = Moving.at_start(equations, chances, agents)
    left = np.ones(len(agents), bool)

    def follow(chosen: np.ndarray, tolerance: Any, shares: tuple[float, float]) -> _Doubts:
        moving = start.take(chosen)
        moving.tolerance[:] = tolerance
        begin, end = shares
        return _follow(equations, moving, times, paths, lambda x: report(begin + x * (end - begin)))

    # A consensus forgets the errors on the way to it, so a rough pass settles most of a diagram.
    if times[0] >= _TIME_TO_CONSENSUS and equations.is_costly:
        tried = np.asarray(start.absorbs.all(axis=1))
        lag = follow(tried, _ROUGH_TOLERANCE, _ROUGH_PASS).lag
        dissent = np.maximum(np.minimum(paths.high, 1 - paths.high), paths.active_links)
        left = ~tried | (dissent.max(axis=1) > _NO_DISSENT) | (lag > _SMALL_LAG)
    errors = follow(left, _TOLERANCE, _MAIN_PASS).error
    # Near a critical line a point lingers and then speeds up, and its errors grow with its speed.
    left = errors > _LARGEST_ERROR
    tolerance = _TOLERANCE / 4 * (_LARGEST_ERROR / errors[left]) ** 1.25
    follow(left, np.maximum(tolerance, _LEAST_TOLERANCE), _FINE_PASS)
    return paths


def _follow(
    equations: Equations,
    moving: Moving,
    times: np.ndarray,
    paths: Paths,
    report: Callable[[float], None],
) -> _Doubts:
    """Fill in these points' paths."""
    n_points = len(moving.number)
    doubts = _Doubts(*np.zeros((2, len(paths.high))))
    while len(moving.number):
        _observe(equations, moving, times, paths)
        if (is_done := moving.next_time == len(times)).any():
            doubts.lag[moving.number] = moving.risky_lag
            doubts.error[moving.number] = moving.error
            moving = moving.take(~is_done)
        report(1 - (1 - moving.now / times[-1]).sum() / n_points)
        stiffness = equations.stiffness(moving.turning)
        length = np.minimum(moving.length, _MOST_FLIPS / (moving.top_chance + _TINY))
        end = np.minimum(moving.now + length, times[moving.next_time])
        is_stiff = (end - moving.now) * stiffness > _STIFF
        stable_end = moving.now + _STABLE / (stiffness + _TINY)
        end = np.where(is_stiff, end, np.minimum(end, stable_end))
        if not (end > moving.now).all():
            raise ArithmeticError("the equations on the network could not be integrated")
        for method in (False, True):
            if len(chosen := np.flatnonzero(is_stiff == method)):
                _advance(equations, moving, chosen, end[chosen], method)
    return doubts


def _is_absorbed(equations: Equations, moving: Moving) -> np.ndarray:
    """Which points have all but reached a consensus that cannot be left."""
    others = abs(equations.shares(moving.state)[:, ::-1])
    others = np.maximum(others, equations.link_ends(moving.state)[:, ::-1])
    return np.asarray((moving.absorbs & (others < _NEGLIGIBLE * moving.scale[:, None])).any(axis=1))


def _is_still(equations: Equations, moving: Moving, times: np.ndarray) -> np.ndarray:
    """Which points move too slowly for it to show by the last time."""
    negligible = _NEGLIGIBLE * moving.scale * np.minimum(moving.tolerance / _TOLERANCE, 1)
    is_slow = moving.speed * (times[-1] - moving.now) <= negligible
    # A step may err by the rounding, so a point at rest jitters by a few times as much.
    return np.asarray(
        is_slow | (moving.speed <= 16 * equations.rounding(moving.state, moving.flip_rate))
    )


def _observe(equations: Equations, moving: Moving, times: np.ndarray, paths: Paths) -> None:
    """Fill in the times that points have reached, and all later ones of those that are at rest."""
    is_absorbed = _is_absorbed(equations, moving)
    rests = is_absorbed | _is_still(equations, moving, times)
    due = np.flatnonzero(rests | (moving.now == times[moving.next_time]))
    if not len(due):
        return
    counts = np.where(rests[due], len(times) - moving.next_time[due], 1)
    which, rank = counted(counts)
    point = due[which]
    time = moving.next_time[point] + rank
    place = moving.number[point], time
    seen = equations.observe(moving.state[due])
    seen[is_absorbed[due]] = seen[is_absorbed[due]].round()
    paths.high[place], paths.active_links[place] = seen[which].T
    if paths.by_kind.size and isinstance(equations, ByKind):
        paths.by_kind[place] = equations.agents(moving.state[due])[which, HIGH]
    waited = times[time] - moving.now[point]
    paths.flips[place] = moving.flips[point] + waited * moving.flip_rate[point]
    moving.next_time[due] += counts


def _advance(
    equations: Equations, moving: Moving, chosen: np.ndarray, end: np.ndarray, is_stiff: bool
) -> None:
    """Try one step of the chosen points, keep it where it is accurate, and set the next length."""
    some = slice(None) if len(chosen) == len(moving.number) else chosen  # A slice copies nothing.
    length = end - moving.now[some]
    slope = Slope(moving.change[some], moving.flip_rate[some], moving.turning[some])
    method = stiff_step if is_stiff else explicit_step
    step = method(equations, moving.tables[some], moving.state[some], slope, length)
    # Rounding would tip a society off its unstable balance.
    for values in (step.state, step.slope.change) if moving.is_symmetric.any() else ():
        is_symmetric = moving.is_symmetric[some]
        values[is_symmetric] = (values[is_symmetric] + values[is_symmetric, ::-1]) / 2
    speed = total(step.slope.change)
    mean_speed = (moving.speed[some] + speed) / 2
    scale = np.maximum(moving.scale[some], minority(equations, step.state))
    # The second bound keeps a point that is all but at rest from jittering for ever.
    allowed = np.minimum(moving.tolerance[some] * scale, 1e-2 * length * mean_speed)
    allowed += length * equations.rounding(step.state, slope.flips) + _TINY
    excess = step.error / allowed
    moving.length[some] = length * np.clip(0.85 * (excess + 1e-10) ** -0.2, 0.2, 5)

    good = slice(None) if (excess <= 1).all() else np.flatnonzero(excess <= 1)
    kept = chosen[good]
    moving.state[kept] = step.state[good]
    moving.change[kept] = step.slope.change[good]
    moving.flip_rate[kept] = step.slope.flips[good]
    moving.turning[kept] = step.slope.turning[good]
    moving.scale[kept] = scale[good]
    moving.now[kept] = end[good]
    moving.flips[kept] += step.flips[good]
    moving.lag[kept] += step.error[good] / (mean_speed[good] + _TINY)
    moving.error[kept] = np.maximum(moving.error[kept], moving.lag[kept] * speed[good])
    faster = kept[speed[good] > moving.speed[kept]]
    moving.risky_lag[faster] = moving.lag[faster]
    moving.speed[kept] = speed[good]
