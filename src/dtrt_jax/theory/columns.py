"""The solvers' loop over the distinct columns of a grid, on every core."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..model.behaviour import behaviours
from ..model.societies import POLLING, Societies
from ..support.machine import cpu_cores
from ..support.progress import Bar

Variables = dict[str, np.ndarray]  # Arrays, by the names that they have in a result.


class Progress:
    """The share of a progress bar that some points have, which any thread may advance.

    Points that act alike are computed once, so the work is counted in steps and not in points:
    with 100 points and 4 steps, each step moves the bar by 25.
    """

    def __init__(self, bar: Bar, n_points: int, n_steps: int):
        self._bar = bar
        self._n_points = n_points
        self._n_steps = n_steps
        self._steps_done = 0
        self._points_shown = 0
        self._lock = threading.Lock()

    def advance(self, n_steps: int) -> None:
        with self._lock:
            self._steps_done += n_steps
            points_done = self._n_points * self._steps_done // self._n_steps
            self._bar.update(points_done - self._points_shown)
            self._points_shown = points_done


def timing_axes(societies: Societies) -> list[str]:
    """The axes that say when some period holds, which `behaviours` leaves out by itself."""
    return societies.periods.timing_axes if societies.periods else []


def distinct_settings(columns: Societies) -> tuple[list[Societies], np.ndarray]:
    """The settings that act differently, each as a single column, and each column's among them.

    The latter is [column, its setting]. For three enforcements of a campaign it is [[0, 1], [0, 2],
    [0, 3]].
    """
    distinct: list[Societies] = []
    numbers = []
    for setting in columns.settings:
        firsts, behaviour = behaviours(setting)
        numbers.append(len(distinct) + behaviour)
        distinct += [setting.take(slice(first, first + 1)) for first in firsts]
    return distinct, np.column_stack(numbers)


def over_columns(
    societies: Societies,
    compute: Callable[[Societies], Variables],
    at_once: int,
    bar: Bar,
    column_height: int,
) -> Variables:
    """The variables at every point of these columns, each as [point, ...].

    `compute` gives them as [column, f_h, ...], for up to `at_once` columns that share their polls
    and t_max. Columns that act alike are computed once. Each has `column_height` values of f_h.
    """
    firsts, behaviour = behaviours(societies, "t_max", *timing_axes(societies))
    distinct = societies.take(firsts)
    groups: list[np.ndarray] = []
    for indices, _ in distinct.split(*POLLING, "t_max"):
        groups += np.array_split(indices, math.ceil(len(indices) / at_once))
    variables: Variables = {}
    progress = Progress(bar, len(societies) * column_height, len(distinct))
    pool = ThreadPoolExecutor(cpu_cores())
    try:
        results = pool.map(lambda indices: compute(distinct.take(indices)), groups)
        for indices, result in zip(groups, results, strict=True):
            for name, values in result.items():
                if name not in variables:
                    variables[name] = np.empty((len(distinct), *values.shape[1:]), values.dtype)
                variables[name][indices] = values
            progress.advance(len(indices))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C need not wait.
    for name, values in variables.items():
        variables[name] = values[behaviour].reshape(-1, *values.shape[2:])
    return variables
