"""What a sweep asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np
from jax import Array

from ..model.society import Society
from ..request.grid import Grid
from .lanes import Kernel, Tables
from .primitives import operand
from .shapes import Shape, power_of_two

MAX_TABLES = 1024  # In one batch.


class Table(Protocol):
    """What an engine needs to know of one column."""

    @property
    def key(self) -> object:
        """Columns with equal keys share a table."""

    @property
    def size(self) -> int:
        """Entries that it takes on the device."""

    @property
    def moves(self) -> np.ndarray:
        """[high count]: false where a run is sure to stay as it is."""


OwnTable = TypeVar("OwnTable", bound=Table)


class Engine(ABC, Generic[OwnTable, Tables]):
    """One is made for each sweep, and shared by its workers."""

    name: ClassVar[str]
    kernel: Kernel

    def __init__(self, grid: Grid):
        self.grid = grid

    @staticmethod
    def volunteers(society: Society) -> bool:
        """Whether `auto` may give it this society."""
        return True

    @staticmethod
    @abstractmethod
    def require(society: Society) -> None:
        """Raise a ValueError, naming the cause, if it cannot serve this society."""

    @abstractmethod
    def table(self, society: Society) -> OwnTable: ...

    @abstractmethod
    def pack(self, tables: Sequence[OwnTable], society: Society, least: int) -> Tables:
        """The tables of a batch, as the kernel reads them."""

    @abstractmethod
    def shape(self, society: Society, platform: str, memory: int, runs: int) -> Shape:
        """For a worker with `memory` bytes to spare, and at most `runs` runs at once."""

    @abstractmethod
    def steps_per_round(self, society: Society, flips: float) -> int:
        """For runs that are expected to make so many flips."""

    def patience(self) -> float:
        """Steps that runs stay still before `Kernel.skip_deadlock` is worth its cost."""
        return np.inf


def packed(parts: Sequence[np.ndarray], least: int) -> Array:
    """The parts end to end, padded to one of few lengths so that kernels are seldom compiled."""
    size = sum(part.size for part in parts)
    whole = np.zeros(max(least, power_of_two(size)), parts[0].dtype)
    np.concatenate(parts, axis=None, out=whole[:size])
    return operand(whole)
