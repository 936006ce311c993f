"""What a sweep asks of whatever computes its runs, and where their sums go."""

from collections.abc import Callable, Sequence
from typing import Protocol

from ..checkpoints.folder import Checkpoint
from ..checkpoints.snapshots import Snapshot
from ..measures.layout import Layout
from ..measures.sums import Sums
from ..request.runs import Runs
from ..support.progress import Bar


class Receiver:
    """The taker of finished sums, which keeps the checkpoint and the progress bar.

    At each tick, `watch` may raise to stop the work, and `report` is told how many runs are done.
    """

    def __init__(
        self,
        deliver: Callable[[Sums], None],
        checkpoint: Checkpoint | None = None,
        bar: Bar = None,
        watch: Callable[[], None] = lambda: None,
        report: Callable[[float], None] = lambda n_done: None,
    ):
        self._deliver = deliver
        self.checkpoint = checkpoint
        self._bar = bar
        self._watch = watch
        self._report = report
        self._done = 0 if bar is None else bar.n

    def add(self, sums: Sums) -> None:
        if self.checkpoint:
            self.checkpoint.add(sums)
        self._deliver(sums)
        self._done += sums.runs.size

    def tick(self, in_progress: float = 0) -> None:
        """To be called at least twice a second, with the runs under way. It may raise to stop."""
        if self.checkpoint:
            self.checkpoint.flush_if_due()
        self._watch()
        self._report(self._done + in_progress)
        if self._bar is not None:
            self._bar.update(max(0, self._done + in_progress - self._bar.n))


class Runner(Protocol):
    """What computes a sweep's runs: this machine's devices, or a cluster."""

    @property
    def platform(self) -> str: ...

    def compute(
        self, layout: Layout, runs: Runs, snapshots: Sequence[Snapshot], receiver: Receiver
    ) -> None:
        """Give the receiver the sums of these runs, and of the snapshots' too."""
