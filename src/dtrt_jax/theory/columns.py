"""Fill a grid from its distinct columns."""

from collections.abc import Callable

import numpy as np

from .._progress import progress_bar
from ..model.behaviour import behaviours
from ..model.societies import Societies, grouped
from ..request.request import Request

Variables = dict[str, np.ndarray]


def over_columns(
    request: Request, compute: Callable[[Societies], Variables], progress: bool | None
) -> Variables:
    """Variables by point. `compute` gives them by f_h, once for all columns that act alike."""
    grid = request.grid
    alike = grouped(behaviours(grid.societies, "t_max")[1])
    variables: Variables = {}
    with progress_bar(progress, len(alike), "columns") as bar:
        for columns in alike:
            for name, values in compute(grid.societies.take(columns[:1])).items():
                if name not in variables:
                    variables[name] = np.empty((grid.n_columns, *values.shape), values.dtype)
                variables[name][columns] = values
            bar.update()
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in variables.items()}
