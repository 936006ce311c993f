"""The host's side of the agents engine: which kernel it uses, its tables, and its shapes."""

from typing import Any, ClassVar

import jax
import numpy as np

from ...model.behaviour import absorbing_counts, distinct_tables, educated_counts, frozen
from ...model.classes import class_bounds, require_few_classes, table_entries
from ...model.network import Network
from ...model.societies import POLLING, Societies
from ..adjacency import Adjacency, by_cell, cells_for, lay_out, links_of
from ..base import SingleEngine, by_table, flat_table
from ..padding import padded_population, power_of_two, power_within
from ..primitives import operand
from ..shapes import Shape, Workload, side_by_side, single_lane
from ..streams import rough_chances
from . import kernel, local_fields
from .population import FIRST_CLASS, Columns, Tables, select_in_turn
from .tables import by_faction_of, chances_of, cohorts_of, quantiles_of, ranking_of

_ROW_COST = 6  # In reads of a neighbour.
_MANY_CELLS = 2**16  # Past so many, an idle lane costs much memory.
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
        self._reads_rough_draws = False
        self._adjacency: Adjacency | None = None
        self._constant: dict[str, Any] = {}  # The fields of `Tables` that all blocks share.
        self._n_cells = padded_population(self.n_agents)
        self.cpu_table_entries = 512 * self._n_cells
        if self.network is None:
            self.kernel = kernel.kernel_with(self.place, may_deadlock=False)
            return
        self._n_cells = cells_for(self.n_agents)
        self._lay_out(self.network)
        if self.has_scalar_loops:
            self.cpu_table_entries = 2**17
        if self.has_placements:
            n_fitting = _MOST_RANKS // (len(self.network.graphs) * self._n_cells)
            self.most_tables = min(self.most_tables, max(2, power_within(n_fitting)))

    def _lay_out(self, network: Network) -> None:
        """Choose the kernel for a network, and make the arrays of the graph that it reads."""
        counts_links = "disagreeing" in self.needs
        if self.has_scalar_loops:
            self.kernel = local_fields.kernel_with(self.place)
            self._adjacency = lay_out(network, self._n_cells, _ROW_COST, transposed=True)
            self._reads_rough_draws = True
            if counts_links:
                self._constant["degrees"] = by_cell(network.degrees, self.n_agents, self._n_cells)
        else:
            self.kernel = kernel.kernel_with(self.place, may_deadlock=not self.variant)
            self._adjacency = lay_out(network, self._n_cells, _ROW_COST)
            if counts_links:
                self._constant["links"] = links_of(network)

    @staticmethod
    def require(societies: Societies) -> None:
        require_few_classes(societies)

    @staticmethod
    def variants(societies: Societies) -> np.ndarray:
        """1 on a network if the whole grid has noise, which rules out every deadlock."""
        is_noisy = all(societies.values["noise"])
        return (societies.mapped("network", bool) & is_noisy).astype(int)

    def table_sizes(self, societies: Societies) -> np.ndarray:
        """At most how many entries each column adds: none if it shares the last one's table."""
        n_degrees = societies.each(lambda society: len(society.polls), *POLLING)
        sizes = table_entries(societies) + n_degrees * class_bounds(societies) + 1
        _, table_of_column = distinct_tables(societies)
        return np.where(np.diff(table_of_column, prepend=-1) != 0, sizes, 0)

    def tables(self, societies: Societies, least_entries: int) -> Tables:
        chances = chances_of(societies, self.rates)
        all_classes = chances.n_classes.sum(axis=0)
        low_exit, high_exit = absorbing_counts(societies)
        columns = Columns(
            chances=self._by_table(chances.chances_at),
            bounds=self._by_table(chances.bounds_at),
            n_classes=self._by_table(all_classes),
            n_educated=self._by_table(educated_counts(societies)),
            low_exit=self._by_table(low_exit),
            high_exit=self._by_table(high_exit),
            moves=self._by_table(~frozen(societies)),
        )
        search_depth = by_faction = rough_entries = None
        most_classes = int(chances.n_classes.max(initial=1))
        if most_classes > 1 or self._adjacency is None:  # Well-mixed agents share one program.
            search_depth = operand((most_classes - 1).bit_length(), np.int32)
        if societies.factions:
            by_faction = jax.tree.map(self._by_table, by_faction_of(societies, chances.n_classes))
        if self._reads_rough_draws:
            rough_entries = flat_table(rough_chances(chances.entries), least_entries)
        cell_type = np.uint8 if FIRST_CLASS + 2 * all_classes.max() <= 256 else np.uint16
        return Tables(
            entries=flat_table(chances.entries, least_entries),
            columns=columns,
            n_agents=operand(self.n_agents, np.int32),
            n_polls=operand(chances.n_polls, np.int32),
            search_depth=search_depth,
            blank=operand(np.zeros(self._n_cells), cell_type),
            adjacency=self._adjacency,
            by_faction=by_faction,
            rough_entries=rough_entries,
            **self._by_node(societies),
        )

    def _by_table(self, values: np.ndarray) -> jax.Array:
        return by_table(values, self.most_tables)

    def _by_node(self, societies: Societies) -> dict[str, Any]:
        """The fields of `Tables` that say more of each node, where the model needs them."""
        network = self.network
        factions = societies.factions
        constant = self._constant
        if network and "quantiles" not in constant:
            constant["quantiles"] = quantiles_of(societies, network, self._n_cells)
        if factions and "cohorts" not in constant:
            constant["cohorts"] = cohorts_of(factions, network, self.n_agents, self._n_cells)
            if network and network.order is not None and not all(factions.is_pooled):
                constant["ranking"] = ranking_of(societies.take(slice(1)), self._n_cells, 1)
        if self.has_placements:
            return constant | {"ranking": ranking_of(societies, self._n_cells, self.most_tables)}
        return constant

    def shape(self, workload: Workload, n_items: int, bundle_size: int | None) -> Shape:
        adjacency = self._adjacency
        if adjacency and self.has_scalar_loops:
            flip_cost = power_within(len(adjacency.rows) // adjacency.rank.size // 8)
            bytes_per_cell = 8 if "degrees" in self._constant else 4  # `Run.all_low` takes 4.
            bytes_per_item = bytes_per_cell * self._n_cells
            shape = single_lane(workload, bytes_per_item, local_fields.AHEAD, flip_cost)
            return shape._replace(interleave=4)
        n_cells = padded_population(self.n_agents)
        if workload.is_cpu:  # The lanes' state should stay in cache.
            width = min(256, max(64, 2**21 // n_cells), 2**24 // n_cells)
            depth = min(32, 2**25 // (n_cells * width))
        else:
            width = min(2**16, 2**30 // n_cells)
            depth = min(4, 2**30 // (n_cells * width))
        bytes_per_lane = (4 * depth + _BYTES_PER_LANE_CELL) * n_cells
        shape = side_by_side(workload, n_items, width, depth, bytes_per_lane)
        if n_cells > _MANY_CELLS and n_items < shape.width:
            width = max(2, power_of_two(n_items))
            shape = shape._replace(width=width, capacity=width)
        return shape._replace(
            shortest_round=n_cells // 2,  # A round copies the population.
            longest_round=n_cells // 2,
            patience=_PATIENCE * adjacency.typical_rows if adjacency else 0,
        )


ENGINE = Agents
