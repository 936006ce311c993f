"""The shape of a batch, and the workload that it is fitted to. Neither can change a result.

A batch is a queue of *items*, which `width` lanes step side by side. An item is one run, or on an
engine with bundles, one realization of many points.
"""

from typing import NamedTuple

from .padding import power_within

VECTOR = 16  # 32-bit lanes in the widest CPU register.
_BYTES_PER_QUEUED_RUN = 96  # Its key, state and sums.


class Workload(NamedTuple):
    """What a sweep has to compute, and with what: all that batches are planned from."""

    platform: str  # "cpu" or "gpu"
    has_scalar_loops: bool  # The compiler makes one function of a single lane's whole loop.
    memory: int  # Bytes that the batches of one worker may take.
    n_workers: int  # GPUs or CPU cores.
    runs_per_worker: int  # An even share of the runs, but at most `batch_size`.
    batch_size: int  # The most runs in a batch. It is halved when a device runs out of memory.
    realizations: int  # Of a point.
    sums_per_range: int  # The int64 that a device sums for each range of one point's runs,
    sums_per_run: int  # and for each run.
    bytes_per_run: int  # That the measures remember while a run is under way.

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


class Shape(NamedTuple):
    """The sizes that a batch's program is compiled for, and how it steps its queue.

    A *round* is the steps between two refills of the lanes.
    """

    width: int  # Lanes.
    capacity: int  # Items in the queue: a multiple of the width.
    scan_length: int = 1  # Steps in one `lax.scan`.
    unroll: int = 1  # Steps that the compiler sees at once.
    round_cost: float = 6  # Of refilling the lanes, in steps.
    shortest_round: int = 0  # In steps.
    longest_round: int = 2048  # In updates.
    updates_per_step: int = 1  # At most, for an engine that makes every update.
    patience: float = 0  # Steps that runs stay still before `Kernel.skip_deadlock` is worth it.
    interleave: int = 1  # Vectors that a CPU should work on side by side.
    step_size: int = 1  # The words that an update of one lane works on.
    vector_width: int = 0  # Elements that a CPU should work on at once, whatever their size.
    # An engine leaves these two to `Block.shape`.
    n_ranges: int = 0  # The most ranges of runs that a batch can list.
    n_sums: int = 0  # The length of the device's array of sums.


def side_by_side(
    workload: Workload, n_items: int, width: int, depth: int, bytes_per_lane: int
) -> Shape:
    """The shape for vmapped lanes: an engine's best width and depth, narrowed to what there is.

    `depth` is the items in the queue for each lane. `bytes_per_lane` is what the engine's state
    adds to the least that any queue takes.
    """
    all_bytes_per_lane = depth * _BYTES_PER_QUEUED_RUN + bytes_per_lane
    width = max(VECTOR, min(width, power_within(workload.memory // all_bytes_per_lane)))
    while width > VECTOR and width // 2 >= n_items:
        width = max(VECTOR, width // 4)
    if n_items <= 4 * width and (bytes_per_lane or not workload.is_cpu):
        depth = min(depth, 4)
    if workload.is_cpu:
        return Shape(width, width * depth, scan_length=16)
    # Each step is launched from the host, and only a very wide batch hides that.
    return Shape(width, width * depth, scan_length=128, unroll=8)


def alone_if_few(shape: Shape, workload: Workload, n_items: int) -> Shape:
    """The shape, or a single lane for a few runs: a CPU is faster at them as scalar code."""
    if not workload.has_scalar_loops or n_items > 4:
        return shape
    return shape._replace(width=1, capacity=4, round_cost=100, longest_round=2**16, interleave=1)


def single_lane(
    workload: Workload, bytes_per_item: int, updates_per_step: int, step_size: int
) -> Shape:
    """The shape for a kernel that is never vmapped. Its queue should stay in the cache."""
    capacity = min(512, power_within(min(2**22, workload.memory // 8) // bytes_per_item))
    return Shape(1, capacity, updates_per_step=updates_per_step, step_size=step_size)
