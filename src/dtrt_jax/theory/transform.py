"""Advance a birth-death chain by any number of updates, at a cost that hardly depends on it.

With P the matrix of one update, Σ z^t P^t g = (1 + s)·(s + 1 − P)⁻¹ g at s = 1/z − 1. That is one
tridiagonal solve for each z, and P^t g is a Fourier coefficient of it on a circle |z| < 1. Around
time t the chain's averages are smooth, so the lowest frequencies suffice under a smooth filter.
Their number grows until two filters agree.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from .resolvent import FLOOR, Resolvent

_PERIOD = 6  # Of the Fourier series, in units of the latest time wanted.
_DAMPING = 32.0  # Over one period: later times alias in at e^−32, and rounding grows by e^(32/6).
_FREQUENCIES = 144
_FILTER_SHARPNESS = 34.0
_TOLERANCE = 1e-10
_ENTRIES_AT_ONCE = 2**14  # They stay in the cache.
_ENTRIES_HELD = 2**22

Transform = Callable[[Resolvent], Iterable[np.ndarray]]


@lru_cache(64)
def _filter(length: int, size: int) -> np.ndarray:
    """Falls from 1 to 0 over `length` frequencies, as the integral of a Kaiser window."""
    window = np.kaiser(length, _FILTER_SHARPNESS)
    return np.pad(window[::-1].cumsum()[::-1] / window.sum(), (0, size - length))


def _values(
    up: np.ndarray, down: np.ndarray, transform: Transform, s: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The transform, as [quantity, state, s]."""
    parts = []
    for some in np.array_split(s, -(-len(s) // max(4, _ENTRIES_AT_ONCE // len(up)))):
        solved = transform(Resolvent(up, down, some))
        parts.append([x if len(states) == len(up) else x[states] for x in solved])
    return np.stack([np.concatenate(quantity, axis=1) for quantity in zip(*parts, strict=True)])


def _invert(
    up: np.ndarray, down: np.ndarray, transform: Transform, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    period = _PERIOD * int(times.max())
    size = round(_FREQUENCIES * times.max() / times.min())
    held: list[np.ndarray] = []  # The lowest frequencies, for a longer filter to use again.
    step = max(4, _ENTRIES_HELD // (8 * max(len(states), len(times))))
    while True:
        if is_whole_circle := size > period // 2:
            size = period // 2 + 1
            filters = np.append(np.ones(size - 1), 0.5)[None]
        else:
            filters = np.stack([_filter(size, size), _filter(size * 5 // 6, size)])
        filters[:, 0] /= 2  # Every other frequency stands for its conjugate too.
        exponents = (_DAMPING + 2j * np.pi * np.arange(size)) / period
        total, first = np.zeros(1), 0
        for number in range(size):
            if number < len(held):
                values = held[number]
            else:
                values = _values(
                    up, down, transform, np.expm1(exponents[first : first + step]), states
                )
                if (first + values.shape[2]) * len(states) <= _ENTRIES_HELD // len(values):
                    held.append(values)
            chunk, first = slice(first, first + values.shape[2]), first + values.shape[2]
            weights = filters[:, None, chunk] * np.exp((times[:, None] + 1) * exponents[chunk])
            # Real parts of products are real dot products. BLAS's threads would only slow them.
            pairs = np.ascontiguousarray(weights.conj()).view(float), values.view(float)
            total = total + np.einsum("ftj,qnj->fqtn", *pairs) * (2 / period)
            if first == size:
                break
        if is_whole_circle or np.allclose(total[0], total[1], _TOLERANCE, _TOLERANCE):
            return np.where(abs(total[0]) < FLOOR**0.5, 0, total[0])
        size += size // 3


def invert(
    up: np.ndarray, down: np.ndarray, transform: Transform, times: Sequence[int], states: np.ndarray
) -> np.ndarray:
    """The sequences whose generating functions are (1 + s)·transform, as [quantity, time, state].

    `resolvent(g)` gives the mean of g at each time, and `resolvent(g) / s` its sum before it.
    Times count updates, from 1 on. `states` must rise.
    """
    up, down = (np.where(rate < FLOOR**0.5, 0, rate) for rate in (up, down))
    octaves = np.array([time.bit_length() for time in times])
    parts = [
        _invert(up, down, transform, np.array(times)[octaves == octave], states)
        for octave in np.unique(octaves)
    ]
    return np.concatenate(parts, axis=1)[:, np.argsort(np.argsort(octaves, kind="stable"))]
