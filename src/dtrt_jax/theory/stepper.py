"""Adaptive Runge–Kutta integration of many points at once, each with a step size of its own.

A point is one initial value problem. SciPy's integrators take one step size for a whole system, so
the hardest point would slow down all others.

`Integration.run` is the loop, and a subclass says what is integrated and how accurately. States
have the points on their first axis: they are [point] for one equation, and [point, opinion, entry]
for a system. A slope is the derivative of a state with respect to time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy.integrate import DOP853, RK45

_SAFETY = 0.85  # A step is this much shorter than its error seems to allow, so that few fail.
_TINIEST = np.finfo(float).smallest_subnormal

# `slope_at(state, out)` writes the slope at these states into `out`.
SlopeAt = Callable[[np.ndarray, np.ndarray], None]


@dataclass
class Moving:
    """The points that are unfinished. Every field, in subclasses too, has a row for each."""

    number: np.ndarray  # The point's index among all, finished or not.
    now: np.ndarray  # The time that it has reached.
    step_size: np.ndarray  # Of its next step, as far as accuracy decides that.
    state: np.ndarray
    slope: np.ndarray  # At that state.

    def take(self, chosen: np.ndarray) -> Self:
        """A copy with only the rows chosen, by a mask or by indices."""
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


class StepControl(NamedTuple):
    """How the size of the next step follows from the error of the last."""

    error_power: int  # The estimate of a step's error grows as its size to this power.
    least_factor: float
    most_factor: float
    error_floor: float  # Is added to the error, which may be 0.

    def factor(self, relative_error: np.ndarray) -> np.ndarray:
        """The next step's size over the last one's, from its error over the error allowed."""
        wanted = _SAFETY * (relative_error + self.error_floor) ** (-1 / self.error_power)
        return np.asarray(np.clip(wanted, self.least_factor, self.most_factor))


MovingT = TypeVar("MovingT", bound=Moving)


class Integration(ABC, Generic[MovingT]):
    """The loop that steps points until all are finished. A subclass supplies the problem."""

    control: StepControl

    @abstractmethod
    def step_ends(self, moving: MovingT) -> np.ndarray:
        """The time at which each point's next step ends: at most `now + step_size`."""

    @abstractmethod
    def attempt(self, moving: MovingT, end: np.ndarray) -> np.ndarray:
        """Try a step of each point to its `end`, and give the errors over the errors allowed.

        A point for which that is at most 1 gets its new state. `run` moves its time on.
        """

    @abstractmethod
    def settle(self, moving: MovingT) -> np.ndarray:
        """Note what is wanted of the points where they are now, and tell which are finished."""

    def unfinished(self, moving: MovingT) -> MovingT:
        """Settle the points, and give those that are not finished."""
        is_finished = self.settle(moving)
        return moving.take(~is_finished) if is_finished.any() else moving

    def run(self, moving: MovingT) -> None:
        """Integrate these points, of which none is finished yet."""
        while len(moving.number):
            end = self.step_ends(moving)
            if not (end > moving.now).all():
                raise ArithmeticError("the mean-field equations could not be integrated")
            relative_error = self.attempt(moving, end)
            moving.step_size = (end - moving.now) * self.control.factor(relative_error)
            moving.now = np.where(relative_error <= 1, end, moving.now)
            moving = self.unfinished(moving)


class Step(NamedTuple):
    """The end of one step of each point, which may yet be rejected."""

    state: np.ndarray
    slope: np.ndarray
    error: np.ndarray  # [point]: the estimate of the step's error, summed over the state.


def absolute_sum(states: np.ndarray) -> np.ndarray:
    """The 1-norm of each point's entries: [point, opinion, entry] gives [point]."""
    return np.asarray(abs(states).sum(axis=(1, 2)))


