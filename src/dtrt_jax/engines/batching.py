"""A block of points, and how its runs are split into batches that fit a device."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..request.runs import Runs
from .base import Engine, Tile
from .padding import power_of_two, power_within
from .schedule import Schedule
from .shapes import VECTOR, Shape, Workload

_RUNS_PER_RANGE = (4, 24, 96)  # A few sizes, so that few programs are compiled.
_MOST_REMEMBERED = 2**26  # Bytes that the measures keep for a CPU's batch. A GPU's may have 16×.
_LEAST_SUMS = 2**16


@dataclass(frozen=True, eq=False)
class Block:
    """A tile made ready for a device: its tables, and its runs that are to do.

    Its points share their engine, N, t_max and network, so one program steps them all.
    """

    engine: Engine
    tables: object
    tile: Tile
    schedule: Schedule
    runs: Runs  # Rising ranges, each within one point.
    facts: dict[str, np.ndarray]  # For each range, what its point gives the fields of `Ranges`.
    # What it was planned from, so that a snapshot can have it planned again.
    window: Runs
    workload: Workload

    @property
    def bundle_size(self) -> int | None:
        """None if an item of the queue is one run."""
        return self.tile.bundle_size

    def n_items(self, runs: Runs) -> int:
        """The length of the queue that holds these runs."""
        if self.bundle_size is None:
            return runs.size
        first, end = runs.realization_span(self.workload.realizations)
        return end - first

    def _most_items(self, workload: Workload) -> int:
        """The longest queue that is of use, and allowed."""
        if self.bundle_size is None:
            return min(workload.runs_per_worker, workload.batch_size)
        even_share = -(-workload.realizations // workload.n_workers)
        return max(1, min(even_share, workload.batch_size // self.bundle_size))

    def shape(self, runs: Runs, workload: Workload) -> Shape:
        """The shape of the batches that these runs are split into."""
        # First the lanes and the queue, which must also hold what the measures remember.
        n_fitting = 2**31
        if workload.bytes_per_run:
            spare = min(workload.memory // 8, _MOST_REMEMBERED * (1 if workload.is_cpu else 16))
            n_fitting = max(1, spare // (workload.bytes_per_run * (self.bundle_size or 1)))
        n_items = min(self._most_items(workload), n_fitting)
        shape = self.engine.shape(workload, n_items, self.bundle_size)
        depth = max(1, min(shape.capacity, n_fitting) // shape.width)
        shape = shape._replace(capacity=depth * shape.width)

        # Then the list of ranges, and the sums that are needed to keep the lanes filled.
        if self.bundle_size is None:
            runs_per_range = max(1, runs.size // len(runs.starts))
            n_ranges = _n_ranges(shape, runs_per_range, workload)
            runs_wanted = min(32 * shape.width, workload.runs_per_worker) if shape.width > 1 else 32
            ranges_wanted = -(-runs_wanted // runs_per_range)
            most_sums = 2**22
        else:
            ranges_wanted = len(runs.starts)
            is_small = max(ranges_wanted, self.bundle_size) <= 32
            n_ranges = 32 if is_small else max(power_of_two(ranges_wanted), 2**13)
            runs_wanted = ranges_wanted * shape.capacity
            most_sums = 2**24
        wanted = ranges_wanted * workload.sums_per_range + runs_wanted * workload.sums_per_run
        n_sums = min(power_of_two(wanted), power_within(workload.memory // 64), most_sums)
        for_one_run = power_of_two(2 * (workload.sums_per_range + workload.sums_per_run))
        n_sums = max(n_sums, 16 * n_ranges, _LEAST_SUMS, for_one_run)
        return shape._replace(n_ranges=n_ranges, n_sums=n_sums)

    def split(self, runs: Runs, shape: Shape, workload: Workload) -> Iterator[Runs]:
        """The runs of each batch of this shape."""
        if self.bundle_size is not None:
            thickness = min(shape.capacity, shape.n_sums // 2 // max(workload.sums_per_run, 1))
            sums_per_point = workload.sums_per_range + thickness * workload.sums_per_run
            most_ranges = min(shape.n_ranges, shape.n_sums // sums_per_point)
            return runs.in_layers(thickness, most_ranges, workload.realizations)
        most_runs = min(shape.capacity, self._most_items(workload))
        if workload.n_workers > 1 and workload.runs_per_worker >= 64 * shape.width:
            most_runs = min(most_runs, workload.runs_per_worker // 2)  # No two are equally fast.
        n_sums = shape.n_sums
        if workload.sums_per_run:  # Half of the sums go to the runs, and half to the ranges.
            n_sums //= 2
            most_runs = min(most_runs, n_sums // workload.sums_per_run)
        most_ranges = min(shape.n_ranges, n_sums // workload.sums_per_range)
        return runs.interleaved(most_runs, most_ranges, workload.n_workers)

    def deal(self, runs: Runs, shape: Shape, workload: Workload, n_hands: int) -> Iterator[Runs]:
        """The runs of each batch, if they are dealt out in up to so many even hands.

        No hand leaves lanes empty that another's runs could fill. One is split further only if a
        batch cannot hold it.
        """
        n_items = self.n_items(runs)
        n_hands = min(n_hands, -(-n_items // min(shape.width, workload.batch_size)))
        if n_items < runs.size:
            hands = runs.dealt_by_realization(n_hands, workload.realizations)
        else:
            hands = runs.dealt_in_turn(n_hands)
        alone = workload._replace(n_workers=1, runs_per_worker=2**31)
        for hand in hands:
            if hand.size:
                yield from self.split(hand, shape, alone)

    def runs_held(self, shape: Shape) -> int:
        """The number of runs that a batch's memory follows."""
        if self.bundle_size is None:
            return shape.width
        return shape.capacity * self.bundle_size  # A bundle is as large in the queue as in a lane.

    def can_narrow(self, shape: Shape) -> bool:
        """Whether there is a shape that takes less memory."""
        return shape.width > VECTOR if self.bundle_size is None else shape.capacity > 1


def _n_ranges(shape: Shape, runs_per_range: int, workload: Workload) -> int:
    """Enough ranges to fill a queue of single runs, from a few lengths."""
    rounded = max(n for n in _RUNS_PER_RANGE if n <= max(runs_per_range, 4))
    n_ranges = max(shape.capacity // rounded, min(4 * shape.width, 2**12), 16)
    n_ranges = min(n_ranges, 2**16 if workload.is_cpu else 2**20)
    return max(n_ranges, shape.capacity) if shape.width == 1 else n_ranges
