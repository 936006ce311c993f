"""The agents of a run at time 0, and the tables that say how each acts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.norm import HIGH
from ..adjacency import Adjacency
from ..links import Links
from ..primitives import apart, read
from ..queue_map import Origin
from ..streams import ADAMANCY_EPOCH, PLACEMENT_EPOCH, Key, pick
from .factions import POOLED, ByFaction, Cohorts, draw_cohorts, looked_up, ranks_in_pool

# An agent's cell holds its opinion in the lowest bit, and above it its class. Class 0 never flips:
# it has the educated, the members of fixed factions, and the padding.
FIRST_CLASS = 2


class Columns(NamedTuple):
    """The facts of each table of the block."""

    chances: Array  # Where its [class, row_length, opinion] chances begin in `Tables.entries`.
    bounds: Array  # Where its [degree, class] cumulative class shares begin.
    n_classes: Array
    n_educated: Array
    low_exit: Array  # The counts that end a run, or −1.
    high_exit: Array
    moves: Array  # 0 if it is frozen.


class Ranking(NamedTuple):
    """The order of placement, as `Adjacency` has it, for each table."""

    rank: Array  # [table, graph, cell]
    order: Array | None  # Its inverse, if some agents are not in the pool.
    n_ranked: Array  # [table]


class Quantiles(NamedTuple):
    """For values by node: what each node has in the stead of a draw."""

    values: Array  # [parameter, graph, cell]
    of_faction: Array  # [faction]: the parameter that it goes by, or −1.


class Tables(NamedTuple):
    """What the runs of a block read."""

    entries: Array  # float32
    columns: Columns
    n_agents: Array
    row_length: Array
    search_depth: Array | None  # Bisections that find any agent's class. None: no part has two.
    blank: Array  # An empty population, longer than N. It fixes the cells' shape and type.
    adjacency: Adjacency | None  # None: well mixed.
    ranking: Ranking | None = None  # None: the adjacency's serves. One table may stand for all.
    quantiles: Quantiles | None = None
    cohorts: Cohorts | None = None
    by_faction: ByFaction | None = None  # [table, ...]
    rough_entries: Array | None = None  # `entries`, for a kernel that reads rough draws.
    # For the count of disagreeing neighbours, whichever the kernel reads:
    links: Links | None = None
    degrees: Array | None = None  # [graph, cell]


# From a run's key, its nodes' ranks, how many are ranked, N, and the numbers of educated and of
# high agents, to a mask of each.
Placement = Callable[[Key, Array, Array, Array, tuple[Array, Array]], tuple[Array, Array]]


def entry_of(tables: Tables, chances: Array, cell: Array, in_row: Array) -> Array:
    """The index of an agent's chance to flip. It has the agent's opinion as its lowest bit."""
    return chances + (cell & ~1) * tables.row_length + 2 * in_row + (cell & 1)


def find_restless(can_flip: Callable[[Array], Array], first: Array, n_agents: Array) -> Array:
    """An agent who can flip, or −1. The search goes round from `first`, who usually still can."""

    def agent(count: Array) -> Array:
        return jnp.where(first + count < n_agents, first + count, first + count - n_agents)

    count = lax.while_loop(
        lambda count: (count < n_agents) & ~can_flip(agent(count)),
        lambda count: count + 1,
        jnp.int32(0),
    )
    return jnp.where(count < n_agents, agent(count), -1)


def select_in_turn(
    key: Key, ranks: Array, n_ranked: Array, n_agents: Array, wanted: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A `Placement`: by rank, and then by selection sampling (Knuth's algorithm S)."""
    is_random = (ranks >= n_ranked) & (ranks < n_agents)
    agents = lax.iota(np.int32, len(ranks))
    tickets, _ = pick(key, PLACEMENT_EPOCH, agents, jnp.maximum(n_agents - ranks, 1))

    def choose(n_left: tuple[Array, Array], ticket: Array) -> tuple[tuple[Array, Array], Array]:
        is_educated, is_high = ((ticket < n).astype(np.int32) for n in n_left)
        return (n_left[0] - is_educated, n_left[1] - is_high), is_educated + is_high

    tickets = apart(jnp.where(is_random, tickets, n_agents))
    drawn = lax.scan(choose, (wanted[0] - n_ranked, wanted[1] - n_ranked), tickets)[1]
    # There are never more educated left to draw than high agents, so the first are among them.
    educated = jnp.where(is_random, drawn == 2, ranks < wanted[0])
    return educated, jnp.where(is_random, drawn > 0, ranks < wanted[1])


