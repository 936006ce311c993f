"""The host's side of the agents engine: its tables, shapes and limits.

The host's side of a population's tables: chances by class, orders of placement, and values.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.behaviour import absorbing_counts, distinct_tables, educated_counts, frozen
from ...model.classes import class_bounds, classes_by_poll, require_few_classes, table_entries
from ...model.network import Network
from ...model.rates import Rates
from ...model.societies import POLLING, Societies
from ...model.spreads import ByNode
from ..adjacency import Adjacency, cells_for, lay_out, links_of, ranks_of
from ..base import SingleEngine, by_table, flat_table
from ..padding import padded_population, power_of_two, power_within
from ..primitives import operand
from ..shapes import Shape, Workload, side_by_side, single_lane
from ..streams import rough_chances
from . import kernel, local_fields
from .population import (
    FIRST_CLASS,
    ByFaction,
    Columns,
    Quantiles,
    Ranking,
    Tables,
    cohort_ends,
    cohorts_of,
    select_in_turn,
)


class Chances(NamedTuple):
    """The tables of some columns. Those that differ only in how they start share one.

    A table is [class, row_length, opinion] chances, and then [degree, class] cumulative shares.
    """

    entries: np.ndarray
    chances_at: np.ndarray  # [column]
    bounds_at: np.ndarray
    n_classes: np.ndarray  # [part, column]
    row_length: int


def table_sizes(societies: Societies) -> np.ndarray:
    """At most how many entries each column adds to those before it."""
    n_polls = societies.each(lambda society: len(society.polls), *POLLING)
    sizes = table_entries(societies) + n_polls * class_bounds(societies) + 1
    return np.asarray(sizes * (np.diff(distinct_tables(societies)[1], prepend=-1) != 0))


def chances_of(societies: Societies, rates: Rates) -> Chances:
    firsts, numbers = distinct_tables(societies)
    parts = societies.take(firsts).parts
    n_classes = np.ones((len(parts), len(firsts)), int)
    found = []
    for number, part in enumerate(parts):
        for indices, alike in part.split(*POLLING):
            for rank, first, classes in classes_by_poll(alike, rates):
                np.maximum.at(n_classes[number], indices[classes.column], classes.rank + 1)
                found.append((number, indices[classes.column], rank, first, classes))
    polls = societies[0].polls
    row_length = sum(poll.pool + 1 for poll in polls)
    first_class = n_classes.cumsum(axis=0) - n_classes
    in_all = n_classes.sum(axis=0)
    n_chances = 2 * (1 + in_all) * row_length
    n_bounds = len(polls) * in_all
    sizes = n_chances + n_bounds + n_bounds % 2  # All begin at even entries.
    chances_at = sizes.cumsum() - sizes
    bounds_at = chances_at + n_chances
    entries = np.zeros(sizes.sum(), np.float32)
    for at, count in zip(bounds_at.tolist(), n_bounds.tolist(), strict=True):
        entries[at : at + count] = 2  # No draw reaches 2.
    for number, column, rank, first, classes in found:
        own = first_class[number, column] + classes.rank
        chances = classes.chances.transpose(0, 2, 1).reshape(len(column), -1)
        rows = sliding_window_view(entries, chances.shape[1], writeable=True)
        rows[chances_at[column] + (FIRST_CLASS + 2 * own) * row_length + 2 * first] = chances
        entries[bounds_at[column] + rank * in_all[column] + own] = classes.share_below
    by_column = chances_at[numbers], bounds_at[numbers], n_classes[:, numbers]
    return Chances(entries, *by_column, row_length)


def by_faction_of(societies: Societies, n_classes: np.ndarray) -> ByFaction:
    """The facts of the factions as [column, ...], from each part's classes as [part, column]."""
    factions = societies.factions
    assert factions is not None
    ends = societies.each(lambda society: cohort_ends(factions, society), *societies.starting)
    by_part = n_classes.cumsum(axis=0) - n_classes, n_classes
    first, count = (np.pad(x, ((0, 1), (0, 0)))[factions.leader_of].T for x in by_part)
    return ByFaction(*(operand(x, np.int32) for x in (ends, first, count)))


def ranking_of(societies: Societies, n_cells: int, capacity: int) -> Ranking:
    """The order of placement in each column, padded to so many."""
    ranks, n_ranked = zip(
        *(ranks_of(x.network, n_cells) for x in societies if x.network), strict=True
    )
    rank = np.array(ranks)
    has_outsiders = societies.factions and not all(societies.factions.is_pooled)
    order = by_table(rank.argsort(axis=2), capacity) if has_outsiders else None
    return Ranking(by_table(rank, capacity), order, by_table(np.array(n_ranked), capacity))


def quantiles_of(societies: Societies, network: Network, n_cells: int) -> Quantiles | None:
    spreads = [part[0].spread for part in societies.parts]
    distinct = list(dict.fromkeys(x for x in spreads if isinstance(x, ByNode)))
    if not distinct:
        return None
    values = np.zeros((len(distinct), len(network.graphs), n_cells), np.float32)
    values[..., : network.n_nodes] = [spread.quantiles(network) for spread in distinct]
    of_part = np.array([distinct.index(x) if x in distinct else -1 for x in (*spreads, None)])
    leaders = societies.factions.leader_of if societies.factions else [0]
    return Quantiles(operand(values), operand(of_part[leaders], np.int32))


_ROW_COST = 6  # In reads of a neighbour.
_MANY_CELLS = 2**16
_MOST_RANKS = 2**19  # Of a block on an axis of placements, unless one column needs more.
_BYTES_PER_LANE_CELL = 24  # Temporary 32-bit arrays while a population is drawn.
# A deadlock test costs about a step for each row of the graph. It waits until still runs have
# used this many times as much.
_PATIENCE = 3


