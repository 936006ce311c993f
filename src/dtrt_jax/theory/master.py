"""The backward master equation: one pass gives the answer from every initial count."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..model.behaviour import absorbing_counts
from ..model.moments import bin_of, long_time_measures
from ..model.rates import Rates
from ..model.societies import Societies
from ..model.society import Society
from ..request.request import Request
from ..support.machine import reuse_freed_pages
from ..support.progress import Bar
from .chain import Chain, Functions
from .columns import Variables, over_columns

_FUNCTIONS_AT_ONCE = 32


def solve_grid(request: Request, bar: Bar) -> Variables:
    """The variables of `solve` at every point of the grid."""
    grid = request.grid
    rates = Rates(max(grid.values["n_agents"]))
    reuse_freed_pages()
    solve_column = partial(_column, request, rates)
    return over_columns(grid.societies, solve_column, 1, bar, grid.column_height)


def _fixed(request: Request, society: Society) -> tuple[np.ndarray, np.ndarray]:
    """The size and the high count of each faction that is fixed, and 0 for the others."""
    if not request.factions:
        return np.zeros(1, int), np.zeros(1, int)
    is_fixed = np.array([faction.rule is None for faction in request.factions.each])
    return society.faction_sizes[0].astype(int) * is_fixed, is_fixed * society.own_highs


def _chain(request: Request, rates: Rates, one: Societies) -> Chain:
    society = one[0]
    sizes, highs = (int(x.sum()) for x in _fixed(request, society))
    n_low, n_high = sizes - highs, highs + society.n_educated
    counts = np.arange(n_high, society.n_agents - n_low + 1)
    up = down = np.zeros((1, society.n_agents + 1))
    for part in one.parts:  # There is at most one.
        up, down = rates.birth_death(part, (n_low, n_high))
    return Chain(society, counts, absorbing_counts(one), up[0, counts], down[0, counts])


def _column(request: Request, rates: Rates, one: Societies) -> Variables:
    society = one[0]
    chain = _chain(request, rates, one)
    counts = np.maximum(request.grid.initial_counts(society), society.n_educated)
    counts += sum(society.own_highs) if society.factions else 0
    starts, rows = np.unique(counts - chain.counts[0], return_inverse=True)
    # The means of any functions of the count, as [function, start, ...], by a variable's ending.
    means: dict[str, Callable[[Functions], np.ndarray]] = {"_final": partial(chain.final, starts)}
    variables = chain.outcome(starts)
    if request.burn_in is not None:
        means["_mean"] = partial(chain.after, int(request.burn_in), starts)
        variables |= long_time_measures(society.n_agents, means["_mean"](chain.moments))
    if request.record:
        times = [society.updates(min(time, society.t_max)) for time in request.record]
        means[""] = partial(chain.recorded, times, starts)
        variables["f"] = means[""]([chain.share])[0].clip(*chain.share[[0, -1]])
    n_agents = society.n_agents
    for ending, mean in means.items():
        if request.factions:
            share = variables[f"f{ending}"]
            variables[f"f_faction{ending}"] = _by_faction(request, society, share)
        if "active_links" in request.measures:
            pairs = 2 * chain.counts * (n_agents - chain.counts) / (n_agents * (n_agents - 1))
            variables[f"active_links{ending}"] = mean([pairs])[0]
    if request.n_bins:
        bins = bin_of(chain.counts, n_agents, request.n_bins)
        histogram = np.zeros((len(starts), request.n_bins))
        used = np.unique(bins)
        for some in np.array_split(used, math.ceil(len(used) / _FUNCTIONS_AT_ONCE)):
            histogram[:, some] = means.get("_mean", means["_final"])(list(some[:, None] == bins)).T
        variables["histogram"] = histogram
    return {name: values[None, rows] for name, values in variables.items()}


def _by_faction(request: Request, society: Society, share: np.ndarray) -> np.ndarray:
    """The high share of each faction, from that of all. Those who move are interchangeable."""
    assert request.factions is not None
    sizes, highs = _fixed(request, society)
    with np.errstate(invalid="ignore", divide="ignore"):
        moving = (share * society.n_agents - highs.sum()) / (society.n_agents - sizes.sum())
        shares = np.where(sizes > 0, highs / sizes, moving.clip(0, 1)[..., None])
    shares = np.where(society.faction_sizes[0].astype(bool), shares, np.nan)
    return shares[..., : len(request.factions.shown)]
