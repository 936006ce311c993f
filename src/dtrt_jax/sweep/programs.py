"""Compile each engine once for each shape and device."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Wrapped

from ..engines import lanes
from ..engines.lanes import Kernel, Lanes, Origin, Pace, Until
from ..engines.primitives import operand
from ..engines.shapes import Shape
from .devices import Device

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The first pass splits each tiny kernel over threads, which is six times slower. The second
    # drops optimization barriers before fusion, and the steps need theirs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
_MOST_KEPT = 64
_compiled: dict[object, tuple[Compiled, Compiled]] = {}
_compiling = threading.Lock()


def fresh_lanes(width: int) -> Lanes:
    return Lanes(operand(range(width), np.int32), operand(width, np.int32), operand(0, np.float32))


def functions(
    kernel: Kernel, shape: Shape, tables: object, origins: Origin
) -> list[tuple[Wrapped, tuple[object, ...]]]:
    """`start` and `advance`, each jitted and with arguments of the right shapes."""
    start = jax.jit(partial(lanes.start, kernel, shape.width))
    advance = jax.jit(
        partial(lanes.advance, kernel, shape.scan_length, shape.unroll), donate_argnums=0
    )
    runs, states = start.eval_shape(tables, origins)
    one = operand(1, np.int32)
    controls = Until(operand(0, np.uint32), one), Pace(one, one, one, operand(1, np.float32))
    return [
        (start, (tables, origins)),
        (advance, (states, fresh_lanes(shape.width), runs, tables, *controls)),
    ]


def compile_for(device: Device, function: Wrapped, arguments: tuple[object, ...]) -> Compiled:
    sharding = jax.sharding.make_single_device_sharding(device)
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    return function.lower(*placed).compile(_CPU_OPTIONS if device.platform == "cpu" else None)


def programs(
    kernel: Kernel, shape: Shape, device: Device, tables: object, origins: Origin
) -> tuple[Compiled, Compiled]:
    leaves, structure = jax.tree.flatten(tables)
    key = (kernel, shape, device, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
            with ThreadPoolExecutor(2) as pool:
                start, advance = pool.map(
                    lambda pair: compile_for(device, *pair),
                    functions(kernel, shape, tables, origins),
                )
            _compiled[key] = start, advance
        return _compiled[key]
