"""Several processes on one sweep. They share a checkpoint; `jax.distributed` keeps them in step."""

import ipaddress
import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from ..model.values import ParameterError, whole
from .backlog import Shard

_HEARTBEAT_SECONDS = 20  # How soon the others give up on a process that has died.
_LONGEST_WAIT_SECONDS = 30 * 24 * 3600  # For the slowest share.
_LAUNCHERS = ("SLURM_STEP_NODELIST", "OMPI_MCA_orte_hbeat_rate", "OMPI_COMM_WORLD_SIZE")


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


@contextmanager
def joined(coordinator: str | None, count: object, index: object) -> Iterator[Shard]:
    """Join the job and give this process's share. Leaving waits for every process to finish."""
    if None in (coordinator, count, index) and not any(name in os.environ for name in _LAUNCHERS):
        raise ValueError(
            "--distributed found neither srun nor mpirun: start it under one of them, or give "
            "--coordinator HOST:PORT, --process-count and --process-index"
        )
    n_processes = None if count is None else whole("process_count", count, 1, 10**6)
    last = (n_processes or 10**6) - 1
    # Processes exchange no arrays, and SIGTERM has to reach the checkpoint's handler.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator_address=coordinator,
        num_processes=n_processes,
        process_id=None if index is None else whole("process_index", index, 0, last),
        coordinator_bind_address=None if coordinator is None else _bind_address(coordinator),
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=_LONGEST_WAIT_SECONDS,
    )
    yield Shard(jax.process_index(), jax.process_count())
    jax.distributed.shutdown()
