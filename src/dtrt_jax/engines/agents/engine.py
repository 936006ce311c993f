"""The host's side of the agents engine: its tables, shapes and limits."""

from typing import Any, ClassVar

import jax
import numpy as np

from ...model.behaviour import absorbing_counts, educated_counts, frozen
from ...model.classes import require_few_classes
from ...model.network import Network
from ...model.societies import Societies
from ..adjacency import Adjacency, cells_for, lay_out
from ..base import Setup, SingleEngine, by_table, packed
from ..links import links_of
from ..primitives import operand
from ..shapes import (
    Room,
    Shape,
    fit_shape,
    padded_population,
    power_of_two,
    power_within,
    single_lane,
)
from ..streams import rough_chances
from . import kernel, local_fields
from .factions import cohorts_of
from .population import FIRST_CLASS, Columns, Tables, select_in_turn
from .tables import by_faction_of, chances_of, quantiles_of, ranking_of, table_sizes

_ROW_COST = 6  # In reads of a neighbour.
_MANY_CELLS = 2**16
_MOST_RANKS = 2**19  # Of a block on an axis of placements, unless one column needs more.
_BYTES_PER_LANE_CELL = 24  # Temporary 32-bit arrays while a population is drawn.
# A deadlock test costs about a step for each row of the graph. It waits until still runs have
# used this many times as much.
_PATIENCE = 3


class Agents(SingleEngine[Tables]):
    """The engine that keeps every agent's opinion. It serves every model."""

    name = "agents"
    most_tables = 1024

    place: ClassVar = staticmethod(select_in_turn)

    def __init__(self, setup: Setup):
        super().__init__(setup)
        self.kernel = kernel.kernel_with(self.place, may_deadlock=False)
        self._cells = padded_population(self.n_agents)
        self._adjacency: Adjacency | None = None
        self._constant: dict[str, Any] = {}  # The fields of `Tables` that all blocks share.
        if network := setup.network:
            self._cells = cells_for(self.n_agents)
            self._lay_out(network)
        if network and setup.society.placement:
            fitting = _MOST_RANKS // (len(network.graphs) * self._cells)
            self.most_tables = min(self.most_tables, max(2, power_within(fitting)))

    def _lay_out(self, network: Network) -> None:
        is_scalar = self.room.has_scalar_loops
        self._adjacency = lay_out(network, self._cells, _ROW_COST, transposed=is_scalar)
        in_lanes = kernel.kernel_with(self.place, may_deadlock=not self.setup.form)
        self.kernel = local_fields.kernel_with(self.place) if is_scalar else in_lanes
        if "disagreeing" in self.setup.needs and is_scalar:
            degrees = network.degrees.reshape(-1, self.n_agents)
            padding = (0, 0), (0, self._cells - self.n_agents)
            self._constant["degrees"] = operand(np.pad(degrees, padding), np.int32)
        elif "disagreeing" in self.setup.needs:
            self._constant["links"] = links_of(network)

    @staticmethod
    def require(societies: Societies) -> None:
        require_few_classes(societies)

    @staticmethod
    def forms(societies: Societies) -> np.ndarray:
        """1 where noise rules out every deadlock."""
        noisy = all(societies.values["noise"])
        return (societies.mapped("network", bool) & noisy).astype(int)

    def table_sizes(self, societies: Societies) -> np.ndarray:
        return table_sizes(societies)

    def _by_node(self, societies: Societies) -> dict[str, Any]:
        """The fields of `Tables` that say more of each node, where the model needs them."""
        network = self.setup.network
        factions = societies.factions
        constant = self._constant
        if network and "quantiles" not in constant:
            constant["quantiles"] = quantiles_of(societies, network, self._cells)
        if factions and "cohorts" not in constant:
            constant["cohorts"] = cohorts_of(factions, network, self.n_agents, self._cells)
            if network and network.order is not None and not all(factions.is_pooled):
                constant["ranking"] = ranking_of(societies.take(slice(1)), self._cells, 1)
        if self.setup.society.placement:
            return constant | {"ranking": ranking_of(societies, self._cells, self.most_tables)}
        return constant

    def pack(self, societies: Societies, least: int) -> Tables:
        entries, chances_at, bounds_at, n_classes, row_length = chances_of(societies, self.rates)
        in_all = n_classes.sum(axis=0)
        facts = chances_at, bounds_at, in_all, educated_counts(societies)
        facts_of_ending = *absorbing_counts(societies), ~frozen(societies)
        most = int(n_classes.max(initial=1))
        cell_type = np.uint8 if FIRST_CLASS + 2 * in_all.max() <= 256 else np.uint16
        depth = operand((most - 1).bit_length(), np.int32)
        by_faction = by_faction_of(societies, n_classes) if societies.factions else None
        rough_entries = packed([rough_chances(entries)], least) if self.kernel.is_scalar else None
        return Tables(
            entries=packed([entries], least),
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

    def shape(self, room: Room) -> Shape:
        rows = self._adjacency
        if rows and room.has_scalar_loops:
            flip_cost = power_within(len(rows.rows) // rows.rank.size // 8)
            n_arrays = 1 + ("degrees" in self._constant)
            shape = single_lane(room, 4 * n_arrays * self._cells, local_fields.AHEAD, flip_cost)
            return shape._replace(interleave=4)
        cells = padded_population(self.n_agents)
        if room.platform == "cpu":  # The lanes' state should stay in cache.
            width = min(256, max(64, 2**21 // cells), 2**24 // cells)
            depth = min(32, 2**25 // (cells * width))
        else:
            width = min(2**16, 2**30 // cells)
            depth = min(4, 2**30 // (cells * width))
        own_bytes = (4 * depth + _BYTES_PER_LANE_CELL) * cells
        shape = fit_shape(room, width, depth, own_bytes, 512 * cells)
        if cells > _MANY_CELLS and room.runs < shape.width:  # Idle lanes would cost much memory.
            width = max(2, power_of_two(room.runs))
            shape = shape._replace(width=width, capacity=width)
        return shape._replace(
            shortest_round=cells // 2,  # A round copies the population.
            longest_round=cells // 2,
            patience=_PATIENCE * rows.typical_rows if rows else 0,
        )


ENGINE = Agents
