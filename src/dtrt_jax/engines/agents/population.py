"""The agents of a run at time 0, and the tables that say how each acts.

Factions on the device: how each run draws their members, and counts their high agents.

A cohort is the members of a faction who start alike: high, low, or in the pool. The nodes of a
listed faction fall into its cohorts, and all other nodes into those of the remaining factions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.network import Network
from ...model.rules import HIGH, LOW
from ...model.society import MEMBERSHIP, Factions, Society
from ..adjacency import Adjacency, Links
from ..primitives import add_at, apart, operand, read, running_count, total_of
from ..queue_map import Origin
from ..streams import ADAMANCY_EPOCH, FACTION_EPOCH, PLACEMENT_EPOCH, Key, pick

POOLED = 2  # A cohort's start, besides LOW and HIGH.
OUTSIDE = np.int32(2**30)  # A rank or a count that no agent reaches.
_FEW = 8  # Factions that are counted one by one.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cohorts:
    """The cohorts of a grid, with those that share their nodes side by side."""

    faction: Array  # uint8 [cohort]
    start: Array | None  # [cohort]. None: all are in the pool.
    last: Array  # [cohort]: the last one that shares its nodes.
    last_of_node: Array  # [graph, cell]
    n_left: Array | None  # [graph, cell]: the nodes of those cohorts from it on. None: no draws.
    n_shown: int = field(metadata={"static": True})


class ByFaction(NamedTuple):
    """The facts of the factions in one table, or along a further axis in several."""

    ends: Array  # [cohort]: its size, with those before it that share its nodes.
    first_class: Array  # [faction]
    n_classes: Array  # [faction]: 0 if it is fixed.


class _Order(NamedTuple):
    """The order of the cohorts."""

    faction: np.ndarray
    start: np.ndarray
    owner: np.ndarray  # The faction whose nodes it shares, which for a share is the rest.


def _order(factions: Factions) -> _Order:
    rest = len(factions.each) - 1
    rows = sorted(
        (rest if "share" in faction.axes else number, number, start)
        for number, faction in enumerate(factions.each)
        for start in ((POOLED,) if factions.is_pooled[number] else (LOW, HIGH))
    )
    owner, faction, start = np.array(rows).T
    return _Order(faction, start, owner)


def cohorts_of(factions: Factions, network: Network | None, n_agents: int, n_cells: int) -> Cohorts:
    faction, start, owner = _order(factions)
    owners = np.full((len(network.graphs) if network else 1, n_cells), owner[-1])
    if network and MEMBERSHIP in network.graphs[0].by_node:
        owners[:, :n_agents] = network.values_of(MEMBERSHIP)
    n_left = np.ones(owners.shape, np.int32)
    for own, left in zip(owners[:, :n_agents], n_left, strict=True):
        nodes = np.argsort(own, kind="stable")
        left[nodes] = np.bincount(own).cumsum()[own[nodes]] - np.arange(n_agents)
    last, last_of_node = (owner.searchsorted(x, "right") - 1 for x in (owner, owners))
    return Cohorts(
        faction=operand(faction, np.uint8),
        start=None if all(factions.is_pooled) else operand(start, np.uint8),
        last=operand(last, np.uint8),
        last_of_node=operand(last_of_node, np.uint8),
        n_left=operand(n_left) if len(set(owner)) < len(owner) else None,
        n_shown=len(factions.shown),
    )


def cohort_ends(factions: Factions, society: Society) -> np.ndarray:
    """`ByFaction.ends`. The last to share some nodes takes all that are left, on any graph."""
    faction, start, owner = _order(factions)
    sizes = society.faction_sizes[0].astype(int)[faction]
    highs = np.array(society.own_highs)[faction]
    sizes = np.where(start == HIGH, highs, sizes - highs)
    before = sizes.cumsum() - sizes
    ends = sizes + before - before[owner.searchsorted(owner)]
    return np.where(np.append(owner[1:] != owner[:-1], True), OUTSIDE, ends)


def draw_cohorts(cohorts: Cohorts, graph: Array, key: Key, ends: Array) -> Array:
    """Each cell's cohort, by selection sampling. Any further axis of `ends` stays last."""
    lasts = read(cohorts.last_of_node, graph)
    if cohorts.n_left is None:
        return lasts.reshape(-1, *[1] * (ends.ndim - 1))
    agents = lax.iota(np.int32, len(lasts))
    tickets = apart(pick(key, FACTION_EPOCH, agents, read(cohorts.n_left, graph))[0])
    last_of_cohort = cohorts.last.reshape(-1, *[1] * (ends.ndim - 1))

    def choose(ends: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        ticket, last = node
        is_within = (last_of_cohort == last) & (ticket < ends)
        return ends - is_within, last + 1 - total_of(is_within.astype(np.uint8))

    return lax.scan(choose, ends, (tickets, lasts))[1]


def looked_up(facts: Array, index: Array) -> Array:
    """A fact of each cell's cohort or faction. Both may have a last axis of members."""
    if len(facts) > _FEW:
        facts = facts.reshape(len(facts), *facts.shape[1:] or [1] * (index.ndim - 1))
        return jnp.take_along_axis(facts, index.astype(np.int32), 0, mode="promise_in_bounds")
    found = jnp.broadcast_to(facts[0], jnp.broadcast_shapes(facts.shape[1:], index.shape))
    for number in range(1, len(facts)):
        found = jnp.where(index == number, facts[number], found)
    return found


def ranks_in_pool(
    is_pooled: Array, ranks: Array, order: Array, n_ranked: Array
) -> tuple[Array, Array, Array]:
    """For one run: each cell's rank within the pool, how many of it are ranked, and its size."""
    counts = apart(running_count(read(is_pooled, order)))
    within = jnp.where(is_pooled, read(counts, ranks) - 1, OUTSIDE)
    return apart(within), (is_pooled & (ranks < n_ranked)).sum(dtype=np.int32), counts[-1]


def highs_by_faction(cohorts: Cohorts, factions: Array, opinions: Array, total: Array) -> Array:
    """The high count of each faction that is shown, in one run."""
    opinions = opinions.astype(np.int32)
    if cohorts.n_shown > _FEW:
        return add_at(jnp.zeros(cohorts.n_shown, np.int32), factions, opinions)
    numbers = range(cohorts.n_shown - 1)
    return with_last([(opinions * (factions == i)).sum(dtype=np.int32) for i in numbers], total)


def with_last(counts: list[Array], total: Array) -> Array:
    """The high counts as [..., faction], from those of all but the last faction."""
    return jnp.stack([*counts, total - sum(counts)], axis=-1)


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
