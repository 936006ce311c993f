"""The mean-field solver: the paper's ODE from every f_h, or the equations for kinds of agents."""

import numpy as np

from ..model.classes import has_spread
from ..model.rates import Rates
from ..model.societies import Societies
from ..request.request import Request
from ..support.progress import Bar
from .columns import Variables, over_columns
from .drift import Drift, largest_group
from .flow import Speeds, n_nodes, trajectories
from .kinds.grid import integrate_kinds

_SHARES_AT_ONCE = 2**15  # With fewer, threads spend their time waiting for Python's lock.
_NODES_AT_ONCE = 2**19


def integrate_grid(request: Request, bar: Bar) -> Variables:
    """The variables of `mean_field` at every point of the grid."""
    grid = request.grid
    has_kinds = has_spread(grid.societies) | (bool(grid.factions) or not grid.is_well_mixed)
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
    """The same for some columns, whose agents are well mixed and all act alike."""
    grid = request.grid
    largest = largest_group(societies)
    rates = Rates(largest)
    f_h = np.array(grid.values["f_h"], float)

    def columns(some: Societies) -> Variables:
        drifts = [Drift(some.take(slice(i, i + 1)), rates) for i in range(len(some))]
        start = np.array([np.maximum(f_h, drift.lowest) for drift in drifts])
        limit = np.array([drift.limit(f) for drift, f in zip(drifts, start, strict=True)])
        t_max = some[0].t_max
        wanted = np.array([t_max, *(min(t, t_max) for t in request.record)], float)
        times, rows = np.unique(wanted, return_inverse=True)
        speeds = Speeds(np.column_stack([drift.terms for drift in drifts]))
        f = trajectories(speeds, start, limit, times)[..., rows]
        repelling = ([p.f for p in d.fixed_points if p.stability == "unstable"] for d in drifts)
        flipping = np.array([drift.has_both_flips and drift.lowest < 1 for drift in drifts])
        variables = {
            "f_final": f[..., 0],
            "f_limit": limit,
            "is_balanced": np.array(list(map(np.isin, limit, repelling))),
            "keeps_flipping": np.broadcast_to(flipping[:, None], limit.shape),
        }
        return variables | ({"f": f[..., 1:]} if request.record else {})

    at_once = max(1, min(_SHARES_AT_ONCE // len(f_h), _NODES_AT_ONCE // n_nodes(largest)))
    variables = over_columns(societies, columns, at_once, bar, grid.column_height)
    if "active_links" in request.measures:
        for share, links in (("f_final", "active_links_final"), ("f", "active_links")):
            if share in variables:
                variables[links] = 2 * variables[share] * (1 - variables[share])
    return variables
