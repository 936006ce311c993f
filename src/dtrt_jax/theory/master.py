"""The solver of `solve`: the master equation of well-mixed agents, exact at finite N.

The number of high agents is a birth-death chain. Every variable is the mean of a function of that
count, and the backward equation gives such a mean from every initial count in one pass.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.behaviour import exit_counts
from ..model.moments import bin_of, long_time_measures
from ..model.rates import Rates
from ..model.societies import Societies
from ..model.society import Society
from ..request.request import Request
from ..support.machine import reuse_freed_pages
from ..support.progress import Bar
from .columns import Variables, over_columns
from .transform import DAMPING, DAMPING_OF_DECAY, USUAL_EFFORT, Effort, average, evolve, limit

Functions = list[np.ndarray]  # Each has a value from 0 to 1 for every state of a chain.
_FUNCTIONS_AT_ONCE = 32
_SMALL_VARIANCE = 1e-5  # Below it, E[f²] − E[f]² has too few digits for a square root.


def solve_grid(request: Request, bar: Bar) -> Variables:
    """The variables of `solve` at every point of the grid, each as [point, ...]."""
    grid = request.grid
    rates = Rates(max(grid.values["n_agents"]))
    reuse_freed_pages()
    compute = partial(solve_column, request, rates)
    return over_columns(grid.societies, compute, 1, bar, grid.column_height)


def solve_column(
    request: Request, rates: Rates, column: Societies, effort: Effort = USUAL_EFFORT
) -> Variables:
    """The variables of a single column, as [1, f_h, ...]."""
    society = column[0]
    n_agents = society.n_agents
    chain = _chain(request, rates, effort, column)
    initial_counts = np.maximum(request.grid.initial_counts(society), society.n_educated)
    if society.factions:
        initial_counts += sum(society.faction_highs)
    starts, start_of_f_h = np.unique(initial_counts - chain.counts[0], return_inverse=True)
    variables = chain.outcome(starts)._asdict()

    # A measure is taken at the end, after the burn-in and at the recorded times, and the suffix of
    # its name tells which. For each suffix: what gives the means, as [function, start, ...].
    means: dict[str, Callable[[Functions], np.ndarray]] = {"_final": partial(chain.final, starts)}
    if request.burn_in is not None:
        means["_mean"] = partial(chain.after, int(request.burn_in), starts)
        variables |= long_time_measures(n_agents, means["_mean"](chain.moments))
    if request.record:
        updates = [society.updates(min(time, society.t_max)) for time in request.record]
        means[""] = partial(chain.recorded, updates, starts)
        (f,) = means[""]([chain.share])
        variables["f"] = f.clip(chain.share[0], chain.share[-1])
    for suffix, mean in means.items():
        if request.factions:
            variables[f"f_faction{suffix}"] = _by_faction(request, society, variables[f"f{suffix}"])
        if "active_links" in request.measures:
            links = 2 * chain.counts * (n_agents - chain.counts) / (n_agents * (n_agents - 1))
            (variables[f"active_links{suffix}"],) = mean([links])
    if request.n_bins:
        mean = means.get("_mean", means["_final"])
        bin_of_state = bin_of(chain.counts, n_agents, request.n_bins)
        histogram = np.zeros((len(starts), request.n_bins))
        used = np.unique(bin_of_state)
        for bins in np.array_split(used, math.ceil(len(used) / _FUNCTIONS_AT_ONCE)):
            histogram[:, bins] = mean([bin_of_state == number for number in bins]).T
        variables["histogram"] = histogram
    return {name: values[None, start_of_f_h] for name, values in variables.items()}


def _fixed_agents(request: Request, society: Society) -> tuple[np.ndarray, np.ndarray]:
    """For each faction, the number of its agents who are fixed, and of those who are high."""
    if not request.factions:
        return np.zeros(1, int), np.zeros(1, int)
    is_fixed = np.array([faction.rule is None for faction in request.factions.each])
    sizes = society.faction_sizes[0].astype(int)
    return np.where(is_fixed, sizes, 0), np.where(is_fixed, society.faction_highs, 0)


def _chain(request: Request, rates: Rates, effort: Effort, column: Societies) -> "Chain":
    """The chain of a single column."""
    society = column[0]
    fixed, fixed_high = _fixed_agents(request, society)
    always_low = int((fixed - fixed_high).sum())
    always_high = int(fixed_high.sum()) + society.n_educated
    counts = np.arange(always_high, society.n_agents - always_low + 1)
    if column.parts:
        (movers,) = column.parts  # `solve` refuses factions that act differently.
        (up,), (down,) = rates.birth_death(movers, (always_low, always_high))
    else:  # Every faction is fixed.
        up = down = np.zeros(society.n_agents + 1)
    return Chain(society, counts, exit_counts(column), up[counts], down[counts], effort)


def _by_faction(request: Request, society: Society, f: np.ndarray) -> np.ndarray:
    """The high share of each faction, as [..., faction], from that of all agents.

    The agents who can flip are interchangeable, so their factions have the same mean. An empty
    faction gets NaN.
    """
    assert request.factions is not None
    fixed, fixed_high = _fixed_agents(request, society)
    with np.errstate(invalid="ignore", divide="ignore"):
        of_movers = (f * society.n_agents - fixed_high.sum()) / (society.n_agents - fixed.sum())
        shares = np.where(fixed > 0, fixed_high / fixed, of_movers.clip(0, 1)[..., None])
    shares = np.where(society.faction_sizes[0].astype(bool), shares, np.nan)
    return shares[..., : len(request.factions.shown)]


class Outcome(NamedTuple):
    """The variables that every result of `solve` has, each as [start]."""

    p_high: np.ndarray
    p_low: np.ndarray
    p_mixed: np.ndarray
    f_final: np.ndarray
    f_final_std: np.ndarray
    t_final: np.ndarray
    flips: np.ndarray


class Chain:
    """The birth-death chain of one society's number of high agents.

    Its states are the `counts` that fixed agents leave possible, and `starts` are rising indices
    of states. With N=10 and 3 educated agents the counts are 3 to 10, and start 2 is the count 5.
    `up` and `down` are each state's chances to move in one update. A run ends at the counts in
    `absorbing`.
    """

    def __init__(
        self,
        society: Society,
        counts: np.ndarray,
        absorbing: np.ndarray,
        up: np.ndarray,
        down: np.ndarray,
        effort: Effort,
    ):
        self.counts = counts
        self.share = counts / society.n_agents
        self._up = up
        self._down = down
        self._effort = effort
        self._n_agents = society.n_agents
        self._t_max = society.t_max
        self._is_endless = society.t_max == math.inf
        self._n_updates = 0 if self._is_endless else society.updates(society.t_max)
        self._is_running = ~np.isin(counts, absorbing)
        self._can_move = up + down > 0

    @property
    def moments(self) -> Functions:
        """f, |m|, m² and m⁴ at each state, where m is the magnetization."""
        m = abs(2 * self.counts - self._n_agents) / self._n_agents
        return [self.share, m, m**2, m**4]

    def recorded(self, updates: list[int], starts: np.ndarray, functions: Functions) -> np.ndarray:
        """The means after these numbers of updates, as [function, start, time]."""
        return self._means(functions, updates, starts).swapaxes(1, 2).clip(0, 1)

    def final(self, starts: np.ndarray, functions: Functions) -> np.ndarray:
        """The means at t_max, as [function, start]."""
        if not self._is_endless:
            return self.recorded([self._n_updates], starts, functions)[..., 0]
        means = limit(self._up, self._down, np.array(functions, float), self._is_running).means
        return means[:, starts].clip(0, 1)

    def after(self, burn_in: int, starts: np.ndarray, functions: Functions) -> np.ndarray:
        """The means over the whole times after `burn_in` up to t_max, as [function, start]."""
        if self._is_endless:
            return self.final(starts, functions)
        n = self._n_agents
        means = np.array(functions, float)[:, starts]
        moves = self._can_move[starts]
        if moves.any():
            updates = range((burn_in + 1) * n, int(self._t_max) * n + 1, n)
            means[:, moves] = average(
                self._up, self._down, functions, updates, starts[moves], self._effort
            )
        return means.clip(0, 1)

    def outcome(self, starts: np.ndarray) -> Outcome:
        """How the runs from each start end."""
        return self._outcome_in_limit(starts) if self._is_endless else self._outcome_at_end(starts)

    def _means(
        self, functions: Functions, updates: list[int], starts: np.ndarray, damping: float = DAMPING
    ) -> np.ndarray:
        """The means after these numbers of updates, which may be 0, as [function, time, start]."""
        means = np.repeat(np.array(functions, float)[:, None, starts], len(updates), axis=1)
        later = np.flatnonzero(updates)
        moving = np.flatnonzero(self._can_move[starts])
        if len(later) and len(moving):
            # The resolvent is faster for all states than for nearly all.
            wanted = starts if len(starts) == len(self.counts) else starts[moving]
            times = [updates[index] for index in later]
            found = evolve(
                self._up, self._down, functions, times, wanted, damping=damping, effort=self._effort
            )
            means[:, later[:, None], moving] = found[..., np.searchsorted(wanted, starts[moving])]
        return means

    def _outcome_in_limit(self, starts: np.ndarray) -> Outcome:
        is_high = self.counts == self._n_agents
        is_low = self.counts == 0
        is_mixed = ~is_high & ~is_low
        low_share = 1 - self.share
        functions = [is_high, is_low, is_mixed, self.share, self.share**2, low_share, low_share**2]
        found = limit(self._up, self._down, np.array(functions, float), self._is_running)
        p_high, p_low, p_mixed, f, f_square, low, low_square = found.means[:, starts].clip(0, 1)
        # The smaller of the two shares keeps more digits of the variance.
        variance = np.where(low < 0.5, low_square - low**2, f_square - f**2)
        deviation = np.where(self._can_move[starts], np.sqrt(variance.clip(0)), 0)
        with np.errstate(over="ignore"):
            t_final = np.exp(found.log_updates[starts] - np.log(self._n_agents))
            flips = np.exp(found.log_changes[starts] - np.log(self._n_agents))
        return Outcome(p_high, p_low, p_mixed, f, deviation, t_final, flips)

    def _outcome_at_end(self, starts: np.ndarray) -> Outcome:
        n = self._n_agents
        share = self.share
        n_updates = self._n_updates
        at_end = [self.counts == n, self.counts == 0, share, share**2]
        # What one update adds on average: to the time, to an agent's flips, to f and to f².
        time_step = self._is_running / n
        flip_step = (self._up + self._down) / n
        f_step = (self._up - self._down) / n
        f_square_step = 2 * share * f_step + flip_step / n
        # The sums of the last two are used only where they are small. They are scaled down, so
        # that elsewhere their rounding holds up no inversion.
        scale = max(1, n_updates * flip_step.max())
        summed = [time_step, flip_step, f_step / scale, f_square_step / scale]

        # As [function, start]. A run that cannot move, or has no time to, ends as it starts.
        means = np.array(at_end, float)[:, starts]
        sums = np.zeros((len(summed), len(starts)))
        moves = self._can_move[starts] & (n_updates > 0)
        if moves.any():
            found = evolve(
                self._up,
                self._down,
                at_end,
                [n_updates],
                starts[moves],
                summed,
                effort=self._effort,
            )
            means[:, moves] = found[: len(at_end), 0]
            sums[:, moves] = found[len(at_end) :, 0]
        p_high, p_low, f, f_square = means.clip(0, 1)
        time, flips, f_change, f_square_change = sums
        time_if_still = np.where(self._is_running[starts], n_updates / n, 0)
        t_final = np.where(moves, time.clip(0, n_updates / n), time_if_still)
        flips = flips.clip(0)

        # Runs that hardly vary are near their start or near an end: measure from there.
        variance = f_square - f**2
        hardly_varies = moves & (variance < _SMALL_VARIANCE)
        is_near_start = hardly_varies & (flips < np.minimum(f - share[0], share[-1] - f))
        shift = f_change * scale
        from_start = f_square_change * scale - 2 * share[starts] * shift - shift**2
        variance[is_near_start] = from_start[is_near_start]
        is_near_end = hardly_varies & ~is_near_start
        if is_near_end.any():
            variance[is_near_end] = self._variance_near_ends(starts[is_near_end], f[is_near_end])
        p_mixed = (1 - p_high - p_low).clip(0)
        return Outcome(p_high, p_low, p_mixed, f, np.sqrt(variance.clip(0)), t_final, flips)

    def _variance_near_ends(self, starts: np.ndarray, f_final: np.ndarray) -> np.ndarray:
        """The variance of the final share, from squared distances to the chain's nearer end.

        Time goes in two halves: the second wipes out the first one's rounding, as runs get
        absorbed.
        """
        lowest = self.share[0]
        highest = self.share[-1]
        nearest = np.where(f_final - lowest <= highest - f_final, lowest, highest)
        ends, end_of_start = np.unique(nearest, return_inverse=True)
        squares = [(self.share - end) ** 2 for end in ends]
        ends_absorb = not self._is_running[np.searchsorted(self.share, ends)].any()
        damping = DAMPING_OF_DECAY if ends_absorb else DAMPING
        half = self._n_updates // 2
        halfway = self._means(squares, [half], np.arange(len(self.share)), damping)[:, 0]
        at_end = self._means(list(halfway), [self._n_updates - half], starts, damping)[:, 0]
        mean_square = at_end[end_of_start, np.arange(len(starts))]
        return np.asarray(mean_square - (f_final - nearest) ** 2)
