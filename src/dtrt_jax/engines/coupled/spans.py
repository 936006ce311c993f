"""Tables that decide an update for all members of a bundle with one comparison of bytes.

Under most rules, the counts of high neighbours at which a given draw makes an agent flip are one
span, which may wrap around from the most to the fewest. A draw matters only by its rank among all
the chances that there are. So for each degree and rank, a member has the span's start and length.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...support.ragged import counted
from ..primitives import gather, operand, read_own
from ..shapes import padded, power_of_two
from ..streams import BELOW_ONE

_MOST_BYTES = 2**25
_BUCKETS = 2**12


class Spans(NamedTuple):
    """Where each member flips."""

    table: Array  # [degree and rank of the draw, start or length, opinion, member]
    chances: Array  # Every distinct one, in rising order, and then padding that no draw reaches.
    n_ranks: Array
    rows_per_degree: Array | None  # None if there is one degree.
    least_rank: Array  # Of the draws in each of equal buckets.
    search_depth: Array  # The bisections that find any rank within its bucket.

    def rows(self, degree_ranks: Array, draws: Array) -> Array:
        """The rows of `table` for many updates."""

        def bisect(depth: Array, rank: Array) -> Array:
            trial = rank + (np.int32(1) << self.search_depth - 1 - depth)
            below = gather(self.chances, jnp.minimum(trial, self.n_ranks) - 1)
            return jnp.where(below <= draws, trial, rank)

        least = gather(self.least_rank, (jnp.minimum(draws, BELOW_ONE) * _BUCKETS).astype(np.int32))
        ranks: Array = lax.fori_loop(np.int32(0), self.search_depth, bisect, least)
        if self.rows_per_degree is None:
            return ranks
        return degree_ranks * self.rows_per_degree + ranks

    def decide(self, row: Array, is_high: Array, highs: Array) -> Array:
        """Whether the agent flips, in each member."""
        start, length = (jnp.where(is_high, high, low) for low, high in read_own(self.table, row))
        return highs - start < length  # They are unsigned, so a span can wrap around.


def spans_of(
    chances: np.ndarray, degrees: np.ndarray, count_type: type[np.integer]
) -> Spans | None:
    """From chances as [entry of a row, opinion, member]. None if a draw could leave two spans."""
    degree_rank, highs = counted(degrees + 1)
    firsts = np.flatnonzero(highs == 0)
    previous = np.arange(len(highs)) - 1
    previous[firsts] += degrees + 1
    entry, *own = (chances != chances[previous]).nonzero()
    least, most = (x.reduceat(chances, firsts) for x in (np.minimum, np.maximum))
    distinct = np.unique(np.append(chances[entry, *own], least))
    before, after = (distinct.searchsorted(chances[x, *own]) for x in (previous[entry], entry))
    least, most = distinct.searchsorted(least), distinct.searchsorted(most)
    n_rows = len(degrees) * (len(distinct) + 1)
    has_one_peak = abs(after - before).sum() == 2 * (most - least).sum()
    if not has_one_peak or 2 * n_rows * chances[0].size * count_type().nbytes > _MOST_BYTES:
        return None

    # A chance flips at every rank up to its own. So mark the changes, and sum down the ranks.
    table = np.zeros((padded("ranks", n_rows, n_rows), 2, *chances.shape[1:]), count_type)
    by_degree = table[:n_rows].reshape(len(degrees), -1, *table.shape[1:])
    at = highs[entry].astype(count_type)
    for field, amount in enumerate((at * (after > before), -at)):
        np.add.at(by_degree, (degree_rank[entry], after, field, *own), amount)
        np.subtract.at(by_degree, (degree_rank[entry], before, field, *own), amount)
    degree, opinion, member = np.indices(least.shape)
    by_degree[degree, least, 1, opinion, member] += (degrees[degree] + 1).astype(count_type)
    np.cumsum(by_degree[:, ::-1], axis=1, dtype=count_type, out=by_degree[:, ::-1])

    least_rank = distinct.searchsorted(np.arange(_BUCKETS + 1) / _BUCKETS, "right")
    depth = int(np.diff(least_rank).max()).bit_length()
    rising = np.full(max(_BUCKETS, power_of_two(len(distinct) + 1)), np.inf, np.float32)
    rising[: len(distinct)] = distinct
    n_ranks = operand(len(distinct) + 1, np.int32)
    rows_per_degree = n_ranks if len(degrees) > 1 else None
    search = (operand(x, np.int32) for x in (least_rank[:-1], depth))
    return Spans(operand(table), operand(rising), n_ranks, rows_per_degree, *search)
