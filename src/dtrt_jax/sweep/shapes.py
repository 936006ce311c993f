"""How wide and long a batch is. Shapes come from a small set, so compilations are few.

None of these numbers can change a result.
"""

from typing import NamedTuple

from ..model.society import Society

VECTOR = 16  # 32-bit lanes in the widest CPU register.
_MOST_TABLE_ENTRIES = 2**23  # But one column always gets what it needs.
_BYTES_PER_QUEUED_RUN = 80  # Origin, key and state, and a second copy while they are made.
_BYTES_PER_LANE_CELL = 24  # Temporary 32-bit arrays while a population is drawn.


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


def population_cells(n_agents: int) -> int:
    return max(1024, power_of_two(n_agents + 1))


def choose_shape(engine: str, society: Society, platform: str, memory: int, runs: int) -> Shape:
    """For a worker with `memory` bytes to spare, which will hold at most `runs` runs at once."""
    cells = population_cells(society.n_agents) if engine == "agents" else 0
    if platform == "cpu":
        # The lanes' state should stay in cache.
        width = min(256, max(64, 2**21 // cells), 2**24 // cells) if cells else 256
        depth = min(32, 2**25 // (cells * width)) if cells else 256
        scan_length, unroll, lane_steps = 16, 1, 2**24
    else:
        # Each step is launched from the host, and only a very wide batch hides that.
        width = min(2**16, 2**30 // cells) if cells else 2**18
        depth = min(4, 2**30 // (cells * width)) if cells else 16
        scan_length, unroll, lane_steps = 128, 8, 2**30
    # Room for the tables of enough columns to fill the lanes, also with few runs in each.
    table_entries = _MOST_TABLE_ENTRIES
    if platform == "cpu":
        table_entries = min(table_entries, 128 * (population_cells(society.n_agents) + cells))
    per_lane = depth * (_BYTES_PER_QUEUED_RUN + 4 * cells) + _BYTES_PER_LANE_CELL * cells
    width = max(VECTOR, min(width, _power_within(memory // per_lane)))
    while width > VECTOR and width // 2 >= runs:
        width = max(VECTOR, width // 4)
    if runs <= 4 * width:
        depth = min(depth, 4)
    return Shape(
        width, width * depth, scan_length, unroll, table_entries, min(2**15, lane_steps // width)
    )
