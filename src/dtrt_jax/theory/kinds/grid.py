"""From the columns of a grid to their kinds of agents, and from those to `mean_field`'s variables.

Columns are tabulated in chunks. Those whose tables are equal are integrated once, and their points
go in batches to a thread for each core.
"""

import hashlib
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...model.behaviour import behaviours, faction_sizes
from ...model.classes import classes_of
from ...model.rates import Rates
from ...model.rules import HIGH
from ...model.societies import POLLING, Societies
from ...model.society import Poll, Society
from ...request.checks import most_equations
from ...request.request import Request
from ...support.machine import cpu_cores, reuse_freed_pages
from ...support.progress import Bar
from ..columns import Progress, Variables, timing_axes
from ..itinerary import Itineraries, no_limit, repeats
from .equations import EQUATIONS, ByKind, Cascade, Cells, Equations, Master, is_cascade, ratio
from .integrator import integrate
from .switched import integrate_periods
from .well_mixed import SETTLING_TIME, WellMixed, flips_both_ways, limit


class AtOnce(NamedTuple):
    """How much is worked on at once. It decides the speed and the memory, but not the numbers."""

    # In a batch. With fewer, Python's time shows, and more outgrow the cache.
    equations: int = 2**16
    cells: int = 2**19  # In a batch, where the equations are far fewer than the cells.
    table_entries: int = 2**21  # In a chunk of columns.


_AT_ONCE = AtOnce()


def integrate_kinds(
    request: Request, societies: Societies, bar: Bar, at_once: AtOnce = _AT_ONCE
) -> Variables:
    """The variables of `mean_field` at every point of these columns, each as [point, ...]."""
    reuse_freed_pages()
    times: np.ndarray | Itineraries
    if societies.periods:
        firsts, behaviour = behaviours(societies, "t_max", *timing_axes(societies))
        has_limit = request.grid.is_well_mixed and not repeats(societies)
        settling = Fraction(SETTLING_TIME) if has_limit else None
        times = Itineraries.of(societies.take(firsts), request.record, settling)
        recorded = np.arange(len(request.record))
        ends = np.full(len(societies), len(request.record))
    else:
        firsts, behaviour = behaviours(societies)
        record = np.array(request.record, float)
        t_max = societies.mapped("t_max", float)
        times = np.union1d(t_max, record)
        if request.grid.is_well_mixed:
            times = np.union1d(times, [SETTLING_TIME])
        recorded = times.searchsorted(record)
        ends = times.searchsorted(t_max)
    n_copies = np.bincount(behaviour)
    paths, originals = _paths(request, societies.take(firsts), times, bar, n_copies, at_once)
    rows = originals[behaviour]  # Where the paths of each column are.
    variables = {"keeps_flipping": paths.pop("flips")[rows, :, ends] > 1}
    if "active_links" not in request.measures:
        del paths["active_links"]
    for name, values in paths.items():
        is_of_infinite_time = values.ndim == 2
        if is_of_infinite_time:
            variables[name] = values[rows]
            continue
        variables[f"{name}_final"] = values[rows, :, ends]
        if request.record:
            variables[name] = values[:, :, recorded][rows]
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in variables.items()}


def _paths(
    request: Request,
    societies: Societies,
    times: np.ndarray | Itineraries,
    bar: Bar,
    n_copies: np.ndarray,
    at_once: AtOnce,
) -> tuple[Variables, np.ndarray]:
    """The paths as [column, f_h, time, ...], and the original of each column.

    The times are those of all columns, or with periods the marks of each column's itinerary. A
    column's original is the first one with the same tables and times, and only those are filled in.
    If the columns 0 and 2 are equal, the originals are [0, 1, 0]. `n_copies` tells the progress
    bar for how many columns of the grid each of these stands.
    """
    height = request.grid.column_height
    originals = np.empty(len(societies), int)
    first_with_digest: dict[tuple[bytes, int], int] = {}
    ways = times.first_piece if isinstance(times, Itineraries) else np.zeros(len(societies), int)
    may_be_far_off = _has_fixed_agents(societies) & (not request.grid.is_well_mixed)
    n_doubtful = 0
    diagram = _Diagram(request, len(societies), times)
    with ThreadPoolExecutor(cpu_cores()) as pool:
        try:
            for chunk in _chunks(request, societies, at_once):
                new = {}
                for number, column in chunk.items():
                    digest = column.digest(), int(ways[number])
                    originals[number] = first_with_digest.setdefault(digest, number)
                    if originals[number] == number:
                        new[number] = column
                    if may_be_far_off[number] and not column.is_linear_or_cascade():
                        n_doubtful += height * int(n_copies[number])
                n_points = height * int(n_copies[list(chunk)].sum())
                if new:
                    fill = partial(diagram.fill, Progress(bar, n_points, len(new) * height))
                    list(pool.map(fill, _batches(request, new, at_once)))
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
    return diagram.paths, originals


