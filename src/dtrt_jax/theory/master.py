"""The solver of `solve`: the master equation of well-mixed agents, exact at finite N.

The number of high agents is a birth-death chain. With no period, each column is one `Chain`. With
periods, `forward/` carries distributions from switch to switch.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..model.moments import long_time_measures
from ..model.rates import Rates
from ..model.societies import Societies
from ..request.request import Request
from ..support.machine import reuse_freed_pages
from ..support.progress import Bar
from .chain import Chain
from .columns import Variables, over_columns
from .forward.grid import solve_periods
from .states import Functions, States
from .transform import USUAL_EFFORT, Effort

_FUNCTIONS_AT_ONCE = 32


def solve_grid(request: Request, bar: Bar) -> Variables:
    """The variables of `solve` at every point of the grid, each as [point, ...]."""
    grid = request.grid
    rates = Rates(max(grid.values["n_agents"]))
    reuse_freed_pages()
    if grid.periods:
        return solve_periods(request, rates, bar)
    compute = partial(solve_column, request, rates)
    return over_columns(grid.societies, compute, 1, bar, grid.column_height)


def solve_column(
    request: Request, rates: Rates, column: Societies, effort: Effort = USUAL_EFFORT
) -> Variables:
    """The variables of a single column with no period, as [1, f_h, ...]."""
    society = column[0]
    states = States(request, column)
    starts = states.starts
    chain = Chain(states, *states.moves(rates, column), society.t_max, effort)
    variables = chain.outcome(starts)._asdict()

    # A measure is taken at the end and after the burn-in, and the suffix of its name tells which.
    # For each suffix: what gives the means, as [function, start].
    means: dict[str, Callable[[Functions], np.ndarray]] = {"_final": partial(chain.final, starts)}
    if request.burn_in is not None:
        means["_mean"] = partial(chain.after, int(request.burn_in), starts)
        variables |= long_time_measures(society.n_agents, means["_mean"](states.moments))
    if "active_links" in request.measures:
        for suffix, mean in means.items():
            (variables[f"active_links{suffix}"],) = mean([states.active_links])
    if request.record:
        updates = [society.updates(min(time, society.t_max)) for time in request.record]
        for name, function in states.recorded.items():
            (variables[name],) = chain.recorded(updates, starts, [function])
    if request.n_bins:
        mean = means.get("_mean", means["_final"])
        bin_of_state = states.bins
        histogram = np.zeros((len(starts), request.n_bins))
        used = np.unique(bin_of_state)
        for bins in np.array_split(used, math.ceil(len(used) / _FUNCTIONS_AT_ONCE)):
            histogram[:, bins] = mean([bin_of_state == number for number in bins]).T
        variables["histogram"] = histogram
    variables = states.completed(variables)
    return {name: values[None, states.start_of_f_h] for name, values in variables.items()}
