"""From sums over runs to a result's variables, point by point."""

from collections.abc import Iterator

import numpy as np

from ..request.request import Request
from .long_time import long_time
from .strata import Strata
from .tally import CLOCK, COUNT, FIRST_RECORD, FLIPS, IS_HIGH, IS_LOW, N_SAMPLED, Total

_ENTRIES_AT_ONCE = 2**16  # They stay in the cache.


def _estimate(
    strata: Strata, by_graph: np.ndarray, squares: np.ndarray, scale: int
) -> tuple[np.ndarray, ...]:
    """The mean, its standard error, and the standard deviation of the runs."""
    n, total = strata.n, strata.pooled(by_graph)
    deviation = np.sqrt((n * strata.pooled(squares) - total * total).astype(float)) / scale
    if strata.m > 1:
        residuals = strata.residuals(by_graph)
        error = np.sqrt(strata.spread(residuals, residuals)) / scale
    else:
        error = deviation / (np.sqrt(n - 1) if n > 1 else np.nan)
    return total.astype(float) / scale, error, deviation


def _of_points(
    request: Request, sums: np.ndarray, n_agents: int, strata: Strata
) -> Iterator[tuple[str, np.ndarray]]:
    n, (totals, squares) = strata.n, sums.transpose(2, 3, 1, 0)
    high, low = totals[IS_HIGH].astype(np.int64), totals[IS_LOW].astype(np.int64)
    hits = {"p_high": high, "p_low": low, "p_mixed": strata.sizes[:, None] - high - low}
    if strata.m == 1 and n < len(sums):  # There are fewer outcomes than points.
        every = np.arange(n + 1)[None]
        outcomes = _estimate(strata, every, every, n)[:2]
        found = {
            name: tuple(values.take(own[0]) for values in outcomes) for name, own in hits.items()
        }
    else:
        hits = {name: own.astype(sums.dtype) for name, own in hits.items()}
        found = {name: _estimate(strata, own, own, n) for name, own in hits.items()}
    for name, quantity in (("flips", FLIPS), ("f_final", COUNT), ("t_final", CLOCK)):
        found[name] = _estimate(strata, totals[quantity], squares[quantity], n * n_agents)
    if request.record:
        both = sums[..., FIRST_RECORD : FIRST_RECORD + len(request.record)].transpose(2, 1, 0, 3)
        found["f"] = _estimate(strata, both[0], both[1], n * n_agents)
    yield "f_final_std", found["f_final"][2]
    for name, (mean, error, *_) in found.items():
        yield from ((name, mean), (f"{name}_se", error))


def estimates(request: Request, total: Total) -> dict[str, np.ndarray]:
    n, grid = request.realizations, request.grid
    variables: dict[str, np.ndarray] = {}
    step = max(1, _ENTRIES_AT_ONCE // total.sums[0].size)
    for columns, alike in grid.societies.split("network", "n_agents"):  # They are contiguous.
        society, (first, end) = alike[0], (columns[[0, -1]] + [0, 1]) * grid.column_height
        strata = Strata(n, len(society.network.graphs) if society.network else 1)
        for part in (slice(begin, min(begin + step, end)) for begin in range(first, end, step)):
            found = dict(
                _of_points(request, total.sums[part, : strata.m], society.n_agents, strata)
            )
            if request.burn_in is not None:
                sampled = total.sums[part, : strata.m, :, -N_SAMPLED:].transpose(2, 3, 1, 0)
                found |= long_time(request, np.arange(part.start, part.stop), sampled, strata)
            for name, values in found.items():
                if name not in variables:
                    variables[name] = np.empty((grid.n_points, *values.shape[1:]))
                variables[name][part] = values
    if request.by_agent:
        variables["f_agent"] = total.highs / n
    if request.keep_runs:
        runs = total.kept.reshape(len(total.kept), -1, n) / grid.per_point("n_agents")[:, None]
        variables |= {"f_final_runs": runs[0], "t_final_runs": runs[CLOCK - COUNT]}
        if request.record:
            variables["f_runs"] = np.moveaxis(runs[FIRST_RECORD - COUNT :], 0, -1)
    return variables
