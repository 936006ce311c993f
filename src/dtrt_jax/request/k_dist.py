"""The reader of `k_dist`, a distribution of group sizes, and its check against the mean k."""

import math
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from ..model.distributions import NAMED, TAIL_LENGTH, Custom, Distribution, size_range
from ..support.errors import ParameterError, show
from ..support.limits import MAX_GROUP
from .values import Axis, choice, exact, non_negative, whole

_ROUND_DENOMINATOR = 10**5  # The largest that a round weight has.


def read_distributions(name: str, value: object) -> Axis:
    """The axis of `k_dist`: as `Axis.read`, but in text a colon pairs a size with its weight."""
    if isinstance(value, str) and ":" in value:
        if "{" not in value:
            return Axis.single(value)
        items = [item for item in re.findall(r"\s*(\{[^}]*\}|[^,]+)", value) if item.strip()]
        return Axis(len(items), len(items) > 1, items)
    return Axis.read(name, value)


def clean_distribution(name: str, value: object) -> Distribution:
    """One value of `k_dist`: a name such as "square", or sizes with their weights."""
    if isinstance(value, Mapping) or (isinstance(value, str) and ":" in value):
        return read_weights(name, value, "size", "weight")
    return choice(name, value, NAMED)


def read_weights(name: str, value: Any, item: str, amount: str) -> Custom:
    """Whole numbers with weights, from a mapping or text. Errors call them `item` and `amount`."""
    if isinstance(value, str):
        pairs = [pair.split(":") for pair in value.strip().strip("{}").split(",")]
    else:
        pairs = value.items()
    weights: dict[int, float] = {}
    for pair in pairs:
        if len(pair) != 2:
            raise ParameterError(name, value, f"write {item}:{amount} pairs, such as 2:0.5,8:0.5")
        given_size, given_weight = pair
        size = whole(f"{name} {item}", given_size, 0, MAX_GROUP)
        if size in weights:
            raise ParameterError(name, value, f"gives the {item} {size} twice")
        weights[size] = _weight(f"{name} {amount}", given_weight)
    weights = {size: weight for size, weight in sorted(weights.items()) if weight}
    if not weights:
        raise ParameterError(name, value, f"needs at least one {item} with a {amount} above 0")
    shares = _round_shares(weights.values()) or weights.values()
    return Custom(tuple(zip(weights, shares, strict=True)))


def _weight(name: str, value: object) -> float:
    checked = non_negative(name, value)
    if isinstance(value, float) or (isinstance(value, str) and "/" not in value):
        return float(value)  # To the last bit, so that a stored request reads back.
    return float(checked)


def _round_shares(weights: Iterable[float]) -> list[Fraction] | None:
    """The weights as simple fractions that sum to 1, or None if they are not round."""
    fractions = []
    total = Fraction(0)
    for weight in weights:
        fractions.append(exact("weight", weight))
        total += fractions[-1]
        if total.denominator > _ROUND_DENOMINATOR**2:
            return None
    shares = [fraction / total for fraction in fractions]
    return shares if all(share.denominator <= _ROUND_DENOMINATOR for share in shares) else None


def checked_largest_size(k: Fraction, distribution: Distribution, n_agents: int) -> int:
    """The largest size in the distribution. Raises if it cannot have the mean k."""
    first, last = size_range(k, distribution, n_agents)
    if isinstance(distribution, Custom):
        if not math.isclose(k, distribution.mean, rel_tol=1e-6):
            mean = show(distribution.mean)
            raise ParameterError("k", k, f"k_dist has the mean {mean}; leave k out")
    elif distribution == "fixed":
        if k.denominator != 1:
            raise ParameterError("k", k, "a fixed group size must be a whole number")
    elif distribution == "square":
        if (2 * k).denominator != 1:
            raise ParameterError("k", k, "square sizes are 0..2k, so 2k must be a whole number")
    elif k != first and not first < k < last:
        ends = f"from {first} to min(n_agents − 1, {TAIL_LENGTH}k) = {last}"
        problem = f"{distribution} sizes run {ends}, and their mean must lie between the two"
        raise ParameterError("k", k, problem)
    return last
