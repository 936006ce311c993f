"""Run a request on every worker, and add up what they finish."""

import queue
import threading
import time
from collections.abc import Mapping

from .._progress import Bar, progress_bar
from ..engines.choice import engines_of
from ..request.parameters import read_option
from ..request.request import Request
from .backlog import Backlog, Coverage, Shard
from .batches import Batcher
from .checkpoint import Checkpoint
from .devices import choose_slots
from .tally import Tally
from .worker import Stopped, Worker

_SECONDS_PER_PIECE = 1.0  # Long enough to hide the last, half-empty rounds of a batch.
_SHORTEST_PIECE = 64  # Near the end, pieces shrink by at most this factor.


class Sweep:
    def __init__(self, request: Request, options: Mapping[str, object]):
        self.request, self.engines = request, engines_of(request)
        self._progress = read_option("progress", options)
        self._batch_size = read_option("batch_size", options) or 2**31
        self._slots = choose_slots(options.get("devices"))
        self.platform: str = self._slots[0].device.platform
        folder = read_option("checkpoint", options)
        self.checkpoint = None if folder is None else Checkpoint(folder, request, self.platform)

    def run(self, shard: Shard = Shard()) -> Tally:  # noqa: B008
        """The sums over all runs of the shard, and over any others that the checkpoint holds."""
        request = self.request
        total, covered = Tally.empty(request, range(request.n_runs)), Coverage()
        for tally in self.checkpoint.finished() if self.checkpoint else ():
            if covered.claim(tally.runs):
                total.add(tally, request.realizations)
        wanted = shard.ranges(request.n_runs)
        backlog = Backlog(covered.gaps(wanted), len(self._slots))
        n_wanted = sum(map(len, wanted))
        with progress_bar(self._progress, n_wanted, "runs", n_wanted - backlog.remaining) as bar:
            self._work_through(backlog, total, bar)
        return total

    def _work_through(self, backlog: Backlog, total: Tally, bar: Bar) -> None:
        request, checkpoint, outstanding = self.request, self.checkpoint, backlog.remaining
        batcher, stop = Batcher(request), threading.Event()
        most_runs = min(self._batch_size, -(-outstanding // len(self._slots)))
        finished: queue.SimpleQueue[Tally | BaseException] = queue.SimpleQueue()
        threads = [
            threading.Thread(
                target=_work,
                args=(Worker(request, batcher, slot, most_runs, stop), backlog, finished),
            )
            for slot in self._slots[:outstanding]
        ]
        try:
            for thread in threads:
                thread.start()
            while outstanding:
                if checkpoint:
                    checkpoint.flush_if_due()
                try:
                    tally = finished.get(timeout=0.2)
                except queue.Empty:
                    bar.refresh()
                    continue
                if isinstance(tally, BaseException):
                    raise tally
                if checkpoint:
                    checkpoint.add(tally)
                total.add(tally, request.realizations)
                outstanding -= len(tally.runs)
                bar.update(len(tally.runs))
        finally:
            stop.set()  # Workers end after their current call; an interrupt does not wait for it.
            if checkpoint:
                checkpoint.flush()


def _work(
    worker: Worker, backlog: Backlog, finished: queue.SimpleQueue[Tally | BaseException]
) -> None:
    size = 0  # Runs that should take `_SECONDS_PER_PIECE`.
    try:
        while upcoming := backlog.peek():
            shape = worker.shape(upcoming)
            least, most = max(2 * shape.width, size // _SHORTEST_PIECE), max(4 * shape.width, size)
            runs = backlog.take(min(least, shape.capacity), min(most, shape.capacity))
            began = time.perf_counter()
            for tally in worker.tallies(runs):
                finished.put(tally)
            elapsed = max(time.perf_counter() - began, _SECONDS_PER_PIECE / 64)
            size = int(len(runs) * _SECONDS_PER_PIECE / elapsed)
    except Stopped:
        pass
    except BaseException as error:
        finished.put(error)