def initial_cells(
    tables: Tables, origin: Origin, key: Key, column: Columns, place: Placement
) -> tuple[Array, Array | None]:
    """Each agent's cell, as int32, and its faction if there are any."""
    agent = lax.iota(np.int32, len(tables.blank))
    adjacency = tables.adjacency
    graph = adjacency.graph(origin.realization) if adjacency else jnp.int32(0)
    by_faction = jax.tree.map(lambda x: read(x, origin.table), tables.by_faction)
    factions = starts = None
    if cohorts := tables.cohorts:
        cohort = draw_cohorts(cohorts, graph, key, by_faction.ends)
        factions = looked_up(cohorts.faction, cohort)
        starts = None if cohorts.start is None else looked_up(cohorts.start, cohort)
    ranks, order, n_ranked = _order_of_placement(tables, origin.table, graph)
    n_pooled = tables.n_agents
    if starts is not None:
        is_pooled = apart((starts == POOLED) & (agent < tables.n_agents))
        ranks, n_ranked, n_pooled = ranks_in_pool(is_pooled, ranks, order, n_ranked)
    if adjacency is None:  # Agents have no neighbours, so any order is a random one.
        educated, high = ranks < column.n_educated, ranks < origin.high_count
    else:
        wanted = column.n_educated, origin.high_count
        educated, high = place(key, ranks, n_ranked, n_pooled, wanted)
    high = high if starts is None else high | (starts == HIGH)
    classes = draw_classes(tables, column, by_faction, key, graph, agent, factions)
    return cells_of(classes, educated, high, agent < tables.n_agents), factions


def _order_of_placement(tables: Tables, table: Array, graph: Array) -> tuple[Array, Array, Array]:
    """The ranks, their inverse where that is needed, and how many are not placed at random."""
    in_turn = lax.iota(np.int32, len(tables.blank))
    if (ranking := tables.ranking) is not None:
        table = table if len(ranking.rank) > 1 else jnp.int32(0)
        row = table * ranking.rank.shape[1] + graph
        both = (
            in_turn if x is None else read(x.reshape(-1, len(in_turn)), row) for x in ranking[:2]
        )
        return next(both), next(both), read(ranking.n_ranked, table)
    if (adjacency := tables.adjacency) is not None:
        return read(adjacency.rank, graph), in_turn, adjacency.n_ranked
    return in_turn, in_turn, jnp.int32(0)


def cells_of(classes: Array, educated: Array, high: Array, exists: Array) -> Array:
    moving = jnp.where(educated, 0, FIRST_CLASS + 2 * classes)
    return jnp.where(exists, moving + high.astype(np.int32), 0)


def draw_classes(
    tables: Tables,
    column: Columns,
    by_faction: ByFaction | None,
    key: Key,
    graph: Array,
    agents: Array,
    factions: Array | None,
) -> Array:
    """Each agent's class: of its faction's, the last whose cumulative share is below its draw.

    It is −1 in a fixed faction. All but the key and the graph may have a last axis of members.
    """
    first = jnp.zeros(jnp.broadcast_shapes(agents.shape, column.bounds.shape), np.int32)
    n_classes = column.n_classes
    if by_faction is not None and factions is not None:
        first += looked_up(by_faction.first_class, factions)
        n_classes = looked_up(by_faction.n_classes, factions)
    found = first
    if (search_depth := tables.search_depth) is not None:
        bounds = column.bounds
        if tables.adjacency is not None:
            degree_ranks = read(tables.adjacency.degree_rank, graph).reshape(agents.shape)
            bounds = bounds + degree_ranks * column.n_classes
        last = first + jnp.maximum(n_classes - 1, 0)

        def bisect(depth: Array, found: Array) -> Array:
            draw = apart(_quantiles(tables, key, graph, agents, factions))
            trial = jnp.minimum(found + (np.int32(1) << search_depth - 1 - depth), last)
            return jnp.where(read(tables.entries, bounds + trial) <= draw, trial, found)

        found = lax.fori_loop(np.int32(0), search_depth, bisect, first)
    return found if factions is None else jnp.where(n_classes > 0, found, -1)


def _quantiles(
    tables: Tables, key: Key, graph: Array, agents: Array, factions: Array | None
) -> Array:
    """Where each agent stands in its spread."""
    quantiles = tables.quantiles
    if quantiles is not None and factions is None:
        return read(quantiles.values[0], graph).reshape(agents.shape)
    draws = pick(key, ADAMANCY_EPOCH, agents, jnp.ones_like(agents))[1]
    if quantiles is not None and factions is not None:
        which = looked_up(quantiles.of_faction, factions)
        for number, values in enumerate(quantiles.values):
            draws = jnp.where(which == number, read(values, graph).reshape(agents.shape), draws)
    return draws
