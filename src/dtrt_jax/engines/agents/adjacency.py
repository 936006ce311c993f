"""A network laid out for lanes: neighbour lists cut into rows of one width.

Row i starts agent i's list, and a longer list links to further rows, one read per step. So memory
follows the edges, and a hub slows only the lanes that picked it.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from ..primitives import operand, read

_WIDEST_ROW = 32
_STEP_COST = 6  # A step's fixed cost, in neighbour reads.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adjacency:
    # Flat [row, width + 1]: neighbours, padded with N (a cell that is never high), then a link.
    # The link is the next row, or ~(where this degree's entries begin in a row of chances).
    rows: Array
    degree_rank: Array  # [agent]: its degree's place among the distinct degrees.
    width: int = field(metadata={"static": True})
    is_linked: bool = field(metadata={"static": True})

    @property
    def n_rows(self) -> int:
        return len(self.rows) // (self.width + 1)

    def neighbours(self, row: Array) -> list[Array]:
        return [read(self.rows, row * (self.width + 1) + slot) for slot in range(self.width)]

    def link(self, row: Array) -> Array:
        return read(self.rows, row * (self.width + 1) + self.width)


def _row_counts(degrees: np.ndarray, width: int) -> np.ndarray:
    return np.maximum(-(-degrees // width), 1)


def lay_out(degrees: np.ndarray, neighbours: np.ndarray, n_cells: int) -> Adjacency:
    n_agents = len(degrees)
    distinct, rank, frequency = np.unique(degrees, return_inverse=True, return_counts=True)
    width = min(
        range(1, _WIDEST_ROW + 1),
        key=lambda width: _row_counts(distinct, width) @ frequency * (width + _STEP_COST),
    )
    extra = _row_counts(degrees, width) - 1
    second_row = n_agents + extra.cumsum() - extra
    rows = np.full((n_agents + extra.sum(), width + 1), n_agents, np.int32)

    owner = np.repeat(np.arange(n_agents), degrees)
    part, slot = np.divmod(np.arange(len(owner)) - (degrees.cumsum() - degrees)[owner], width)
    rows[np.where(part == 0, owner, second_row[owner] + part - 1), slot] = neighbours

    rows[:n_agents, width] = second_row
    rows[n_agents:, width] = np.arange(n_agents, len(rows)) + 1
    last_row = np.where(extra == 0, np.arange(n_agents), second_row + extra - 1)
    rows[last_row, width] = ~((distinct + 1).cumsum() - (distinct + 1))[rank]

    degree_rank = np.pad(rank, (0, n_cells - n_agents)).astype(np.int32)
    return Adjacency(operand(rows.ravel()), operand(degree_rank), width, bool(extra.any()))
