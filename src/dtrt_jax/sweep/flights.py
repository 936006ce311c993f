"""A batch in flight: all that is needed to plan it again, and how far its runs have got."""

import hashlib
import io
import json
from typing import NamedTuple

import jax
import numpy as np

from ..engines.shapes import Room, Shape
from .batches import Batch
from .blocks import Source
from .layout import Contents, Layout
from .program import Work
from .runs import Runs

# Raise this with any change to what an engine's state means. Older flights then begin again.
FLIGHT_VERSION = 1
_CHANGING = ("earlier", "samples", "lanes", "stop", "sums")


def signature(batch: Batch) -> str:
    """A state is only good with the very tables and sheet that made it."""
    digest = hashlib.sha256(str(FLIGHT_VERSION).encode())
    for array in jax.tree.leaves((batch.block.tables, batch.block.schedule.times, batch.sheet)):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _changing(work: Work) -> tuple[object, ...]:
    return work.queue.states, *(getattr(work, name) for name in _CHANGING)


class Flight(NamedTuple):
    runs: Runs
    source: Source
    layout: Layout
    signature: str
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, batch: Batch, work: Work) -> "Flight":
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(_changing(work))]
        return cls(batch.runs, batch.block.source, batch.layout, signature(batch), arrays)

    def resumed(self, work: Work, device: jax.Device) -> Work:
        """From the batch's work at time 0."""
        leaves, structure = jax.tree.flatten(_changing(work))
        if [(x.shape, x.dtype) for x in leaves] != [(x.shape, x.dtype) for x in self.arrays]:
            return work
        # Copies, since the program writes over what it is given.
        arrays = jax.device_put(self.arrays, device, may_alias=False)
        states, *others = jax.tree.unflatten(structure, arrays)
        work = work._replace(**dict(zip(_CHANGING, others, strict=True)))
        return work._replace(queue=work.queue._replace(states=states))

    def to_bytes(self) -> memoryview:
        image, (columns, *source) = io.BytesIO(), self.source
        facts = json.dumps([source, self.layout, self.signature], default=int)
        ranges = np.stack([self.runs.starts, self.runs.stops])
        np.savez(image, *self.arrays, facts=facts, ranges=ranges, columns=columns)
        return image.getbuffer()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Flight | None":
        try:
            with np.load(io.BytesIO(data)) as stored:
                (room, number), (shape, *sizes, contents), signed = json.loads(
                    stored["facts"].item()
                )
                return cls(
                    Runs(*stored["ranges"]),
                    Source(stored["columns"], Room(*room), number),
                    Layout(Shape(*shape), sizes[0], sizes[1], sizes[2], Contents(*contents)),
                    signed,
                    [stored[f"arr_{i}"] for i in range(len(stored.files) - 3)],
                )
        except Exception:  # Damaged bytes, or another version's fields.
            return None
