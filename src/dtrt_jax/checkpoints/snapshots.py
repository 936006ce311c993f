"""Snapshots: all that is needed to plan a batch again, and how far its runs have got."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..device.batch import Batch, Source
from ..device.compiling import work_shapes
from ..device.program import Work
from ..engines.batching import BatchSize
from ..engines.lanes import all_due
from ..engines.shapes import Room, Shape
from ..measures.layout import Layout
from ..measures.sums import Sums
from . import parts


def signature(batch: Batch) -> str:
    """A hash of what gives a batch's states their meaning: its runs' order, keys and tables."""
    return hashlib.sha256(batch.ranges.data).hexdigest()


def _changing(batch: Batch, work: Work) -> tuple[Any, ...]:
    states = work.queue.states._replace(**dict.fromkeys(batch.block.plan.kernel.transient))
    return states, work.earlier, work.memory, work.pause


class Snapshot(NamedTuple):
    """A batch that is under way."""

    sums: Sums  # So far.
    source: Source
    size: BatchSize
    signature: str | None  # None in the first format.
    arrays: list[np.ndarray]  # The leaves of `_changing`.

    @classmethod
    def of(cls, batch: Batch, work: Work) -> "Snapshot":
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(_changing(batch, work))]
        flat = np.asarray(work.sums)
        sums = batch.sums(np.pad(flat, (0, batch.size.n_sums - len(flat))))
        return cls(sums, batch.block.source, batch.size, signature(batch), arrays)

    def fitted(self, batch: Batch) -> "Snapshot | None":
        """With its arrays as the batch lays them out today. None if they cannot be made so."""
        states, *others = _changing(batch, work_shapes(batch))
        first = jax.tree.leaves(states)
        last = jax.tree.leaves(others)
        # The first format has the transient fields in between.
        arrays = self.arrays[: len(first)] + self.arrays[len(first) :][-len(last) :]
        if len(arrays) != len(first + last) or self.signature not in (signature(batch), None):
            return None
        for number, like in enumerate(first + last):
            saved = arrays[number]
            lengths = (x.shape[1] if x.ndim > 1 else 0 for x in (saved, like))
            if min(lengths) > batch.block.schedule.times.n_agents:  # Cells, with some padding.
                arrays[number] = np.zeros(
                    (len(saved), like.shape[1], *saved.shape[2:]), saved.dtype
                )
                arrays[number][:, : saved.shape[1]] = saved[:, : like.shape[1]]
            if number >= len(first) and saved.ndim == like.ndim > 1:
                # A measure may remember more today. What is new comes last, and starts at 0.
                n_new = max(0, like.shape[-1] - saved.shape[-1])
                arrays[number] = np.pad(saved, [(0, 0)] * (saved.ndim - 1) + [(0, n_new)])
            if (arrays[number].shape, saved.dtype) != (like.shape, like.dtype):
                return None
        return self._replace(arrays=arrays)

    def resumed(self, batch: Batch, work: Work, device: jax.Device) -> Work:
        """The batch's work, from that at time 0."""
        saved = jax.tree.unflatten(jax.tree.structure(_changing(batch, work)), self.arrays)
        # Copies, since the program writes over what it is given.
        states, earlier, memory, pause, lanes = jax.device_put(
            (*saved, all_due(work.lanes, work.sizes)), device, may_alias=False
        )
        fresh = {
            name: getattr(work.queue.states, name) for name in batch.block.plan.kernel.transient
        }
        queue = work.queue._replace(states=states._replace(**fresh))
        return work._replace(queue=queue, earlier=earlier, memory=memory, pause=pause, lanes=lanes)

    def to_arrays(self) -> dict[str, np.ndarray]:
        columns, room, number, spans = self.source
        shape, *sizes = self.size
        facts = json.dumps([room._asdict(), number, shape._asdict(), sizes], default=int)
        arrays = {f"state {i}": array for i, array in enumerate(self.arrays)}
        arrays |= {} if spans is None else {"spans": spans}
        texts = {"facts": np.array(facts), "signature": np.array(self.signature)}
        return arrays | texts | {"columns": columns} | parts.to_arrays(self.sums)

    @classmethod
    def from_arrays(cls, layout: Layout, arrays: Mapping[str, np.ndarray]) -> "Snapshot":
        room, number, shape, sizes = json.loads(arrays["facts"].item())
        return cls(
            parts.from_arrays(layout, arrays),
            Source(arrays["columns"], Room(**room), number, arrays.get("spans")),
            BatchSize(Shape(**shape), *sizes),
            arrays["signature"].item(),
            [arrays[name] for name in arrays if name.startswith("state ")],
        )
