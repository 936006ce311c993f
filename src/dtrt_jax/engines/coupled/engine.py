"""The host's side of the coupled engine: which of its three ways serves a grid.

All three give the same numbers: members as bits of a word, as bytes, or each point by itself.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...model.behaviour import educated_counts, never_falls
from ...model.classes import has_spread
from ...model.network import Network
from ...model.norm import HIGH, LOW
from ...model.societies import Societies
from ...support.errors import ParameterError
from ..adjacency import lay_out
from ..agents.engine import Agents
from ..agents.factions import ByFaction
from ..agents.population import FIRST_CLASS, Columns, Tables, entry_of
from ..base import BlockPlan, Engine, Setup
from ..links import links_of
from ..primitives import operand
from ..shapes import Room, Shape, power_within, single_lane
from ..streams import digest
from . import byte_lanes
from .bundles import BundleBatching, by_member
from .placement import select_first
from .spans import Spans, spans_of
from .word_tables import Words, n_words_for

# Where each way is the fastest on a CPU, as measured.
_MOST_SINGLE_POINTS = 4
_MEMBERS_PER_WORD = (11, 20)  # What a word costs in bytes: without hubs, and with them.
_LEAST_WORDS = 8  # Fewer take as long.
_MEMBERS = (16, 32, 64)  # Of a bundle of bytes.
_MOST_ENTRIES = 2**23  # Of its tables, unless one column needs more.
_ROW_COST = 12  # In reads of a neighbour.


class Coupled(Engine):
    """The engine whose lanes carry bundles. Points that act alike are one member of a bundle."""

    name = "coupled"

    def __init__(self, setup: Setup):
        super().__init__(setup)
        assert setup.society.network is not None
        degrees = setup.society.network.degrees
        self._has_hubs = bool(degrees.max() > 2 * degrees.mean())
        self._ways: dict[type, Engine] = {}

    @staticmethod
    def volunteers(societies: Societies) -> np.ndarray:
        return np.zeros(len(societies), bool)  # `auto` promises independent points.

    @staticmethod
    def require(societies: Societies) -> None:
        if societies[0].network is None:
            problem = "needs a network; for well-mixed agents use counts or agents"
            raise ParameterError("engine", "coupled", problem)
        Agents.require(societies)

    @staticmethod
    def forms(societies: Societies) -> np.ndarray:
        """1 where noise rules out every deadlock."""
        return societies.mapped("noise", bool).astype(int)

    def key_halves(
        self, societies: Societies, seed: int, of_f_h: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return digest([self.name], f"seed={seed} ").repeat(len(societies), axis=1), 0 * of_f_h

    def plan(self, societies: Societies, starts: np.ndarray, n_points: int) -> Iterator[BlockPlan]:
        way = self._way(societies, starts.shape[1], n_points)
        if way not in self._ways:
            self._ways[way] = way(self.setup)
        return self._ways[way].plan(societies, starts, n_points)

    def _way(self, societies: Societies, n_starts: int, n_points: int) -> type:
        is_scalar = self.room.has_scalar_loops
        if is_scalar and n_points <= _MOST_SINGLE_POINTS:
            return Singles
        n_words = max(_LEAST_WORDS, n_words_for(societies, n_starts))
        is_worth = len(societies) * n_starts > _MEMBERS_PER_WORD[self._has_hubs] * n_words
        if (is_worth or not is_scalar) and _words_can_serve(societies):
            return Words
        factions = societies.factions
        has_own_orders = self.setup.society.placement and factions and not all(factions.is_pooled)
        return Bytes if is_scalar and not has_own_orders else Singles


def _words_can_serve(societies: Societies) -> bool:
    """The members of a word share each agent's chances. All words share each agent's part."""
    if has_spread(societies).any() or not never_falls(societies).all():
        return False
    if societies[0].placement:
        return not societies.factions and not educated_counts(societies).any()
    return len(societies.parts) == 1 or (
        len(societies.parts) > 1 and _has_one_membership(societies)
    )


def _has_one_membership(societies: Societies) -> bool:
    """Whether each agent of a run is in the same faction in all these columns."""
    factions = societies.factions
    shares = [own.axes["share"] for own in factions.each if "share" in own.axes] if factions else []
    return len(societies.distinct(*shares)[0]) == 1


class Singles(Agents):
    """Each point by itself, on the kernels of the agents engine."""

    place = staticmethod(select_first)

    def pack(self, societies: Societies, least: int) -> Tables:
        tables = super().pack(societies, least)
        # A draw can round up to 1. On this engine, a certain flip is still made then.
        np.asarray(tables.entries)[tables.entries == 1] = 2
        return tables


class Bytes(Singles):
    """Bundles with a byte for each member."""

    def _lay_out(self, network: Network) -> None:
        self._adjacency = lay_out(network, self._cells, _ROW_COST)
        self._degrees = network.distinct_degrees
        self._count_type = np.min_scalar_type(self._degrees[-1] + 1).type
        if "disagreeing" in self.setup.needs:
            self._constant["links"] = links_of(network)

    def plan(self, societies: Societies, starts: np.ndarray, n_points: int) -> Iterator[BlockPlan]:
        most = power_within(min(self.room.memory // 16, 2**25) // self.n_agents)
        n_members = min(most, next((n for n in _MEMBERS if n >= starts.size), _MEMBERS[-1]))
        shape = partial(self._shape, n_members)
        batching = partial(BundleBatching, shape, n_members=n_members)
        n_rows = min(starts.shape[1], n_members)
        for first_row in range(0, starts.shape[1], n_rows):
            rows = range(starts.shape[1])[first_row : first_row + n_rows]
            most_columns = min(n_members // n_rows, self.most_tables)
            for columns in self.cut(societies, _MOST_ENTRIES, most_columns):
                some = slice(columns.start, columns.stop)
                own = starts[some, first_row : rows.stop]
                pack = partial(self._pack, societies.take(some), own, n_members)
                firsts = np.arange(len(columns)) * len(rows)
                yield BlockPlan(columns, rows, firsts, 1, byte_lanes.KERNEL, pack, batching)

    def _pack(self, societies: Societies, starts: np.ndarray, n_members: int) -> byte_lanes.Tables:
        """Members past the last point repeat the first."""
        tables = self.pack(societies, self._shape(n_members, self.room).table_entries)
        column, row = np.divmod(np.arange(n_members) % starts.size, starts.shape[1])
        members = Columns(*(field[column] for field in tables.columns))
        high_counts = operand(np.maximum(starts[column, row], members.n_educated), np.int32)
        by_faction = plans = None
        if tables.by_faction is not None:
            by_faction = ByFaction(*(by_member(x, column) for x in tables.by_faction))
        if tables.ranking is not None and self.setup.society.placement:
            plans = tables.ranking.rank[column].transpose(1, 2, 0), tables.ranking.n_ranked[column]
        n_parts = len(societies.parts)
        has_spans = tables.search_depth is None and (n_parts == 1 or _has_one_membership(societies))
        spans = self._spans(tables, members, n_parts) if has_spans and n_parts else None
        return byte_lanes.Tables(
            population=tables._replace(ranking=None, by_faction=None),
            members=members,
            high_counts=high_counts,
            no_highs=operand(np.zeros(n_members), self._count_type),
            spans=spans,
            has_one_start=operand(not np.ptp([high_counts, members.n_educated], axis=1).any()),
            by_faction=by_faction,
            plans=plans and (operand(plans[0]), plans[1]),
            n_degrees=operand(len(self._degrees), np.int32) if spans and n_parts > 1 else None,
        )

    def _spans(self, tables: Tables, members: Columns, n_parts: int) -> Spans | None:
        """For parts that are one class each. Every part has all the degrees, in turn."""
        part, in_row = np.indices((n_parts, int(tables.row_length))).reshape(2, -1, 1, 1)
        cells = FIRST_CLASS + 2 * part + np.array([[LOW], [HIGH]])
        entries = entry_of(tables, members.chances, operand(cells), operand(in_row))
        degrees = np.tile(self._degrees, n_parts)
        return spans_of(np.asarray(tables.entries[entries]), degrees, self._count_type)

    def _shape(self, n_members: int, room: Room) -> Shape:
        shape = single_lane(room, 2 * n_members * self._cells, byte_lanes.AHEAD, n_members)
        capacity = min(shape.capacity, power_within(2 * room.runs - 1))
        return shape._replace(capacity=capacity, vector_width=min(max(n_members, 16), 32))


ENGINE = Coupled
