"""Runs in stages: each point stops at the first stage at which it is precise enough.

That depends on its own runs alone. To save rounds, a point that is far from it gets several stages
at once. Their sums stay apart, so any that prove to be too many are dropped. They may take
about as much memory as the result's sums, so a round may serve only some of the points.
"""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from ..measures.layout import Layout
from ..measures.sums import Sums, by_network, estimates
from ..request.precision import cautious_error, cautious_runs
from ..request.runs import NO_RUNS, Runs
from ..support.errors import ParameterError, suggestion

_SURE = 0.9  # Of the runs that a point seems to need, the share that it gets at once.
_MOST_GROWTH = 64
_SPARE_ENTRIES = 2**20  # Of sums that may wait for their turn, however small the result is.


class Stages:
    """The runs that each of some points has so far, and the sums that wait for their turn."""

    def __init__(self, total: Sums, n_runs: np.ndarray, points: np.ndarray):
        self._total = total
        self._layout = total.layout
        self._request = request = total.layout.request
        self._errors = {name: float(error) for name, error in request.precision}
        measures = self._layout.measures
        self._measures = [x for x in measures if x.variables.keys() & self._errors.keys()]
        self.n_runs = n_runs
        self._needed = np.maximum(n_runs, request.stages[0]).astype(float)  # A guess.
        self._open = points
        self.n_capped = 0
        self._worst: dict[str, float] = {}  # The largest error of each variable, at the cap.
        self.waiting = Sums.empty(self._layout, NO_RUNS)
        entries = sum(math.prod(x.shape) for x in self._layout.sums.values())
        self._most_ranges = max(request.grid.n_points, _SPARE_ENTRIES // entries)
        self._judge(points[n_runs[points] > 0])

    def _judge(self, points: np.ndarray) -> None:
        """Close those of these points that are precise enough, or have had all their runs."""
        if not len(points):
            return
        n_runs = self.n_runs[points]
        found = estimates(self._total, n_runs, points, self._measures)
        grid = self._request.grid
        societies = grid.societies.take(points // grid.column_height)
        is_last = n_runs == self._request.realizations
        excess = np.zeros(len(points))
        for name, allowed in self._errors.items():
            value, error = (found[x].reshape(len(points), -1) for x in (name, f"{name}_se"))
            (measure,) = (x for x in self._measures if name in x.variables)
            if name in measure.chances:
                error = np.fmax(error, cautious_error(value, n_runs[:, None]))
            error = np.fmax.reduce(error, axis=1)
            excess = np.fmax(excess, error / allowed)
            jump = measure.rare_jump(name, found, societies)
            if jump is not None:
                needed = cautious_runs(error * np.sqrt(n_runs), jump, allowed)
                # At the cap the runs have not chosen their number, so the plain error stands.
                excess = np.where(is_last, excess, np.fmax(excess, np.sqrt(needed / n_runs)))
            at_cap = np.fmax.reduce(error[is_last], initial=0)
            self._worst[name] = max(self._worst.get(name, 0), at_cap)
        is_precise = (excess <= 1) & (n_runs >= self._request.stages[0])
        is_capped = ~is_precise & is_last
        self.n_capped += int(is_capped.sum())
        self._needed[points] = n_runs * excess**2
        self._open = np.setdiff1d(self._open, points[is_precise | is_capped], assume_unique=True)

    def _next_stages(self, more: int = 0) -> np.ndarray:
        stages = self._request.stages
        return stages.take(
            stages.searchsorted(self.n_runs[self._open], "right") + more, mode="clip"
        )

    def _up_to(self, ends: np.ndarray) -> Runs:
        bases = self._open * self._request.realizations
        return Runs(bases + self.n_runs[self._open], bases + ends)

    def take_in(self, parts: Iterable[Sums]) -> None:
        """Add each next stage that is complete, for as long as its point goes on."""
        at_hand: list[Sums] = []
        n_ranges = 0
        for sums in parts:
            at_hand.append(sums)
            n_ranges += len(sums.runs.starts)
            if n_ranges > self._most_ranges:  # A checkpoint may hold every stage of every point.
                self._add_complete_stages(at_hand)
                at_hand = []
                n_ranges = 0
        self._add_complete_stages(at_hand)

    def _add_complete_stages(self, parts: list[Sums]) -> None:
        parts = [self.waiting, *parts]
        waiting = Sums.merged(self._layout, NO_RUNS.joined(*(x.runs for x in parts)), parts)
        while len(self._open) and len(waiting.runs.starts):
            wanted = self._up_to(self._next_stages())
            rows = waiting.runs.starts.searchsorted(wanted.starts).clip(
                0, len(waiting.runs.starts) - 1
            )
            held = waiting.runs.select(rows)
            is_complete = (held.starts == wanted.starts) & (held.stops == wanted.stops)
            if not is_complete.any():
                break
            is_taken = np.zeros(len(waiting.runs.starts), bool)
            is_taken[rows[is_complete]] = True
            self._total.add(waiting.select(is_taken))
            waiting = waiting.select(~is_taken)
            points = self._open[is_complete]
            self.n_runs[points] += wanted.lengths[is_complete]
            self._judge(points)
        realizations = self._request.realizations
        self.waiting = waiting.select(np.isin(waiting.runs.starts // realizations, self._open))

    def next_runs(self, least: int) -> Runs:
        """The runs to compute next. It looks further ahead to make up `least`, if it can."""
        stages = self._request.stages
        sure = np.minimum(_SURE * self._needed, _MOST_GROWTH * self.n_runs)[self._open]
        if self._request.shares_draws and len(sure):
            # A realization is computed for many points at once, so all go on in step.
            sure[:] = max(np.median(sure), 2.1 * self.n_runs[self._open].min())
        ahead = stages[(stages.searchsorted(sure, "right") - 1).clip(0)]
        for more in range(len(stages)):
            ends = np.maximum(ahead, self._next_stages(more))
            if self._up_to(ends).size >= least:
                break
        return self.waiting.runs.gaps(self._request.n_runs).within(self._within_memory(ends))

    def _within_memory(self, ends: np.ndarray) -> Runs:
        """As many of the stages up to these ends as may wait. Points that lag behind go first."""
        stages = self._request.stages
        n_runs = self.n_runs[self._open]
        first = stages.searchsorted(n_runs, "right")
        n_stages = np.minimum(stages.searchsorted(ends) + 1 - first, self._most_ranges)
        order = np.argsort(n_runs, kind="stable")
        chosen = order[n_stages[order].cumsum() <= self._most_ranges]
        return self._up_to(stages[first + n_stages - 1]).select(np.sort(chosen))

    @property
    def n_left(self) -> int:
        """A guess at the runs that are still to compute."""
        stages = self._request.stages
        ends = stages.take(stages.searchsorted(self._needed[self._open]), mode="clip")
        return max(
            0, self._up_to(np.maximum(ends, self._next_stages())).size - self.waiting.runs.size
        )

    def warn_if_capped(self) -> None:
        if self.n_capped:
            fix = "graphs or realizations" if self._request.n_graphs > 1 else "realizations"
            worst = (f"{name} {x:.2g}" for name, x in self._worst.items() if x > self._errors[name])
            warnings.warn(
                f"precision: {self.n_capped:,} point(s) are not as precise as asked after "
                f"{self._request.realizations:,} runs (the largest errors: {', '.join(worst)}); "
                f"give more {fix}",
                stacklevel=2,
            )


def require_known_variables(layout: Layout) -> None:
    """Raise unless each variable of `precision` has a standard error in this result."""
    _, points = next(by_network(layout.request.grid, np.zeros(1, int), 2))
    sums = {
        name: x.swapaxes(0, 1) for name, x in Sums.empty(layout, Runs.between(0, 2)).arrays.items()
    }
    sums = {name: x[: points.ensemble.n_graphs] for name, x in sums.items()}
    found = [name for measure in layout.measures for name in measure.estimates(sums, points)]
    known = [name for name in found if f"{name}_se" in found]
    for name, _ in layout.request.precision:
        if name not in known:
            problem = (
                f"is no variable of this result with a standard error; {suggestion(name, known)}"
            )
            raise ParameterError("precision", name, problem)
