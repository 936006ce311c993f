"""Exact flip probabilities in float64, for every engine and solver."""

from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .rule import HIGH, LOW
from .society import Poll, Society

CACHE_ENTRIES = 2**24


def convincing_chance(pool: int, size: int, needed: int, with_replacement: bool) -> np.ndarray:
    """P(at least `needed` of the group disagree), when 0..pool of the pool disagree."""
    if with_replacement:
        from scipy.special import betainc  # Slow to import, and seldom needed.

        return betainc(needed, size - needed + 1, np.arange(pool + 1) / pool)
    # Line the pool up with the m who disagree first. The group is convincing when its
    # `needed`-th member stands at a place <= m, so the answer is that place's cumulative
    # distribution. Its terms follow by ratios from the mode: sums of positive numbers, which
    # keep their relative accuracy far into the tail.
    last = pool - size + needed
    place = np.arange(needed, last, dtype=float)
    ratio = place * (last - place) / ((place - needed + 1) * (pool - place))
    mode = np.count_nonzero(ratio > 1)
    terms = np.concatenate([np.cumprod(1 / ratio[:mode][::-1])[::-1], [1], ratio[mode:].cumprod()])
    chance = np.ones(pool + 1)
    chance[:needed] = 0
    cumulative = terms.cumsum()
    chance[needed : last + 1] = cumulative / cumulative[-1]
    return chance


class Behaviour(NamedTuple):
    """All that decides whether a picked agent flips. Equal behaviours share their tables."""

    pool: int
    sizes: tuple[int, ...]
    weights: tuple[float, ...]
    with_replacement: tuple[bool, ...]
    needed: tuple[tuple[int, ...], ...]  # [opinion][size], at most size + 1
    enforcement: Fraction
    noise: Fraction

    @classmethod
    def of(cls, society: Society, poll: Poll, a: Fraction) -> "Behaviour":
        needed = tuple(
            tuple(
                min(threshold, size + 1)
                for threshold, size in zip(
                    society.rule.needed(opinion, a, poll.sizes), poll.sizes, strict=True
                )
            )
            for opinion in (LOW, HIGH)
        )
        sizes, weights, flags = poll.sizes, poll.weights, poll.with_replacement
        return cls(poll.pool, sizes, weights, flags, needed, society.enforcement, society.noise)


class Chain(NamedTuple):
    """A well-mixed society of one adamancy: a birth-death chain in the high count."""

    behaviour: Behaviour
    n_educated: int

    @classmethod
    def of(cls, society: Society) -> "Chain":
        (poll,) = society.polls
        return cls(Behaviour.of(society, poll, poll.a), society.n_educated)


class Rates:
    """Computes flip probabilities, and remembers the tails that neighbouring columns share."""

    def __init__(self, largest_pool: int):
        self._convincing = lru_cache(CACHE_ENTRIES // (largest_pool + 64))(convincing_chance)

    def flip_chance(self, behaviour: Behaviour) -> np.ndarray:
        """P(a picked agent flips), by [its opinion, number of high agents in its pool]."""
        pool, sizes, weights, flags, needed, enforcement, noise = behaviour
        polled = np.zeros((2, pool + 1))
        for opinion in (LOW, HIGH):
            for size, weight, flag, least in zip(
                sizes, weights, flags, needed[opinion], strict=True
            ):
                if least <= size:
                    polled[opinion] += weight * self._convincing(pool, size, least, flag)
        polled[HIGH] = polled[HIGH, ::-1]
        chance = float(1 - enforcement) * (float(noise / 2) + float(1 - noise) * polled)
        chance[LOW] += float(enforcement)
        return np.minimum(chance, 1)

    def birth_death(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        """P(one update raises the high count) and P(it lowers it), for counts 0..N."""
        chance = self.flip_chance(chain.behaviour)
        n_agents = chain.behaviour.pool + 1
        count = np.arange(n_agents + 1)
        up = np.append(chance[LOW], 0) * (n_agents - count) / n_agents
        down = np.append(0, chance[HIGH]) * np.maximum(count - chain.n_educated, 0) / n_agents
        return up, down
