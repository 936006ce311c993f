"""Distributions of the group size."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .limits import MAX_GROUP
from .values import Axis, ParameterError, choice, exact, non_negative, show, whole

NAMED = ("fixed", "square", "exponential", "power-law")
TAIL_LENGTH = 100  # Unbounded distributions end at this multiple of their mean.
_ROUND = 10**5  # The largest denominator of a round weight.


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
        return exact("k", sum(size * weight for size, weight in self.weights) / total)

    def __str__(self) -> str:
        return "{" + ", ".join(f"{size}: {weight}" for size, weight in self.weights) + "}"


Distribution = str | Custom


class Groups(NamedTuple):
    """The possible group sizes, in rising order, and their probabilities."""

    sizes: tuple[int, ...]
    weights: tuple[float, ...]


def read_distributions(name: str, value: object) -> Axis:
    """As `Axis.read`, but in text a colon pairs a size with its weight."""
    if isinstance(value, str) and ":" in value:
        if "{" not in value:
            return Axis.single(value)
        items = [item for item in re.findall(r"\s*(\{[^}]*\}|[^,]+)", value) if item.strip()]
        return Axis(len(items), len(items) > 1, items)
    return Axis.read(name, value)


def clean_distribution(name: str, value: object) -> Distribution:
    pairs: Iterable[Iterable[object]]
    if isinstance(value, Mapping):
        pairs = value.items()
    elif isinstance(value, str) and ":" in value:
        pairs = [pair.split(":") for pair in value.strip().strip("{}").split(",")]
    else:
        return choice(name, value, NAMED)
    weights: dict[int, float] = {}
    for pair in map(tuple, pairs):
        if len(pair) != 2:
            raise ParameterError(name, value, "write size:weight pairs, such as 2:0.5,8:0.5")
        size = whole(f"{name} size", pair[0], 0, MAX_GROUP)
        if size in weights:
            raise ParameterError(name, value, f"gives the size {size} twice")
        weights[size] = _weight(name, pair[1])
    weights = {size: weight for size, weight in sorted(weights.items()) if weight}
    if not weights:
        raise ParameterError(name, value, "needs at least one size with a weight above 0")
    shares = _round_shares(weights.values()) or weights.values()
    return Custom(tuple(zip(weights, shares, strict=True)))


def _weight(name: str, value: object) -> float:
    checked = non_negative(f"{name} weight", value)
    if isinstance(value, float) or (isinstance(value, str) and "/" not in value):
        return float(value)  # To the last bit, so that a stored request reads back.
    return float(checked)


def _round_shares(weights: Iterable[float]) -> list[Fraction] | None:
    fractions, total = [], Fraction(0)
    for weight in weights:
        fractions.append(exact("weight", weight))
        total += fractions[-1]
        if total.denominator > _ROUND**2:
            return None
    shares = [fraction / total for fraction in fractions]
    return shares if all(share.denominator <= _ROUND for share in shares) else None


def largest_size(k: Fraction, distribution: Distribution, n_agents: int) -> int:
    """Where the distribution ends. Raises if it cannot have the mean k."""
    if isinstance(distribution, Custom):
        if not math.isclose(k, distribution.mean, rel_tol=1e-6):
            mean = show(distribution.mean)
            raise ParameterError("k", k, f"k_dist has the mean {mean}; leave k out")
        return distribution.weights[-1][0]
    if distribution == "fixed":
        if k.denominator != 1:
            raise ParameterError("k", k, "a fixed group size must be a whole number")
        return int(k)
    if distribution == "square":
        if (2 * k).denominator != 1:
            raise ParameterError("k", k, "square sizes are 0..2k, so 2k must be a whole number")
        return int(2 * k)
    first, last = _first_size(distribution), min(n_agents - 1, int(TAIL_LENGTH * k))
    if k != first and not first < k < last:
        raise ParameterError(
            "k",
            k,
            f"{distribution} sizes run from {first} to min(n_agents − 1, {TAIL_LENGTH}k) = {last}, "
            "and their mean must lie between the two",
        )
    return first if k == first else last


def _first_size(distribution: str) -> int:
    return 1 if distribution == "power-law" else 0


@lru_cache(maxsize=64)
def group_sizes(k: Fraction, distribution: Distribution, n_agents: int) -> Groups:
    last = largest_size(k, distribution, n_agents)
    if isinstance(distribution, Custom):
        sizes = np.array([size for size, _ in distribution.weights])
        weights = np.array([float(weight) for _, weight in distribution.weights])
        weights /= math.fsum(weights)
    elif last == k:
        return Groups((last,), (1.0,))
    else:
        sizes = np.arange(_first_size(distribution), last + 1)
        if distribution == "square":
            weights = np.full(len(sizes), 1 / len(sizes))
        else:
            energy = np.log(sizes) if distribution == "power-law" else sizes / float(k)
            weights = _boltzmann_weights(sizes, energy, float(k))
    return Groups(tuple(sizes.tolist()), tuple(weights.tolist()))


def _boltzmann_weights(sizes: np.ndarray, energy: np.ndarray, mean: float) -> np.ndarray:
    """Weights exp(−slope·energy), with the slope that gives the mean."""
    from scipy.optimize import brentq  # Slow to import, and the usual fixed k does without.
    from scipy.special import softmax

    def excess(slope: float) -> float:
        return float((softmax(-slope * energy) * sizes).sum()) - mean

    reach = 1.0
    while excess(-reach) < 0 or excess(reach) > 0:
        reach *= 4
    return softmax(-brentq(excess, -reach, reach, xtol=1e-15) * energy)
