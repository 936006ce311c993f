"""What an engine computes on the device: pure functions of one lane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from .streams import Key


class Origin(NamedTuple):
    """Where a run starts."""

    point_key: Key
    realization: Array
    high_count: Array
    table: Array  # The number of its table in the block.


class Until(NamedTuple):
    """Runs pause at this many updates into this epoch."""

    epoch: Array
    clock: Array


class Counters(NamedTuple):
    """What is measured on a run, or on each of a bundle. Clock and flips are the epoch's."""

    high_count: Array
    clock: Array  # If the run has ended, the update at which it did.
    flips: Array
    has_ended: Array | None = None  # None: it has if its count is one of its column's exits.


class Clocked(Protocol):
    """What the state of every engine's lane has. Both are set to 0 as an epoch begins."""

    @property
    def clock(self) -> Array: ...
    @property
    def flips(self) -> Any: ...
    def _replace(self, *, clock: Array, flips: Any) -> Self: ...


Tables = TypeVar("Tables")  # Shared by the runs of a batch.
Run = TypeVar("Run")  # What never changes in a run.
State = TypeVar("State", bound=Clocked)


@dataclass(frozen=True)
class Kernel(Generic[Tables, Run, State]):
    start: Callable[[Tables, Origin], tuple[Run, State]]
    step: Callable[[Tables, Until, Run, State], State]
    counters: Callable[[Tables, State], Counters]
    is_due: Callable[[Tables, Until, Run, State], Array]  # False only if nothing would change.
    paused: Callable[[Until, Run, State, State, Array], Array]  # Before, and after so many steps.
    # A costly test, made only if its last argument is true, that pauses a deadlocked run.
    skip_deadlock: Callable[[Tables, Until, Run, State, Array], State] | None = None
    opinions: Callable[[State], Array] | None = None  # [cell], or uint32 [word, cell]
    # What so many steps or more give, by a way that is faster for a lone lane on a CPU.
    sprint: Callable[[Tables, Until, Run, State, Array], State] | None = None
