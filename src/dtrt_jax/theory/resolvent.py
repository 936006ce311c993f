"""Solve a birth-death chain's tridiagonal equations by cyclic reduction (Hockney, 1965).

Each level eliminates every other state, so the work is in whole arrays. As in Grassmann, Taksar
and Heyman (1985), a row carries its sum and not its diagonal. That avoids the subtraction that
would lose an s of 1e-12.
"""

from typing import NamedTuple

import numpy as np

FLOOR = 1e-150  # Keeps denormals, which are slow, out of the solves.


class _Level(NamedTuple):
    """For the odd states: 1 / pivot, and what they take from and give to their even neighbours."""

    inverse: np.ndarray
    from_below: np.ndarray
    from_above: np.ndarray
    to_below: np.ndarray
    to_above: np.ndarray


class Resolvent:
    """(s + 1 − P)⁻¹ at many s: a source of [state] or [state, s] gives [state, s]."""

    def __init__(self, up: np.ndarray, down: np.ndarray, s: np.ndarray):
        self.s, self._levels = s, []
        shape = (len(up), len(s))
        up, down, sums = (
            np.broadcast_to(x, shape) for x in (up[:, None] + 0j, down[:, None] + 0j, s)
        )
        while len(sums) > 1:
            odd_up, odd_down, odd_sums = (x[1::2].copy() for x in (up, down, sums))
            n_odd, n_inner = len(odd_sums), (len(sums) - 1) // 2
            inverse = np.reciprocal(odd_sums + odd_up + odd_down)
            to_below, to_above = up[:-1:2] * inverse, down[2::2] * inverse[:n_inner]
            self._levels.append(
                _Level(
                    inverse, odd_down * inverse, (odd_up * inverse)[:n_inner], to_below, to_above
                )
            )
            sums = sums[::2].copy()
            sums[:n_odd] += to_below * odd_sums
            sums[1:] += to_above * odd_sums[:n_inner]
            up, down = np.empty_like(sums), np.empty_like(sums)
            up[n_odd:], down[0] = 0, 0
            np.multiply(to_below, odd_up, out=up[:n_odd])
            np.multiply(to_above, odd_down[:n_inner], out=down[1:])
        self._shape, self._last = shape, np.reciprocal(sums)

    def __call__(self, source: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(source.reshape(self._shape[0], -1) + complex(FLOOR), self._shape)
        odds = []
        for level in self._levels:
            odd, values = values[1::2].copy(), values[::2].copy()
            values[: len(odd)] += level.to_below * odd
            values[1:] += level.to_above * odd[: len(level.to_above)]
            odds.append(odd)
        values = values * self._last
        for level, odd in zip(self._levels[::-1], odds[::-1], strict=True):
            odd *= level.inverse
            odd += level.from_below * values[: len(odd)]
            odd[: len(level.from_above)] += level.from_above * values[1:]
            both = np.empty((len(values) + len(odd), len(self.s)), complex)
            both[::2], both[1::2] = values, odd
            values = both
        return values
