"""A distributed job: several processes that share a checkpoint, and keep in step through it.

Each rewrites a small file every second or few, with how far it has got. The others look only at
whether it changes, so clocks need not agree. `jax.distributed` is of no use here: its waits end
after five minutes, cannot be interrupted, and abort a process before it can save.
"""

import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from ..checkpoints.folder import Checkpoint
from ..support import atomic
from ..sweep.driver import Sweep
from .launch import shard_of_this_process
from .shards import Shard

Result = TypeVar("Result")
SILENT_SECONDS = 120  # After which a process counts as dead.
_LATE_SECONDS = 600  # For one that has not been seen to start.
_BEAT_SECONDS = 1.0
_STAGES = STOPPED, WORKING, COMPUTED, FINISHED = ("stopped", "working", "computed", "finished")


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
