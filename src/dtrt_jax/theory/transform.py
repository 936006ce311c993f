"""Advance a birth-death chain by any number of updates, at a cost that hardly depends on it.

With P the matrix of one update, Σ z^t P^t g = (1 + s)·(s + 1 − P)⁻¹ g at s = 1/z − 1. That is one
tridiagonal solve for each z, and P^t g is a Fourier coefficient of it on a circle |z| < 1. Around
time t the chain's averages are smooth, so the lowest frequencies suffice under a smooth filter.
Their number doubles until two filters agree.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import zgttrs

_PERIOD = 8  # Of the Fourier series, in units of the latest time wanted.
_DAMPING = 34.0  # Over one period: later times alias in at e^−34, and rounding grows by e^(34/8).
_FREQUENCIES = 128
_FILTER_SHARPNESS = 34.0
_TOLERANCE = 1e-10
_ENTRIES_AT_ONCE = 2**21
_FLOOR = 1e-150  # Keeps denormals, which are slow, out of the solves.


class Resolvent:
    """(s + 1 − P)⁻¹ at many s, applied to [quantity, s, state]."""

    def __init__(self, up: np.ndarray, down: np.ndarray, s: np.ndarray):
        self.s = s[:, None]
        # Elimination as in Grassmann, Taksar and Heyman (1985): carrying each row's sum, and not
        # its diagonal, avoids the subtraction that would lose an s of 1e-12.
        sums = np.empty((len(up), len(s)), complex)
        ratio = np.zeros_like(s)
        for row, rise, fall in zip(sums, up.tolist(), down.tolist(), strict=True):
            np.add(s, fall * ratio, out=row)
            ratio = row / (row + rise)
        pivots = np.add(sums.T, up, order="C")
        # The systems lie end to end as one; the chain's two ends keep them apart.
        lower = (-np.append(down[1:], 0) / pivots).ravel()[:-1]
        upper = np.tile(-up.astype(complex), len(s))[:-1]
        unpivoted = np.arange(1, pivots.size + 1, dtype=np.int32)
        self._shape = pivots.shape
        self._factors = (
            lower,
            pivots.ravel(),
            upper,
            np.zeros(pivots.size - 2, complex),
            unpivoted,
        )

    def __call__(self, *sources: np.ndarray) -> np.ndarray:
        right = np.empty((len(sources), *self._shape), complex)
        for row, source in zip(right, sources, strict=True):
            row[:] = source + _FLOOR
        solved, _ = zgttrs(*self._factors, right.reshape(len(sources), -1).T, overwrite_b=True)
        return solved.T.reshape(right.shape)


Transform = Callable[[Resolvent], np.ndarray]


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
            filters = np.stack([_filter(size, size), _filter(size * 3 // 4, size)])
        filters[:, 0] /= 2  # Every other frequency stands for its conjugate too.
        exponents = (_DAMPING + 2j * np.pi * np.arange(size)) / period
        total = np.zeros(1)
        for chunk in np.array_split(np.arange(size), -(-size * len(up) // _ENTRIES_AT_ONCE)):
            values = transform(Resolvent(up, down, np.expm1(exponents[chunk])))[..., states]
            weights = filters[:, None, chunk] * np.exp((times[:, None] + 1) * exponents[chunk])
            # einsum, as BLAS would start threads that cost more than they save.
            total = total + np.einsum("ftj,qjn->fqtn", weights, values).real * (2 / period)
        if is_whole_circle or np.allclose(total[0], total[1], _TOLERANCE, _TOLERANCE):
            return total[0]
        size *= 2


def invert(
    up: np.ndarray, down: np.ndarray, transform: Transform, times: Sequence[int], states: np.ndarray
) -> np.ndarray:
    """The sequences whose generating functions are (1 + s)·transform, as [quantity, time, state].

    `resolvent(g)` gives the mean of g at each time, and `resolvent(g) / s` its sum before it.
    Times count updates, from 1 on.
    """
    octaves = np.array([time.bit_length() for time in times])
    parts = [
        _invert(up, down, transform, np.array(times)[octaves == octave], states)
        for octave in np.unique(octaves)
    ]
    return np.concatenate(parts, axis=1)[:, np.argsort(np.argsort(octaves, kind="stable"))]
