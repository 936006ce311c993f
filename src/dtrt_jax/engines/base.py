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
    most_tables: ClassVar[int] = 2**31  # In one block.
    kernel: Kernel

    def __init__(self, society: Society, form: int):
        self.n_agents = society.n_agents
        self.rates = Rates(society.n_agents)

    @classmethod
    def make(cls, society: Society, form: int) -> "Engine":
        return cls(society, form)

    @staticmethod
    def volunteers(societies: Societies) -> np.ndarray:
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
    def table_sizes(self, societies: Societies) -> np.ndarray:
        """At most how many entries each column takes on the device."""

    @abstractmethod
    def pack(self, societies: Societies, least: int) -> Tables:
        """A table for each column, as the kernel reads them, in at least so many entries."""

    @abstractmethod
    def shape(self, room: Room) -> Shape: ...


def packed(parts: Sequence[np.ndarray], least: int) -> Array:
    """The parts end to end, padded to one of few lengths so that kernels are seldom compiled."""
    size = sum(part.size for part in parts)
    whole = np.zeros(max(least, power_of_two(size)), parts[0].dtype)
    np.concatenate(parts, axis=None, out=whole[:size])
    return operand(whole)
