"""Many societies at once, as arrays: the columns of a grid, or some of them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .distributions import Custom
from .rationals import Ratios
from .rules import NORM, TableRule
from .society import Faction, Factions, Society
from .spreads import SPREADABLE, Spread, least_of

POLLING = ("network", "n_agents", "k", "k_dist", "replace")  # These decide `Society.polls`.
_FIELDS = {own.name for own in fields(Society)}


@dataclass(frozen=True, eq=False)
class Societies:
    """A sequence of societies, held as the values of each parameter and a list of columns.

    A column's number counts through the values of every parameter, the last one fastest.
    """

    values: Mapping[str, tuple[Any, ...]]
    columns: np.ndarray
    degrees: Custom | None = None
    factions: Factions | None = None
    cache: dict[object, Any] = field(default_factory=dict)  # Of facts about the whole grid.

    @property
    def rule(self) -> TableRule:
        rule: TableRule = self.values["rule"][0]
        return rule

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, position: int) -> Society:
        chosen = {}
        column = int(self.columns[position])
        for name in reversed(list(self.values)):
            column, index = divmod(column, len(self.values[name]))
            chosen[name] = self.values[name][index]
        if (plan := chosen.get("placement")) is not None:
            chosen["network"] = plan.placed[chosen["network"]]
        if chosen["network"] is not None:
            chosen["n_agents"] = chosen["network"].n_nodes
        if "k" not in chosen and isinstance(chosen["k_dist"], Custom):
            chosen["k"] = chosen["k_dist"].mean
        params = tuple((name, chosen.pop(name)) for name in self.rule.parameters)
        own = {name: chosen[name] for name in chosen.keys() & _FIELDS}
        own["degrees"] = self.degrees
        if self.factions:
            own["factions"] = tuple(faction.members(chosen) for faction in self.factions.each)
            own["is_infinite"] = self.factions.is_infinite
        return Society(**own, params=params)

    def __iter__(self) -> Iterator[Society]:
        return (self[position] for position in range(len(self)))

    def take(self, indices: np.ndarray | slice) -> "Societies":
        return replace(self, columns=self.columns[indices])

    def of(self, faction: Faction) -> "Societies":
        """The same columns, as if all agents acted as this faction does."""
        if faction not in self.cache:
            own = {axis: name for name, axis in faction.acting.items()}
            hidden = {*own.values(), *(("a", "w") if {"a", "w"} & {*own.values()} else ())}
            hidden |= set() if faction.rule is NORM else {"a", "w", "a_width"}
            hidden |= {*self.rule.parameters} - {*(faction.rule or NORM).parameters}
            # Every axis keeps its place, so that the columns keep their numbers.
            own |= {name: f"{name} of the call" for name in hidden}
            values = {own.get(name, name): values for name, values in self.values.items()}
            values.setdefault("a_width", (Fraction(0),))
            self.cache[faction] = values | {"rule": (faction.rule,)}, {}
        values, cache = self.cache[faction]
        return Societies(values, self.columns, self.degrees, cache=cache)

    @property
    def parts(self) -> list["Societies"]:
        """The same columns for each way in which agents act: one, if there are no factions."""
        return list(map(self.of, self.factions.leaders)) if self.factions else [self]

    @property
    def starting(self) -> tuple[str, ...]:
        """The parameters that decide how a run starts, besides f_h."""
        own = self.factions.starting_axes if self.factions else ()
        return "network", "n_agents", "educated", "placement", *own

    @property
    def spread_names(self) -> list[str]:
        """The parameters that are drawn or given by node, in some column of the grid."""
        if "spread_names" not in self.cache:
            kinds = {name: set(map(type, self.values.get(name, ()))) for name in SPREADABLE}
            names = [x for x in kinds if any(issubclass(kind, Spread) for kind in kinds[x])]
            self.cache["spread_names"] = names
        return list(self.cache["spread_names"])

    def is_spread(self) -> np.ndarray:
        """In which columns of one part the agents differ in adamancy or threshold."""
        found = self.mapped("a_width", bool)
        for name in self.spread_names:
            found |= self.mapped(name, lambda value: isinstance(value, Spread))
        return found

    def whole_grid(self) -> "Societies":
        return replace(self, columns=np.arange(math.prod(map(len, self.values.values()))))

    def index(self, name: str) -> np.ndarray:
        """Which of the parameter's values each column has."""
        stride = 1
        for other in reversed(list(self.values)):
            if other == name:
                break
            stride *= len(self.values[other])
        return self.columns // stride % len(self.values[name])

    def distinct(self, *names: str) -> tuple[np.ndarray, np.ndarray]:
        """`numbered`, for the combinations of these parameters that the columns have."""
        varying = [name for name in names if len(self.values.get(name, ())) > 1]
        if not varying or len(self) == 1:
            return np.zeros(1, int), np.zeros(len(self), int)
        return numbered(*map(self.index, varying))

    def each(self, function: Callable[[Society], Any], *names: str) -> np.ndarray:
        """A function's value at each column, from one call for each combination of `names`."""
        firsts, numbers = self.distinct(*names)
        return np.array([function(self[first]) for first in firsts])[numbers]

    def mapped(
        self, name: str, function: Callable[[Any], Any], dtype: DTypeLike | None = None
    ) -> np.ndarray:
        """A function of one parameter's value, at each column."""
        if len(self.values[name]) == 1:
            return np.array([function(self.values[name][0])], dtype).repeat(len(self), axis=0)
        firsts, numbers = self.distinct(name)
        used = self.take(firsts).index(name).tolist()
        return np.array([function(self.values[name][index]) for index in used], dtype)[numbers]

    def ratios(self, name: str) -> Ratios:
        """One parameter's exact value at each column, or the least of its spread."""
        return Ratios(*self.mapped(name, lambda x: least_of(x).as_integer_ratio(), object).T)

    def split(self, *names: str) -> Iterator[tuple[np.ndarray, "Societies"]]:
        """The groups of columns that agree in these parameters, each as (indices, columns)."""
        return ((indices, self.take(indices)) for indices in grouped(self.distinct(*names)[1]))


def numbered(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of small integer keys, as `np.unique` would.

    Gives the index at which each combination first occurs, and each element's number.
    """
    numbers = firsts = np.zeros(len(keys[0]), int)
    for key in keys:
        if key is keys[0] or key.any():
            joint = numbers * (int(key.max()) + 1) + key
            _, firsts, numbers = np.unique(joint, return_index=True, return_inverse=True)
    return firsts, numbers


def numbered_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `numbered`, for the equal rows of an array."""
    flat = np.ascontiguousarray(rows.reshape(len(rows), -1))
    if flat.dtype.kind == "i" and flat.shape[1] <= 2:
        return numbered(*flat.T)
    seen: dict[bytes, int] = {}
    return numbered(np.array([seen.setdefault(row.tobytes(), len(seen)) for row in flat]))


def grouped(numbers: np.ndarray) -> list[np.ndarray]:
    """The indices of each number that occurs, in rising order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
