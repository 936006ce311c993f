"""Advance a birth-death chain by any number of updates, at a cost that hardly depends on it.

With P the matrix of one update, Σ z^t P^t g = (1 + s)·(s + 1 − P)⁻¹ g at s = 1/z − 1. That is one
tridiagonal solve for each z, and P^t g is a Fourier coefficient of it on a circle |z| < 1. Around
time t the chain's averages are smooth, so the lowest frequencies suffice under a smooth filter.
Their number doubles until two filters agree.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

_PERIOD = 8  # Of the Fourier series, in units of the latest time wanted.
_DAMPING = 34.0  # Over one period: later times alias in at e^−34, and rounding grows by e^(34/8).
_FREQUENCIES = 192
_FILTER_SHARPNESS = 34.0
_TOLERANCE = 1e-10
_ENTRIES_AT_ONCE = 2**22
_FLOOR = 1e-150  # Keeps denormals, which are slow, out of the solves.


class Resolvent:
    """(s + 1 − P)⁻¹ at many s: sources of [state] or [state, s] give [state, source, s]."""

    def __init__(self, up: np.ndarray, down: np.ndarray, s: np.ndarray):
        self.s = s
        # Elimination as in Grassmann, Taksar and Heyman (1985): carrying each row's sum, and not
        # its diagonal, avoids the subtraction that would lose an s of 1e-12.
        self._inverse_pivots = np.empty((len(up), len(s)), complex)
        ratio = np.zeros_like(s)
        for inverse, rise, fall in zip(
            self._inverse_pivots, up.tolist(), down.tolist(), strict=True
        ):
            row_sum = s + fall * ratio
            ratio = row_sum * np.reciprocal(row_sum + rise, out=inverse)
        self._from_below = down[:, None] * self._inverse_pivots
        self._from_above = up[:, None] * self._inverse_pivots

    def __call__(self, *sources: np.ndarray) -> np.ndarray:
        n_states = len(self._inverse_pivots)
        stacked = np.stack([source.reshape(n_states, -1) + _FLOOR for source in sources], axis=1)
        solved = stacked * self._inverse_pivots[:, None]
        rows, term = list(solved), np.empty_like(solved[0])
        for row, below, factor in zip(rows[1:], rows, self._from_below[1:], strict=False):
            row += np.multiply(below, factor, out=term)
        for row, above, factor in zip(
            rows[-2::-1], rows[::-1], self._from_above[-2::-1], strict=False
        ):
            row += np.multiply(above, factor, out=term)
        return solved


Transform = Callable[[Resolvent], np.ndarray]


@lru_cache(64)
def _filter(length: int, size: int) -> np.ndarray:
    """Falls from 1 to 0 over `length` frequencies, as the integral of a Kaiser window."""
    window = np.kaiser(length, _FILTER_SHARPNESS)
    return np.pad(window[::-1].cumsum()[::-1] / window.sum(), (0, size - length))


def _invert(
    up: np.ndarray, down: np.ndarray, transform: Transform, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    period = _PERIOD * int(times.max())
    size = round(_FREQUENCIES * times.max() / times.min())
    while True:
        if is_whole_circle := size > period // 2:
            size = period // 2 + 1
            filters = np.append(np.ones(size - 1), 0.5)[None]
        else:
            filters = np.stack([_filter(size, size), _filter(size * 5 // 6, size)])
        filters[:, 0] /= 2  # Every other frequency stands for its conjugate too.
        exponents = (_DAMPING + 2j * np.pi * np.arange(size)) / period
        total = np.zeros(1)
        for chunk in np.array_split(np.arange(size), -(-size * len(up) // _ENTRIES_AT_ONCE)):
            values = transform(Resolvent(up, down, np.expm1(exponents[chunk])))
            if len(states) < len(up):
                values = values[states]
            weights = filters[:, None, chunk] * np.exp((times[:, None] + 1) * exponents[chunk])
            # Real parts of products are real dot products. BLAS's threads would only slow them.
            pairs = np.ascontiguousarray(weights.conj()).view(float), values.view(float)
            total = total + np.einsum("ftj,nqj->fqtn", *pairs) * (2 / period)
        if is_whole_circle or np.allclose(total[0], total[1], _TOLERANCE, _TOLERANCE):
            return np.where(abs(total[0]) < _FLOOR**0.5, 0, total[0])
        size *= 2


def invert(
    up: np.ndarray, down: np.ndarray, transform: Transform, times: Sequence[int], states: np.ndarray
) -> np.ndarray:
    """The sequences whose generating functions are (1 + s)·transform, as [quantity, time, state].

    `resolvent(g)` gives the mean of g at each time, and `resolvent(g) / s` its sum before it.
    Times count updates, from 1 on. `states` must rise.
    """
    octaves = np.array([time.bit_length() for time in times])
    parts = [
        _invert(up, down, transform, np.array(times)[octaves == octave], states)
        for octave in np.unique(octaves)
    ]
    return np.concatenate(parts, axis=1)[:, np.argsort(np.argsort(octaves, kind="stable"))]