def _has_fixed_agents(societies: Societies) -> np.ndarray:
    """In which columns some agents are educated, or in a fixed faction."""
    has_fixed = societies.mapped("educated", bool)
    if societies.factions:
        is_fixed = [faction.rule is None for faction in societies.factions.each]
        has_fixed |= (faction_sizes(societies)[:, is_fixed] > 0).any(axis=1)
    return has_fixed


class _Class(NamedTuple):
    """The agents of one degree and faction who have the same chances to flip."""

    share: float  # Of those agents of that degree and faction who are not educated.
    chances: np.ndarray  # [setting, opinion, number of high neighbours]: that a picked one flips.


class _Kind(NamedTuple):
    """A class, or the educated of one degree and faction, with its size and its start."""

    degree: int
    faction: int
    share: float  # Of all agents.
    high: np.ndarray  # [f_h]: the share of them who start high.
    chances: np.ndarray


def _kinds(
    societies: Societies, f_h: Sequence[Fraction], on_hubs: bool, rates: Rates
) -> list[list[_Kind]]:
    """Each column's kinds, by rising degree. The columns must share their polls.

    In each faction the educated are one kind, and the others fall into their classes. With
    `on_hubs`, the educated and then the other high agents take the largest degrees.
    """
    educated_shares = societies.mapped("educated", Fraction, object)
    if societies.factions:
        factions = [_factions(society) for society in societies]
        leaders = societies.factions.leader_of
    else:
        factions = [[(1.0, None)]] * len(societies)
        leaders = [0]
    all_high = np.ones(len(f_h))
    n_settings = len(societies.settings)
    kinds: list[list[_Kind]] = [[] for _ in range(len(societies))]
    share_above = Fraction(1)  # Of the agents with a larger degree than this one.
    for poll, degree_share in societies[0].infinite_polls:
        degree = poll.pool
        share_above -= degree_share
        ranks = (share_above, degree_share) if on_hubs else None
        starts = {share: _starts(share, f_h, ranks) for share in set(educated_shares)}
        never_flips = np.zeros((n_settings, 2, degree + 1))
        # Factions that act alike have the same leader, and so the same classes.
        by_leader = [_classes(acting_alike, poll, rates) for acting_alike in societies.parts]
        for column in range(len(societies)):
            for faction, (faction_share, faction_f_h) in enumerate(factions[column]):
                if faction_f_h is None:
                    educated, high = starts[educated_shares[column]]
                else:
                    educated, high = 0, np.full(len(f_h), faction_f_h)
                is_fixed = leaders[faction] < 0
                if is_fixed:
                    classes = [_Class(1.0, never_flips)]
                else:
                    classes = by_leader[leaders[faction]][column]
                size = faction_share * float(degree_share)
                kinds[column].append(_Kind(degree, faction, size * educated, all_high, never_flips))
                for class_share, chances in classes:
                    share = size * ((1 - educated) * class_share)
                    kinds[column].append(_Kind(degree, faction, share, high, chances))
    return [[kind for kind in of_column if kind.share] for of_column in kinds]


def _factions(society: Society) -> list[tuple[float, float | None]]:
    """Each faction's share of all agents, and its f_h, or None if it takes that of the call."""
    shares = society.faction_sizes[0] / Fraction(society.n_agents)
    return [
        (float(share), None if faction.f_h is None else float(faction.f_h))
        for share, faction in zip(shares, society.factions, strict=True)
    ]


def _starts(
    educated: Fraction, f_h: Sequence[Fraction], ranks: tuple[Fraction, Fraction] | None
) -> tuple[float, np.ndarray]:
    """The educated share of one degree, and for each f_h the high share among its other agents.

    `ranks` is None if agents are placed at random. On hubs, it holds the shares of all agents who
    have a larger degree, and who have this one. With (0.1, 0.4), f_h=0.2 makes all of the former
    high, and a quarter of the latter.
    """

    def within_degree(share_of_all: Fraction) -> Fraction:
        if ranks is None:
            return share_of_all
        share_above, degree_share = ranks
        return min(max(share_of_all - share_above, Fraction(0)), degree_share) / degree_share

    educated_here = within_degree(educated)
    high = [within_degree(share) for share in f_h]
    if 0 < educated_here < 1:  # The educated count towards f_h.
        high = [max(share - educated_here, Fraction(0)) / (1 - educated_here) for share in high]
    return float(educated_here), np.array(high, float)


