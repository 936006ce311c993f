"""What an engine computes on the device: pure functions of one lane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from .queue_map import Origin, QueueMap
from .view import View


class Until(NamedTuple):
    """The time at which runs pause: so many updates into this epoch."""

    epoch: Array
    clock: Array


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
    """The functions of one lane that make up an engine."""

    start: Callable[[Tables, Origin], tuple[Run, State]]
    step: Callable[[Tables, Until, Run, State], State]
    view: Callable[[Tables, Run, State], View]
    is_due: Callable[[Tables, Until, Run, State], Array]  # False only if nothing would change.
    # From the states before and after so many steps. None for a kernel that is never vmapped: it
    # steps for as long as it is due.
    paused: Callable[[Until, Run, State, State, Array], Array] | None = None
    # A costly test, made only if its last argument is true, that pauses a deadlocked run.
    skip_deadlock: Callable[[Tables, Until, Run, State, Array], State] | None = None
    # What so many steps or more give, by a way that is faster for a single lane on a CPU.
    many_steps: Callable[[Tables, Until, Run, State, Array], State] | None = None
    # The state's last fields, which hold a half-made update. A snapshot begins that update again.
    transient: tuple[str, ...] = ()
    queue_map: type[QueueMap] = QueueMap

    @property
    def is_scalar(self) -> bool:
        """Whether it is never vmapped."""
        return self.paused is None
