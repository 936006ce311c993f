"""Snapshots: batches that were under way, with all that is needed to plan them again."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..device.batch import Batch
from ..device.compiling import work_shapes
from ..device.program import Work
from ..engines.lanes import all_due
from ..engines.shapes import Shape
from ..measures.layout import Layout
from ..measures.sums import Sums
from ..request.request import Request
from ..request.runs import Runs
from . import parts

# The fields of `Workload` that decide the tiles, each with its name in a file.
_STORED_NAMES = {
    "platform": "platform",
    "memory": "memory",
    "runs_per_worker": "runs",
    "has_scalar_loops": "has_scalar_loops",
}


def signature(batch: Batch) -> str:
    """A hash of what gives a batch's states their meaning: its runs' order, keys and tables."""
    return hashlib.sha256(batch.ranges.data).hexdigest()


class _Changing(NamedTuple):
    """The parts of a batch's `Work` that change, and cannot be worked out again."""

    states: Any  # Without the kernel's transient fields.
    earlier: Any
    memory: Any
    pause: Any
    stretches: Any

    @classmethod
    def of(cls, batch: Batch, work: Work) -> "_Changing":
        states = work.queue.states._replace(**dict.fromkeys(batch.block.engine.kernel.transient))
        return cls(states, work.earlier, work.memory, work.pause, work.queue.stretches)


class Snapshot(NamedTuple):
    """A batch that is under way."""

    sums: Sums  # So far. Its runs are the batch's.
    window: Runs  # That its block was planned in,
    workload: dict[str, Any]  # and the fields of the workload then that decide the tiles.
    shape: Shape
    signature: str | None  # None in the first format.
    arrays: list[np.ndarray]  # The leaves of `_Changing`.

    @classmethod
    def of(cls, batch: Batch, work: Work) -> "Snapshot":
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(_Changing.of(batch, work))]
        flat = np.asarray(work.sums)
        sums = batch.sums(np.pad(flat, (0, batch.shape.n_sums - len(flat))))
        workload = {name: getattr(batch.block.workload, name) for name in _STORED_NAMES}
        return cls(sums, batch.block.window, workload, batch.shape, signature(batch), arrays)

    def fitted(self, batch: Batch) -> "Snapshot | None":
        """The snapshot with its arrays as the batch lays them out, or None if they cannot be."""
        wanted = _Changing.of(batch, work_shapes(batch))
        states = jax.tree.leaves(wanted.states)
        others = jax.tree.leaves(wanted._replace(states=None))
        if self.signature not in (signature(batch), None) or len(self.arrays) < len(
            states + others
        ):
            return None
        n_agents = int(batch.block.schedule.times.n_agents)
        # The first format has the transient fields in between.
        arrays = [_repadded(*pair, n_agents) for pair in zip(self.arrays, states, strict=False)]
        arrays += map(_extended, self.arrays[-len(others) :], others)
        for array, like in zip(arrays, states + others, strict=True):
            if array.shape != like.shape or array.dtype != like.dtype:
                return None
        return self._replace(arrays=arrays)

    def resumed(self, batch: Batch, work: Work, device: jax.Device) -> Work:
        """The batch's work as it was saved, from that at time 0."""
        saved = jax.tree.unflatten(jax.tree.structure(_Changing.of(batch, work)), self.arrays)
        # Copies, since the program writes over what it is given.
        saved, lanes = jax.device_put(
            (saved, all_due(work.lanes, work.sizes)), device, may_alias=False
        )
        transient = batch.block.engine.kernel.transient
        states = saved.states._replace(**{x: getattr(work.queue.states, x) for x in transient})
        return work._replace(
            queue=work.queue._replace(states=states, stretches=saved.stretches),
            earlier=saved.earlier,
            memory=saved.memory,
            pause=saved.pause,
            lanes=lanes,
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays of its file. The format has two numbers that nothing reads, which are 0."""
        request = self.sums.layout.request
        columns, first_runs = np.divmod(self.window.starts, _runs_per_column(request))
        spans = np.stack([first_runs, first_runs + self.window.lengths]) // request.realizations
        workload = {stored: self.workload[name] for name, stored in _STORED_NAMES.items()}
        shape = self.shape._asdict() | {"table_entries": 0}
        sizes = [shape.pop("n_ranges"), shape.pop("n_sums")]
        return {
            **{f"state {i}": array for i, array in enumerate(self.arrays)},
            "spans": spans,
            "facts": np.array(json.dumps([workload, 0, shape, sizes], default=int)),
            "signature": np.array(self.signature),
            "columns": columns,
            **parts.to_arrays(self.sums),
        }

    @classmethod
    def from_arrays(cls, layout: Layout, arrays: Mapping[str, np.ndarray]) -> "Snapshot":
        workload, _, shape, (n_ranges, n_sums) = json.loads(arrays["facts"].item())
        del shape["table_entries"]
        return cls(
            parts.from_arrays(layout, arrays),
            window_of(layout.request, arrays["columns"], arrays.get("spans")),
            {name: workload[stored] for name, stored in _STORED_NAMES.items()},
            Shape(**shape, n_ranges=n_ranges, n_sums=n_sums),
            arrays["signature"].item(),
            [arrays[name] for name in arrays if name.startswith("state ")],
        )


def _runs_per_column(request: Request) -> int:
    return request.grid.column_height * request.realizations


def window_of(request: Request, columns: np.ndarray, spans: np.ndarray | None) -> Runs:
    """A window, from its columns' numbers and [first or end, column] of their f_h. None: all."""
    first_rows, end_rows = (0, request.grid.column_height) if spans is None else spans
    bases = columns * _runs_per_column(request)
    return Runs(bases + first_rows * request.realizations, bases + end_rows * request.realizations)


def _repadded(saved: np.ndarray, like: jax.ShapeDtypeStruct, n_agents: int) -> np.ndarray:
    """A field of the states. If it is [item, cell, ...], another process may pad it otherwise."""
    if min(saved.ndim, like.ndim) < 2 or min(saved.shape[1], like.shape[1]) <= n_agents:
        return saved
    array = np.zeros((len(saved), like.shape[1], *saved.shape[2:]), saved.dtype)
    array[:, : saved.shape[1]] = saved[:, : like.shape[1]]
    return array


def _extended(saved: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """A measure's memory, which may have further entries today. They come last, and start at 0."""
    if saved.ndim < 2 or saved.ndim != like.ndim:
        return saved
    n_new = max(0, like.shape[-1] - saved.shape[-1])
    return np.pad(saved, [(0, 0)] * (saved.ndim - 1) + [(0, n_new)])
