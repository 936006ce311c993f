"""From sums over runs to a result's variables, point by point."""

from collections.abc import Iterator

import numpy as np

from ..request.request import Request
from .long_time import long_time
from .strata import Strata
from .tally import CLOCK, COUNT, FIRST_RECORD, FLIPS, IS_HIGH, IS_LOW, N_SAMPLED, Total

_ENTRIES_AT_ONCE = 2**15  # They stay in the cache.


def _of_points(
    request: Request, sums: np.ndarray, n_agents: float, strata: Strata
) -> Iterator[tuple[str, np.ndarray]]:
    n, (totals, squares) = strata.n, sums[:, : strata.m].transpose(2, 3, 1, 0)
    high, low = totals[IS_HIGH].copy(), totals[IS_LOW].copy()
    mixed, recorded = (
        strata.sizes[:, None] - high - low,
        slice(FIRST_RECORD, FIRST_RECORD + len(request.record)),
    )
    quantities = {
        **{
            name: (hits, hits, n)
            for name, hits in (("p_high", high), ("p_low", low), ("p_mixed", mixed))
        },
        **{
            name: (totals[i], squares[i], n * n_agents)
            for name, i in (("flips", FLIPS), ("f_final", COUNT), ("t_final", CLOCK))
        },
    }
    if request.record:
        quantities["f"] = (
            np.moveaxis(totals[recorded], 0, -1),
            np.moveaxis(squares[recorded], 0, -1),
            n * n_agents,
        )
    for name, (by_graph, square, scale) in quantities.items():
        total = strata.pooled(by_graph)
        deviation = np.sqrt((n * strata.pooled(square) - total * total).astype(float)) / scale
        yield name, total.astype(float) / scale
        if name == "f_final":
            yield "f_final_std", deviation
        if strata.m > 1:
            residuals = strata.residuals(by_graph)
            yield f"{name}_se", np.sqrt(strata.spread(residuals, residuals)) / scale
        else:
            yield f"{name}_se", deviation / (np.sqrt(n - 1) if n > 1 else np.nan)


def estimates(request: Request, total: Total) -> dict[str, np.ndarray]:
    n, grid = request.realizations, request.grid
    variables: dict[str, np.ndarray] = {}
    step = max(1, 2 * _ENTRIES_AT_ONCE // total.sums[0].size)
    for columns, alike in grid.societies.split("network", "n_agents"):  # They are contiguous.
        society, (first, end) = alike[0], (columns[[0, -1]] + [0, 1]) * grid.column_height
        strata = Strata(n, len(society.network.graphs) if society.network else 1)
        for part in (slice(begin, min(begin + step, end)) for begin in range(first, end, step)):
            found = dict(_of_points(request, total.sums[part], society.n_agents, strata))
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
