"""The distributions that a group size may have."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from .rationals import simplest_fraction

NAMED = ("fixed", "square", "exponential", "power-law")
TAIL_LENGTH = 100  # Unbounded distributions end at this multiple of their mean.


@dataclass(frozen=True)
class Custom:
    """A user's own distribution, with its sizes in rising order.

    Round weights are fractions that sum to 1. Others stay the floats that were given, since exact
    sums of them run to thousands of digits.
    """

    weights: tuple[tuple[int, Fraction | float], ...]

    @cached_property
    def mean(self) -> Fraction:
        total = sum(weight for _, weight in self.weights)
        mean = sum(size * weight for size, weight in self.weights) / total
        return mean if isinstance(mean, Fraction) else simplest_fraction(mean)

    def __str__(self) -> str:
        return "{" + ", ".join(f"{size}: {weight}" for size, weight in self.weights) + "}"


Distribution = str | Custom


def size_range(k: Fraction, distribution: Distribution, n_agents: int) -> tuple[int, int]:
    """The least and the largest size of a group, when their mean is k."""
    if isinstance(distribution, Custom):
        return distribution.weights[0][0], distribution.weights[-1][0]
    if distribution == "fixed":
        return int(k), int(k)
    if distribution == "square":
        return 0, int(2 * k)
    first = 1 if distribution == "power-law" else 0
    return first, first if k == first else min(n_agents - 1, int(TAIL_LENGTH * k))