def _classes(societies: Societies, poll: Poll, rates: Rates) -> list[list[_Class]]:
    """Each column's classes among the agents who take this poll."""
    column, _, share_below, by_setting = classes_of(societies, poll, rates)
    chances = by_setting.swapaxes(0, 1)
    is_last_of_column = np.append(column[1:] != column[:-1], True)
    shares = np.where(is_last_of_column, 1, np.roll(share_below, -1)) - share_below
    classes: list[list[_Class]] = [[] for _ in range(len(societies))]
    for number, share, table in zip(column.tolist(), shares.tolist(), chances, strict=True):
        classes[number].append(_Class(share, table))
    return classes


class _Column(NamedTuple):
    """One column's kinds, as the arrays that the equations take."""

    degrees: np.ndarray  # [kind]
    factions: np.ndarray  # [kind]
    shares: np.ndarray  # [kind], of all agents.
    high: np.ndarray  # [f_h, kind]: the share of the kind that starts high.
    chances: np.ndarray  # [setting, opinion, cell]

    @classmethod
    def of(cls, kinds: list[_Kind]) -> "_Column":
        chances = [kind.chances.copy() for kind in kinds]
        for table in chances:  # Cells count those who disagree, not the high ones.
            table[:, HIGH] = table[:, HIGH, ::-1]
        return cls(
            degrees=np.array([kind.degree for kind in kinds]),
            factions=np.array([kind.faction for kind in kinds]),
            shares=np.array([kind.share for kind in kinds]),
            high=np.column_stack([kind.high for kind in kinds]),
            chances=np.concatenate(chances, axis=2),
        )

    def agents(self, f_h_index: int) -> np.ndarray:
        """The shares of all agents at the start, as [opinion, kind]."""
        high = self.high[f_h_index]
        return np.asarray(self.shares * np.array([1 - high, high]))

    def by_faction(self, high_by_kind: np.ndarray, n_factions: int) -> np.ndarray:
        """The high shares as [time, faction], from [time, kind]. NaN if a faction is empty."""
        is_member = self.factions[:, None] == np.arange(n_factions)
        sizes = self.shares @ is_member
        return np.where(sizes > 0, ratio(high_by_kind @ is_member, sizes), np.nan)

    def is_linear_or_cascade(self) -> bool:
        """Whether the theory holds however the fixed agents lie among the others."""
        cells = Cells(self.degrees)
        is_within_kind = cells.disagreeing[2:] >= 2
        curvature = np.diff(self.chances, 2)[..., is_within_kind]
        is_linear = bool((abs(curvature) < 1e-12).all())
        return is_linear or all(is_cascade(cells, chances) for chances in self.chances)

    def digest(self) -> bytes:
        """A hash that equal columns share."""
        return hashlib.sha256(b"".join(array.tobytes() for array in self)).digest()


