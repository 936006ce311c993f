"""A distributed job: several processes that share a checkpoint, and keep in step through it.

Each rewrites a small file every second or few, with how far it has got. The others look only at
whether it changes, so clocks need not agree. `jax.distributed` is of no use here: its waits end
after five minutes, cannot be interrupted, and abort a process before it can save.

A process takes its number and its GPUs from what the user states, or else from its launcher.
"""

import contextlib
import os
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

import jax

from ..checkpoints.folder import Checkpoint
from ..request.values import whole
from ..support import atomic
from ..support.errors import ParameterError
from ..sweep.driver import Sweep
from .shards import Shard

SILENT_SECONDS = 120  # After which a process counts as dead.
_LATE_SECONDS = 600  # For one that has not been seen to start.
_BEAT_SECONDS = 1.0
_STAGES = STOPPED, WORKING, COMPUTED, FINISHED = ("stopped", "working", "computed", "finished")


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


def open_gpus_of_this_process() -> None:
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
        open_gpus_of_this_process()
    return Shard(whole("process_index", index, 0, total - 1), total)


Result = TypeVar("Result")


@dataclass
class _Peer:
    """What has been seen of another process."""

    sign: str | None = None
    has_changed: bool = False  # Otherwise its file may be left from an earlier job.
    silence: float = 0

    @property
    def stage(self) -> int:
        word = (self.sign or "").partition(" ")[0]
        return _STAGES.index(word if word in _STAGES else WORKING)


class Team:
    """The processes of a job, as one of them sees the others."""

    def __init__(self, checkpoint: Checkpoint, shard: Shard):
        self._checkpoint = checkpoint
        self._shard = shard
        self._peers = {number: _Peer() for number in range(shard.total) if number != shard.number}
        self._beat_seconds = _BEAT_SECONDS * min(1 + shard.total / 16, 10)
        self._stage = WORKING
        self._looked = 0.0
        self._left = threading.Event()
        self._writing = threading.Lock()

    def _path(self, number: int) -> Path:
        name = f"{self._checkpoint.fingerprint}-{number}-of-{self._shard.total}.process"
        return self._checkpoint.folder / name

    def __enter__(self) -> Self:
        self._say()
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._left.set()
        if error and self._stage == WORKING:
            self._stage = STOPPED
            self._say()
        with self._writing:  # No beat may follow the clearing of the folder.
            pass

    def _say(self, only_if_in: bool = False) -> None:
        with self._writing, contextlib.suppress(OSError):  # The next beat tries again.
            if not (only_if_in and (self._left.is_set() or self._is_over())):
                sign = f"{self._stage} {secrets.token_hex(8)}"
                atomic.write_bytes(self._path(self._shard.number), sign.encode(), durable=False)

    def _beat(self) -> None:
        while not self._left.wait(self._beat_seconds):
            self._say(only_if_in=True)

    def _is_over(self) -> bool:
        """The first process has written the outputs, and cleared up."""
        return self._stage != WORKING and not self._path(self._shard.number).exists()

    def look(self, needed: str = COMPUTED) -> None:
        """Raise if a process that has not reached this stage is gone."""
        now = time.monotonic()
        if now - self._looked < self._beat_seconds / 4:
            return
        # A stall of this process, or of the file server, must not count against the others.
        passed = min(now - self._looked, 2 * self._beat_seconds)
        self._looked = now
        for number, peer in self._peers.items():
            sign = peer.sign or ""
            with contextlib.suppress(OSError):
                sign = self._path(number).read_text()
            if peer.sign is not None and sign != peer.sign:
                peer.has_changed = True
                peer.silence = 0
            peer.sign = sign
            peer.silence = peer.silence + passed
            if peer.stage >= _STAGES.index(needed):
                continue
            if peer.has_changed and peer.stage == _STAGES.index(STOPPED):
                raise ProcessLookupError(f"process {number} was stopped")
            if peer.has_changed and peer.silence > SILENT_SECONDS:
                raise ProcessLookupError(f"process {number} has been silent for {SILENT_SECONDS} s")
            if peer.silence > _LATE_SECONDS:
                raise ProcessLookupError(
                    f"process {number} has not joined in {_LATE_SECONDS} s. Has it the same "
                    f"request, backend and versions, and does it see {self._checkpoint.folder}?"
                )

    def meet(self, stage: str) -> None:
        """Wait until every process has reached this stage."""
        self._stage = stage
        self._say()
        while not self._is_over():
            self.look(stage)
            if all(peer.stage >= _STAGES.index(stage) for peer in self._peers.values()):
                return
            time.sleep(self._beat_seconds / 4)


def run_together(
    sweep_with: Callable[[Mapping[str, object]], Sweep],
    assemble: Callable[[Sweep], Result],
    flags: tuple[str | None, ...] = (),
    *,
    everyone_assembles: bool,
) -> Result | None:
    """Compute this process's shard, wait for the others', and assemble: all, or only the first."""
    shard = shard_of_this_process(*flags)
    sweep = sweep_with({"progress": False} if shard.number else {})
    assert sweep.checkpoint is not None
    with Team(sweep.checkpoint, shard) as team:
        sweep.run(shard.runs(sweep.request.n_runs), team.look)
        team.meet(COMPUTED)
        if everyone_assembles:
            result = assemble(sweep)
            team.meet(FINISHED)  # After this, a script may delete the folder.
            return result
    return None if shard.number else assemble(sweep)
