"""A network on the device: neighbour lists cut into rows of one width.

Row i starts agent i's list, and a longer list links to further rows. So memory follows the edges,
a row is read without a loop, and a hub slows only the lanes that picked it. The graphs of an
ensemble stand end to end, and a run knows its own by `first_row`.

The edges of a network as pairs of agents, for counting those whose ends disagree.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.network import Network, graph_of
from ..support.ragged import counted
from .padding import familiar, padded
from .primitives import Tree, operand, read, read_own, rows_for

_WIDEST_ROW = 32
_TOLERATED = 1.15  # The cost of a width that needs no compiling, over that of the best.
_AGENTS_AT_ONCE = 2**15
_CACHE_LINE = 16  # In int32.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adjacency:
    """The rows of a network, and the facts of its nodes as [graph, cell]."""

    # Flat [row, width + 1]: neighbours, padded with cells from N on, then a link.
    # The link is the next row, or ~(the agent's offset).
    rows: Array
    offsets: Array  # Where its degree's entries begin, in a row of chances.
    degree_rank: Array  # Of its degree, among the distinct ones.
    rank: Array  # In the order of placement. Those placed at random follow, by their numbers.
    n_ranked: Array  # The nodes that are not placed at random.
    most_rows: Array  # Of one graph.
    width: int = field(metadata={"static": True})
    is_linked: bool = field(metadata={"static": True})

    def graph(self, realization: Array) -> Array:
        return jnp.asarray(graph_of(realization, np.uint32(len(self.rank))), np.int32)

    def first_row(self, realization: Array, n_agents: Array) -> Array | None:
        return self.graph(realization) * n_agents if len(self.rank) > 1 else None

    def neighbours(self, row: Array) -> list[Array]:
        return [read(self.rows, row * (self.width + 1) + cell) for cell in range(self.width)]

    def link(self, row: Array) -> Array:
        return read(self.rows, row * (self.width + 1) + self.width)

    def fold(self, visit: Callable[[list[Array], Tree], Tree], row: Array, carry: Tree) -> Tree:
        """Have `visit` see each row of the list that begins at this one. For a single lane."""
        rows = self.rows.reshape(-1, self.width + 1)

        def one(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
            *neighbours, link = jnp.unstack(read_own(rows, state[0]))
            return link, visit(neighbours, state[1])

        state = one((row, carry))
        return (lax.while_loop(lambda s: s[0] >= 0, one, state) if self.is_linked else state)[1]

    def prefetch(self, first_row: Array, n_rows: Array) -> Array:
        """Read these rows in order, which a CPU brings into its cache far faster than at random.

        It gives 0, which the compiler cannot know. Unless that is used, the reads are dropped.
        """
        first = first_row * (self.width + 1)

        def one(line: Array, least: Array) -> Array:
            return jnp.minimum(least, read_own(self.rows, first + _CACHE_LINE * line))

        n_lines = rows_for(n_rows * (self.width + 1), _CACHE_LINE)
        least: Array = lax.fori_loop(np.int32(0), n_lines, one, jnp.int32(0))
        return (least == np.iinfo(np.int32).min).astype(np.int32)

    @property
    def typical_rows(self) -> int:
        """About `most_rows`, but the same for all graphs that share a program."""
        return len(self.rows) // (self.width + 1) // len(self.rank) * 4 // 5


def cells_for(n_agents: int) -> int:
    """The length of a population on a network, with the cells that pad a row."""
    return padded("cells", n_agents + _WIDEST_ROW, spare=max(n_agents // 12, 64))


def row_counts(lengths: np.ndarray, width: int) -> np.ndarray:
    return np.maximum(-(-lengths // width), 1)


def _row_form(lengths: np.ndarray, row_cost: int) -> tuple[int, bool]:
    """The width of a row, and whether rows link to others."""
    distinct, frequency = np.unique(lengths, return_counts=True)

    def cost(width: int) -> int:
        return int(row_counts(distinct, width) @ frequency) * (width + row_cost)

    def serves(form: tuple[int, bool]) -> bool:
        is_whole = distinct[-1] <= form[0]
        may_link = len(distinct) > 1 or not is_whole
        return (may_link if form[1] else is_whole) and cost(form[0]) <= _TOLERATED * cost(best)

    best = min(range(1, _WIDEST_ROW + 1), key=cost)
    is_linked = bool(distinct[-1] > best)
    return familiar(("row", row_cost, _WIDEST_ROW), serves, (best, is_linked))


def _transposed(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """How many poll each node, and who."""
    if all(graph.was_undirected for graph in network.graphs):
        return network.degrees, network.neighbours
    n_nodes = network.n_nodes
    lengths, listed = [], []
    for graph in network.graphs:
        codes = graph.neighbours.astype(np.int64)
        codes <<= 32
        codes |= np.repeat(np.arange(n_nodes, dtype=np.int32), graph.degrees)
        codes.sort()
        lengths.append(np.diff(np.searchsorted(codes, np.arange(n_nodes + 1) << 32)))
        listed.append(codes.astype(np.int32))
        del codes
    return np.concatenate(lengths), np.concatenate(listed)


def ranks_of(network: Network, n_cells: int) -> tuple[np.ndarray, int]:
    """`Adjacency.rank` and `n_ranked`."""
    order = np.zeros((len(network.graphs), 0), int) if network.order is None else network.order
    is_random = np.ones((len(order), n_cells), bool)
    np.put_along_axis(is_random, order, False, axis=1)
    rank = is_random.cumsum(axis=1, dtype=np.int32) + np.int32(order.shape[1] - 1)
    np.put_along_axis(rank, order, np.arange(order.shape[1]), axis=1)
    return rank, order.shape[1]


def lay_out(network: Network, n_cells: int, row_cost: int, transposed: bool = False) -> Adjacency:
    """The lists of whom each node polls, or if `transposed`, of who polls it.

    `row_cost` is what a kernel spends on a row besides its neighbours, in reads of one.
    """
    n_agents = network.n_nodes
    lengths, listed = _transposed(network) if transposed else (network.degrees, network.neighbours)
    width, is_linked = _row_form(lengths, row_cost)
    extra = row_counts(lengths, width) - 1
    agents = np.arange(len(lengths))
    second_row = len(lengths) + extra.cumsum() - extra
    n_rows = len(lengths) + int(extra.sum())
    rows = np.empty((padded("rows", n_rows, spare=max(n_rows // 4, 256)), width + 1), np.int32)
    blank = n_agents + np.arange(width + 1, dtype=np.int32)  # Writes to one cell would queue up.
    rows[n_rows:] = blank

    # A mask is filled in order, so lay each agent's rows out together, and then move them.
    begins = np.append(0, lengths.cumsum())
    masks = np.tri(width + 1, k=-1, dtype=bool)  # Of a row's neighbours, by how many it has.
    for some in np.split(agents, range(_AGENTS_AT_ONCE, len(agents), _AGENTS_AT_ONCE)):
        index, part = counted(extra[some] + 1)
        owner = some[index]
        together = np.tile(blank, (len(owner), 1))
        is_listed = masks.take(np.minimum(lengths[owner] - part * width, width), axis=0)
        together[is_listed] = listed[begins[some[0]] : begins[some[-1] + 1]]
        rows[np.where(part == 0, owner, second_row[owner] + part - 1)] = together

    degree_rank = (np.bincount(network.distinct_degrees).cumsum() - 1)[network.degrees]
    offsets = ((network.distinct_degrees + 1).cumsum() - network.distinct_degrees - 1)[degree_rank]
    rows[: len(lengths), width] = second_row
    rows[len(lengths) : n_rows, width] = np.arange(len(lengths), n_rows) + 1
    rows[np.where(extra == 0, agents, second_row + extra - 1), width] = ~offsets
    most_rows = n_agents + extra.reshape(-1, n_agents).sum(axis=1).max()
    padding = (0, 0), (0, n_cells - n_agents)
    offsets, degree_rank = (
        np.pad(x.reshape(-1, n_agents), padding) for x in (offsets, degree_rank)
    )
    rank, n_ranked = ranks_of(network, n_cells)
    return Adjacency(
        rows=operand(rows.ravel()),
        offsets=operand(offsets, np.int32),
        degree_rank=operand(degree_rank, np.int32),
        rank=operand(rank),
        n_ranked=operand(n_ranked, np.int32),
        most_rows=operand(most_rows, np.int32),
        width=width,
        is_linked=is_linked,
    )


CHUNK = 15 * 64  # Edges that are read at once. Four bit planes can count fifteen.


class Links(NamedTuple):
    """The edges of each graph. An agent that is paired with itself pads them."""

    ends: Array  # [graph and chunk, edge, source or target]
    n_edges: Array  # Of the graph that has the most.
    weights: Array  # [graph]: 2 if each edge stands for both its directions, and otherwise 1.

    def total(self, graph: Array, count: Callable[[Array, Array], Array], zero: Array) -> Array:
        """The sum of what `count` makes of each chunk's sources and targets, for both ways."""
        n_graphs = len(self.weights)
        first = graph * (len(self.ends) // n_graphs) if n_graphs > 1 else 0

        def visit(number: Array, total: Array) -> Array:
            sources, targets = read(self.ends, first + number).T
            return total + count(sources, targets)

        total: Array = lax.fori_loop(np.int32(0), rows_for(self.n_edges, CHUNK), visit, zero)
        return total * read(self.weights, graph)


def links_of(network: Network) -> Links:
    weights = [1 + graph.is_symmetric() for graph in network.graphs]
    most = max(len(x.neighbours) // w for x, w in zip(network.graphs, weights, strict=True))
    length = -(-padded("links", most, spare=max(most // 4, CHUNK)) // CHUNK) * CHUNK
    ends = np.zeros((len(weights), length, 2), np.int32)
    for own, graph, weight in zip(ends, network.graphs, weights, strict=True):
        edges = graph.edges()
        edges = edges if weight == 1 else edges[edges[:, 0] < edges[:, 1]]
        own[: len(edges)] = edges
    chunks = ends.reshape(-1, CHUNK, 2)
    return Links(operand(chunks), operand(most, np.int32), operand(weights, np.int32))
