"""The grid of points that the axes of the parameters span."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..model.distributions import Custom
from ..model.network import Network, Networks, Plan
from ..model.rationals import nearest
from ..model.rules import NORM, TableRule
from ..model.societies import POLLING, Societies
from ..model.society import Factions, Society
from ..networks.placement import Placement
from .families import FamilyAxes
from .parameters import NORM_ONLY, Parameter

# Points are numbered with these slowest, since runs that share a batch must share them.
_SLOWEST = ("network", "n_agents", "t_max", "a_width")


@dataclass(frozen=True)
class Grid:
    """Every combination of the parameters' values, cleaned and checked.

    Points are numbered column by column, a column being all f_h of one `Society`. The one f_h is
    None where each plan of an axis of placements has its own, or every faction has.
    """

    values: Mapping[str, tuple[Any, ...]]
    parameters: Mapping[str, Parameter]
    dims: tuple[str, ...]
    networks: Networks
    placement: Placement = "random"
    rule: TableRule = NORM
    degrees: Custom | None = None  # In place of a network.
    factions: Factions | None = None
    family: FamilyAxes | None = None

    def polled_sizes(self) -> np.ndarray:
        """Every group size that some column can poll, in rising order."""
        societies = self.societies.take(self.societies.distinct(*POLLING)[0])
        polls = (poll for society in societies for poll in society.polls)
        return np.array(sorted({size for poll in polls for size in poll.sizes}))

    @property
    def stated(self) -> dict[str, tuple[Any, ...]]:
        """The values of the parameters that apply under its rules."""
        rules = [self.rule, *(x.rule for x in self.factions.each)] if self.factions else [self.rule]
        hidden = ["placement", *(() if NORM in rules else NORM_ONLY)]
        return {x: own for x, own in self.values.items() if x not in hidden and own[0] is not None}

    @property
    def plans(self) -> tuple[Plan, ...]:
        """Those of an axis of placements, if there is one."""
        return self.values.get("placement", ())

    @property
    def network(self) -> Network | None:
        """The first network, if there is any."""
        return next(iter(self.networks.values()), None)

    @property
    def is_well_mixed(self) -> bool:
        return not self.networks and self.degrees is None

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each of the result's dimensions."""
        return {name: self._unfolded[name] for name in self.dims}

    @property
    def network_dims(self) -> tuple[str, ...]:
        """The dimensions along which the network changes."""
        return self.family.dims if self.family else ("network",) * ("network" in self.dims)

    @cached_property
    def _unfolded(self) -> dict[str, int]:
        """The length of each dimension, the slowest first."""
        own = {x: len(self.family.values[x]) for x in self.family.dims} if self.family else {}
        return own | {
            x: len(values) for x, values in self._axes.items() if x in self.dims and x not in own
        }

    @cached_property
    def _axes(self) -> dict[str, tuple[Any, ...]]:
        """Every parameter's values, the slowest first."""
        values = {"network": tuple(self.networks.values()) or (None,), "rule": (self.rule,)}
        values |= self.values
        order = (*_SLOWEST, *(name for name in values if name not in (*_SLOWEST, "f_h")), "f_h")
        return {name: values[name] for name in order}

    @cached_property
    def n_columns(self) -> int:
        return math.prod(map(len, self._axes.values())) // self.column_height

    @property
    def column_height(self) -> int:
        """The number of points in a column: one for each f_h."""
        return len(self.values["f_h"])

    @property
    def n_points(self) -> int:
        return self.n_columns * self.column_height

    @cached_property
    def societies(self) -> Societies:
        values = {name: values for name, values in self._axes.items() if name != "f_h"}
        return Societies(values, np.arange(self.n_columns), self.degrees, self.factions)

    def f_h_of(self, society: Society) -> tuple[Fraction, ...]:
        """The high share of the pool at time 0, at each point of a column."""
        if self.values["f_h"][0] is not None:
            return self.values["f_h"]
        return ((society.placement and society.placement.f_h) or Fraction(0),)

    def initial_counts(self, society: Society) -> np.ndarray:
        """The same as numbers of agents, if no more than that are educated."""
        return np.array([nearest(f_h, society.n_pooled) for f_h in self.f_h_of(society)])

    def per_point(self, name: str) -> np.ndarray:
        """A numerical parameter other than f_h, at every point."""
        by_column = self.societies.each(lambda s: float(getattr(s, name)), "network", name)
        return np.repeat(by_column, self.column_height)

    def arrange(self, by_point: np.ndarray) -> np.ndarray:
        """Unfold a leading axis of point numbers into the result's dimensions."""
        order = list(self._unfolded)
        unfolded = by_point.reshape([*self._unfolded.values(), *by_point.shape[1:]])
        return np.moveaxis(unfolded, [order.index(n) for n in self.dims], range(len(order)))

    def by_point(self, arranged: np.ndarray) -> np.ndarray:
        """The inverse of `arrange`."""
        order = [self.dims.index(name) for name in self._unfolded]
        rest = arranged.shape[len(order) :]
        return np.moveaxis(arranged, order, range(len(order))).reshape(self.n_points, *rest)
