"""From sums over runs to a result's variables, point by point."""

import numpy as np

from ..request.request import Request
from .tally import CLOCK, COUNT, FIRST_RECORD, FLIPS, IS_HIGH, IS_LOW, Total


def estimates(request: Request, tally: Total) -> dict[str, np.ndarray]:
    n, grid = request.realizations, request.grid
    n_agents = grid.per_point("n_agents")
    variables = {}

    def deviation(total: np.ndarray, square: np.ndarray, scale: np.ndarray | int) -> np.ndarray:
        return np.sqrt((n * square - total * total).astype(float)) / (n * scale)

    def put(name: str, total: np.ndarray, square: np.ndarray, scale: np.ndarray | int) -> None:
        variables[name] = (total.astype(float) / (n * scale)).T
        error = deviation(total, square, scale).T
        variables[f"{name}_se"] = error / np.sqrt(n - 1) if n > 1 else np.full_like(error, np.nan)

    totals, squares = tally.totals, tally.squares
    mixed = n - totals[IS_HIGH] - totals[IS_LOW]
    for name, hits in (("p_high", totals[IS_HIGH]), ("p_low", totals[IS_LOW]), ("p_mixed", mixed)):
        put(name, hits, hits, 1)
    put("f_final", totals[COUNT], squares[COUNT], n_agents)
    variables["f_final_std"] = deviation(totals[COUNT], squares[COUNT], n_agents)
    put("t_final", totals[CLOCK], squares[CLOCK], n_agents)
    put("flips", totals[FLIPS], squares[FLIPS], n_agents)
    if request.record:
        put("f", totals[FIRST_RECORD:], squares[FIRST_RECORD:], n_agents)
    if request.keep_runs:
        runs = tally.kept.reshape(len(tally.kept), -1, n) / n_agents[:, None]
        variables |= {"f_final_runs": runs[0], "t_final_runs": runs[CLOCK - COUNT]}
        if request.record:
            variables["f_runs"] = np.moveaxis(runs[FIRST_RECORD - COUNT :], 0, -1)
    return variables
