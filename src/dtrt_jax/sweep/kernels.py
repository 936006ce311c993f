"""Compile each engine once for each shape and device."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from ..engines import lanes
from ..engines.lanes import Engine, Lanes, Origin, Pace, Until
from .shapes import Shape

Kernel = Callable[..., Any]

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The first pass splits each tiny kernel over threads, which is six times slower. The second
    # drops optimization barriers before fusion, and the steps need theirs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
_MOST_KEPT = 64
_compiled: dict[Any, tuple[Kernel, Kernel]] = {}
_compiling = threading.Lock()


def fresh_lanes(width: int) -> Lanes:
    return Lanes(np.arange(width, dtype=np.int32), np.int32(width), np.float32(0))


def functions(engine: Engine, shape: Shape, tables: Any, origins: Origin) -> list[tuple[Any, Any]]:
    """`start` and `advance`, each jitted and with arguments of the right shapes."""
    start = jax.jit(partial(lanes.start, engine, shape.width))
    advance = jax.jit(
        partial(lanes.advance, engine, shape.scan_length, shape.unroll), donate_argnums=0
    )
    runs, states = start.eval_shape(tables, origins)
    one = np.int32(1)
    controls = Until(np.uint32(0), one), Pace(one, one, one, np.float32(1))
    return [
        (start, (tables, origins)),
        (advance, (states, fresh_lanes(shape.width), runs, tables, *controls)),
    ]


def compile_for(device: Any, function: Any, arguments: Any) -> Any:
    sharding = jax.sharding.make_single_device_sharding(device)
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    return function.lower(*placed).compile(_CPU_OPTIONS if device.platform == "cpu" else None)


def kernels(
    engine: Engine, shape: Shape, device: Any, tables: Any, origins: Origin
) -> tuple[Kernel, Kernel]:
    leaves, structure = jax.tree.flatten(tables)
    key = (engine, shape, device, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
            with ThreadPoolExecutor(2) as pool:
                start, advance = pool.map(
                    lambda pair: compile_for(device, *pair),
                    functions(engine, shape, tables, origins),
                )
            _compiled[key] = start, advance
        return _compiled[key]
