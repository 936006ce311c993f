"""Several processes on one sweep. They share a checkpoint; `jax.distributed` keeps them in step."""

import ipaddress
import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from ..request.values import ParameterError, whole
from .runs import Shard

_HEARTBEAT_SECONDS = 20  # How soon the others give up on a process that has died.
_LONGEST_WAIT_SECONDS = 30 * 24 * 3600  # For the slowest share.
_OPEN_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK")
_SLURM = ("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP_NODELIST")


def _bind_address(coordinator: str) -> str | None:
    """JAX listens on every interface, which a job on one machine has no need of."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) < 2**16:
        raise ParameterError("coordinator", coordinator, "must be host:port, such as node1:8476")
    try:
        loopback = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        loopback = host == "localhost"
    return coordinator if loopback else None


def _launcher() -> list[str]:
    """The process count, the index, and the index on this machine, from mpirun or srun."""
    for names in (_OPEN_MPI, _SLURM):  # In this order, since mpirun may run inside SLURM.
        if all(name in os.environ for name in names):
            return [os.environ[name] for name in names[:3]]
    return []


@contextmanager
def joined(coordinator: str | None, count: object, index: object) -> Iterator[Shard]:
    """Join the job and give this process's share. Leaving waits for every process to finish."""
    launched = _launcher()
    if launched:
        count, index = count or launched[0], launched[1] if index is None else index
    elif None in (coordinator, count, index):
        raise ValueError(
            "--distributed found neither srun nor mpirun: start it under one of them, or give "
            "--coordinator HOST:PORT, --process-count and --process-index"
        )
    total = whole("process_count", count, 1, 10**6)
    shard = Shard(whole("process_index", index, 0, total - 1), total)
    bind_address = None if coordinator is None else _bind_address(coordinator)
    # Processes exchange no arrays, and SIGTERM has to reach the checkpoint's handler.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator_address=coordinator,
            num_processes=shard.total,
            process_id=shard.number,
            local_device_ids=int(launched[2]) if launched else None,
            cluster_detection_method=None if coordinator is None else "deactivate",
            coordinator_bind_address=bind_address,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            shutdown_timeout_seconds=_LONGEST_WAIT_SECONDS,
        )
    except ValueError as error:
        raise ValueError(f"--distributed: {error} Give --coordinator HOST:PORT.") from None
    yield shard
    jax.distributed.shutdown()
