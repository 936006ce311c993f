"""Run a request on every worker, and add up what they finish.

The calling thread prepares batches ahead and adds up their sums, while the workers' devices run.
"""

import queue
import threading
from collections.abc import Mapping

import numpy as np

from .._progress import Bar, progress_bar
from ..engines.choice import engines_of
from ..request.parameters import read_option
from ..request.request import Request
from .backlog import Backlog
from .batches import Batch
from .checkpoint import Checkpoint, as_begun
from .compiling import settings
from .devices import choose_slots, is_out_of_memory, warn_if_narrow
from .runs import NO_RUNS, Runs, Shard
from .sums import tally_of
from .tally import Total
from .worker import Stopped, Worker

Outcome = tuple[Batch, np.ndarray | BaseException]


class Sweep:
    def __init__(self, request: Request, options: Mapping[str, object]):
        self._progress = read_option("progress", options)
        self._batch_size = read_option("batch_size", options) or 2**31
        self._slots = choose_slots(read_option("devices", options))
        self.platform: str = self._slots[0].device.platform
        folder = read_option("checkpoint", options)
        self.request = request = as_begun(request, folder, self.platform) if folder else request
        self.engines = engines_of(request)
        self.checkpoint = None if folder is None else Checkpoint(folder, request, self.platform)
        self.busy = 0.0  # Seconds for which a device has worked, on average.
        self.widest = 0  # Lanes of any batch.

    def run(self, shard: Shard = Shard()) -> Total:  # noqa: B008
        """The sums over all runs of the shard, and over any others that the checkpoint holds."""
        request = self.request
        total, covered = Total(request), NO_RUNS
        for tally in self.checkpoint.finished() if self.checkpoint else ():
            tally = tally.select(~covered.touches(tally.runs))
            total.add(tally)
            covered = covered.joined(tally.runs)
        wanted = shard.runs(request.n_runs)
        missing = covered.gaps(request.n_runs).within(wanted)
        with progress_bar(self._progress, wanted.size, "runs", wanted.size - missing.size) as bar:
            if missing.size:
                warn_if_narrow(self._slots, min(missing.size, self._batch_size))
                self._work_through(missing, total, bar)
        return total

    def _work_through(self, runs: Runs, total: Total, bar: Bar) -> None:
        request, checkpoint, stop = self.request, self.checkpoint, threading.Event()
        slots = self._slots[: runs.size]
        backlog = Backlog(request, runs, slots, self._batch_size)
        workers = [Worker(slot.device, stop) for slot in slots]
        ready: queue.SimpleQueue[Batch | None] = queue.SimpleQueue()
        finished: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        out, done = 0, bar.n
        try:
            for worker in workers:
                threading.Thread(target=_work, args=(worker, ready, finished, stop)).start()
            while True:
                while out < 2 * len(workers) and (batch := backlog.take()):
                    ready.put(batch)
                    out += 1
                if not out:
                    break
                try:
                    batch, sums = finished.get(timeout=0.5)
                except queue.Empty:
                    pass
                else:
                    out -= 1
                    if isinstance(sums, BaseException):
                        self._recover(backlog, batch, sums)
                        continue
                    tally = tally_of(request, batch, sums)
                    if checkpoint:
                        checkpoint.add(tally)
                    total.add(tally)
                    done += batch.runs.size
                    self.widest = max(self.widest, batch.layout.shape.width)
                if checkpoint:
                    checkpoint.flush_if_due()
                bar.update(max(0, done + sum(worker.runs_done for worker in workers) - bar.n))
        finally:
            stop.set()  # Workers end after their current call; an interrupt does not wait for it.
            for _ in workers:
                ready.put(None)
            if checkpoint:
                checkpoint.flush()
        self.busy += sum(worker.busy for worker in workers) / len(workers)

    def _recover(self, backlog: Backlog, batch: Batch, error: BaseException) -> None:
        if not is_out_of_memory(error):
            raise error
        if not backlog.narrow(batch):
            problem = f"{self._slots[0].device} has no room for even the smallest batch"
            raise MemoryError(problem) from error


def _work(
    worker: Worker,
    ready: queue.SimpleQueue[Batch | None],
    finished: queue.SimpleQueue[Outcome],
    stop: threading.Event,
) -> None:
    with settings():
        while (batch := ready.get()) and not stop.is_set():
            try:
                finished.put((batch, worker.run(batch)))
            except Stopped:
                return
            except BaseException as error:
                # Its frames would keep the batch's arrays on the device.
                finished.put(
                    (batch, error.with_traceback(None) if is_out_of_memory(error) else error)
                )
