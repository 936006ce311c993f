"""The equations at every point of some columns: distinct columns, in batches, on every core."""

import hashlib
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...model.behaviour import behaviours, faction_sizes
from ...model.rates import Rates
from ...model.rules import HIGH
from ...model.societies import POLLING, Societies
from ...request.checks import most_equations
from ...request.request import Request
from ...support.machine import cpu_cores, reuse_freed_pages
from ...support.progress import Bar
from ..columns import Progress, Variables
from .cascade import Cascade, is_cascade
from .cells import Cells, ratio
from .equations import EQUATIONS, Equations, Master
from .integrator import integrate
from .population import Kind, kinds_of
from .well_mixed import SETTLING_TIME, WellMixed, limit

# With fewer equations in a batch Python's own time shows, and more outgrow the cache.
_EQUATIONS_AT_ONCE = 2**16
_CELLS_AT_ONCE = 2**19  # Where the equations are far fewer than the cells.
_TABLE_ENTRIES_AT_ONCE = 2**21


class _Column(NamedTuple):
    """One column's kinds, as the arrays that the equations take."""

    degrees: np.ndarray  # [kind]
    factions: np.ndarray
    shares: np.ndarray  # [kind], of all agents.
    high: np.ndarray  # [f_h, kind]
    chances: np.ndarray  # [opinion, cell]

    @classmethod
    def of(cls, kinds: list[Kind]) -> "_Column":
        chances = [kind.chances.copy() for kind in kinds]
        for table in chances:
            table[HIGH] = table[HIGH, ::-1]  # Cells count those who disagree.
        return cls(
            np.array([kind.degree for kind in kinds]),
            np.array([kind.faction for kind in kinds]),
            np.array([kind.share for kind in kinds]),
            np.column_stack([kind.high for kind in kinds]),
            np.concatenate(chances, axis=1),
        )

    def agents(self, start: int) -> np.ndarray:
        """The shares of all agents at one f_h, as [opinion, kind]."""
        return np.asarray(self.shares * np.array([1 - self.high[start], self.high[start]]))

    def by_faction(self, highs: np.ndarray, n_factions: int) -> np.ndarray:
        """Each faction's high share, from the high agents of each kind. NaN if it is empty."""
        members = self.factions[:, None] == np.arange(n_factions)
        sizes = self.shares @ members
        return np.where(sizes > 0, ratio(highs @ members, sizes), np.nan)

    def is_linear_or_cascade(self) -> bool:
        """Whether the theory holds however the fixed agents lie among the others."""
        cells = Cells(self.degrees)
        bends = np.diff(self.chances, 2)[:, cells.disagreeing[2:] >= 2]  # Within one kind.
        return bool((abs(bends) < 1e-12).all()) or is_cascade(cells, self.chances)

    def digest(self) -> bytes:
        return hashlib.sha256(b"".join(part.tobytes() for part in self)).digest()


class _Batch(NamedTuple):
    """Points that obey the same equations."""

    equations: Equations
    points: list[tuple[int, _Column, int]]  # The column's number, the column, and which f_h.


class _Diagram:
    """The paths of some columns, as [column, f_h, ...], which threads fill in batch by batch."""

    def __init__(self, request: Request, n_columns: int, times: np.ndarray):
        self._shape = n_columns, request.grid.column_height
        self._n_factions = len(request.factions.shown) if request.factions else 0
        self.values: Variables = {}
        self.is_abandoned = False
        self._times = times
        self._lock = threading.Lock()

    def fill(self, progress: Progress, batch: _Batch) -> None:
        equations, points = batch
        numbers, columns, starts = zip(*points, strict=True)
        shown = 0

        def report(share_done: float) -> None:
            nonlocal shown
            if self.is_abandoned:
                raise CancelledError
            if (more := int(share_done * len(points)) - shown) > 0:
                shown += more
                progress.advance(more)

        chances = np.array([column.chances for column in columns])
        agents = np.array([column.agents(start) for _, column, start in points])
        by_kind = bool(self._n_factions) or isinstance(equations, WellMixed)
        paths = integrate(equations, chances, agents, self._times, report, by_kind)
        found = {"f": paths.high, "active_links": paths.active_links, "flips": paths.flips}
        if not isinstance(equations, WellMixed) and not equations.cells.degrees.any():
            found["active_links"] = np.full_like(paths.active_links, np.nan)  # There is no link.
        if self._n_factions:
            pairs = zip(columns, paths.by_kind, strict=True)
            found["f_faction"] = np.array([own.by_faction(x, self._n_factions) for own, x in pairs])
        if isinstance(equations, WellMixed):
            highs = paths.by_kind[:, self._times.searchsorted(SETTLING_TIME)]
            found |= limit(
                equations, chances, np.stack([agents.sum(axis=1) - highs, highs], axis=1)
            )
        with self._lock:
            for name, values in found.items():
                if name not in self.values:
                    self.values[name] = np.empty((*self._shape, *values.shape[1:]), values.dtype)
                self.values[name][numbers, starts] = values
        report(1)


