"""How wide and long a batch is. Shapes come from a small set, so compilations are few.

None of these numbers can change a result.
"""

from typing import NamedTuple

VECTOR = 16  # 32-bit lanes in the widest CPU register.
_MOST_TABLE_ENTRIES = 2**23  # But one column always gets what it needs.
_BYTES_PER_QUEUED_RUN = 80  # Origin, key and state, and a second copy while they are made.


class Shape(NamedTuple):
    width: int  # Runs abreast.
    capacity: int  # Runs in the queue: a multiple of the width.
    scan_length: int
    unroll: int  # Steps that the compiler sees at once.
    table_entries: int
    steps_per_call: int  # Of each lane. Ctrl-C has to wait for a call to end.


def power_of_two(size: int) -> int:
    """The least one that is at least `size`."""
    return 1 << (size - 1).bit_length()


def _power_within(size: int) -> int:
    return 1 << max(size, 1).bit_length() - 1


def padded_population(n_agents: int) -> int:
    return max(1024, power_of_two(n_agents + 1))


def fit_shape(
    platform: str, width: int, depth: int, own_bytes: int, cpu_entries: int, memory: int, runs: int
) -> Shape:
    """Narrow an engine's best width and depth to the memory and the runs that there are.

    `own_bytes` is what it adds for each lane, and `cpu_entries` the tables that fill a CPU's lanes.
    """
    if platform == "cpu":
        scan_length, unroll, lane_steps = 16, 1, 2**24
        table_entries = min(_MOST_TABLE_ENTRIES, cpu_entries)
    else:  # Each step is launched from the host, and only a very wide batch hides that.
        scan_length, unroll, lane_steps = 128, 8, 2**30
        table_entries = _MOST_TABLE_ENTRIES
    per_lane = depth * _BYTES_PER_QUEUED_RUN + own_bytes
    width = max(VECTOR, min(width, _power_within(memory // per_lane)))
    while width > VECTOR and width // 2 >= runs:
        width = max(VECTOR, width // 4)
    if runs <= 4 * width:
        depth = min(depth, 4)
    return Shape(
        width, width * depth, scan_length, unroll, table_entries, min(2**15, lane_steps // width)
    )