def _weighted_sum(weights: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """The sum of the first stages, [stage, point, opinion, entry], with weights [point, stage]."""
    n_points, n_stages = weights.shape
    # A product for each point keeps its numbers apart from the others', and BLAS on one thread.
    by_point = stages[:n_stages].reshape(n_stages, n_points, -1).swapaxes(0, 1)
    return np.asarray((weights[:, None] @ by_point).reshape(stages.shape[1:]))


def _increment(weights: np.ndarray, stages: np.ndarray, step_size: np.ndarray) -> np.ndarray:
    """step_size · Σ weights[i] · stages[i], for stages as [stage, point, ...]."""
    if stages.ndim == 2:  # With one equation, a product for each point would be all overhead.
        return np.asarray(step_size * np.einsum("s,sn->n", weights, stages[: len(weights)]))
    return _weighted_sum(step_size[:, None] * weights, stages)


class ExplicitMethod(NamedTuple):
    """An explicit Runge–Kutta method: its Butcher tableau, and its estimate of the error."""

    stage_weights: np.ndarray  # [stage, earlier stage]
    weights: np.ndarray  # [stage]
    error: Callable[[np.ndarray, np.ndarray], np.ndarray]  # From the stages and the step sizes.


def _fifth_order_error(stages: np.ndarray, step_size: np.ndarray) -> np.ndarray:
    return absolute_sum(_increment(RK45.E, stages, step_size))


def _eighth_order_error(stages: np.ndarray, step_size: np.ndarray) -> np.ndarray:
    """Hairer's blend of two embedded estimates. The slope at the end has no weight in either."""
    fifth = _increment(DOP853.E5[:-1], stages, step_size)
    third = _increment(DOP853.E3[:-1], stages, step_size)
    return np.asarray(abs(fifth) * (abs(fifth) / (np.hypot(fifth, third / 10) + _TINIEST)))


# Dormand and Prince's methods, with SciPy's coefficients: the first for systems, and the second
# for one equation at a tolerance near the rounding.
FIFTH_ORDER = ExplicitMethod(RK45.A, RK45.B, _fifth_order_error)
EIGHTH_ORDER = ExplicitMethod(DOP853.A, DOP853.B, _eighth_order_error)
EIGHTH_CONTROL = StepControl(error_power=8, least_factor=0.1, most_factor=6, error_floor=1e-30)


def explicit_step(
    method: ExplicitMethod,
    slope_at: SlopeAt,
    state: np.ndarray,
    slope: np.ndarray,
    step_size: np.ndarray,
) -> Step:
    """One step of each point, from its `state` with its `slope`.

    `slope_at` is called for each stage but the first, in order, and last for the step's end.
    """
    stages = np.empty((len(method.weights) + 1, *state.shape))
    stages[0] = slope
    for stage, weights in enumerate([*method.stage_weights[1:], method.weights], start=1):
        reached = _increment(weights[:stage], stages, step_size)
        reached += state
        slope_at(reached, stages[stage])
    return Step(reached, stages[-1], method.error(stages, step_size))


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    """The square matrix with these rows below its diagonal, and zeros elsewhere."""
    matrix = np.zeros((len(rows) + 1, len(rows) + 1))
    for number, row in enumerate(rows, start=1):
        matrix[number, :number] = row
    return matrix


# Kennedy and Carpenter's additive method ARK5(4)8L[2]SA (Appl. Numer. Math. 44, 139, 2003).
# fmt: off
STIFF_DIAGONAL = 41 / 200
STIFF_WEIGHTS = np.array([
    -872700587467 / 9133579230613, 0, 0, 22348218063261 / 9555858737531,
    -1143369518992 / 8141816002931, -39379526789629 / 19018526304540,
    32727382324388 / 42900044865799, STIFF_DIAGONAL,
])
_ERROR_WEIGHTS = STIFF_WEIGHTS - [
    -975461918565 / 9796059967033, 0, 0, 78070527104295 / 32432590147079,
    -548382580838 / 3424219808633, -33438840321285 / 15594753105479,
    3629800801594 / 4656183773603, 4035322873751 / 18575991585200,
]
_EXPLICIT = _lower_triangle(
    [41 / 100],
    [367902744464 / 2072280473677, 677623207551 / 8224143866563],
    [1268023523408 / 10340822734521, 0, 1029933939417 / 13636558850479],
    [14463281900351 / 6315353703477, 0, 66114435211212 / 5879490589093,
     -54053170152839 / 4284798021562],
    [14090043504691 / 34967701212078, 0, 15191511035443 / 11219624916014,
     -18461159152457 / 12425892160975, -281667163811 / 9011619295870],
    [19230459214898 / 13134317526959, 0, 21275331358303 / 2942455364971,
     -38145345988419 / 4862620318723, -1 / 8, -1 / 8],
    [-19977161125411 / 11928030595625, 0, -40795976796054 / 6384907823539,
     177454434618887 / 12078138498510, 782672205425 / 8267701900261,
     -69563011059811 / 9646580694205, 7356628210526 / 4942186776405],
)
_IMPLICIT = _lower_triangle(
    [STIFF_DIAGONAL],
    [41 / 400, -567603406766 / 11931857230679],
    [683785636431 / 9252920307686, 0, -110385047103 / 1367015193373],
    [3016520224154 / 10081342136671, 0, 30586259806659 / 12414158314087,
     -22760509404356 / 11113319521817],
    [218866479029 / 1489978393911, 0, 638256894668 / 5436446318841,
     -1179710474555 / 5321154724896, -60928119172 / 8023461067671],
    [1020004230633 / 5715676835656, 0, 25762820946817 / 25263940353407,
     -2161375909145 / 9755907335909, -211217309593 / 5846859502534,
     -4269925059573 / 7827059040719],
    STIFF_WEIGHTS[:-1].tolist(),
)
# fmt: on


def stiff_step(
    solve: Callable[[np.ndarray], np.ndarray],
    slope_at: SlopeAt,
    state: np.ndarray,
    slope: np.ndarray,
    step_size: np.ndarray,
) -> Step:
    """One step of fifth order that is implicit in a linear term L·state, and explicit in the rest.

    It costs three times as much as an explicit step, but is stable however stiff L is. `solve`
    multiplies states by the inverse of 1 − STIFF_DIAGONAL·step_size·L, with L as it is at the
    start. The other arguments are those of `explicit_step`.
    """
    n_stages = len(STIFF_WEIGHTS)
    # The two take turns in one array, so that one product sums both: slope 0, stiff term 1,
    # slope 1, stiff term 2, and so on. A stiff term is STIFF_DIAGONAL·step_size·L times the
    # stage's displacement from the start. That of stage 0 is zero, and is left out.
    terms = np.empty((2 * n_stages - 1, *state.shape))
    slopes = terms[::2]
    stiff_terms = terms[1::2]
    weights = np.empty((len(state), len(terms)))
    slopes[0] = slope
    for stage in range(1, n_stages):
        weights[:, ::2] = step_size[:, None] * _EXPLICIT[stage]
        weights[:, 1::2] = (_IMPLICIT - _EXPLICIT)[stage, 1:] / STIFF_DIAGONAL
        known = _weighted_sum(weights[:, : 2 * stage - 1], terms)
        displacement = solve(known)
        np.subtract(displacement, known, out=stiff_terms[stage - 1])
        slope_at(np.add(displacement, state, out=displacement), slopes[stage])
    reached = state + _increment(STIFF_WEIGHTS, slopes, step_size)
    error = absolute_sum(_increment(_ERROR_WEIGHTS, slopes, step_size))
    slope_at_end = slopes[0]  # That stage is no longer needed.
    slope_at(reached, slope_at_end)
    return Step(reached, slope_at_end, error)
