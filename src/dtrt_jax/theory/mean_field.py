"""The solver of `mean_field`.

Where agents are well mixed and all act alike, the high share f obeys one equation, df/dt = drift,
which is integrated here, or with periods in `switched_share.py`. Columns on a network, or with
factions or a spread, go to `kinds/`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..model.classes import has_spread
from ..model.rates import Rates
from ..model.societies import Societies
from ..request.request import Request
from ..support.progress import Bar
from ..support.ragged import counted
from .columns import Variables, over_columns
from .drift import Drift, largest_group
from .itinerary import require_few_switches
from .kinds.grid import integrate_kinds
from .splines import Splines, n_nodes
from .stepper import EIGHTH_CONTROL, EIGHTH_ORDER, Integration, Moving, Step, explicit_step
from .switched_share import integrate_periods

_SHARES_AT_ONCE = 2**15  # With fewer, threads spend their time waiting for Python's lock.
_NODES_AT_ONCE = 2**19
_SAMPLES_AT_ONCE = 2**14
_TOLERANCE = 3e-13  # Of one step, relative to the share.
_FIRST_STEP = 0.1
_ARRIVED = 1e-11  # A share that is this near to its limit is integrated no further.


def integrate_grid(request: Request, bar: Bar) -> Variables:
    """The variables of `mean_field` at every point of the grid, each as [point, ...]."""
    grid = request.grid
    if grid.periods:
        require_few_switches(grid.societies)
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
    nodes_per_column = n_nodes(largest) * len(societies.settings)
    at_once = max(1, min(_SHARES_AT_ONCE // height, _NODES_AT_ONCE // nodes_per_column))
    integrate = integrate_periods if societies.periods else _integrate_columns
    compute = partial(integrate, request, Rates(largest))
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
        is_balanced[column] = drift.is_unstable(limit[column])
        keeps_flipping[column] = drift.has_flips.all()

    t_max = columns[0].t_max
    recorded = np.array([min(time, t_max) for time in request.record], float)
    times = np.union1d(recorded, [float(t_max)])
    splines = Splines(np.column_stack([drift.terms for drift in drifts]))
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


@dataclass
class _MovingShares(Moving):
    """Unfinished points whose state is the high share."""

    column: np.ndarray
    limit: np.ndarray  # The fixed point that the share tends to.
    direction: np.ndarray  # 1 if it rises towards that, and −1 if it falls.


class _Flow(Integration[_MovingShares]):
    """The integration of high shares, which fills in `paths`, [point, time], at the `times`."""

    control = EIGHTH_CONTROL

    def __init__(self, splines: Splines, times: np.ndarray, paths: np.ndarray):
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
    splines: Splines, start: np.ndarray, limit: np.ndarray, times: np.ndarray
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
