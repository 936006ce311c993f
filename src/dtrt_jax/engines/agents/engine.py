"""The host's side of the agents engine: its tables, shapes and limits."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...model.rates import Behaviour, Rates
from ...model.society import Society
from ...request.grid import Grid
from ...request.values import ParameterError
from ..base import MAX_TABLES, Engine, packed
from ..primitives import operand
from ..shapes import Shape, fit_shape, padded_population
from . import kernel
from .adjacency import lay_out

_MOST_CLASSES = 30_000  # A class and an opinion share 16 bits.
_MOST_TABLE_ENTRIES = 2**28
_BYTES_PER_LANE_CELL = 24  # Temporary 32-bit arrays while a population is drawn.
# A deadlock test costs about a step for each row of the graph. It waits until still runs have
# used this many times as much.
_PATIENCE = 3


class Table(NamedTuple):
    key: Society
    chances: np.ndarray  # [1 + class, opinion, entry]
    bounds: np.ndarray  # [degree, class]
    moves: np.ndarray

    @property
    def size(self) -> int:
        return self.chances.size + self.bounds.size


class Agents(Engine[Table, kernel.Tables]):
    name = "agents"

    def __init__(self, grid: Grid):
        super().__init__(grid)
        self.kernel, self._adjacency = kernel.WELL_MIXED, None
        if (network := grid.network) is not None:  # Laid out now, so that all workers share it.
            cells = padded_population(network.n_nodes)
            self.kernel = kernel.ON_NETWORK
            self._adjacency = lay_out(network.degrees, network.neighbours, cells)
        self._rates = Rates(max(grid.values["n_agents"]))
        self._table = lru_cache(4)(self._build)  # A column often spans several batches.

    @staticmethod
    def require(society: Society) -> None:
        if not society.a_width:
            return
        classes = max(society.rule.most_classes(society.a_width, p.sizes) for p in society.polls)
        entries = 2 * (classes + 1) * sum(poll.pool + 1 for poll in society.polls)
        if classes > _MOST_CLASSES or entries > _MOST_TABLE_ENTRIES:
            problem = (
                f"splits agents into up to {classes:,} classes of thresholds, with "
                f"{entries:,} table entries; the limits are {_MOST_CLASSES:,} and "
                f"{_MOST_TABLE_ENTRIES:,}. Narrow the spread, or use a rounder x2 / x1"
            )
            raise ParameterError("a_width", society.a_width, problem)

    def table(self, society: Society) -> Table:
        return self._table(society)

    def _build(self, society: Society) -> Table:
        polls = society.polls
        classes = [society.classes(poll) for poll in polls]
        n_classes = max(map(len, classes))
        ends = np.cumsum([poll.pool + 1 for poll in polls])
        chances = np.zeros((1 + n_classes, 2, ends[-1]), np.float32)
        bounds = np.full((len(polls), n_classes), 2, np.float32)  # No draw reaches 2.
        for rank, (poll, end) in enumerate(zip(polls, ends, strict=True)):
            for number, (a, share_below) in enumerate(classes[rank]):
                chance = self._rates.flip_chance(Behaviour.of(society, poll, a))
                chances[1 + number, :, end - poll.pool - 1 : end] = chance
                bounds[rank, number] = share_below
        return Table(society, chances, bounds, np.full(society.n_agents + 1, not society.frozen))

    def pack(self, tables: Sequence[Table], society: Society, least: int) -> kernel.Tables:
        parts = [part for table in tables for part in (table.chances, table.bounds)]
        offsets = np.cumsum([0, *(part.size for part in parts[:-1])]).reshape(-1, 2)
        facts = [(t.bounds.shape[1], t.key.n_educated, *t.key.absorbing_counts) for t in tables]
        columns = np.zeros((len(kernel.Columns._fields), MAX_TABLES), np.int32)
        columns[:, : len(tables)] = np.hstack([offsets, facts]).T
        n_classes = max(table.bounds.shape[1] for table in tables)
        cell = np.uint8 if kernel.FIRST_CLASS + 2 * n_classes <= 256 else np.uint16
        return kernel.Tables(
            entries=packed(parts, least),
            columns=kernel.Columns(*columns),
            n_agents=operand(society.n_agents, np.int32),
            row_length=operand(parts[0].shape[-1], np.int32),
            search_depth=operand((n_classes - 1).bit_length(), np.int32),
            blank=operand(np.zeros(padded_population(society.n_agents)), cell),
            adjacency=self._adjacency,
        )

    def shape(self, society: Society, platform: str, memory: int, runs: int) -> Shape:
        cells = padded_population(society.n_agents)
        if platform == "cpu":  # The lanes' state should stay in cache.
            width = min(256, max(64, 2**21 // cells), 2**24 // cells)
            depth = min(32, 2**25 // (cells * width))
        else:
            width = min(2**16, 2**30 // cells)
            depth = min(4, 2**30 // (cells * width))
        own_bytes = (4 * depth + _BYTES_PER_LANE_CELL) * cells
        return fit_shape(platform, width, depth, own_bytes, 256 * cells, memory, runs)

    def steps_per_round(self, society: Society, flips: float) -> int:
        return padded_population(society.n_agents) // 2  # A round copies the population.

    def patience(self) -> float:
        if self._adjacency is None or all(self.grid.values["noise"]):
            return np.inf
        return _PATIENCE * self._adjacency.n_rows


ENGINE = Agents
