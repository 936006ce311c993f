"""From sums over runs to a result's variables, point by point."""

import numpy as np

from ..request.request import Request
from .tally import CLOCK, COUNT, FIRST_RECORD, FLIPS, IS_HIGH, IS_LOW, Total

_ENTRIES_AT_ONCE = 2**15  # They stay in the cache.
_FINALS = {"p_high": IS_HIGH, "p_low": IS_LOW, "flips": FLIPS, "f_final": COUNT, "t_final": CLOCK}


def estimates(request: Request, total: Total) -> dict[str, np.ndarray]:
    n, n_agents = request.realizations, request.grid.per_point("n_agents")
    n_points, _, n_quantities = total.sums.shape
    # The last quantity is whether a run ends mixed.
    means, errors = np.empty((2, n_quantities + 1, n_points))
    step = max(1, _ENTRIES_AT_ONCE // n_quantities)
    for first in range(0, n_points, step):
        part = slice(first, first + step)
        both = np.empty((2, n_quantities + 1, len(n_agents[part])), total.sums.dtype)
        both[:, :-1] = total.sums[part].transpose(1, 2, 0)
        both[:, -1] = n - both[0, IS_HIGH] - both[0, IS_LOW]
        totals, squares = both
        means[:, part], errors[:, part] = totals, n * squares - totals * totals
        np.sqrt(errors[:, part], out=errors[:, part])
        for values in (means, errors):
            values[FLIPS:-1, part] /= n * n_agents[part]
            values[:FLIPS, part] /= n
            values[-1, part] /= n
    variables = {"f_final_std": errors[COUNT].copy()}
    errors /= np.sqrt(n - 1) if n > 1 else np.nan
    rows: dict[str, int | slice] = {**_FINALS, "p_mixed": -1}
    if request.record:
        rows["f"] = slice(FIRST_RECORD, -1)
    for name, row in rows.items():
        variables |= {name: means[row].T, f"{name}_se": errors[row].T}
    if request.keep_runs:
        runs = total.kept.reshape(len(total.kept), -1, n) / n_agents[:, None]
        variables |= {"f_final_runs": runs[0], "t_final_runs": runs[CLOCK - COUNT]}
        if request.record:
            variables["f_runs"] = np.moveaxis(runs[FIRST_RECORD - COUNT :], 0, -1)
    return variables
