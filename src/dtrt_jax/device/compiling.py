"""Compile each engine's program once for each size of batch and each device."""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Lowered, Wrapped

from ..engines.shapes import Shape
from ..support.machine import release_free_memory
from .batch import Batch
from .devices import Device, is_out_of_memory
from .hints import ONE_FUNCTION, Hints, can_interleave, compile_with_hints, interleaving
from .program import Program, Shared, Work

# Leave `xla_cpu_copy_insertion_use_region_analysis` off: with it, XLA has given wrong sums.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The first pass splits each tiny kernel over threads, which is six times slower. The second
    # drops optimization barriers before fusion, and the steps need theirs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
# For code outside the steps: XLA's older emitters compile in half the time and memory.
_LEAN_OPTIONS = CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
_MOST_KEPT = 256

Made = TypeVar("Made")
Call = tuple[Wrapped, tuple[object, ...]]


class Programs(NamedTuple):
    """The three functions of a `Program`, compiled."""

    load: Callable[..., Work]
    advance: Callable[..., Work]
    finish: Callable[..., jax.Array]


_compiled: dict[object, Any] = {}
_compiling = threading.Lock()


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """JAX's settings for programs, whose sums need int64. They hold for this thread alone."""
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _program_of(batch: Batch) -> tuple[Program, Shared]:
    block = batch.block
    program = Program(block.engine.kernel, batch.layout, batch.shape, block.schedule.has_epochs)
    return program, Shared(block.tables, block.schedule.times)


def work_shapes(batch: Batch) -> Work:
    program, shared = _program_of(batch)
    with settings():
        shapes: Work = jax.eval_shape(program.load, shared, batch.ranges)
    return shapes


def functions(batch: Batch) -> list[Call]:
    """`load`, `advance` and `finish`, each jitted and with arguments of the right shapes."""
    program, shared = _program_of(batch)
    load = jax.jit(program.load, keep_unused=True)
    advance = jax.jit(program.advance, donate_argnums=0, keep_unused=True)
    work = load.eval_shape(shared, batch.ranges)
    return [
        (load, (shared, batch.ranges)),
        (advance, (work, shared, np.int32(0))),
        (jax.jit(program.finish, keep_unused=True), (work, shared)),
    ]


def lower_for(device: Device, function: Wrapped, arguments: tuple[object, ...]) -> Lowered:
    sharding = jax.sharding.make_single_device_sharding(device)
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    return function.lower(*placed)


def hints_for(shape: Shape) -> Hints:
    hints = ONE_FUNCTION if shape.width == 1 else ()
    if (shape.interleave > 1 or shape.vector_width) and can_interleave():
        hints += interleaving(shape.interleave, shape.vector_width)
    return tuple(dict(hints).items())


def _compile(
    device: Device, wanted: dict[str, Any], lowered: Lowered, hints: Hints
) -> Callable[..., Any]:
    """Compile with the options and hints that this jaxlib takes. They only add speed."""
    options = wanted if device.platform == "cpu" else {}
    while True:
        try:
            if hints:
                return compile_with_hints(lowered, device, options, hints)
            return lowered.compile(options or None)
        except Exception as error:
            if not (options or hints) or is_out_of_memory(error):
                raise
            if named := [name for name in options if name in str(error)]:
                options = {name: value for name, value in options.items() if name not in named}
            elif hints:
                hints = ()
            else:
                options = {}


def _kept(key: object, make: Callable[[], Made]) -> Made:
    if key not in _compiled:
        if len(_compiled) >= _MOST_KEPT:
            del _compiled[next(iter(_compiled))]
        _compiled[key] = make()
    made: Made = _compiled[key]
    return made


def _program(
    device: Device, wanted: dict[str, Any], call: Call, hints: Hints = ()
) -> Callable[..., Any]:
    """One compiled function. Batches that differ often have one of their three in common."""
    lowered = lower_for(device, *call)
    arguments = [(x.shape, x.dtype) for x in jax.tree.leaves(call[1])]
    key = (hashlib.sha256(lowered.as_text().encode()).digest(), device, hints, *arguments)
    return _kept(
        (*key, lowered.in_tree, lowered.out_tree),
        lambda: _compile(device, wanted, lowered, hints),
    )


def programs(batch: Batch, device: Device) -> Programs:
    program, shared = _program_of(batch)
    leaves, structure = jax.tree.flatten(shared)
    arrays = ((leaf.shape, leaf.dtype) for leaf in leaves)
    fixed = program.kernel, batch.layout.key, batch.shape, program.has_epochs
    key = (*fixed, device, structure, *arrays)

    def make() -> Programs:
        load, advance, finish = functions(batch)
        # The largest first, and one at a time: compiling sets a job's peak of memory.
        release_free_memory()
        hints = hints_for(batch.shape) if device.platform == "cpu" else ()
        middle = _program(device, CPU_OPTIONS, advance, hints)
        release_free_memory()
        is_scalar = program.kernel.is_scalar  # Then its start has long loops too.
        options, hints = (CPU_OPTIONS, ONE_FUNCTION) if is_scalar else (_LEAN_OPTIONS, ())
        first, last = (_program(device, options, end, hints) for end in (load, finish))
        release_free_memory()
        return Programs(first, middle, last)

    with _compiling:
        return _kept(key, make)
