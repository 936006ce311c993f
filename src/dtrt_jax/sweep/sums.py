"""Read a batch's sums, as `ledger.py` has laid them out."""

import numpy as np

from ..request.request import Request
from .batches import Batch
from .layout import N_PLAIN, entries_per_range, entries_per_run
from .samples import DIGIT, joined
from .tally import CLOCK, FIRST_RECORD, FLIPS, N_SAMPLED, Tally, n_quantities, sum_type


def _unwrapped(square: np.ndarray, upper: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """A sum of squares, from its last 64 bits and the products of its upper digits."""
    known = (upper.astype(object) << 2 * DIGIT) + (mixed.astype(object) << DIGIT + 1)
    whole: np.ndarray = known + (square.astype(object) - known) % 2**64
    return whole


def tally_of(request: Request, batch: Batch, sums: np.ndarray) -> Tally:
    n_ranges = len(batch.runs.starts)
    schedule = batch.block.schedule
    contents = batch.layout.contents
    n, kept_from = n_ranges * contents.n_strata, n_ranges * entries_per_range(request)
    highs_from = kept_from - n_ranges * contents.n_watched
    final = sums[: n * contents.n_final].reshape(n, -1)
    both = final[:, : 2 * FIRST_RECORD].reshape(n, 2, -1)
    both = both.astype(sum_type(request), copy=False)
    if both.dtype == object:
        for quantity, digits in ((FLIPS, final[:, 10:12]), (CLOCK, final[:, 12:14])):
            both[:, 1, quantity] = _unwrapped(both[:, 1, quantity], *digits.T)
    if n_more := n_quantities(request) - FIRST_RECORD:
        both = np.concatenate([both, np.zeros((n, 2, n_more), both.dtype)], axis=2)
    if contents.has_samples:
        both[:, :, -N_SAMPLED:] = joined(final[:, N_PLAIN:])
    reached = np.flatnonzero(schedule.rows >= 0)
    rows = schedule.rows[reached]
    if request.record:
        recorded = sums[final.size : highs_from].reshape(-1, n, 2)[rows]
        both[:, :, FIRST_RECORD + reached] = recorded.transpose(1, 2, 0)
    kept = np.zeros((entries_per_run(request), batch.runs.size), np.int64)
    if request.keep_runs:
        written = sums[kept_from:][: kept.size].reshape(kept.shape)
        kept[:2], kept[2 + reached] = written[:2], written[2 + rows]
    highs = sums[highs_from:kept_from].reshape(n_ranges, -1)
    return Tally(batch.runs, both.reshape(n_ranges, contents.n_strata, 2, -1), highs, kept)
