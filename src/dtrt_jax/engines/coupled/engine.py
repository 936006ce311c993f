"""The host's side of the coupled engine: which of its three ways serves a grid.

All three give the same numbers: members as bits of a word, as bytes, or each point by itself.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...model.behaviour import educated_counts, never_falls
from ...model.classes import has_spread
from ...model.network import Network
from ...model.rules import HIGH, LOW
from ...model.societies import Societies
from ...support.errors import ParameterError
from ..adjacency import lay_out, links_of
from ..agents.engine import Agents
from ..agents.population import FIRST_CLASS, ByFaction, Columns, Tables, entry_of
from ..base import Engine, Tile
from ..padding import power_within
from ..primitives import operand
from ..shapes import Shape, Workload, single_lane
from ..streams import digest
from . import byte_lanes
from .bundles import by_member, select_first
from .byte_lanes import Spans, spans_of
from .word_tables import Words, n_words_for

# Where each way is the fastest on a CPU, as measured.
_MOST_SINGLE_POINTS = 4
_BYTES_PER_WORD = 11  # A word of 32 members costs as much as so many members of a byte each.
_BYTES_PER_WORD_WITH_HUBS = 20
_LEAST_WORDS = 8  # Fewer take as long.
_MEMBERS = (16, 32, 64)  # Of a bundle of bytes.
_MOST_ENTRIES = 2**23  # Of its tables, unless one column needs more.
_ROW_COST = 12  # In reads of a neighbour.


class Coupled(Engine):
    """The engine whose lanes carry bundles. Points that act alike are one member of a bundle.

    It has no instance of its own, only those of its ways.
    """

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
    def variants(societies: Societies) -> np.ndarray:
        """1 where noise rules out every deadlock."""
        return societies.mapped("noise", bool).astype(int)

    @staticmethod
    def column_keys(societies: Societies, seed: int) -> np.ndarray:
        """All points have one key, which is how they share their draws."""
        return digest(["coupled"], f"seed={seed} ").repeat(len(societies), axis=1)

    @staticmethod
    def row_keys(f_h: Sequence[object]) -> np.ndarray:
        return np.zeros((2, len(f_h)), np.uint32)

    @classmethod
    def way(
        cls, societies: Societies, n_rows: int, n_points: int, has_scalar_loops: bool
    ) -> type[Engine]:
        if not has_scalar_loops:
            return Words if _words_can_serve(societies) else Singles
        if n_points <= _MOST_SINGLE_POINTS:
            return Singles
        society = societies[0]
        assert society.network is not None
        degrees = society.network.degrees
        has_hubs = degrees.max() > 2 * degrees.mean()
        n_words = max(_LEAST_WORDS, n_words_for(societies, n_rows))
        cost_of_words = n_words * (_BYTES_PER_WORD_WITH_HUBS if has_hubs else _BYTES_PER_WORD)
        if len(societies) * n_rows > cost_of_words and _words_can_serve(societies):
            return Words
        factions = societies.factions
        if society.placement and factions and not all(factions.is_pooled):
            return Singles  # Each column has a pool, and so an order of placement, of its own.
        return Bytes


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

    def tables(self, societies: Societies, least_entries: int) -> Tables:
        tables = super().tables(societies, least_entries)
        # A draw can round up to 1. On this engine, a certain flip is still made then.
        np.asarray(tables.entries)[tables.entries == 1] = 2
        return tables


class Bytes(Singles):
    """Bundles with a byte for each member."""

    def _lay_out(self, network: Network) -> None:
        self.kernel = byte_lanes.KERNEL
        self._adjacency = lay_out(network, self._cells, _ROW_COST)
        self._degrees = network.distinct_degrees
        self._count_type = np.min_scalar_type(self._degrees[-1] + 1).type
        if "disagreeing" in self.needs:
            self._constant["links"] = links_of(network)

    def tiles(self, societies: Societies, starts: np.ndarray, workload: Workload) -> Iterator[Tile]:
        n_fitting = power_within(min(workload.memory // 16, 2**25) // self.n_agents)
        n_wanted = next((n for n in _MEMBERS if n >= starts.size), _MEMBERS[-1])
        n_members = min(n_fitting, n_wanted)
        height = starts.shape[1]
        n_rows = min(height, n_members)
        most_columns = min(n_members // n_rows, self.most_tables)
        for first_row in range(0, height, n_rows):
            rows = slice(first_row, min(first_row + n_rows, height))
            for columns in self.stretches(societies, _MOST_ENTRIES, most_columns):
                points = starts[columns, rows]
                yield Tile(columns, rows, np.arange(points.size).reshape(points.shape), n_members)

    def pack(
        self, societies: Societies, starts: np.ndarray, tile: Tile, workload: Workload
    ) -> byte_lanes.Tables:
        """The tables of a bundle. Members past the last point repeat the first points."""
        n_members = tile.bundle_size
        assert n_members is not None
        tables = self.tables(societies, self.table_entries(workload))
        column, row = np.divmod(np.arange(n_members) % starts.size, starts.shape[1])
        members = Columns(*(field[column] for field in tables.columns))
        high_counts = operand(np.maximum(starts[column, row], members.n_educated), np.int32)
        by_faction = plans = None
        if tables.by_faction is not None:
            by_faction = ByFaction(*(by_member(x, column) for x in tables.by_faction))
        if tables.ranking is not None and self.has_placements:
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

    def shape(self, workload: Workload, n_items: int, bundle_size: int | None) -> Shape:
        assert bundle_size is not None
        shape = single_lane(workload, 2 * bundle_size * self._cells, byte_lanes.AHEAD, bundle_size)
        capacity = min(shape.capacity, power_within(2 * n_items - 1))
        return shape._replace(capacity=capacity, vector_width=min(max(bundle_size, 16), 32))


ENGINE = Coupled
