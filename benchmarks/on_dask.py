"""Jobs on Dask workers at 127.0.0.1, against one process on the same cores."""

import time
from collections.abc import Collection, Mapping
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax.checkpoints import parts

from .measure import CORES, diagram, heading, row

LONG = {"n_agents": 1000, "k": 3, "a": 0.5, "noise": 0.3, "f_h": 0.5, "realizations": 256}
JOBS = {
    "short runs": diagram(k=1) | {"realizations": 500},
    "long runs": LONG | {"t_max": 40_000},
    "uneven runs": {"k": 1, "a": 0, "f_h": 0.5, "t_max": 100_000, "realizations": 40_000},
}
ROUNDS = 3


class Timing(NamedTuple):
    """One warm call."""

    result: xr.Dataset
    seconds: float
    cpu_seconds: float  # Of this process.
    task_bytes: list[int]


def _timed(job: Mapping[str, Any], **options: Any) -> Timing:
    options["progress"] = False
    dtrt.simulate(**{**job, **options, "t_max": 1})
    with mock.patch.object(parts, "from_arrays", wraps=parts.from_arrays) as received:
        began = time.perf_counter()
        cpu = time.process_time()
        result = dtrt.simulate(**{**job, **options})
        seconds = time.perf_counter() - began
        cpu = time.process_time() - cpu
    tasks = [call.args[1] for call in received.call_args_list]
    return Timing(result, seconds, cpu, [sum(x.nbytes for x in sums.values()) for sums in tasks])


def _timed_on_dask(job: Mapping[str, Any], n_workers: int) -> Timing:
    """On a cluster that ends with the call, so that it takes nothing from the next."""
    from distributed import Client

    with Client(
        n_workers=n_workers,
        threads_per_worker=len(CORES) // n_workers,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
        scheduler_kwargs={"dashboard": False},
    ) as client:
        return _timed(job, executor=client)


def run(
    jobs: Mapping[str, Mapping[str, Any]] = JOBS, worker_counts: Collection[int] = (1, len(CORES))
) -> None:
    """A shared machine's speed drifts by half within minutes, so the rivals take turns."""
    heading(
        f"On Dask: medians of {ROUNDS} rounds. The client's process also holds the scheduler",
        *("job", "workers × threads", "one process, s", "Dask, s", "speed", "in the worst round"),
        *("client, % of a core a worker", "tasks", "kB a task"),
    )
    for name, job in jobs.items():
        alone = []
        on_dask: dict[int, list[Timing]] = {n: [] for n in sorted(worker_counts)}
        for _ in range(ROUNDS):
            alone.append(_timed(job))
            for n_workers, timings in on_dask.items():
                timings.append(_timed_on_dask(job, n_workers))
                xr.testing.assert_identical(timings[-1].result, alone[-1].result)
        for n_workers, timings in on_dask.items():
            speeds = [one.seconds / many.seconds for one, many in zip(alone, timings, strict=True)]
            sizes = timings[-1].task_bytes
            row(
                name,
                f"{n_workers} × {len(CORES) // n_workers}",
                median(timing.seconds for timing in alone),
                median(timing.seconds for timing in timings),
                median(speeds),
                min(speeds),
                median(100 * x.cpu_seconds / x.seconds / n_workers for x in timings),
                len(sizes),
                sum(sizes) / len(sizes) / 1e3,
            )
