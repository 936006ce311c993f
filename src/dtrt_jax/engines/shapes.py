"""How wide and long a batch is. Shapes come from a small set, so compilations are few.

None of these numbers can change a result.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

VECTOR = 16  # 32-bit lanes in the widest CPU register.
_MOST_TABLE_ENTRIES = 2**23  # But one column always gets what it needs.
_BYTES_PER_QUEUED_RUN = 96  # Its key, state and sums.

Form = TypeVar("Form")
_used: dict[Hashable, list[Any]] = {}


class Room(NamedTuple):
    """What a worker has for its batches."""

    platform: str
    memory: int  # Bytes to spare.
    runs: int  # At most so many items of a queue at once.
    has_scalar_loops: bool = False  # It compiles a single lane's whole loop into one function.


class Shape(NamedTuple):
    """How a queue is stepped. A round is the steps between two refills of the lanes."""

    width: int  # Runs abreast.
    capacity: int  # Runs in the queue: a multiple of the width.
    scan_length: int
    unroll: int  # Steps that the compiler sees at once.
    table_entries: int
    round_cost: float = 6  # Of refilling the lanes, in steps.
    shortest_round: int = 0  # In steps.
    longest_round: int = 2048  # In updates.
    updates_per_step: int = 1  # At most, for an engine that makes every update.
    patience: float = 0  # Steps that runs stay still before `Kernel.skip_deadlock` is worth it.
    interleave: int = 1  # Vectors that a CPU should work on side by side.
    step_size: int = 1  # The words that an update of one lane works on.
    vector_width: int = 0  # Elements that a CPU should work on at once, whatever their size.


def power_of_two(size: int) -> int:
    """The least one that is at least `size`."""
    return 1 << (size - 1).bit_length()


def power_within(size: int) -> int:
    return 1 << max(size, 1).bit_length() - 1


def familiar(kind: Hashable, serves: Callable[[Form], bool], otherwise: Form) -> Form:
    """A size of this kind that the process has used before, and so compiled for, if one serves.

    Fixed steps would not do: random graphs of one size fall on both sides of some step.
    """
    used: list[Form] = _used.setdefault(kind, [])
    if not any(map(serves, used)):
        used.append(otherwise)
    return next(filter(serves, used), otherwise)


def padded(kind: str, length: int, spare: int) -> int:
    """A length for an array, with about so much to spare for the next graph: a multiple of 64."""
    roomy = -(-(length + spare) // 64) * 64
    return familiar(kind, lambda used: length <= used <= roomy + 2 * spare, roomy)


def padded_population(n_agents: int) -> int:
    return max(1024, power_of_two(n_agents + 1))


def fit_shape(room: Room, width: int, depth: int, own_bytes: int, cpu_entries: int) -> Shape:
    """Narrow an engine's best width and depth to the memory and the runs that there are.

    `own_bytes` is what it adds for each lane, and `cpu_entries` the tables that fill a CPU's lanes.
    """
    if room.platform == "cpu":
        scan_length = 16
        unroll = 1
        table_entries = min(_MOST_TABLE_ENTRIES, cpu_entries)
    else:  # Each step is launched from the host, and only a very wide batch hides that.
        scan_length = 128
        unroll = 8
        table_entries = _MOST_TABLE_ENTRIES
    per_lane = depth * _BYTES_PER_QUEUED_RUN + own_bytes
    width = max(VECTOR, min(width, power_within(room.memory // per_lane)))
    while width > VECTOR and width // 2 >= room.runs:
        width = max(VECTOR, width // 4)
    if room.runs <= 4 * width and (own_bytes or room.platform != "cpu"):
        depth = min(depth, 4)
    table_entries = min(table_entries, power_within(room.memory // 64))
    return Shape(width, width * depth, scan_length, unroll, table_entries)


def alone_if_few(shape: Shape, room: Room) -> Shape:
    """A CPU is faster at a few runs one by one, as scalar code, if their state is small."""
    if not room.has_scalar_loops or room.runs > 4:
        return shape
    return shape._replace(width=1, capacity=4, round_cost=100, longest_round=2**16, interleave=1)


def single_lane(room: Room, item_bytes: int, updates_per_step: int, step_size: int) -> Shape:
    """The shape for a kernel that is never vmapped. Its queue should stay in the cache."""
    capacity = min(512, power_within(min(2**22, room.memory // 8) // item_bytes))
    table_entries = min(2**17, power_within(room.memory // 64))
    shape = Shape(1, capacity, scan_length=1, unroll=1, table_entries=table_entries)
    return shape._replace(updates_per_step=updates_per_step, step_size=step_size)
