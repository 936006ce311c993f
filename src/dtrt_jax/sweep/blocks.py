"""Cut the runs that are to do into blocks: columns whose tables a device holds at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..engines.base import BundleEngine, Engine, SingleEngine
from ..engines.choice import assign, engine_class
from ..engines.shapes import WORD, Room
from ..engines.streams import digest
from ..model.behaviour import absorbing_counts, behaviours, educated_counts
from ..model.societies import Societies, grouped, numbered
from ..request.request import Request
from .runs import Runs
from .schedule import Schedule, schedule_of

_COLUMNS_AT_ONCE = 2**14
_POINTS_AT_ONCE = 2**18
_MOST_PADDING = 2**20  # Table entries. Padding saves compilations, but has to cross the bus.
_TABLE = 3  # Its row of `Block.by_column`.

# What packs the tables, the distinct columns and the f_h that they serve, and a bundle's words.
Part = tuple[Callable[[], object], range, range, int]


class Source(NamedTuple):
    """What a block is planned from: it is the one of this number among those of the columns."""

    columns: np.ndarray
    room: Room
    number: int


@dataclass(frozen=True, eq=False)
class Block:
    """Columns of one N, t_max, network and engine."""

    engine: Engine
    tables: object
    schedule: Schedule
    columns: np.ndarray  # Their numbers, in rising order.
    by_column: np.ndarray  # uint32 [two words of the key, educated, table, two exits; column]
    by_row: np.ndarray  # uint32 [two words of the key, high count; f_h]
    rows: range  # The f_h that it serves.
    words: int  # Of a bundle, or 0. A point is then its member number `table` + f_h's place.
    source: Source


class Planner:
    def __init__(self, request: Request, room: Room):
        self._request, self._room = request, room
        self._engine: tuple[object, Engine] | None = None
        self._schedule = lru_cache(1)(lambda n, t_max: schedule_of(request, n, t_max))
        self._by_row = lru_cache(1)(self._rows)

    @cached_property
    def _f_h_words(self) -> np.ndarray:
        return digest([str(f_h) for f_h in self._request.grid.values["f_h"]])

    def _rows(self, n_agents: int) -> np.ndarray:
        counts = self._request.grid.initial_counts(n_agents)
        return np.vstack([self._f_h_words, counts]).astype(np.uint32)

    def blocks(self, runs: Runs) -> Iterator[tuple[Block, Runs]]:
        """Each block, with its share of these runs as ranges within points."""
        grid, realizations = self._request.grid, self._request.realizations
        per_column = grid.column_height * realizations
        step = max(1, min(_COLUMNS_AT_ONCE, _POINTS_AT_ONCE // grid.column_height))
        for first in range(0, grid.n_columns, step):
            window = runs.within(Runs.between(first * per_column, (first + step) * per_column))
            columns = np.unique(window.cut(per_column).starts // per_column)
            for number, make in enumerate(self._makers(columns) if len(columns) else ()):
                block = make(Source(columns, self._room, number))
                ends = (row * realizations for row in (block.rows.start, block.rows.stop))
                own = window.within(Runs(*(block.columns * per_column + end for end in ends)))
                if own.size:
                    yield block, own.cut(realizations)

    def again(self, source: Source) -> Block | None:
        makers = islice(self._makers(source.columns), source.number, None)
        return next((make(source) for make in makers), None)

    def _makers(self, columns: np.ndarray) -> Iterator[Callable[[Source], Block]]:
        societies = self._request.grid.societies.take(columns)
        for name, places in assign(self._request, societies).items():
            served = societies.take(places)
            forms = engine_class(name).forms(served)
            kinds = numbered(served.distinct("network", "n_agents", "t_max")[1], forms)[1]
            for alike in grouped(kinds):
                yield from self._of_one_kind(name, int(forms[alike[0]]), served.take(alike))

    def _of_one_kind(
        self, name: str, form: int, societies: Societies
    ) -> Iterator[Callable[[Source], Block]]:
        society = societies[0]
        kind = (name, form, society.n_agents, society.network)
        if self._engine is None or self._engine[0] != kind:
            self._engine = kind, engine_class(name).make(society, form)
        engine, (firsts, tables) = self._engine[1], behaviours(societies)
        words = engine.column_words(societies, self._request.seed)
        facts = [*words, educated_counts(societies), tables, *absorbing_counts(societies)]
        by_row, distinct = self._by_row(society.n_agents), societies.take(firsts)
        if isinstance(engine, BundleEngine):
            parts, by_row = self._bundles(engine, distinct, by_row[-1]), np.zeros_like(by_row)
        else:
            assert isinstance(engine, SingleEngine)
            parts = self._singles(engine, distinct)
        schedule = self._schedule(society.n_agents, society.t_max)

        def make(part: Part, source: Source) -> Block:
            pack, chosen, rows, n_words = part
            own = np.flatnonzero((chosen.start <= tables) & (tables < chosen.stop))
            by_column = np.array([fact[own] for fact in facts], np.int64)
            by_column[_TABLE] -= chosen.start
            if n_words:
                by_column[_TABLE] = by_column[_TABLE] * WORD * -(-len(rows) // WORD) - rows.start
            columns, by_column = societies.columns[own], by_column.astype(np.uint32)
            return Block(
                engine, pack(), schedule, columns, by_column, by_row, rows, n_words, source
            )

        return (partial(make, part) for part in parts)

    def _singles(self, engine: SingleEngine, distinct: Societies) -> Iterator[Part]:
        room = engine.shape(self._room).table_entries
        rows = range(self._request.grid.column_height)
        ends, begin = engine.table_sizes(distinct).cumsum(), 0
        while begin < len(distinct):
            fitting = int(np.searchsorted(ends, room + (ends[begin - 1] if begin else 0), "right"))
            end = min(max(fitting, begin + 1), begin + engine.most_tables)
            yield (
                partial(engine.pack, distinct.take(slice(begin, end)), min(room, _MOST_PADDING)),
                range(begin, end),
                rows,
                0,
            )
            begin = end

    def _bundles(
        self, engine: BundleEngine, distinct: Societies, counts: np.ndarray
    ) -> Iterator[Part]:
        n_words = engine.words(len(distinct) * -(-len(counts) // WORD), self._room)
        for first_row in range(0, len(counts), n_words * WORD):
            rows = range(len(counts))[first_row : first_row + n_words * WORD]
            starts = np.pad(counts[first_row : rows.stop], (0, -len(rows) % WORD)).reshape(-1, WORD)
            for begin in range(0, len(distinct), n_words // len(starts)):
                chosen = range(len(distinct))[begin : begin + n_words // len(starts)]
                table, part = np.divmod(np.arange(n_words), len(starts))
                is_used = table < len(chosen)
                columns = distinct.take(begin + table * is_used)
                yield (
                    partial(engine.pack, columns, starts[part] * is_used[:, None]),
                    chosen,
                    rows,
                    n_words,
                )
