"""One society's birth-death chain with no period, by its backward equation.

Every variable is the mean of a function of the high count, and the backward equation gives such a
mean from every initial count in one pass.
"""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..model.periods import Time
from ..model.rationals import nearest
from .states import Functions, Outcome, States
from .transform import (
    DAMPING,
    DAMPING_OF_DECAY,
    USUAL_EFFORT,
    Effort,
    Limit,
    average,
    evolve,
    limit,
)

_SMALL_VARIANCE = 1e-5  # Below it, E[f²] − E[f]² has too few digits for a square root.


class Chain:
    """The birth-death chain of one society's number of high agents.

    `up` and `down` are each state's chances to move in one update. `starts` are rising indices of
    states.
    """

    def __init__(
        self,
        states: States,
        up: np.ndarray,
        down: np.ndarray,
        t_max: Time,
        effort: Effort = USUAL_EFFORT,
    ):
        self._states = states
        self._up = up
        self._down = down
        self._effort = effort
        self._n_agents = states.n_agents
        self._t_max = t_max
        self._is_endless = t_max == math.inf
        self._n_updates = 0 if self._is_endless else nearest(Fraction(t_max), states.n_agents)
        self._is_running = states.is_running
        self._can_move = up + down > 0

    @cached_property
    def ending(self) -> Limit:
        """The limit from every state. Its means are those that `_outcome_in_limit` reads."""
        states = self._states
        lowest, highest = states.stops
        above = (states.share - lowest).clip(0)
        below = (highest - states.share).clip(0)
        endings = [states.is_high, states.is_low, ~states.is_high & ~states.is_low]
        functions = [*endings, states.share, above, above**2, below, below**2]
        return limit(self._up, self._down, np.array(functions, float), self._is_running)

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
            wanted = starts if len(starts) == len(self._up) else starts[moving]
            times = [updates[index] for index in later]
            found = evolve(
                self._up, self._down, functions, times, wanted, damping=damping, effort=self._effort
            )
            means[:, later[:, None], moving] = found[..., np.searchsorted(wanted, starts[moving])]
        return means

    def _outcome_in_limit(self, starts: np.ndarray) -> Outcome:
        found = self.ending
        p_high, p_low, p_mixed, f, *distances = found.means[:, starts].clip(0, 1)
        above, above_square, below, below_square = distances
        lowest, highest = self._states.stops
        # The smaller of the two distances keeps more digits of the variance.
        is_nearer_top = below < (highest - lowest) / 2
        variance = np.where(is_nearer_top, below_square - below**2, above_square - above**2)
        deviation = np.where(self._can_move[starts], np.sqrt(variance.clip(0)), 0)
        with np.errstate(over="ignore"):
            t_final = np.exp(found.log_updates[starts] - np.log(self._n_agents))
            flips = np.exp(found.log_changes[starts] - np.log(self._n_agents))
        return Outcome(p_high, p_low, p_mixed, f, deviation, t_final, flips)

    def _outcome_at_end(self, starts: np.ndarray) -> Outcome:
        n = self._n_agents
        share = self._states.share
        n_updates = self._n_updates
        at_end = [self._states.is_high, self._states.is_low, share, share**2]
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
        lowest, highest = self._states.ends
        is_near_start = hardly_varies & (flips < np.minimum(f - lowest, highest - f))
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
        share = self._states.share
        lowest, highest = self._states.ends
        nearer_end = np.where(f_final - lowest <= highest - f_final, lowest, highest)
        ends, end_of_start = np.unique(nearer_end, return_inverse=True)
        squares = [(share - end) ** 2 for end in ends]
        ends_absorb = not self._is_running[np.searchsorted(share, ends)].any()
        damping = DAMPING_OF_DECAY if ends_absorb else DAMPING
        half = self._n_updates // 2
        halfway = self._means(squares, [half], np.arange(len(share)), damping)[:, 0]
        at_end = self._means(list(halfway), [self._n_updates - half], starts, damping)[:, 0]
        mean_square = at_end[end_of_start, np.arange(len(starts))]
        return np.asarray(mean_square - (f_final - nearer_end) ** 2)
