"""Cut a range of runs into what one device can hold, and say where each run starts."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from ..engines.base import MAX_TABLES, Engine, Table
from ..engines.choice import engine_class, engine_for, engines_of
from ..engines.lanes import Origin
from ..engines.primitives import operand
from ..engines.shapes import Shape
from ..engines.streams import Key, digest, threefry
from ..model.society import Society
from ..request.request import Request
from .tally import points_of


class Batch(NamedTuple):
    runs: range
    society: Society  # The first column. The others share its N and t_max.
    engine: Engine
    shape: Shape
    tables: object
    origins: Origin  # [place in the queue]
    order: np.ndarray  # The batch's points in queue order, with those that can move first.
    sizes: np.ndarray  # [point]: its runs in this batch.
    exits: np.ndarray  # [low or high, point]: the count at which a run has ended, or −1.
    n_moving: int


class Batcher:
    def __init__(self, request: Request):
        self._request = request
        self._engines = {name: engine_class(name)(request.grid) for name in engines_of(request)}

    def engine(self, society: Society) -> Engine:
        return self._engines[engine_for(self._request, society)]

    @cached_property
    def _f_h_words(self) -> np.ndarray:
        return digest([str(f_h) for f_h in self._request.grid.values["f_h"]])

    def first_society(self, runs: range) -> Society:
        request = self._request
        return request.grid.society(
            runs.start // request.realizations // request.grid.column_height
        )

    def _columns(self, runs: range, shape: Shape) -> list[tuple[Society, Table]]:
        """The leading columns of these runs that can share one batch."""
        request, first = self._request, self.first_society(runs)
        kind = (first.n_agents, first.t_max, self.engine(first))
        columns: list[tuple[Society, Table]] = []
        seen: set[object] = set()
        entries = 0
        for column in points_of(runs, request.realizations * request.grid.column_height):
            society = request.grid.society(column) if columns else first
            if (society.n_agents, society.t_max, self.engine(society)) != kind:
                break
            table = self.engine(society).table(society)
            if table.key not in seen:
                seen.add(table.key)
                entries += table.size
            if columns and (entries > shape.table_entries or len(columns) == MAX_TABLES):
                break
            columns.append((society, table))
        return columns

    def leading_batch(self, runs: range, shape: Shape) -> Batch:
        """As many of these runs as fit, from the first on."""
        request, grid = self._request, self._request.grid
        height, realizations = grid.column_height, request.realizations
        runs = runs[: shape.capacity]
        columns = self._columns(runs, shape)
        first_column = runs.start // realizations // height
        runs = runs[: (first_column + len(columns)) * height * realizations - runs.start]
        span = points_of(runs, realizations)
        points = np.arange(span.start, span.stop)
        column, row = np.divmod(points - first_column * height, height)

        tables = {table.key: table for _, table in columns}
        numbers = {key: number for number, key in enumerate(tables)}
        counts, moves = np.empty(len(points), np.int32), np.empty(len(points), bool)
        edges = np.searchsorted(column, np.arange(len(columns) + 1))
        for (society, table), begin, end in zip(columns, edges, edges[1:], strict=False):
            counts[begin:end] = grid.initial_counts(society)[row[begin:end]]
            moves[begin:end] = table.moves[counts[begin:end]]
        words = digest([f"seed={request.seed} {society.identity()}" for society, _ in columns])
        point_key = threefry(Key(*words[:, column]), *self._f_h_words[:, row])

        begins = np.maximum(points * realizations, runs.start)
        sizes = np.minimum((points + 1) * realizations, runs.stop) - begins
        order = np.argsort(~moves, kind="stable")
        repeats = sizes[order]
        offset = (begins % realizations)[order] - (repeats.cumsum() - repeats)
        repeats[-1] += shape.capacity - len(runs)  # Spare places hold further runs, never read.

        def per_run(by_point: np.ndarray | Array) -> Array:
            return operand(np.repeat(by_point[order], repeats))

        realization = np.repeat(offset.astype(np.uint32), repeats)
        realization += np.arange(shape.capacity, dtype=np.uint32)
        table_numbers = np.array([numbers[table.key] for _, table in columns], np.int32)
        first = columns[0][0]
        engine = self.engine(first)
        return Batch(
            runs,
            first,
            engine,
            shape,
            engine.pack(list(tables.values()), first, shape.table_entries),
            Origin(
                Key(*map(per_run, point_key)),
                operand(realization),
                per_run(counts),
                per_run(table_numbers[column]),
            ),
            order,
            sizes,
            np.array([society.absorbing_counts for society, _ in columns], np.int32)[column].T,
            int(sizes[moves].sum()),
        )
