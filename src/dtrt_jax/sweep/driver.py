"""A sweep: find which runs are at hand, have the others computed, and add them all up."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..checkpoints.folder import Checkpoint, as_begun
from ..checkpoints.snapshots import Snapshot
from ..engines.base import engines_of
from ..measures.base import Arrays
from ..measures.layout import Layout
from ..measures.sums import Sums, estimates
from ..request.parameters import read_option
from ..request.request import Request
from ..request.runs import NO_RUNS, Runs
from ..support.progress import progress_bar
from .reuse import Held, Reuse
from .runner import Receiver, Runner
from .stages import Stages, require_known_variables

_RUNS_FOR_A_GPU = 2**19  # With fewer its lanes would idle, so runs that may be too many are free.


class Finished(NamedTuple):
    """What a whole sweep gives."""

    variables: Arrays  # As [point, ...].
    n_runs: np.ndarray  # [point]
    sums: Sums  # Of each point,
    has_every_sum: bool  # unless some are only copied from an earlier result, and so are 0.


class _AtHand:
    """The runs that need no computing: those reused, and those read from the checkpoint so far."""

    def __init__(self, reused: Runs, checkpoint: Checkpoint | None):
        self.runs = reused
        self._checkpoint = checkpoint

    def read_sums(self) -> Iterator[Sums]:
        """The checkpoint's sums of runs that are not yet at hand. Each adds its runs to `runs`."""
        if self._checkpoint is None:
            return
        for sums in self._checkpoint.finished():
            sums = sums.select(~self.runs.touches(sums.runs))
            self.runs = self.runs.joined(sums.runs)
            yield sums

    def read_snapshots(self, wanted: Runs) -> list[Snapshot]:
        """The checkpoint's snapshots that can go on. Those with runs at hand are deleted."""
        if self._checkpoint is None:
            return []
        snapshots = []
        taken = NO_RUNS
        wanted = NO_RUNS.joined(wanted)
        for snapshot in self._checkpoint.snapshots():
            runs = snapshot.sums.runs
            if self.runs.touches(runs).any():
                self._checkpoint.drop_snapshot(runs)
            elif wanted.within(runs).size == runs.size and not taken.touches(runs).any():
                taken = taken.joined(runs)
                snapshots.append(snapshot)
        return snapshots


class Sweep:
    """A request with the runner, checkpoint and earlier results that serve it."""

    def __init__(
        self,
        request: Request,
        options: Mapping[str, object],
        make_runner: Callable[[], Runner],
        find_held: Callable[[Request, str], Iterable[Held]],
    ):
        self._progress = read_option("progress", options)
        self.engines = engines_of(request)
        if request.precision:
            require_known_variables(Layout(request))
        self.runner = make_runner()
        self.platform = self.runner.platform
        folder = read_option("checkpoint", options)
        self.request = as_begun(request, folder, self.platform) if folder else request
        if self.request.edition != request.edition:
            self.engines = engines_of(self.request)
        self._layout = Layout(self.request)
        self._reuse = Reuse(self._layout, find_held(self.request, self.platform))
        self.checkpoint = Checkpoint(folder, self._layout, self.platform) if folder else None

    def finish(self) -> Finished:
        """Compute all that is missing."""
        total, stages = self._run(Runs.between(0, self.request.n_runs), lambda: None)
        n_runs = stages.n_runs if stages else self.request.realizations
        if stages:
            stages.warn_if_capped()
        variables = self._reuse.completed(estimates(total, n_runs))
        n_runs = np.broadcast_to(n_runs, self.request.grid.n_points)
        return Finished(variables, n_runs, total, self._reuse.has_every_sum)

    def run(self, wanted: Runs, watch: Callable[[], None] = lambda: None) -> None:
        """Compute these runs into the checkpoint. `watch` may raise to stop it.

        With `precision`, it computes the points whose first runs are among them.
        """
        self._run(wanted, watch)

    def _run(self, wanted: Runs, watch: Callable[[], None]) -> tuple[Sums, Stages | None]:
        request = self.request
        total = Sums.empty(self._layout, Runs.between(0, request.n_runs).cut(request.realizations))
        for sums in self._reuse.sums:
            total.add(sums)
        if request.precision:
            return total, self._in_stages(total, wanted, watch)
        at_hand = _AtHand(self._reuse.runs, self.checkpoint)
        for sums in at_hand.read_sums():
            total.add(sums)
        missing = at_hand.runs.gaps(request.n_runs).within(wanted)
        with progress_bar(self._progress, wanted.size, "runs", wanted.size - missing.size) as bar:
            receiver = Receiver(total.add, self.checkpoint, bar, watch)
            self._compute(missing, at_hand.read_snapshots(wanted), receiver)
        return total, None

    def _in_stages(self, total: Sums, wanted: Runs, watch: Callable[[], None]) -> Stages:
        request = self.request
        starts = wanted.cut(request.realizations).starts
        points = starts[starts % request.realizations == 0] // request.realizations
        stages = Stages(total, self._reuse.n_runs.copy(), points)
        if self.checkpoint:
            self.checkpoint.adopt_work_under_lower_cap()
        at_hand = _AtHand(self._reuse.runs, self.checkpoint)
        stages.take_in(at_hand.read_sums())
        whole = Runs(points * request.realizations, (points + 1) * request.realizations)
        snapshots = at_hand.read_snapshots(whole)
        done = int(stages.n_runs[points].sum())
        least = 0 if self.platform == "cpu" else _RUNS_FOR_A_GPU
        with progress_bar(self._progress, done + stages.n_left, "runs or more", done) as bar:
            while (runs := stages.next_runs(least)).size:
                bar.total = round(bar.n) + max(runs.size, stages.n_left)
                parts: list[Sums] = []
                self._compute(runs, snapshots, Receiver(parts.append, self.checkpoint, bar, watch))
                stages.take_in(parts)
                snapshots = []
        return stages

    def _compute(self, runs: Runs, snapshots: list[Snapshot], receiver: Receiver) -> None:
        """Have the runner compute these runs, of which the snapshots have begun some."""
        if runs.size:
            begun = NO_RUNS.joined(*(snapshot.sums.runs for snapshot in snapshots))
            others = begun.gaps(self.request.n_runs).within(runs)
            self.runner.compute(self._layout, others, snapshots, receiver)
