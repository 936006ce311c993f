"""Infinite time after the last switch: each state's limit, weighted by the chance to be there.

A mean time can be ruled by a state that is hardly ever reached, but hardly ever left. So whether a
run may never end is decided from the states that can be reached, however rarely.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from ..chain import Chain
from ..states import Functions, Outcome
from . import inversion
from .passages import FLIPS, INVERSIONS, UPDATES, Moves

_TOLERANCE = 1e-8

# From a set of states, as a mask, to whether a run from each start can be in it by now.
CanBeAt = Callable[[np.ndarray], np.ndarray]


def _as_bits(is_member: np.ndarray) -> int:
    """A set of states as one number, in which state i is bit i."""
    return int.from_bytes(np.packbits(is_member, bitorder="little").tobytes(), "little")


class Reach:
    """The states from which others can be reached, in chains with these `moves`."""

    def __init__(self, moves: Moves):
        self._moves = moves
        self._before = lru_cache(2**10)(self._before_stretch)

    def is_possible(
        self, starts: np.ndarray, stretches: Sequence[tuple[int, int]], is_target: np.ndarray
    ) -> np.ndarray:
        """Whether a run from each start can be at a target after these (updates, setting)."""
        members = _as_bits(is_target)
        for n_updates, setting in reversed(stretches):
            members = self._before(setting, n_updates, members)
        return np.array([members >> start & 1 for start in starts.tolist()], bool)

    def _before_stretch(self, setting: int, n_updates: int, members: int) -> int:
        up, down = self._moves(setting)
        rises, falls, rests = map(_as_bits, (up > 0, down > 0, up + down < 1))
        later = None
        for n_left in range(n_updates - 1, -1, -1):
            earlier = (members >> 1 & rises) | (members << 1 & falls) | (members & rests)
            if earlier == later:  # From here on, two sets take turns at most.
                return members if n_left % 2 else earlier
            later = members
            members = earlier
        return members


class Ending:
    """The limit of the setting that holds for ever, whose `chain` has t_max=inf.

    `functions` are those whose means at infinite time are wanted.
    """

    def __init__(self, chain: Chain, functions: Functions, n_agents: int):
        every_state = np.arange(len(chain.ending.log_updates))
        self._n_agents = n_agents
        self._by_state = chain.outcome(every_state)
        self._logs = {UPDATES: chain.ending.log_updates, FLIPS: chain.ending.log_changes}
        self.means = np.zeros((0, len(every_state)))  # [function, state]
        if functions:
            self.means = chain.final(every_state, functions)

    @property
    def log_longest(self) -> float:
        """The logarithm of the longest finite `t_final`, or the most `flips`, from any state."""
        most = max(float(logs[logs < np.inf].max(initial=0)) for logs in self._logs.values())
        return most - math.log(self._n_agents)

    def outcome(
        self, chances: np.ndarray, totals: np.ndarray, can_be_at: CanBeAt, dropped: float
    ) -> Outcome:
        """How runs end that have these distributions, [start, state], and totals so far.

        At most the chance `dropped` has been lost below the floor.
        """
        by_state = self._by_state
        p_high, p_low, p_mixed, f = (np.vecdot(chances, x).clip(0, 1) for x in by_state[:4])
        squares = by_state.f_final_std**2 + (by_state.f_final - f[:, None]) ** 2
        deviation = np.sqrt(np.vecdot(chances, squares))
        misplaced = dropped + inversion.ERROR * totals[:, INVERSIONS]
        t_final, flips = (
            self._mean_total(logs, chances, totals[:, total], can_be_at, misplaced)
            for total, logs in self._logs.items()
        )
        return Outcome(p_high, p_low, p_mixed, f, deviation, t_final, flips)

    def _mean_total(
        self,
        logs: np.ndarray,
        chances: np.ndarray,
        so_far: np.ndarray,
        can_be_at: CanBeAt,
        misplaced: np.ndarray,
    ) -> np.ndarray:
        """A total for each agent, as [start], from the `logs` of what each state has to come.

        It is NaN where the chance that may be `misplaced` could change it.
        """
        is_endless = logs == np.inf
        logs = np.where(is_endless, -np.inf, logs) - np.log(self._n_agents)
        with np.errstate(divide="ignore", over="ignore"):
            mean = so_far / self._n_agents + np.exp(logsumexp(np.log(chances) + logs, axis=1))
        log_harmless = np.log(_TOLERANCE * np.maximum(mean, 1)) - np.log(misplaced)
        is_doubtful = logs.max() > log_harmless
        if is_doubtful.any():
            is_doubtful &= can_be_at(logs > log_harmless[is_doubtful].min())
        mean[is_doubtful] = np.nan
        if is_endless.any():
            mean[can_be_at(is_endless)] = np.inf
        return np.asarray(mean)
