"""Many societies at once, as arrays: the columns of a grid, or some of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .distributions import Custom
from .rationals import Ratios
from .rules import TableRule
from .society import Society

POLLING = ("network", "n_agents", "k", "k_dist", "replace")  # These decide `Society.polls`.


@dataclass(frozen=True, eq=False)
class Societies:
    """A column's number counts through the values of every parameter, the last one fastest."""

    values: Mapping[str, tuple[Any, ...]]
    columns: np.ndarray

    @property
    def rule(self) -> TableRule:
        rule: TableRule = self.values["rule"][0]
        return rule

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, place: int) -> Society:
        chosen, column = {}, int(self.columns[place])
        for name in reversed(list(self.values)):
            column, index = divmod(column, len(self.values[name]))
            chosen[name] = self.values[name][index]
        if chosen["network"] is not None:
            chosen["n_agents"] = chosen["network"].n_nodes
        if "k" not in chosen and isinstance(chosen["k_dist"], Custom):
            chosen["k"] = chosen["k_dist"].mean
        params = tuple((name, chosen.pop(name)) for name in self.rule.parameters)
        return Society(**chosen, params=params)

    def __iter__(self) -> Iterator[Society]:
        return (self[place] for place in range(len(self)))

    def take(self, places: np.ndarray | slice) -> "Societies":
        return replace(self, columns=self.columns[places])

    def index(self, name: str) -> np.ndarray:
        """Which of the parameter's values each column has."""
        stride = 1
        for other in reversed(list(self.values)):
            if other == name:
                break
            stride *= len(self.values[other])
        return self.columns // stride % len(self.values[name])

    def distinct(self, *names: str) -> tuple[np.ndarray, np.ndarray]:
        """The first place of each combination of these parameters, and each column's one."""
        varying = [name for name in names if len(self.values.get(name, ())) > 1]
        if not varying or len(self) == 1:
            return np.zeros(1, int), np.zeros(len(self), int)
        return numbered(*map(self.index, varying))

    def each(self, function: Callable[[Society], Any], *names: str) -> np.ndarray:
        """A function of the parameters named, called once for each of their combinations."""
        firsts, numbers = self.distinct(*names)
        return np.array([function(self[first]) for first in firsts])[numbers]

    def mapped(
        self, name: str, function: Callable[[Any], Any], dtype: DTypeLike | None = None
    ) -> np.ndarray:
        """A function of one parameter's value."""
        if len(self.values[name]) == 1:
            return np.array([function(self.values[name][0])], dtype).repeat(len(self), axis=0)
        firsts, numbers = self.distinct(name)
        used = self.take(firsts).index(name).tolist()
        return np.array([function(self.values[name][index]) for index in used], dtype)[numbers]

    def ratios(self, name: str) -> Ratios:
        return Ratios(*self.mapped(name, lambda value: value.as_integer_ratio(), object).T)

    def split(self, *names: str) -> Iterator[tuple[np.ndarray, "Societies"]]:
        """The places and the columns that agree in these parameters, group by group."""
        return ((places, self.take(places)) for places in grouped(self.distinct(*names)[1]))


def numbered(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place of each combination of small integers, and the number of each place's."""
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
    """The places of each number that occurs, in rising order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
