"""Jobs on Dask workers at 127.0.0.1, against one process on the same cores."""

import time
from collections.abc import Mapping
from typing import Any
from unittest import mock

import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax.checkpoints import parts

from .measure import CORES, diagram, heading, row

LONG = {"n_agents": 1000, "k": 3, "a": 0.5, "noise": 0.3, "f_h": 0.5, "realizations": 256}
JOBS = {
    "short runs": diagram(k=1) | {"realizations": 500},
    "long runs": LONG | {"t_max": 40_000},
    "five times as long": LONG | {"t_max": 200_000},
    "uneven runs": {"k": 1, "a": 0, "f_h": 0.5, "t_max": 100_000, "realizations": 40_000},
}


def _timed(job: Mapping[str, Any], **options: Any) -> tuple[xr.Dataset, float, float, list[int]]:
    """The result, its seconds, this process's CPU seconds, and each task's bytes. It is warm."""
    options["progress"] = False
    dtrt.simulate(**{**job, **options, "t_max": 1})
    with mock.patch.object(parts, "from_arrays", wraps=parts.from_arrays) as received:
        began = time.perf_counter()
        cpu = time.process_time()
        result = dtrt.simulate(**{**job, **options})
        seconds = time.perf_counter() - began
        cpu = time.process_time() - cpu
    tasks = [call.args[1] for call in received.call_args_list]
    return result, seconds, cpu, [sum(x.nbytes for x in sums.values()) for sums in tasks]


def run(jobs: Mapping[str, Mapping[str, Any]] = JOBS) -> None:
    from distributed import Client

    alone = {name: _timed(job)[:2] for name, job in jobs.items()}
    heading(
        "On Dask. The client's process also holds the scheduler",
        *("job", "workers × threads", "one process, s", "Dask, s", "speed"),
        *("client, % of a core a worker", "tasks", "kB a task"),
    )
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    where["scheduler_kwargs"] = {"dashboard": False}
    for n_workers in sorted({1, len(CORES)}):
        n_threads = len(CORES) // n_workers
        with Client(n_workers=n_workers, threads_per_worker=n_threads, **where) as client:
            for name, job in jobs.items():
                expected, one_process = alone[name]
                result, seconds, cpu, sizes = _timed(job, executor=client)
                xr.testing.assert_identical(result, expected)
                speed = one_process / seconds
                load = 100 * cpu / seconds / n_workers
                tasks = len(sizes), sum(sizes) / len(sizes) / 1e3
                row(name, f"{n_workers} × {n_threads}", one_process, seconds, speed, load, *tasks)
