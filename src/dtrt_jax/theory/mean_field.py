"""Integrate the paper's ODE from every f_h."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import make_interp_spline

from ..model.rates import Rates
from ..model.societies import Societies
from ..request.request import Request
from .columns import Variables, over_columns
from .drift import Drift, largest_group


def integrate_grid(request: Request, progress: bool | None) -> Variables:
    grid = request.grid
    rates = Rates(largest_group(grid.societies))
    f_h = np.array(grid.values["f_h"], float)

    def column(one: Societies) -> Variables:
        society, drift = one[0], Drift(one, rates)
        start = np.maximum(f_h, drift.lowest)
        limit = drift.limit(start)
        times = np.array([society.t_max, *(min(t, society.t_max) for t in request.record)], float)
        f = _trajectories(drift, start, limit, times)
        repelling = [p.f for p in drift.fixed_points if p.stability == "unstable"]
        variables = {
            "f_final": f[:, 0],
            "f_limit": limit,
            "is_balanced": np.isin(limit, repelling),
            "keeps_flipping": np.full(len(limit), drift.has_both_flips and drift.lowest < 1),
        }
        return variables | ({"f": f[:, 1:]} if request.record else {})

    return over_columns(request, column, progress)


def _trajectories(
    drift: Drift, start: np.ndarray, limit: np.ndarray, times: np.ndarray
) -> np.ndarray:
    stops, rows = np.unique(times, return_inverse=True)
    f = np.repeat(start[:, None], len(stops), axis=1)
    moving = np.flatnonzero(abs(limit - start) > 1e-12 * start)
    if len(moving) == 0 or stops[-1] == 0:
        return f[:, rows]
    # A spline is far cheaper than k + 1 terms, with nodes spaced as a binomial's width is.
    nodes = np.sin(np.linspace(0, np.pi / 2, 600 + int(100 * drift.degree**0.5))) ** 2
    first, last = drift.at_ends
    spline = make_interp_spline(nodes, [first, *drift(nodes[1:-1]), last], k=5)
    now, shares = 0.0, start[moving]
    # A decade at a time: shares that have arrived drop out, as they would make the rest stiff.
    while now < stops[-1] and len(moving):
        end = min(max(100, 10 * now), stops[-1])
        inside = np.flatnonzero((now < stops) & (stops <= end))
        path = _integrate(spline, shares, np.array([now, *stops[inside], end]) - now)
        path = path.clip(*np.sort([start[moving], limit[moving]], axis=0))
        f[moving[:, None], inside] = path[1:-1].T
        f[moving[:, None], stops > end] = limit[moving, None]
        is_under_way = abs(path[-1] - limit[moving]) > 1e-11
        now, shares, moving = end, path[-1, is_under_way], moving[is_under_way]
    return f[:, rows]


def _integrate(speed: Callable, shares: np.ndarray, times: np.ndarray) -> np.ndarray:
    path, report = odeint(
        lambda f, _: speed(f),
        shares,
        times,
        ml=0,  # The shares do not interact, so the Jacobian is diagonal.
        mu=0,
        rtol=1e-11,
        atol=1e-13 * np.maximum(shares, 1e-3),
        mxstep=10**6,
        full_output=True,
    )
    if "successful" not in report["message"]:
        raise ArithmeticError(
            f"the mean-field equation could not be integrated: {report['message']}"
        )
    return path