def _chunks(request: Request, societies: Societies) -> Iterator[dict[int, _Column]]:
    """The columns by their numbers, in chunks whose tables can be held at once."""
    f_h = request.grid.f_h_of(societies[0])
    for indices, alike in societies.split(*POLLING):
        polls = alike[0].infinite_polls
        rates = Rates(polls[-1][0].pool)
        entries = int(most_equations(alike).max())
        step = max(1, _TABLE_ENTRIES_AT_ONCE // (entries + len(f_h) * len(polls)))
        for first in range(0, len(indices), step):
            numbers = indices[first : first + step]
            kinds = kinds_of(societies.take(numbers), f_h, request.grid.placement == "hubs", rates)
            yield dict(zip(numbers.tolist(), map(_Column.of, kinds), strict=True))


def _batches(request: Request, columns: dict[int, _Column]) -> Iterator[_Batch]:
    """The columns' points, in batches."""
    height = request.grid.column_height
    asked = WellMixed if request.grid.is_well_mixed else EQUATIONS[request.approximation]
    cells_of = cache(lambda degrees: Cells(np.array(degrees)))
    alike = defaultdict(list)
    for number, column in columns.items():
        cells = cells_of(tuple(column.degrees.tolist()))
        reduces = asked is Master and not request.factions and is_cascade(cells, column.chances)
        alike[cells, reduces].append(number)
    for (cells, reduces), numbers in alike.items():
        equations = Cascade(cells) if reduces else asked(cells)
        at_once = _CELLS_AT_ONCE if reduces or asked is WellMixed else _EQUATIONS_AT_ONCE
        n_points = len(numbers) * height
        n_batches = -(-n_points * columns[numbers[0]].chances.size // at_once)
        for some in np.array_split(np.arange(n_points), min(n_batches, n_points)):
            places = ((numbers[point // height], point % height) for point in some.tolist())
            yield _Batch(equations, [(number, columns[number], i) for number, i in places])


def _paths(
    request: Request, societies: Societies, times: np.ndarray, bar: Bar, n_copies: np.ndarray
) -> tuple[Variables, np.ndarray]:
    """The paths as [column, f_h, ...], and for each column the first equal one, which has them.

    `n_copies` tells for how many columns of the grid each of these stands.
    """
    height = request.grid.column_height
    originals = np.empty(len(societies), int)
    seen: dict[bytes, int] = {}
    has_fixed = _has_fixed_agents(societies) & (not request.grid.is_well_mixed)
    n_doubtful = 0
    diagram = _Diagram(request, len(societies), times)
    with ThreadPoolExecutor(cpu_cores()) as pool:
        try:
            for chunk in _chunks(request, societies):
                for number, column in chunk.items():
                    originals[number] = seen.setdefault(column.digest(), number)
                    if has_fixed[number] and not column.is_linear_or_cascade():
                        n_doubtful += height * int(n_copies[number])
                new = {number: own for number, own in chunk.items() if originals[number] == number}
                n_points = height * int(n_copies[list(chunk)].sum())
                if new:
                    progress = Progress(bar, n_points, len(new) * height)
                    list(pool.map(partial(diagram.fill, progress), _batches(request, new)))
                else:
                    bar.update(n_points)
        finally:
            diagram.is_abandoned = True  # After Ctrl-C, threads stop at their next step.
    if n_doubtful:
        warnings.warn(
            f"mean_field: at {n_doubtful:,} point(s) some agents are fixed (educated, or in a "
            "fixed faction), and the rule is neither linear nor a cascade. The theory on networks "
            "ignores which neighbours are fixed, and can then be far off; check it with simulate",
            stacklevel=2,
        )
    return diagram.values, originals


def _has_fixed_agents(societies: Societies) -> np.ndarray:
    """In which columns some agents are educated, or in a fixed faction."""
    has_fixed = societies.mapped("educated", bool)
    if societies.factions:
        is_fixed = [faction.rule is None for faction in societies.factions.each]
        has_fixed |= (faction_sizes(societies)[:, is_fixed] > 0).any(axis=1)
    return has_fixed


def integrate_kinds(request: Request, societies: Societies, bar: Bar) -> Variables:
    """The variables of `mean_field` at every point of these columns."""
    reuse_freed_pages()
    grid = request.grid
    firsts, numbers = behaviours(societies)
    record = np.array(request.record, float)
    t_max = societies.mapped("t_max", float)
    times = np.unique([*t_max, *record, *[SETTLING_TIME] * grid.is_well_mixed])
    paths, originals = _paths(request, societies.take(firsts), times, bar, np.bincount(numbers))
    numbers = originals[numbers]
    ends = times.searchsorted(t_max)
    variables = {"keeps_flipping": paths.pop("flips")[numbers, :, ends] > 1}
    if "active_links" not in request.measures:
        del paths["active_links"]
    for name, values in paths.items():
        if values.ndim == 2:  # It is of infinite time.
            variables[name] = values[numbers]
            continue
        variables[f"{name}_final"] = values[numbers, :, ends]
        if request.record:
            variables[name] = values[:, :, times.searchsorted(record)][numbers]
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in variables.items()}
