"""Distributions after a stretch that is too long for matrices, from the generating function."""

import math

import numpy as np

from ..transform import average, evolve

ERROR = 1e-11  # The most chance that one call is taken to misplace.
_STATES_AT_ONCE = 2**17
# An inversion stops at an absolute error in each state, and the errors of many states add up.
_MAGNIFIED = 32


def cost(n_rows: int, n_states: int) -> float:
    """Roughly the nanoseconds that `after` takes."""
    return 12_000.0 * n_states * (1 + n_rows)


def _in_groups(chances: np.ndarray) -> list[np.ndarray]:
    n_groups = min(len(chances), math.ceil(chances.size / _STATES_AT_ONCE))
    return np.array_split(chances * _MAGNIFIED, n_groups)


def after(up: np.ndarray, down: np.ndarray, chances: np.ndarray, n_updates: int) -> np.ndarray:
    """The distributions `chances`, [row, state], after so many updates.

    An inversion leaves rounding on the states that runs pass through. So time goes in two halves,
    and the second sweeps away that of the first: a variance near 0 would show it.
    """
    states = np.arange(len(up))
    for half in (n_updates // 2, n_updates - n_updates // 2):
        if half:
            groups = _in_groups(chances)
            found = [evolve(up, down, list(x), [half], states, is_forward=True) for x in groups]
            chances = np.concatenate(found)[:, 0].clip(0) / _MAGNIFIED
    return chances


def summed_over(up: np.ndarray, down: np.ndarray, chances: np.ndarray, times: range) -> np.ndarray:
    """The sum of the distributions after each of these numbers of updates, as [row, state]."""
    states = np.arange(len(up))
    found = [
        average(up, down, list(x), times, states, is_forward=True) for x in _in_groups(chances)
    ]
    return np.concatenate(found) * (len(times) / _MAGNIFIED)


def gained(
    up: np.ndarray, down: np.ndarray, chances: np.ndarray, gains: np.ndarray, n_updates: int
) -> np.ndarray:
    """What so many updates add, as [row, total], if one adds the `gains`, [state, total]."""
    starts = np.flatnonzero(chances.any(axis=0))
    sums = evolve(up, down, [], [n_updates], starts, list(gains.T))[:, 0].clip(0)
    return np.asarray(np.einsum("rs,ts->rt", chances[:, starts], sums))
