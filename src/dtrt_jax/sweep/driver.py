"""A sweep: find which runs are at hand, have the others computed, and add them all up."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..checkpoints.folder import Checkpoint, as_begun, fingerprint
from ..checkpoints.snapshots import Snapshot
from ..engines.base import engines_of
from ..measures.base import Arrays
from ..measures.layout import Layout
from ..measures.sums import Sums, by_network, estimates, recovered
from ..request.parameters import read_option
from ..request.precision import runs_for_any_share
from ..request.request import Request
from ..request.runs import NO_RUNS, Runs
from ..support.progress import Bar, progress_bar
from .stages import Stages, require_known_variables

_RUNS_FOR_A_GPU = 2**19  # With fewer its lanes would idle, so runs that may be too many are free.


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


class Held(NamedTuple):
    """What an earlier result holds of a request: the first runs of some points."""

    realizations: int
    points: np.ndarray  # In rising order.
    values: Arrays  # Its variables, as [point, ...].
    by_graph: Arrays  # Of an ensemble, if it kept them: its sums, as [point, graph, ...].

    def select(self, which: np.ndarray) -> "Held":
        """The same for some of its points."""
        values = {name: array[which] for name, array in self.values.items()}
        by_graph = {name: array[which] for name, array in self.by_graph.items()}
        return Held(self.realizations, self.points[which], values, by_graph)


class Reuse:
    """The runs that need no computing, each point's from the result that has the most.

    A point with all its realizations is copied. For one with fewer, the sums are worked back out.
    """

    def __init__(self, layout: Layout, results: Iterable[Held]):
        self.sums = list[Sums]()
        self.has_every_sum = True
        self._copies: list[Held] = []
        request = layout.request
        self.n_runs = np.zeros(request.grid.n_points, int)
        for held in sorted(results, key=lambda held: -held.realizations):
            held = held.select(self.n_runs[held.points] == 0)
            self.n_runs[held.points] = held.realizations
            if held.realizations == request.realizations and not request.precision:
                self._copies.append(held)
                self.has_every_sum &= bool(held.by_graph) or not len(held.points)
                if not held.by_graph:
                    continue
            for indices, points in by_network(request.grid, held.points, held.realizations):
                group = held.select(indices)
                self.sums.append(recovered(layout, points, group.values, group.by_graph))
        starts = np.flatnonzero(self.n_runs) * request.realizations
        self.runs = Runs(starts, starts + self.n_runs[self.n_runs > 0]).joined()

    def completed(self, variables: Arrays) -> Arrays:
        """The variables, with the points that are copied."""
        for held in self._copies:
            for name, values in variables.items():
                values[held.points] = held.values[name]
        return variables


class Finished(NamedTuple):
    """What a whole sweep gives."""

    variables: Arrays  # As [point, ...].
    n_runs: np.ndarray  # [point]
    sums: Sums  # Of each point,
    has_every_sum: bool  # unless some are only copied from an earlier result, and so are 0.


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
        covered = self._reuse.runs
        for sums, covered in self._saved():  # noqa: B007 (the last one counts)
            total.add(sums)
        missing = covered.gaps(request.n_runs).within(wanted)
        with progress_bar(self._progress, wanted.size, "runs", wanted.size - missing.size) as bar:
            receiver = Receiver(total.add, self.checkpoint, bar, watch)
            self._compute(missing, self._snapshots(covered, wanted), receiver)
        return total, None

    def _in_stages(self, total: Sums, wanted: Runs, watch: Callable[[], None]) -> Stages:
        request = self.request
        starts = wanted.cut(request.realizations).starts
        points = starts[starts % request.realizations == 0] // request.realizations
        stages = Stages(total, self._reuse.n_runs.copy(), points)
        if self.checkpoint:
            self._adopt_work_under_lower_cap(self.checkpoint)
        covered = self._reuse.runs

        def saved() -> Iterator[Sums]:
            nonlocal covered
            for sums, at_hand in self._saved():
                covered = at_hand
                yield sums

        stages.take_in(saved())
        whole = Runs(points * request.realizations, (points + 1) * request.realizations)
        snapshots = self._snapshots(covered, whole)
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

    def _adopt_work_under_lower_cap(self, checkpoint: Checkpoint) -> None:
        """Move to this checkpoint the finished runs that its folder holds under a share's cap.

        Releases took that cap for every variable. The runs are the same, under other numbers.
        """
        request = self.request
        lower = replace(request, realizations=runs_for_any_share(dict(request.precision)))
        if lower.realizations >= request.realizations or lower.n_graphs != request.n_graphs:
            return
        if not any(checkpoint.folder.glob(f"{fingerprint(lower, self.platform)}-*")):
            return
        earlier = Checkpoint(checkpoint.folder, Layout(lower), self.platform)
        for sums in earlier.finished():
            points = sums.runs.starts // lower.realizations
            shift = points * (request.realizations - lower.realizations)
            runs = Runs(sums.runs.starts + shift, sums.runs.stops + shift)
            checkpoint.add(Sums(self._layout, runs, sums.arrays))
            checkpoint.flush()
        earlier.clear()

    def _saved(self) -> Iterator[tuple[Sums, Runs]]:
        """The checkpoint's sums that are new, each with all the runs that are at hand by then."""
        if self.checkpoint is None:
            return
        covered = self._reuse.runs
        for sums in self.checkpoint.finished():
            sums = sums.select(~covered.touches(sums.runs))
            covered = covered.joined(sums.runs)
            yield sums, covered

    def _snapshots(self, finished: Runs, wanted: Runs) -> list[Snapshot]:
        """The checkpoint's snapshots that can go on. Those with finished runs are deleted."""
        if self.checkpoint is None:
            return []
        snapshots = []
        taken = NO_RUNS
        wanted = NO_RUNS.joined(wanted)
        for snapshot in self.checkpoint.snapshots():
            runs = snapshot.sums.runs
            if finished.touches(runs).any():
                self.checkpoint.drop_snapshot(runs)
            elif wanted.within(runs).size == runs.size and not taken.touches(runs).any():
                taken = taken.joined(runs)
                snapshots.append(snapshot)
        return snapshots

    def _compute(self, runs: Runs, snapshots: list[Snapshot], receiver: Receiver) -> None:
        """Have the runner compute these runs, of which the snapshots have begun some."""
        if runs.size:
            begun = NO_RUNS.joined(*(snapshot.sums.runs for snapshot in snapshots))
            others = begun.gaps(self.request.n_runs).within(runs)
            self.runner.compute(self._layout, others, snapshots, receiver)
