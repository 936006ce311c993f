"""Compile each engine once for each shape and device."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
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
    return Lanes(np.arange(width, dtype=np.int32), np.int32(width))


def _on(device: Any, tree: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(device)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)


def trace(engine: Engine, shape: Shape, device: Any, tables: Any, origins: Origin) -> list[Any]:
    """`start` and `advance`, traced for arguments like these."""
    tables, origins = _on(device, (tables, origins))
    start = jax.jit(partial(lanes.start, engine, shape.width)).trace(tables, origins)
    runs, states = start.out_info
    one = np.int32(1)
    arguments = (states, fresh_lanes(shape.width), runs, tables)
    arguments += (Until(np.uint32(0), one), Pace(one, one, one))  # type: ignore[assignment]
    advance = jax.jit(partial(lanes.advance, engine, shape.scan_length), donate_argnums=0)
    return [start, advance.trace(*_on(device, arguments))]


def kernels(
    engine: Engine, shape: Shape, device: Any, tables: Any, origins: Origin
) -> tuple[Kernel, Kernel]:
    leaves, structure = jax.tree.flatten(tables)
    key = (engine, shape, device, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
            options = _CPU_OPTIONS if device.platform == "cpu" else {}
            with ThreadPoolExecutor(2) as pool:
                jobs: list[Future[Kernel]] = [
                    pool.submit(traced.lower().compile, options)
                    for traced in reversed(trace(engine, shape, device, tables, origins))
                ]
            _compiled[key] = jobs[1].result(), jobs[0].result()
        return _compiled[key]
