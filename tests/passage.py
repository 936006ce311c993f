"""When runs end, from the dense matrix of one update. It shares no code with the package."""

import math
from fractions import Fraction

import numpy as np
import xarray as xr
from reference import chain_rates, update_matrix


def passage(*, n_agents, f_h, t_max, record, stop_low=None, stop_high=None, **rates):
    """`t_final`, `p_ended`, `survival`, `f_final` and `flips` of well-mixed agents, along f_h."""
    step = update_matrix(*chain_rates(n_agents=n_agents, **rates))
    counts = np.arange(n_agents + 1)
    has_ended = np.isin(counts, [0, n_agents]) & (np.diag(step) == 1)
    if stop_low is not None:
        has_ended |= counts <= math.floor(Fraction(str(stop_low)) * n_agents)
    if stop_high is not None:
        has_ended |= counts >= math.ceil(Fraction(str(stop_high)) * n_agents)
    step[has_ended] = np.eye(n_agents + 1)[has_ended]
    starts = np.atleast_1d(f_h)
    p = np.eye(n_agents + 1)[np.rint(starts * n_agents).astype(int)]
    going_on = [p @ ~has_ended]  # After each update.
    flips = 0
    for _ in range(round(t_max * n_agents)):
        flips += p @ (1 - np.diag(step)) / n_agents
        p = p @ step
        going_on.append(p @ ~has_ended)
    variables = {
        "t_final": ("f_h", np.sum(going_on[:-1], axis=0) / n_agents),
        "p_ended": ("f_h", p @ has_ended),
        "survival": (("time", "f_h"), [going_on[round(time * n_agents)] for time in record]),
        "f_final": ("f_h", p @ counts / n_agents),
        "flips": ("f_h", flips),
    }
    return xr.Dataset(variables, {"f_h": starts, "time": np.array(record, float)})
