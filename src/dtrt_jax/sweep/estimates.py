"""From sums over runs to a result's variables, point by point."""

import numpy as np

from ..request.request import Request
from .tally import CLOCK, COUNT, FIRST_RECORD, FLIPS, IS_HIGH, IS_LOW, Total

_ENTRIES_AT_ONCE = 2**15  # They stay in the cache.


def _moments(total: np.ndarray, square: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """n times the mean, and n times the standard deviation."""
    return total.astype(float), np.sqrt((n * square - total * total).astype(float))


def estimates(request: Request, total: Total) -> dict[str, np.ndarray]:
    n, n_agents = request.realizations, request.grid.per_point("n_agents")
    n_points, _, n_quantities = total.sums.shape
    variables: dict[str, np.ndarray] = {}
    root = np.sqrt(n - 1) if n > 1 else np.nan

    def put(name: str, part: slice, top: np.ndarray, bottom: np.ndarray | float) -> np.ndarray:
        if name not in variables:
            variables[name] = np.empty((n_points, *top.shape[1:]))
        return np.divide(top, bottom, out=variables[name][part])

    step = max(1, _ENTRIES_AT_ONCE // n_quantities)
    for part in (slice(first, first + step) for first in range(0, n_points, step)):
        totals, squares = total.sums[part].transpose(1, 2, 0)
        high, low, scale = totals[IS_HIGH].copy(), totals[IS_LOW].copy(), n * n_agents[part]
        for name, hits in (("p_high", high), ("p_low", low), ("p_mixed", n - high - low)):
            mean, deviation = _moments(hits, hits, n)
            put(name, part, mean, n)
            put(f"{name}_se", part, deviation / n, root)
        for name, quantity in (("flips", FLIPS), ("t_final", CLOCK), ("f_final", COUNT)):
            mean, deviation = _moments(totals[quantity].copy(), squares[quantity], n)
            put(name, part, mean, scale)
            put(f"{name}_se", part, deviation / scale, root)
            if quantity == COUNT:
                put("f_final_std", part, deviation, scale)
        if request.record:
            mean, deviation = _moments(totals[FIRST_RECORD:].T, squares[FIRST_RECORD:].T, n)
            put("f", part, mean, scale[:, None])
            put("f_se", part, deviation / scale[:, None], root)
    if request.keep_runs:
        runs = total.kept.reshape(len(total.kept), -1, n) / n_agents[:, None]
        variables |= {"f_final_runs": runs[0], "t_final_runs": runs[CLOCK - COUNT]}
        if request.record:
            variables["f_runs"] = np.moveaxis(runs[FIRST_RECORD - COUNT :], 0, -1)
    return variables
