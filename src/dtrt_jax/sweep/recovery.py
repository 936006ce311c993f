"""Work a point's sums back out of its means and standard errors."""

from collections.abc import Mapping

import numpy as np

from ..request.request import Request
from .long_time import recovered_sums
from .runs import Runs
from .tally import (
    CLOCK,
    COUNT,
    FIRST_RECORD,
    FLIPS,
    IS_HIGH,
    IS_LOW,
    N_SAMPLED,
    Tally,
    n_quantities,
    n_watched,
    sum_type,
    whole_numbers,
)


def tally_from(
    request: Request, points: np.ndarray, n: int, values: Mapping[str, np.ndarray]
) -> Tally:
    """For the first n realizations of these points. Sums below 2^53 come out exactly."""
    n_agents, kind = request.grid.per_point("n_agents")[points], sum_type(request)
    sums: np.ndarray = np.zeros((len(points), request.n_strata, 2, n_quantities(request)), kind)
    quantities: list[tuple[str, int | slice, np.ndarray | int]] = [
        ("p_high", IS_HIGH, 1),
        ("p_low", IS_LOW, 1),
    ]
    quantities += [
        ("flips", FLIPS, n_agents),
        ("f_final", COUNT, n_agents),
        ("t_final", CLOCK, n_agents),
    ]
    if request.record:
        quantities.append(
            ("f", slice(FIRST_RECORD, FIRST_RECORD + len(request.record)), n_agents[:, None])
        )
    for name, quantity, scale in quantities:
        total = whole_numbers(values[name] * n * scale, kind)
        spread = whole_numbers((values[f"{name}_se"] * n * scale) ** 2 * (n - 1), kind)
        sums[:, 0, 0, quantity], sums[:, 0, 1, quantity] = (
            total,
            (total * total + spread + n // 2) // n,
        )
    if request.burn_in is not None:
        sums[:, 0, :, -N_SAMPLED:] = recovered_sums(request, points, n, values)
    highs = np.zeros((len(points), n_watched(request)), np.int64)
    if request.by_agent:
        highs = whole_numbers(values["f_agent"] * n, np.int64)
    kept = np.zeros((0, len(points) * n), np.int64)
    if request.keep_runs:
        rows = [values["f_final_runs"], values["t_final_runs"]]
        rows += list(np.moveaxis(values["f_runs"], -1, 0)) if request.record else []
        kept = whole_numbers(np.array(rows) * n_agents[:, None], np.int64).reshape(len(rows), -1)
    starts = points * request.realizations
    return Tally(Runs(starts, starts + n), sums, highs, kept)
