"""A process's number in a job, and its GPUs: from what the user states, or else its launcher."""

import os
from typing import NamedTuple

import jax

from ..request.values import whole
from ..support.errors import ParameterError
from .shards import Shard


class _Launcher(NamedTuple):
    """What a launcher tells each process, or the names of the variables that hold it."""

    total: str
    rank: str
    local_rank: str  # On this machine.
    sign: str  # Set by the launcher alone, where the others may be left from elsewhere.


# The innermost first: torchrun may run inside mpirun, and either inside SLURM.
_LAUNCHERS = (
    _Launcher("WORLD_SIZE", "RANK", "LOCAL_RANK", "LOCAL_RANK"),
    _Launcher(*(f"OMPI_COMM_WORLD_{name}" for name in ("SIZE", "RANK", "LOCAL_RANK", "RANK"))),
    _Launcher("PMI_SIZE", "PMI_RANK", "MPI_LOCALRANKID", "PMI_RANK"),  # MPICH and Intel MPI.
    _Launcher("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP_NODELIST"),
    _Launcher("WORLD_SIZE", "RANK", "LOCAL_RANK", "RANK"),  # Set by hand, in torchrun's manner.
)


def _launchers() -> list[_Launcher]:
    """Those that this process runs under, the innermost first."""
    told = (_Launcher(*(os.environ.get(name, "") for name in names)) for names in _LAUNCHERS)
    return [launcher for launcher in told if launcher.total and launcher.rank and launcher.sign]


def _local_rank() -> str | None:
    """The process's rank on its machine, unless its launcher started no other."""
    launchers = _launchers()
    # srun also sets PMI's variables, but gives the local rank only in its own.
    for launcher in launchers:
        is_same_job = (launcher.total, launcher.rank) == (launchers[0].total, launchers[0].rank)
        if is_same_job and launcher.total != "1" and launcher.local_rank:
            return launcher.local_rank
    return None


def gpus_of_this_process() -> str | None:
    """The numbers of the GPUs that this process should open, or None for all that it sees."""
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return ",".join(str(whole("JAX_LOCAL_DEVICE_IDS", x, 0, 2**16)) for x in chosen.split(","))
    if (local_rank := _local_rank()) is None:
        return None
    rank = whole("the launcher's local rank", local_rank, 0, 10**6)
    # A launcher may show each task only its own GPU, which is then number 0.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    return str(rank % len(visible.split(",")) if visible else rank)


def open_own_gpus() -> None:
    if (gpus := gpus_of_this_process()) is not None:
        jax.config.update("jax_cuda_visible_devices", gpus)
        jax.config.update("jax_rocm_visible_devices", gpus)


def shard_of_this_process(
    coordinator: str | None = None, count: object = None, index: object = None
) -> Shard:
    """This process's shard. It also picks its GPUs, if JAX has not opened any yet."""
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdigit() or not 0 < int(port) < 2**16:
            problem = "must be host:port, such as node1:8476"
            raise ParameterError("coordinator", coordinator, problem)
    sources: list[tuple[object, ...]] = [(count, index)]
    if is_initialized := jax.distributed.is_initialized():  # The script chose its devices too.
        sources.append((jax.process_count(), jax.process_index()))
    sources.append((os.environ.get("JAX_NUM_PROCESSES"), os.environ.get("JAX_PROCESS_ID")))
    sources += _launchers()
    count, index = (next((x[i] for x in sources if x[i] not in (None, "")), None) for i in (0, 1))
    if None in (count, index):
        raise ValueError(
            "distributed found neither srun nor mpirun nor torchrun: start it under one, or give "
            "--process-count and --process-index, or set JAX_NUM_PROCESSES and JAX_PROCESS_ID"
        )
    total = whole("process_count", count, 1, 10**6)
    if not is_initialized:
        open_own_gpus()
    return Shard(whole("process_index", index, 0, total - 1), total)
