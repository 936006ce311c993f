"""Spreads: values that differ from agent to agent, and the classes that they cut agents into.

A rule tells values apart only at a few cuts, so the agents between two cuts act exactly alike.
Each agent has a quantile in its spread, and its class is the last with a share below that.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .network import Network

SPREADABLE = ("a", "w", "threshold")
BY_NODE = "by node"
_UNSEEN = 1e-18  # A share that float64 cannot tell from none.
_LOST_TAIL = 1e-9  # A quantile with more than this above it is not the end of its distribution.
_TOLERANCE = 1e-12  # A float this near a cut stands for it, as in `simplest_fraction`.
_MOST_TERMS = 10**8  # Of a mass function that SciPy sums anew for each value of its `cdf`.
_QUANTILE_STEP = 2.0**-24  # So that float32 holds the quantile of each node exactly.


class AgentClass(NamedTuple):
    """The agents whose values lie between two cuts."""

    value: Fraction  # One that stands for all of theirs.
    share_below: Fraction | float


@dataclass(frozen=True)
class Spread(ABC):
    """A parameter that has a value for each agent, from `least` to `most`."""

    text: str  # As results show it. Random streams derive from it: never change it.
    least: Fraction
    most: float

    def __str__(self) -> str:
        return self.text

    @abstractmethod
    def shares(
        self, cuts: np.ndarray, is_inclusive: bool, network: Network | None, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The share below each cut, or up to it, and which classes hold agents of this degree."""


@dataclass(frozen=True)
class Drawn(Spread):
    """Each agent of each run draws its value once. A draw below 0 counts as 0."""

    distribution: Any = field(compare=False)  # A frozen one of `scipy.stats`.

    @classmethod
    def of(cls, text: str, distribution: Any) -> "Drawn":
        least, most = distribution.support()
        # SciPy's far quantiles are searches that may never end if the values are discrete, and
        # some that it has in closed form land at the wrong end. So `cdf` has to confirm them.
        if not is_discrete(distribution):
            far = distribution.isf(_UNSEEN)
            if distribution.cdf(far) > 1 - _LOST_TAIL:
                most = min(most, far)
        return cls(text, Fraction(float(max(least, 0))), float(most), distribution)

    def shares(
        self, cuts: np.ndarray, is_inclusive: bool, network: Network | None, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if is_discrete(self.distribution):
            cuts = _beside(cuts, is_inclusive)
        below = self.cdf(cuts)
        return below, np.diff(below, prepend=0, append=1) > 0

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The share of the draws that are at most each of these values, which must rise."""
        shares = np.ones(len(values))
        is_inside = values < self.most
        if is_discrete(self.distribution) and not hasattr(self.distribution, "xk"):
            shares[is_inside] = self._cdf_of_integers(values[is_inside])
        else:
            shares[is_inside] = self.distribution.cdf(values[is_inside])
        if np.isnan(shares).any():
            value = values[np.isnan(shares)][0]
            raise ValueError(f"{self.text}: SciPy cannot give its cdf at {value:g}")
        # One that SciPy integrates numerically can pass 1, or fall again far out in its tail.
        return np.maximum.accumulate(shares.clip(0, 1))

    def _cdf_of_integers(self, values: np.ndarray) -> np.ndarray:
        """SciPy's formulas for some families hold only at the integers, and not between them."""
        from scipy.stats import rv_discrete

        family = self.distribution.dist
        shapes = dict(self.distribution.kwds)
        shift = shapes.pop("loc", 0)
        integers, which = np.unique(np.floor(values - shift), return_inverse=True)
        has_formula = type(family)._cdf is not rv_discrete._cdf
        if not has_formula and integers.sum() > _MOST_TERMS:
            raise ValueError(
                f"{self.text}: SciPy would sum its chances one by one up to {integers[-1]:,.0f}, "
                "which takes too long; use a smaller k or x2, or a continuous distribution"
            )
        return np.asarray(family.cdf(integers, **shapes)[which])


def is_discrete(distribution: Any) -> bool:
    return hasattr(distribution, "pmf")


@dataclass(frozen=True)
class ByNode(Spread):
    """Each node has a value, which its network holds. Its quantile is the rank of that value."""

    key: str  # In `Network.by_node`.

    def shares(
        self, cuts: np.ndarray, is_inclusive: bool, network: Network | None, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        assert network is not None
        edges = _beside(cuts, is_inclusive)
        values = network.values_of(self.key).ravel()[network.degrees == degree]
        classes = edges.searchsorted(values[~np.isnan(values)], "right")
        below = network.distinct_values(self.key).searchsorted(edges) * _QUANTILE_STEP
        return below, np.bincount(classes, minlength=len(cuts) + 1) > 0

    def quantiles(self, network: Network) -> np.ndarray:
        """As [graph, node]."""
        ranks = network.distinct_values(self.key).searchsorted(network.values_of(self.key))
        return np.asarray(ranks * _QUANTILE_STEP)


def _beside(cuts: np.ndarray, is_above: bool) -> np.ndarray:
    return cuts * (1 + _TOLERANCE if is_above else 1 - _TOLERANCE)


def least_of(value: Any) -> Any:
    """The value, or the least of a spread."""
    return value.least if isinstance(value, Spread) else value


def held_classes(
    values: list[Fraction], below: np.ndarray, is_held: np.ndarray
) -> list[AgentClass]:
    """The classes that hold agents, from a value for each class and what `Spread.shares` gave."""
    first, *others = np.flatnonzero(is_held).tolist() or [0]
    later = (AgentClass(values[index], float(below[index - 1])) for index in others)
    return [AgentClass(values[first], 0), *later]
