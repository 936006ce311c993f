"""The record that the integrator keeps of the points that are under way."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ...model.rules import HIGH, LOW
from .equations import Equations
from .steps import total

_FIRST_STEP = 0.03


def minority(equations: Equations, state: np.ndarray) -> np.ndarray:
    """Twice the share of the smaller side, among the ends of links if there are any."""
    ends = equations.link_ends(state)
    return np.where(ends.any(axis=1), 2 * ends.min(axis=1), 1)


@dataclass
class Moving:
    """The points that are under way. Each field has an entry for each."""

    number: np.ndarray
    tables: np.ndarray
    is_symmetric: np.ndarray  # Both opinions have the same chances and the same start.
    absorbs: np.ndarray  # [point, opinion]: whether that consensus cannot be left.
    top_chance: np.ndarray  # The largest chance to flip.
    tolerance: np.ndarray
    scale: np.ndarray  # The largest minority so far: a tiny seed needs as tiny an error.
    state: np.ndarray
    change: np.ndarray  # This and the next two are the `Slope`.
    flip_rate: np.ndarray
    turning: np.ndarray
    speed: np.ndarray  # The size of the change.
    now: np.ndarray
    next_time: np.ndarray  # An index into the times.
    length: np.ndarray  # Of the next step, for all that accuracy asks.
    flips: np.ndarray
    lag: np.ndarray  # The time by which the errors so far may have put it ahead or behind.
    risky_lag: np.ndarray  # The lag when it last sped up, as it does on leaving a critical line.
    error: np.ndarray  # The most that the lag has meant for the state.

    def take(self, chosen: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def at_start(cls, equations: Equations, chances: np.ndarray, agents: np.ndarray) -> Self:
        """Points at time 0, whose tolerance is yet to be set."""
        state, tables = equations.start(agents, chances)
        slope = equations.slope(state, tables, np.empty(state.shape))
        alike = [(values[:, LOW] == values[:, HIGH]).all(axis=1) for values in (chances, agents)]
        return cls(
            number=np.arange(len(state)),
            tables=tables,
            is_symmetric=alike[0] & alike[1],
            absorbs=chances[..., equations.cells.disagreeing == 0].max(axis=2) == 0,
            top_chance=chances.max(axis=(1, 2)),
            tolerance=np.zeros(len(state)),
            scale=minority(equations, state),
            state=state,
            change=slope.change,
            flip_rate=slope.flips,
            turning=slope.turning,
            speed=total(slope.change),
            now=np.zeros(len(state)),
            next_time=np.zeros(len(state), int),
            length=np.full(len(state), _FIRST_STEP),
            flips=np.zeros(len(state)),
            lag=np.zeros(len(state)),
            risky_lag=np.zeros(len(state)),
            error=np.zeros(len(state)),
        )
