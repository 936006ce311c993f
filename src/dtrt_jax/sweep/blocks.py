"""Cut the runs that are to do into blocks: columns whose tables a device holds at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..engines.base import Engine
from ..engines.choice import assign, engine_class
from ..engines.shapes import Shape
from ..engines.streams import digest
from ..model.behaviour import absorbing_counts, behaviours, educated_counts
from ..model.societies import Societies, grouped, numbered
from ..request.request import Request
from .runs import Runs
from .schedule import Schedule, schedule_of

_COLUMNS_AT_ONCE = 2**14
_POINTS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Block:
    """Columns of one N, t_max, network and engine."""

    engine: Engine
    tables: object
    schedule: Schedule
    columns: np.ndarray  # Their numbers, in rising order.
    by_column: np.ndarray  # uint32 [two words of the key, educated, table, two exits; column]
    by_row: np.ndarray  # uint32 [two words of the key, high count; f_h]


class Planner:
    def __init__(self, request: Request, shape_of: Callable[[Engine], Shape]):
        self._request, self._shape_of = request, shape_of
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
            for block in self.blocks_of(grid.societies.take(columns)) if len(columns) else ():
                own = Runs(block.columns * per_column, (block.columns + 1) * per_column)
                yield block, window.within(own).cut(realizations)

    def blocks_of(self, societies: Societies) -> Iterator[Block]:
        for name, places in assign(self._request, societies).items():
            served = societies.take(places)
            forms = engine_class(name).forms(served)
            kinds = numbered(served.distinct("network", "n_agents", "t_max")[1], forms)[1]
            for alike in grouped(kinds):
                yield from self._of_one_kind(name, int(forms[alike[0]]), served.take(alike))

    def _of_one_kind(self, name: str, form: int, societies: Societies) -> Iterator[Block]:
        society = societies[0]
        kind = (name, form, society.n_agents, society.network)
        if self._engine is None or self._engine[0] != kind:
            self._engine = kind, engine_class(name).make(society, form)
        engine = self._engine[1]
        room = self._shape_of(engine).table_entries
        firsts, tables = behaviours(societies)
        ends = engine.table_sizes(societies.take(firsts)).cumsum()
        words = engine.column_words(societies, self._request.seed)
        facts = [*words, educated_counts(societies), tables, *absorbing_counts(societies)]
        by_column = np.array(facts, np.int64)
        begin = 0
        while begin < len(firsts):
            fitting = int(np.searchsorted(ends, room + (ends[begin - 1] if begin else 0), "right"))
            end = min(max(fitting, begin + 1), begin + engine.most_tables)
            own = np.flatnonzero((begin <= tables) & (tables < end))
            yield Block(
                engine,
                engine.pack(societies.take(firsts[begin:end]), room),
                self._schedule(society.n_agents, society.t_max),
                societies.columns[own],
                (by_column[:, own] - np.array([[0, 0, 0, begin, 0, 0]]).T).astype(np.uint32),
                self._by_row(society.n_agents),
            )
            begin = end
