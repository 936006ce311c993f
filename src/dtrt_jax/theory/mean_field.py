"""The solver of `mean_field`.

Where agents are well mixed and all act alike, the high share f obeys one equation, df/dt = drift,
which is integrated here. Columns on a network, or with factions or a spread, go to `kinds/`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import factorial

from ..model.classes import has_spread
from ..model.rates import Rates
from ..model.societies import Societies
from ..request.request import Request
from ..support.progress import Bar
from ..support.ragged import counted
from .columns import Variables, over_columns
from .drift import Drift, largest_group, polynomials_at
from .kinds.grid import integrate_kinds
from .stepper import EIGHTH_ORDER, Integration, Moving, Step, StepControl, explicit_step

_SHARES_AT_ONCE = 2**15  # With fewer, threads spend their time waiting for Python's lock.
_NODES_AT_ONCE = 2**19
_SAMPLES_AT_ONCE = 2**14
_SPLINE_DEGREE = 5
_TOLERANCE = 3e-13  # Of one step, relative to the share.
_FIRST_STEP = 0.1
_ARRIVED = 1e-11  # A share that is this near to its limit is integrated no further.


def integrate_grid(request: Request, bar: Bar) -> Variables:
    """The variables of `mean_field` at every point of the grid, each as [point, ...]."""
    grid = request.grid
    if grid.factions or not grid.is_well_mixed:
        has_kinds = np.ones(len(grid.societies), bool)
    else:
        has_kinds = has_spread(grid.societies)
    variables: Variables = {}
    for chosen, compute in ((has_kinds, integrate_kinds), (~has_kinds, _integrate_alike)):
        if chosen.any():
            found = compute(request, grid.societies.take(np.flatnonzero(chosen)), bar)
            for name, values in found.items():
                if name not in variables:
                    variables[name] = np.empty((grid.n_points, *values.shape[1:]), values.dtype)
                variables[name][chosen.repeat(grid.column_height)] = values
    return variables


def _integrate_alike(request: Request, societies: Societies, bar: Bar) -> Variables:
    """The variables at every point of columns whose agents are well mixed and all act alike."""
    height = request.grid.column_height
    largest = largest_group(societies)
    at_once = max(1, min(_SHARES_AT_ONCE // height, _NODES_AT_ONCE // _n_nodes(largest)))
    compute = partial(_integrate_columns, request, Rates(largest))
    variables = over_columns(societies, compute, at_once, bar, height)
    if "active_links" in request.measures:
        for share, links in (("f_final", "active_links_final"), ("f", "active_links")):
            if share in variables:
                variables[links] = 2 * variables[share] * (1 - variables[share])
    return variables


def _integrate_columns(request: Request, rates: Rates, columns: Societies) -> Variables:
    """The variables, as [column, f_h, ...], of such columns that share their polls and t_max."""
    f_h = np.array(request.grid.values["f_h"], float)
    drifts = [Drift(columns.take(slice(i, i + 1)), rates) for i in range(len(columns))]
    start = np.empty((len(drifts), len(f_h)))
    limit = np.empty(start.shape)
    is_balanced = np.empty(start.shape, bool)
    keeps_flipping = np.empty(start.shape, bool)
    for column, drift in enumerate(drifts):
        start[column] = np.maximum(f_h, drift.educated)
        limit[column] = drift.limit(start[column])
        unstable = [point.f for point in drift.fixed_points if point.stability == "unstable"]
        is_balanced[column] = np.isin(limit[column], unstable)
        keeps_flipping[column] = drift.has_both_flips and drift.educated < 1

    t_max = columns[0].t_max
    recorded = np.array([min(time, t_max) for time in request.record], float)
    times = np.union1d(recorded, [float(t_max)])
    splines = _Splines(np.column_stack([drift.terms for drift in drifts]))
    f = _trajectories(splines, start, limit, times)
    variables = {
        "f_final": f[..., -1],
        "f_limit": limit,
        "is_balanced": is_balanced,
        "keeps_flipping": keeps_flipping,
    }
    if request.record:
        variables["f"] = f[..., times.searchsorted(recorded)]
    return variables


def _n_nodes(degree: int) -> int:
    """The number of spline nodes for a drift of this degree."""
    return 600 + int(100 * degree**0.5)


class _Splines:
    """The drifts of several columns as splines, which are far cheaper to evaluate than polynomials.

    `terms` are the drifts' Bernstein coefficients, as [term, column].
    """

    def __init__(self, terms: np.ndarray):
        # Nodes lie closer near 0 and 1, where a binomial distribution is narrower.
        nodes = np.sin(np.linspace(0, np.pi / 2, _n_nodes(len(terms) - 1))) ** 2
        values = np.vstack([terms[0], polynomials_at(terms, nodes[1:-1]), terms[-1]])
        spline = make_interp_spline(nodes, values, k=_SPLINE_DEGREE)
        taylor = [values]
        for power in range(1, _SPLINE_DEGREE + 1):
            taylor.append(spline(nodes, power) / factorial(power))
        self._nodes = nodes
        # The Taylor coefficients at each node, highest power first, each as a flat [column, node].
        self._taylor = [coefficients.T.ravel() for coefficients in reversed(taylor)]

    def drift(self, column: np.ndarray, f: np.ndarray, out: np.ndarray) -> None:
        """Write df/dt into `out`, for points of these columns with these high shares."""
        f = f.clip(0, 1)
        node = (np.arcsin(np.sqrt(f)) * ((len(self._nodes) - 1) / (np.pi / 2))).astype(int)
        offset = f - self._nodes[node]
        entry = column * len(self._nodes) + node
        highest, *lower = self._taylor
        out[:] = highest[entry]
        for coefficients in lower:
            out *= offset
            out += coefficients[entry]


@dataclass
class _MovingShares(Moving):
    """Unfinished points whose state is the high share."""

    column: np.ndarray
    limit: np.ndarray  # The fixed point that the share tends to.
    direction: np.ndarray  # 1 if it rises towards that, and −1 if it falls.


class _Flow(Integration[_MovingShares]):
    """The integration of high shares, which fills in `paths`, [point, time], at the `times`."""

    control = StepControl(error_power=8, least_factor=0.1, most_factor=6, error_floor=1e-30)

    def __init__(self, splines: _Splines, times: np.ndarray, paths: np.ndarray):
        self._splines = splines
        self._times = times
        self._paths = paths

    def step_ends(self, moving: _MovingShares) -> np.ndarray:
        return np.asarray(np.minimum(moving.now + moving.step_size, self._times[-1]))

    def attempt(self, moving: _MovingShares, end: np.ndarray) -> np.ndarray:
        step = self._step(moving, slice(None), end)
        # A small minority may grow, and its error with it. Near 1, rounding sets a floor.
        scale = np.maximum(np.minimum(moving.state, 30 * (1 - moving.state) + 1e-2), 1e-308)
        with np.errstate(over="ignore"):  # From a share of 0, any error is too large.
            relative_error = step.error / (_TOLERANCE * scale)
        is_accepted = relative_error <= 1
        self._sample(moving, np.where(is_accepted, end, moving.now))
        moving.state = np.where(is_accepted, step.state, moving.state)
        moving.slope = np.where(is_accepted, step.slope, moving.slope)
        return np.asarray(relative_error)

    def settle(self, moving: _MovingShares) -> np.ndarray:
        distance = (moving.limit - moving.state) * moving.direction
        return np.asarray((moving.now >= self._times[-1]) | (distance <= _ARRIVED))

    def _step(self, moving: _MovingShares, rows: np.ndarray | slice, end: np.ndarray) -> Step:
        slope_at = partial(self._splines.drift, moving.column[rows])
        step_size = end - moving.now[rows]
        return explicit_step(
            EIGHTH_ORDER, slope_at, moving.state[rows], moving.slope[rows], step_size
        )

    def _sample(self, moving: _MovingShares, end: np.ndarray) -> None:
        """Fill in the paths at the times after `now` up to `end`, each by a shorter step."""
        first = self._times.searchsorted(moving.now, "right")
        last = self._times.searchsorted(end, "right")
        rows, ranks = counted(last - first)
        time_indices = first[rows] + ranks
        for begin in range(0, len(rows), _SAMPLES_AT_ONCE):
            chunk = slice(begin, begin + _SAMPLES_AT_ONCE)
            step = self._step(moving, rows[chunk], self._times[time_indices[chunk]])
            self._paths[moving.number[rows[chunk]], time_indices[chunk]] = step.state


def _trajectories(
    splines: _Splines, start: np.ndarray, limit: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The high share as [column, f_h, time], from its starts and limits as [column, f_h].

    Times must rise.
    """
    n_columns, height = start.shape
    start = start.ravel()
    limit = limit.ravel()
    # The integration fills in only the times before a share has arrived at its limit.
    paths = np.where(times > 0, limit[:, None], start[:, None])
    number = np.flatnonzero((abs(limit - start) > 1e-12 * start) & (times[-1] > 0))
    moving = _MovingShares(
        number=number,
        now=np.zeros(len(number)),
        step_size=np.full(len(number), _FIRST_STEP),
        state=start[number],
        slope=np.empty(len(number)),
        column=number // height,
        limit=limit[number],
        direction=np.sign(limit - start)[number],
    )
    splines.drift(moving.column, moving.state, out=moving.slope)
    _Flow(splines, times, paths).run(moving)
    lowest = np.minimum(start, limit)[:, None]
    highest = np.maximum(start, limit)[:, None]
    return paths.clip(lowest, highest).reshape(n_columns, height, len(times))
