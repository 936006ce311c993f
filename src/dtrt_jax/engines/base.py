"""What a sweep asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic

import numpy as np
from jax import Array

from ..model.identity import identities
from ..model.rates import Rates
from ..model.societies import Societies
from ..model.society import Society
from .kernel import Kernel, Tables
from .primitives import operand
from .shapes import Room, Shape, power_of_two
from .streams import digest


class Engine(ABC, Generic[Tables]):
    """An instance serves the columns of one N, one network and one form."""

    name: ClassVar[str]
    kernel: Kernel

    def __init__(self, society: Society, form: int):
        self.n_agents = society.n_agents
        self.n_graphs = len(society.network.graphs) if society.network else 1
        self.rates = Rates(society.n_agents)

    @classmethod
    def make(cls, society: Society, form: int) -> "Engine":
        return cls(society, form)

    @staticmethod
    def volunteers(societies: Societies, edition: int) -> np.ndarray:
        """Which of these columns `auto` may give it."""
        return np.ones(len(societies), bool)

    @staticmethod
    @abstractmethod
    def require(societies: Societies) -> None:
        """Raise a ValueError, naming the cause, if it cannot serve all of these columns."""

    @staticmethod
    def forms(societies: Societies) -> np.ndarray:
        """A small number for each column. Those of different forms need different programs."""
        return np.zeros(len(societies), int)

    def column_words(self, societies: Societies, seed: int) -> np.ndarray:
        """[word, column]: the columns' part of their points' keys."""
        return digest(identities(societies), f"seed={seed} ")

    @abstractmethod
    def shape(self, room: Room) -> Shape: ...


class SingleEngine(Engine[Tables]):
    """A lane carries one run."""

    most_tables: ClassVar[int] = 2**31  # In one block.

    @abstractmethod
    def table_sizes(self, societies: Societies) -> np.ndarray:
        """At most how many entries each column takes on the device."""

    @abstractmethod
    def pack(self, societies: Societies, least: int) -> Tables:
        """A table for each column, as the kernel reads them, in at least so many entries."""


class BundleEngine(Engine[Tables]):
    """A lane carries a bundle: one realization of every point of a block, a bit for each.

    Points that act alike then have equal runs, so they are one member of it.
    """

    @abstractmethod
    def words(self, wanted: int, room: Room) -> int:
        """The size of a bundle, if so many words are to be computed."""

    @abstractmethod
    def pack(self, societies: Societies, high_counts: np.ndarray) -> Tables:
        """For a column in each word, and the start of each member as [word, bit]."""


def packed(parts: Sequence[np.ndarray], least: int) -> Array:
    """The parts end to end, padded to one of few lengths so that kernels are seldom compiled."""
    size = sum(part.size for part in parts)
    whole = np.zeros(max(least, power_of_two(size)), parts[0].dtype)
    np.concatenate(parts, axis=None, out=whole[:size])
    return operand(whole)