class Agents(SingleEngine[Tables]):
    """The engine that keeps every agent's opinion. It serves every model."""

    most_tables = 1024

    place: ClassVar = staticmethod(select_in_turn)

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self.kernel = kernel.kernel_with(self.place, may_deadlock=False)
        self._cells = padded_population(self.n_agents)
        self.cpu_table_entries = 512 * self._cells
        self._reads_rough_draws = False
        self._adjacency: Adjacency | None = None
        self._constant: dict[str, Any] = {}  # The fields of `Tables` that all blocks share.
        if self.network is None:
            return
        self._cells = cells_for(self.n_agents)
        self._lay_out(self.network)
        if self.has_scalar_loops:
            self.cpu_table_entries = 2**17
        if self.has_placements:
            n_fitting = _MOST_RANKS // (len(self.network.graphs) * self._cells)
            self.most_tables = min(self.most_tables, max(2, power_within(n_fitting)))

    def _lay_out(self, network: Network) -> None:
        """Choose the kernel, and make the arrays of the graph that it reads."""
        is_scalar = self.has_scalar_loops
        self._adjacency = lay_out(network, self._cells, _ROW_COST, transposed=is_scalar)
        self._reads_rough_draws = is_scalar
        if is_scalar:
            self.kernel = local_fields.kernel_with(self.place)
        else:
            self.kernel = kernel.kernel_with(self.place, may_deadlock=not self.variant)
        if "disagreeing" in self.needs and is_scalar:
            degrees = network.degrees.reshape(-1, self.n_agents)
            padding = (0, 0), (0, self._cells - self.n_agents)
            self._constant["degrees"] = operand(np.pad(degrees, padding), np.int32)
        elif "disagreeing" in self.needs:
            self._constant["links"] = links_of(network)

    @staticmethod
    def require(societies: Societies) -> None:
        require_few_classes(societies)

    @staticmethod
    def variants(societies: Societies) -> np.ndarray:
        """1 where noise rules out every deadlock."""
        noisy = all(societies.values["noise"])
        return (societies.mapped("network", bool) & noisy).astype(int)

    def table_sizes(self, societies: Societies) -> np.ndarray:
        return table_sizes(societies)

    def _by_node(self, societies: Societies) -> dict[str, Any]:
        """The fields of `Tables` that say more of each node, where the model needs them."""
        network = self.network
        factions = societies.factions
        constant = self._constant
        if network and "quantiles" not in constant:
            constant["quantiles"] = quantiles_of(societies, network, self._cells)
        if factions and "cohorts" not in constant:
            constant["cohorts"] = cohorts_of(factions, network, self.n_agents, self._cells)
            if network and network.order is not None and not all(factions.is_pooled):
                constant["ranking"] = ranking_of(societies.take(slice(1)), self._cells, 1)
        if self.has_placements:
            return constant | {"ranking": ranking_of(societies, self._cells, self.most_tables)}
        return constant

    def tables(self, societies: Societies, least_entries: int) -> Tables:
        entries, chances_at, bounds_at, n_classes, row_length = chances_of(societies, self.rates)
        in_all = n_classes.sum(axis=0)
        facts = chances_at, bounds_at, in_all, educated_counts(societies)
        facts_of_ending = *absorbing_counts(societies), ~frozen(societies)
        most = int(n_classes.max(initial=1))
        cell_type = np.uint8 if FIRST_CLASS + 2 * in_all.max() <= 256 else np.uint16
        depth = operand((most - 1).bit_length(), np.int32)
        by_faction = by_faction_of(societies, n_classes) if societies.factions else None
        rough_entries = None
        if self._reads_rough_draws:
            rough_entries = flat_table(rough_chances(entries), least_entries)
        return Tables(
            entries=flat_table(entries, least_entries),
            columns=Columns(*(by_table(x, self.most_tables) for x in (*facts, *facts_of_ending))),
            n_agents=operand(self.n_agents, np.int32),
            row_length=operand(row_length, np.int32),
            search_depth=None if self._adjacency and most == 1 else depth,
            blank=operand(np.zeros(self._cells), cell_type),
            adjacency=self._adjacency,
            by_faction=jax.tree.map(lambda x: by_table(x, self.most_tables), by_faction),
            rough_entries=rough_entries,
            **self._by_node(societies),
        )

    def shape(self, workload: Workload, n_items: int, bundle_size: int | None) -> Shape:
        rows = self._adjacency
        if rows and self.has_scalar_loops:
            flip_cost = power_within(len(rows.rows) // rows.rank.size // 8)
            n_arrays = 1 + ("degrees" in self._constant)
            shape = single_lane(workload, 4 * n_arrays * self._cells, local_fields.AHEAD, flip_cost)
            return shape._replace(interleave=4)
        cells = padded_population(self.n_agents)
        if workload.is_cpu:  # The lanes' state should stay in cache.
            width = min(256, max(64, 2**21 // cells), 2**24 // cells)
            depth = min(32, 2**25 // (cells * width))
        else:
            width = min(2**16, 2**30 // cells)
            depth = min(4, 2**30 // (cells * width))
        bytes_per_lane = (4 * depth + _BYTES_PER_LANE_CELL) * cells
        shape = side_by_side(workload, n_items, width, depth, bytes_per_lane)
        if cells > _MANY_CELLS and n_items < shape.width:  # Idle lanes would cost much memory.
            width = max(2, power_of_two(n_items))
            shape = shape._replace(width=width, capacity=width)
        return shape._replace(
            shortest_round=cells // 2,  # A round copies the population.
            longest_round=cells // 2,
            patience=_PATIENCE * rows.typical_rows if rows else 0,
        )


ENGINE = Agents
