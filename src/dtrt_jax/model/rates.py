"""The exact chance that a picked agent flips, in float64, for every engine and solver.

It is the rule's response to each outcome of a poll, weighted by the chance of that outcome, with
noise and enforcement on top. Every chance is a sum of positive terms, so it keeps its relative
accuracy far into the tails.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ..support.ragged import counted
from .behaviour import educated_counts, responses, split_by_poll
from .rules import HIGH, LOW
from .societies import POLLING, Societies, numbered_rows
from .society import Poll

_CACHE_ENTRIES = 2**22
_FEW_SIZES = 8  # Up to so many, or so far apart, sizes are summed one by one.


def _order_statistic(pool: int, size: int, member: int) -> np.ndarray:
    """The distribution, unnormalised, of the position in the pool of a group's `member`-th.

    With the pool lined up, it runs from `member` to `pool − size + member`. The terms follow by
    ratios from the mode.
    """
    last = pool - size + member
    position = np.arange(member, last, dtype=float)
    ratio = position * (last - position) / ((position - member + 1) * (pool - position))
    mode = np.count_nonzero(ratio > 1)
    return np.concatenate([np.cumprod(1 / ratio[:mode][::-1])[::-1], [1], ratio[mode:].cumprod()])


def convincing_chance(pool: int, size: int, needed: int, with_replacement: bool) -> np.ndarray:
    """P(at least `needed` of the group disagree), when 0..pool of the pool disagree."""
    if with_replacement:
        from scipy.special import betainc  # Slow to import, and seldom needed.

        return betainc(needed, size - needed + 1, np.arange(pool + 1) / pool)
    # With the m who disagree first in line, the `needed`-th member must be among the first m.
    cumulative = _order_statistic(pool, size, needed).cumsum()
    chance = np.ones(pool + 1)
    chance[:needed] = 0
    chance[needed : needed + len(cumulative)] = cumulative / cumulative[-1]
    return chance


def exact_chance(pool: int, size: int, disagreeing: int, with_replacement: bool) -> np.ndarray:
    """P(just so many of the group disagree), when 0..pool of the pool do."""
    if with_replacement:
        from scipy.stats import binom

        return np.asarray(binom.pmf(disagreeing, size, np.arange(pool + 1) / max(pool, 1)))
    # Put one more member into the line, between those who disagree and the rest.
    terms = _order_statistic(pool + 1, size + 1, disagreeing + 1)
    chance = np.zeros(pool + 1)
    chance[disagreeing : disagreeing + len(terms)] = terms * ((pool + 1) / (size + 1) / terms.sum())
    return chance


def as_largest_group(
    sizes: Sequence[int], weights: Sequence[float], chances: Callable[[int], np.ndarray]
) -> np.ndarray:
    """A mixture of group sizes as one group of the largest, [number who disagree, case].

    `chances(i)` is that array for `sizes[i]`. A smaller group is a larger one less a member taken
    at random, with or without replacement: Bernstein's degree elevation.
    """
    first = chances(0)
    mixed = np.zeros((sizes[-1] + 1, first.shape[1]))
    moved = np.empty_like(mixed)
    mixed[: sizes[0] + 1] = weights[0] * first
    for number in range(1, len(sizes)):
        for size in range(sizes[number - 1] + 1, sizes[number] + 1):
            share = (np.arange(1, size + 1) / size)[:, None]
            np.multiply(mixed[:size], share, out=moved[:size])
            mixed[:size] *= share[::-1]
            mixed[1 : size + 1] += moved[:size]
        mixed[: sizes[number] + 1] += weights[number] * chances(number)
    return mixed


class Rates:
    """A calculator of flip probabilities, with a cache of the tails that columns share."""

    def __init__(self, largest_pool: int):
        cache_size = _CACHE_ENTRIES // (largest_pool + 64)
        self._convincing = lru_cache(cache_size)(convincing_chance)
        self._exact = lru_cache(cache_size)(exact_chance)

    def _polled(self, poll: Poll, rows: np.ndarray) -> np.ndarray:
        """P(the poll convinces), as [row of responses, number of the pool who disagree]."""
        polled = np.zeros((len(rows), poll.pool + 1))
        has_thresholds = rows.dtype.kind == "i"
        ends = (np.array(poll.sizes) + 1).cumsum()

        def chances(i: int) -> np.ndarray:
            if has_thresholds:
                return np.asarray(np.arange(poll.sizes[i] + 1)[:, None] >= rows[:, i])
            return rows[:, ends[i] - poll.sizes[i] - 1 : ends[i]].T

        for flag in sorted(set(poll.with_replacement)):
            chosen = np.flatnonzero(np.array(poll.with_replacement) == flag).tolist()
            sizes, weights = [poll.sizes[i] for i in chosen], [poll.weights[i] for i in chosen]
            if len(sizes) > max(_FEW_SIZES, sizes[-1] // _FEW_SIZES):
                polled += self._mixed(poll, chosen, chances)
            elif not has_thresholds:
                polled += sum(self._mixed(poll, [i], chances) for i in chosen)
            else:
                for row, thresholds in zip(polled, rows[:, chosen].tolist(), strict=True):
                    for size, weight, least in zip(sizes, weights, thresholds, strict=True):
                        if least <= size:
                            row += weight * self._convincing(poll.pool, size, least, flag)
        return polled

    def _polled_in_turn(self, polls: Sequence[Poll], rows: np.ndarray) -> np.ndarray:
        """`_polled` for several polls, end to end."""
        has_thresholds = rows.dtype.kind == "i"
        if len(polls) == 1:
            return self._polled(polls[0], rows)
        if all(poll.asks_everyone for poll in polls):
            poll, disagreeing = counted(np.array([poll.pool + 1 for poll in polls]))
            return (disagreeing >= rows[:, poll]).astype(float) if has_thresholds else rows
        return np.hstack(list(map(self._polled, polls, split_by_poll(rows, polls))))

    def _mixed(
        self, poll: Poll, chosen: list[int], chances: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """What the `chosen` sizes add to `_polled`. They are taken as one group of the largest."""
        sizes, weights = [poll.sizes[i] for i in chosen], [poll.weights[i] for i in chosen]
        pool = poll.pool
        flag = poll.with_replacement[chosen[0]]
        mixed = as_largest_group(sizes, weights, lambda i: chances(chosen[i]))
        if sizes[-1] == pool and not flag:
            return mixed.T
        polled = np.zeros((mixed.shape[1], pool + 1))
        for disagreeing in np.flatnonzero(mixed.any(axis=1)).tolist():
            polled += mixed[disagreeing, :, None] * self._exact(pool, sizes[-1], disagreeing, flag)
        return polled

    def flip_chances(
        self, societies: Societies, poll: Poll, classes: Sequence[Fraction] | None = None
    ) -> np.ndarray:
        """P(a picked agent flips), as [column, its opinion, number of high agents in its pool]."""
        return self.row(societies, [poll], classes)

    def row(
        self,
        societies: Societies,
        polls: Sequence[Poll],
        classes: Sequence[Fraction] | None = None,
    ) -> np.ndarray:
        """The `flip_chances` of several polls end to end, as [column, opinion, entry].

        Each poll has an entry for 0 to `pool` high agents. `classes` is as for `responses`.
        """
        rows = responses(societies, polls, classes).reshape(2 * len(societies), -1)
        firsts, numbers = numbered_rows(rows)
        polled = self._polled_in_turn(polls, rows[firsts])
        is_disturbed = any(societies.values["noise"]) or any(societies.values["enforcement"])
        if not is_disturbed:
            polled = np.minimum(polled, 1)
        # `polled` goes by those who disagree. For a high agent they are the low ones.
        of_high = polled[:, ::-1] if len(polls) == 1 else polled[:, _reversed_within(polls)]
        both = np.concatenate([polled, of_high])
        chance = both[numbers.reshape(-1, 2) + np.array([0, len(polled)])]
        if any(societies.values["noise"]):
            kept, random = societies.mapped("noise", lambda p: (1 - p, p / 2), float).T
            chance *= kept[:, None, None]
            chance += random[:, None, None]
        if any(societies.values["enforcement"]):
            free, inspected = societies.mapped("enforcement", lambda p: (1 - p, p), float).T
            chance *= free[:, None, None]
            chance[:, LOW] += inspected[:, None]
        return np.minimum(chance, 1, out=chance) if is_disturbed else chance

    def birth_death(
        self, societies: Societies, n_fixed: tuple[int, int] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(one update raises the high count) and P(it lowers it), as [column, count].

        For well-mixed societies of one N in which all act alike, but for so many low and high
        agents who never change. By default those are the educated.
        """
        n_agents = societies[0].n_agents
        count = np.arange(n_agents + 1.0)
        up, down = np.zeros((2, len(societies), n_agents + 1))
        for indices, alike in societies.split(*POLLING):
            chance = self.flip_chances(alike, alike[0].polls[0])
            up[indices, :-1], down[indices, 1:] = chance[:, LOW], chance[:, HIGH]
        n_low, n_high = n_fixed or (0, educated_counts(societies)[:, None])
        up *= np.maximum(n_agents - n_low - count, 0)
        down *= np.maximum(count - n_high, 0) if np.any(n_high) else count
        up /= n_agents
        down /= n_agents
        return up, down


def _reversed_within(polls: Sequence[Poll]) -> np.ndarray:
    """The indices that reverse each poll's entries in a row: [1, 0, 4, 3, 2] for pools 1 and 2."""
    sizes = np.array([poll.pool + 1 for poll in polls])
    poll, number = counted(sizes)
    return np.asarray(sizes.cumsum()[poll] - 1 - number)