def _chunks(
    request: Request, societies: Societies, at_once: AtOnce
) -> Iterator[dict[int, _Column]]:
    """The columns by their numbers, in chunks whose tables can be held at once."""
    f_h = request.grid.f_h_of(societies[0])
    on_hubs = request.grid.placement == "hubs"
    for indices, alike in societies.split(*POLLING):
        polls = [poll for poll, _ in alike[0].infinite_polls]
        rates = Rates(polls[-1].pool)
        n_chances = int(most_equations(alike).max()) * len(alike.settings)
        entries_per_column = n_chances + len(f_h) * len(polls)
        n_columns = max(1, at_once.table_entries // entries_per_column)
        for first in range(0, len(indices), n_columns):
            numbers = indices[first : first + n_columns]
            kinds = _kinds(societies.take(numbers), f_h, on_hubs, rates)
            yield dict(zip(numbers.tolist(), map(_Column.of, kinds), strict=True))


class _Batch(NamedTuple):
    """Points that obey the same equations. The other fields have an entry for each point."""

    equations: Equations
    columns: list[_Column]
    column_numbers: np.ndarray
    f_h_indices: np.ndarray


def _batches(request: Request, columns: dict[int, _Column], at_once: AtOnce) -> Iterator[_Batch]:
    """The points of these columns, which are given by their numbers, in batches."""
    height = request.grid.column_height
    asked = WellMixed if request.grid.is_well_mixed else EQUATIONS[request.approximation]
    # A cascade's three equations do not tell factions apart, and hold for one table only.
    may_cascade = asked is Master and not request.factions and not request.grid.periods
    cells_of = cache(lambda degrees: Cells(np.array(degrees)))
    alike: dict[tuple[type[Equations], Cells], list[int]] = defaultdict(list)
    for number, column in columns.items():
        cells = cells_of(tuple(column.degrees.tolist()))
        if may_cascade and is_cascade(cells, column.chances[0]):
            alike[Cascade, cells].append(number)
        else:
            alike[asked, cells].append(number)
    for (system, cells), numbers in alike.items():
        equations = system(cells)
        most_cells = at_once.cells if system in (Cascade, WellMixed) else at_once.equations
        n_points = len(numbers) * height
        n_batches = math.ceil(n_points * columns[numbers[0]].chances[0].size / most_cells)
        column_numbers = np.repeat(numbers, height)
        for points in np.array_split(np.arange(n_points), min(n_batches, n_points)):
            of_points = [columns[number] for number in column_numbers[points].tolist()]
            yield _Batch(equations, of_points, column_numbers[points], points % height)


class _Diagram:
    """The `paths` of some columns, as [column, f_h, ...], which threads fill in batch by batch."""

    def __init__(self, request: Request, n_columns: int, times: np.ndarray | Itineraries):
        self.paths: Variables = {}
        self.is_abandoned = False
        self._shape = n_columns, request.grid.column_height
        self._n_factions = len(request.factions.shown) if request.factions else 0
        self._times = times
        self._has_no_limit = repeats(request.grid.societies)
        self._lock = threading.Lock()

    def fill(self, progress: Progress, batch: _Batch) -> None:
        """Integrate a batch. `progress` advances by one step for each of its points."""
        n_reported = 0

        def report(share_done: float) -> None:
            nonlocal n_reported
            if self.is_abandoned:
                raise CancelledError
            n_done = int(share_done * len(batch.columns))
            if n_done > n_reported:
                progress.advance(n_done - n_reported)
                n_reported = n_done

        found = self._integrate(batch, report)
        with self._lock:
            for name, values in found.items():
                if name not in self.paths:
                    self.paths[name] = np.empty((*self._shape, *values.shape[1:]), values.dtype)
                self.paths[name][batch.column_numbers, batch.f_h_indices] = values
        report(1)

    def _integrate(self, batch: _Batch, report: Callable[[float], None]) -> Variables:
        """A batch's paths as [point, time, ...], and any variables of infinite time as [point]."""
        equations, columns, column_numbers, f_h_indices = batch
        agents = np.array(list(map(_Column.agents, columns, f_h_indices.tolist())))
        by_kind = bool(self._n_factions) or isinstance(equations, WellMixed)
        if isinstance(self._times, Itineraries):
            assert isinstance(equations, ByKind)
            _, firsts, of_point = np.unique(column_numbers, return_index=True, return_inverse=True)
            by_setting = np.array([columns[first].chances for first in firsts])
            ways = self._times.take(column_numbers)
            paths = integrate_periods(
                equations, by_setting, of_point, agents, ways, report, by_kind
            )
            chances = by_setting[of_point, ways.last_setting]
            settled = -1
        else:
            chances = np.array([column.chances[0] for column in columns])
            paths = integrate(equations, chances, agents, self._times, report, by_kind)
            settled = int(self._times.searchsorted(SETTLING_TIME))
        found = {"f": paths.high, "active_links": paths.active_links, "flips": paths.flips}
        if self._n_factions:
            found["f_faction"] = np.array(
                [
                    column.by_faction(high_by_kind, self._n_factions)
                    for column, high_by_kind in zip(columns, paths.high_by_kind, strict=True)
                ]
            )
        if isinstance(equations, WellMixed) and self._has_no_limit:
            largest_chances = by_setting.max(axis=1)[of_point]
            found |= no_limit(flips_both_ways(equations.tables(largest_chances)))
        elif isinstance(equations, WellMixed):
            high = paths.high_by_kind[:, settled]
            low = agents.sum(axis=1) - high
            found |= limit(equations, chances, np.stack([low, high], axis=1))
        elif not equations.cells.degrees.any():  # There is no link.
            found["active_links"] = np.full_like(paths.active_links, np.nan)
        return found
