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
from ..agents.population import FIRST_CLASS, ByFaction, Columns, Ranking, Tables
from ..base import Engine, Tile, setting_size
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

    It is never made itself: `way` picks one of `Words`, `Bytes` and `Singles`.
    """

    has_one_timeline = True  # The members of a bundle share their clock.

    @staticmethod
    def volunteers(societies: Societies) -> np.ndarray:
        return np.zeros(len(societies), bool)  # `auto` promises independent points.

    @staticmethod
    def require(societies: Societies) -> None:
        if societies[0].network is None:
            problem = "needs a network; for well-mixed agents use counts or agents"
            raise ParameterError("engine", "coupled", problem)
        if societies.has_stops:
            problem = "cannot end single points at stop_high or stop_low; use agents"
            raise ParameterError("engine", "coupled", problem)
        Agents.require(societies)

    @staticmethod
    def variants(societies: Societies) -> np.ndarray:
        """1 where noise rules out every deadlock."""
        is_noisy = [setting.mapped("noise", bool) for setting in societies.settings]
        return np.all(is_noisy, axis=0).astype(int)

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
            return Singles  # Each column has a pool, and so an order of placement, to itself.
        return Bytes


def _words_can_serve(societies: Societies) -> bool:
    """Whether the members of a word can share each agent's chances, and all words its part."""
    if has_spread(societies).any() or not never_falls(societies).all():
        return False
    if societies[0].placement:
        return not societies.factions and not educated_counts(societies).any()
    return _agree_on_parts(societies)


def _agree_on_parts(societies: Societies) -> bool:
    """Whether some agents act, and each agent of a run is in the same part in all these columns.

    A *part* is the factions that act alike. Several agree if the factions' shares do.
    """
    factions = societies.factions
    n_parts = len(societies.parts)
    if factions is None or n_parts <= 1:
        return n_parts == 1
    shares = [faction.axes["share"] for faction in factions.each if "share" in faction.axes]
    firsts, _ = societies.distinct(*shares)
    return len(firsts) == 1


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
        self._adjacency = lay_out(network, self._n_cells, _ROW_COST)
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
            for columns in self.slices(societies, _MOST_ENTRIES, most_columns):
                points = starts[columns, rows]
                yield Tile(columns, rows, np.arange(points.size).reshape(points.shape), n_members)

    def pack(
        self, societies: Societies, starts: np.ndarray, tile: Tile, workload: Workload
    ) -> byte_lanes.Tables:
        """The tables of a bundle. Members past the last point repeat the first points."""
        n_members = tile.bundle_size
        assert n_members is not None
        tables = self.tables(societies, self.table_entries(workload, societies.n_settings))
        column, row = np.divmod(np.arange(n_members) % starts.size, starts.shape[1])
        members = Columns(*(field[column] for field in tables.columns))
        high_counts = np.maximum(starts[column, row], members.n_educated)
        by_faction = ranking = spans = n_degrees = None
        if tables.by_faction is not None:
            by_faction = ByFaction(*(by_member(facts, column) for facts in tables.by_faction))
        if tables.ranking is not None and self.has_placements:
            rank = operand(tables.ranking.rank[column].transpose(1, 2, 0))
            ranking = Ranking(rank, order=None, n_ranked=tables.ranking.n_ranked[column])
        n_parts = len(societies.parts)
        if tables.search_depth is None and _agree_on_parts(societies):
            spans = self._spans(tables, members, n_parts, societies.n_settings)
        if spans is not None and n_parts > 1:
            n_degrees = operand(len(self._degrees), np.int32)
        return byte_lanes.Tables(
            population=tables._replace(ranking=None, by_faction=None),
            members=members,
            high_counts=operand(high_counts, np.int32),
            no_highs=operand(np.zeros(n_members), self._count_type),
            spans=spans,
            has_one_start=operand(np.ptp(high_counts) == 0 and np.ptp(members.n_educated) == 0),
            by_faction=by_faction,
            ranking=ranking,
            n_degrees=n_degrees,
            degrees_per_setting=setting_size(societies, n_parts * len(self._degrees)),
        )

    def _spans(
        self, tables: Tables, members: Columns, n_parts: int, n_settings: int
    ) -> Spans | None:
        """The spans of parts that are one class each.

        Every setting has all the parts, and every part all the degrees, in turn.
        """
        n_polls = int(tables.n_polls)
        if n_settings > 1 and n_settings * n_parts * n_polls * len(members.chances) > _MOST_ENTRIES:
            return None
        setting, part, poll = np.indices((n_settings, n_parts, n_polls)).reshape(3, -1, 1, 1)
        cells = FIRST_CLASS + 2 * part + np.array([[LOW], [HIGH]])
        entries = tables.entry_of(members.chances, operand(cells), operand(poll))
        entries = entries + setting * (tables.setting_size or 0)
        chances = np.asarray(tables.entries[entries])  # [setting, part and poll; opinion; member]
        return spans_of(chances, np.tile(self._degrees, n_settings * n_parts), self._count_type)

    def shape(self, workload: Workload, n_items: int, bundle_size: int | None) -> Shape:
        assert bundle_size is not None
        bytes_per_item = 2 * bundle_size * self._n_cells
        shape = single_lane(workload, bytes_per_item, byte_lanes.AHEAD, bundle_size)
        capacity = min(shape.capacity, power_within(2 * n_items - 1))
        return shape._replace(capacity=capacity, vector_width=min(max(bundle_size, 16), 32))


ENGINE = Coupled
