"""The grid of points that the axes of the parameters span."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..model.distributions import Custom, Distribution
from ..model.rationals import nearest
from ..model.societies import Societies
from ..networks.network import Network
from ..networks.sources import read_network
from . import limits
from .k_dist import checked_largest_size
from .parameters import PARAMETERS
from .values import Axis, ParameterError, show

# Points are numbered with these slowest, since runs that share a batch must share them.
_SLOWEST = ("n_agents", "t_max", "a_width")


def read_axes(arguments: Mapping[str, object]) -> dict[str, Axis]:
    """Each parameter's axis, measured but not yet expanded."""
    axes = {}
    for name, parameter in PARAMETERS.items():
        value = parameter.default if arguments.get(name) is None else arguments[name]
        if value is not None:
            axes[name] = parameter.read(name, value)
    if "a" in axes and "w" in axes:
        both = f"a={show(arguments['a'])} and w={show(arguments['w'])}"
        raise ValueError(f"{both}: give exactly one of a and w (w is a / k)")
    if "a" not in axes and "w" not in axes:
        raise ValueError("the adamancy is missing: give exactly one of a and w (w is a / k)")
    if "f_h" not in axes:
        raise ValueError("f_h is missing: give the initial high share, between 0 and 1")
    return axes


@dataclass(frozen=True)
class Grid:
    """Points are numbered column by column, a column being all f_h of one `Society`."""

    values: Mapping[str, tuple[Any, ...]]
    dims: tuple[str, ...]
    network: Network | None

    @classmethod
    def build(
        cls, axes: Mapping[str, Axis], arguments: Mapping[str, object], *, infinite: bool = False
    ) -> "Grid":
        """Clean and check the axes. In an `infinite` population any group size fits."""
        values = {name: axis.cleaned(name, PARAMETERS[name].clean) for name, axis in axes.items()}
        network = read_network(arguments.get("network"), arguments.get("directed"))
        if network is not None:
            if arguments.get("n_agents") is not None and values["n_agents"] != (network.n_nodes,):
                problem = f"the network sets it to {network.n_nodes}; leave n_agents out"
                raise ParameterError("n_agents", arguments["n_agents"], problem)
            values["n_agents"] = (network.n_nodes,)
        if min(values["x2"]) < max(values["x1"]):
            problem = f"must be at least x1={show(max(values['x1']))}"
            raise ParameterError("x2", min(values["x2"]), problem)
        grid = cls(values, tuple(name for name in axes if axes[name].is_sequence), network)
        grid._check_groups(infinite)
        return grid

    def _check_groups(self, infinite: bool) -> None:
        n_agents = min(self.values["n_agents"])
        must_fit = not (infinite or self.network or all(self.values["replace"]))
        for distribution in self.values["k_dist"]:
            for k in self.values.get("k") or [_implied_k(distribution)]:
                if k is None:
                    self._check_polling_everyone(distribution)
                    continue
                largest = checked_largest_size(k, distribution, n_agents)
                culprit: tuple[str, object]
                culprit = ("k", k) if "k" in self.values else ("k_dist", str(distribution))
                if must_fit and largest >= n_agents:
                    raise ParameterError(
                        *culprit,
                        f"a group of {largest} is too large: with n_agents={n_agents} there are "
                        f"only {n_agents - 1} other agents to draw",
                    )
                if largest > limits.MAX_GROUP:
                    raise ParameterError(*culprit, f"groups are limited to {limits.MAX_GROUP:,}")

    def _check_polling_everyone(self, distribution: str) -> None:
        if self.network is None:
            raise ValueError("k is missing: give the group size, or its mean")
        if distribution != "fixed":
            raise ParameterError("k_dist", distribution, "needs k, the mean group size")
        if any(self.values["replace"]):
            raise ParameterError("replace", True, "needs k; without it all neighbours are polled")

    @cached_property
    def _column_names(self) -> tuple[str, ...]:
        return (*_SLOWEST, *(name for name in self.values if name not in (*_SLOWEST, "f_h")))

    @cached_property
    def n_columns(self) -> int:
        return math.prod(len(self.values[name]) for name in self._column_names)

    @property
    def column_height(self) -> int:
        return len(self.values["f_h"])

    @property
    def n_points(self) -> int:
        return self.n_columns * self.column_height

    @cached_property
    def societies(self) -> Societies:
        values = {name: self.values[name] for name in self._column_names}
        return Societies({"network": (self.network,), **values}, np.arange(self.n_columns))

    def initial_counts(self, n_agents: int) -> np.ndarray:
        """The number of high agents at time 0 for each f_h, if no more than that are educated."""
        return np.array([nearest(f_h, n_agents) for f_h in self.values["f_h"]])

    def per_point(self, name: str) -> np.ndarray:
        """A numerical parameter other than f_h, at every point."""
        names = self._column_names
        slower = math.prod(len(self.values[n]) for n in names[: names.index(name)])
        values = np.tile(np.array(self.values[name], float), slower)
        return np.repeat(values, self.n_points // len(values))

    def arrange(self, by_point: np.ndarray) -> np.ndarray:
        """Unfold a leading axis of point numbers into the result's dimensions."""
        order = [name for name in (*self._column_names, "f_h") if name in self.dims]
        unfolded = by_point.reshape([*(len(self.values[n]) for n in order), *by_point.shape[1:]])
        return np.moveaxis(unfolded, [order.index(n) for n in self.dims], range(len(order)))


def _implied_k(distribution: Distribution) -> Fraction | None:
    return distribution.mean if isinstance(distribution, Custom) else None
