"""Fill a grid from its distinct columns."""

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np

from .._progress import progress_bar
from ..model.society import Society
from ..request.request import Request

Variables = dict[str, np.ndarray]


def over_columns(
    request: Request,
    key: Callable[[Society], Hashable],
    compute: Callable[[Society], Variables],
    progress: bool | None,
) -> Variables:
    """Variables by point. `compute` gives them by f_h, once for all columns of equal `key`."""
    grid = request.grid
    alike = defaultdict(list)
    for column, society in enumerate(grid.societies()):
        alike[key(society)].append(column)
    variables: Variables = {}
    with progress_bar(progress, len(alike), "columns") as bar:
        for columns in alike.values():
            for name, values in compute(grid.society(columns[0])).items():
                if name not in variables:
                    variables[name] = np.empty((grid.n_columns, *values.shape), values.dtype)
                variables[name][columns] = values
            bar.update()
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in variables.items()}
