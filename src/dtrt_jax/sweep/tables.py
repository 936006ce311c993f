"""Lay the model's exact probabilities out as each engine's tables."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..engines import agents, counts
from ..engines.adjacency import lay_out
from ..model.grid import Grid
from ..model.rates import CACHE_ENTRIES, Behaviour, Chain, Rates
from ..model.society import Society
from .shapes import population_cells, power_of_two

MAX_TABLES = 1024  # In one batch.


class Table(NamedTuple):
    """What an engine needs for one column. Columns with equal keys share it."""

    key: Hashable
    arrays: tuple[np.ndarray, ...]
    size: int  # Entries that it takes on the device.
    moves: np.ndarray  # [high count]: false where a run is sure to stay as it is.


def _packed(parts: Sequence[np.ndarray], least: int) -> np.ndarray:
    """The parts end to end, padded to one of few lengths so that kernels are seldom compiled."""
    size = sum(part.size for part in parts)
    packed = np.zeros(max(least, power_of_two(size)), parts[0].dtype)
    np.concatenate(parts, axis=None, out=packed[:size])
    return packed


class CountsTables:
    engine = counts.ENGINE

    def __init__(self, grid: Grid):
        largest = max(grid.values["n_agents"])
        self._rates = Rates(largest)
        self._of_chain = lru_cache(CACHE_ENTRIES // (largest + 64))(self._build)

    def table(self, society: Society) -> Table:
        return self._of_chain(Chain.of(society))

    def _build(self, chain: Chain) -> Table:
        up, down = self._rates.birth_death(chain)
        return Table(chain, counts.encode(up, down), len(up), up + down > 0)

    def pack(self, tables: Sequence[Table], society: Society, least: int) -> counts.Tables:
        wait_scale, rise = zip(*(table.arrays for table in tables), strict=True)
        row_length = np.int32(society.n_agents + 1)
        return counts.Tables(_packed(wait_scale, least), _packed(rise, least), row_length)


class AgentsTables:
    def __init__(self, grid: Grid):
        self.engine, self._adjacency = agents.ENGINE, None
        if (network := grid.network) is not None:  # Laid out now, so that all workers share it.
            cells = population_cells(network.n_nodes)
            self.engine = agents.NETWORK_ENGINE
            self._adjacency = lay_out(network.degrees, network.neighbours, cells)
        self._rates = Rates(max(grid.values["n_agents"]))
        self.table = lru_cache(4)(self._build)  # A column often spans several batches.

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
        facts = np.array([n_classes, society.n_educated, *society.absorbing_counts])
        moves = np.full(society.n_agents + 1, not society.frozen)
        return Table(society, (chances, bounds, facts), chances.size + bounds.size, moves)

    def pack(self, tables: Sequence[Table], society: Society, least: int) -> agents.Tables:
        parts = [part for table in tables for part in table.arrays[:2]]
        offsets = np.cumsum([0, *(part.size for part in parts[:-1])]).reshape(-1, 2)
        columns = np.zeros((len(agents.Columns._fields), MAX_TABLES), np.int32)
        columns[:2, : len(tables)] = offsets.T
        columns[2:, : len(tables)] = np.transpose([table.arrays[2] for table in tables])
        n_classes = int(columns[2].max())
        cell: Any = np.uint8 if agents.FIRST_CLASS + 2 * n_classes <= 256 else np.uint16
        return agents.Tables(
            entries=_packed(parts, least),
            columns=agents.Columns(*columns),
            n_agents=np.int32(society.n_agents),
            row_length=np.int32(parts[0].shape[-1]),
            search_depth=np.int32((n_classes - 1).bit_length()),
            blank=np.zeros(population_cells(society.n_agents), cell),
            adjacency=self._adjacency,
        )


Builder = CountsTables | AgentsTables
BUILDERS: dict[str, type[Builder]] = {"counts": CountsTables, "agents": AgentsTables}
