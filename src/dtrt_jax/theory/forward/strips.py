"""Distributions over a chain's states, and the matrices that carry them through time.

Nothing is subtracted here, so a chance of 1e-200 has as many digits as one of 0.5. Chances below a
*floor* are dropped. What is left of a distribution is then narrow, and so is each row of a matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

HEIGHT = 64  # The most rows of a strip. So many states are a *block*.
# The weight of a whole distribution. With it, the product of the weights of two chances of 1e-300
# is no denormal, which would be slow.
WHOLE = 2.0**500
LEAST_FLOOR = 1e-300
_ONE_THREAD = 2**18  # BLAS does so many multiplications without threads, which would only slow it.


class Strip(NamedTuple):
    """A few distributions, over the range of states in which any of them has weight."""

    first: int  # The lowest of those states.
    weights: np.ndarray  # [row, state from `first` on]. Each row sums to `WHOLE`.
    blocks: list[int]  # Those in which it has weight.

    @classmethod
    def of(cls, weights: np.ndarray, floor: float, first: int = 0) -> "Strip":
        """The strip of these weights, whose rows may have any sums. It overwrites them.

        Rounding would else make the sums drift, by the number of updates times 1e-16.
        """
        weights *= WHOLE / weights.sum(axis=1, keepdims=True)
        is_kept = weights >= floor * WHOLE
        (used,) = np.nonzero(is_kept.any(axis=0))
        span = slice(used[0], used[-1] + 1)
        (blocks,) = np.bincount((used + first) // HEIGHT).nonzero()
        return cls(first + int(used[0]), weights[:, span] * is_kept[:, span], blocks.tolist())

    @property
    def end(self) -> int:
        """The state after the highest."""
        return self.first + self.weights.shape[1]

    def spread_over(self, n_states: int) -> np.ndarray:
        """The chances, as [row, state]."""
        chances = np.zeros((len(self.weights), n_states))
        chances[:, self.first : self.end] = self.weights / WHOLE
        return chances

    def is_close_to(self, other: "Strip", tolerance: float, floor: float) -> bool:
        """Whether each chance is within this share of the other strip's, or within the floor."""
        n_states = max(self.end, other.end)
        chances = self.spread_over(n_states)
        return bool(np.allclose(chances, other.spread_over(n_states), tolerance, floor))

    def add_means(self, functions: np.ndarray, totals: np.ndarray) -> None:
        """Add the means of the functions, [state, function], to the first `totals`, [row, ...]."""
        means = np.zeros((len(self.weights), functions.shape[1]))
        _add_product(means, self.weights, functions[self.first : self.end])
        totals[:, : functions.shape[1]] += means / WHOLE


def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    width = max(1, _ONE_THREAD // left.size)
    if right.shape[1] <= width:
        total += left @ right
        return
    for first in range(0, right.shape[1], width):
        total[:, first : first + width] += left @ right[:, first : first + width]


def row_ranges(n_rows: int) -> Iterator[slice]:
    """The rows of each strip, among so many."""
    return (slice(first, first + HEIGHT) for first in range(0, n_rows, HEIGHT))


class Matrix:
    """What some updates do to a run from each state.

    `strips` has the distributions at the end, one strip for each block of states. `gains` has the
    mean of what a run adds meanwhile to each of its *totals*, such as its flips, as [state, total].
    """

    def __init__(self, strips: list[Strip], gains: np.ndarray):
        self.strips = strips
        self.gains = gains
        self.n_entries = gains.size + sum(strip.weights.size for strip in strips)
        self._firsts = [strip.first for strip in strips]
        self._ends = [strip.end for strip in strips]
        self._widths = [strip.weights.shape[1] for strip in strips]

    @classmethod
    def of_update(
        cls, up: np.ndarray, down: np.ndarray, gains: np.ndarray, floor: float
    ) -> "Matrix":
        """The matrix of one update, from each state's chances to rise and to fall."""
        moves = np.column_stack([down, (1 - up - down).clip(0), up])
        rows = np.arange(HEIGHT)[:, None]
        columns = rows + np.arange(3)
        strips = []
        for block in row_ranges(len(up)):
            height = len(moves[block])
            weights = np.zeros((height, height + 2))
            weights[rows[:height], columns[:height]] = moves[block]
            strips.append(Strip.of(weights, floor, block.start - 1))
        return cls(strips, gains)

    def _reach(self, strip: Strip) -> tuple[int, int]:
        """The first state that the strip can get to, and that after the last."""
        blocks = slice(strip.blocks[0], strip.blocks[-1] + 1)
        return min(self._firsts[blocks]), max(self._ends[blocks])

    def carry(self, strip: Strip, totals: np.ndarray, floor: float) -> Strip:
        """The distributions after these updates. Their `totals`, [row, total], grow in place."""
        strip.add_means(self.gains, totals)
        first, end = self._reach(strip)
        carried = np.zeros((len(strip.weights), end - first))
        strip_end = strip.end
        for block in strip.blocks:
            offset = block * HEIGHT
            low = max(offset, strip.first)
            high = min(offset + HEIGHT, strip_end)
            _add_product(
                carried[:, self._firsts[block] - first : self._ends[block] - first],
                strip.weights[:, low - strip.first : high - strip.first],
                self.strips[block].weights[low - offset : high - offset],
            )
        return Strip.of(carried, floor, first)

    def cost(self, strip: Strip) -> float:
        """Roughly the nanoseconds that `carry` takes."""
        n_rows = len(strip.weights)
        n_columns = sum(self._widths[block] for block in strip.blocks)
        overhead = 20_000 + 3_000 * len(strip.blocks) + 2_000 * n_rows
        return overhead + (10 + 4 * n_rows) * n_columns

    def then(self, later: "Matrix", floor: float) -> "Matrix":
        """The matrix of these updates, followed by the later ones."""
        gains = np.zeros((len(self.gains), max(self.gains.shape[1], later.gains.shape[1])))
        gains[:, : self.gains.shape[1]] = self.gains
        blocks = zip(self.strips, row_ranges(len(gains)), strict=True)
        return Matrix([later.carry(strip, gains[rows], floor) for strip, rows in blocks], gains)

    def most_entries_with(self, later: "Matrix") -> int:
        """An upper bound on the weights of `then`."""
        return sum(HEIGHT * (end - first) for first, end in map(later._reach, self.strips))
