"""One bundle with a byte for each member of each agent, for a CPU.

Members may differ in anything. An update sums the neighbours of all of them at once. `spans.py`
then decides for all at once if it can. If not, each looks its chance up in its own table.

Tables that decide an update for all members of a bundle with one comparison of bytes.

Under most rules, the counts of high neighbours at which a given draw makes an agent flip are one
span, which may wrap around from the most to the fewest. A draw matters only by its rank among all
the chances that there are. So for each degree and rank, a member has the span's start and length.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import add, and_
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.rules import HIGH
from ...support.ragged import counted
from ..adjacency import Adjacency
from ..agents import population
from ..agents.population import (
    FIRST_CLASS,
    OUTSIDE,
    POOLED,
    ByFaction,
    Columns,
    cells_of,
    draw_classes,
    draw_cohorts,
    entry_of,
    find_restless,
    looked_up,
)
from ..kernel import Kernel, Until
from ..padding import padded, power_of_two
from ..primitives import apart, gather, operand, read_own, row, rows_for, set_own, total_of
from ..queue_map import Origin
from ..streams import BELOW_ONE, Key, fold_in, picks
from ..view import View
from .bundles import BundleMap, select_first, shared_order

_MOST_BYTES = 2**25
_BUCKETS = 2**12


class Spans(NamedTuple):
    """Where each member flips."""

    table: Array  # [degree and rank of the draw, start or length, opinion, member]
    chances: Array  # Every distinct one, in rising order, and then padding that no draw reaches.
    n_ranks: Array
    rows_per_degree: Array | None  # None if there is one degree.
    least_rank: Array  # Of the draws in each of equal buckets.
    search_depth: Array  # The bisections that find any rank within its bucket.

    def rows(self, degree_ranks: Array, draws: Array) -> Array:
        """The rows of `table` for many updates."""

        def bisect(depth: Array, rank: Array) -> Array:
            trial = rank + (np.int32(1) << self.search_depth - 1 - depth)
            below = gather(self.chances, jnp.minimum(trial, self.n_ranks) - 1)
            return jnp.where(below <= draws, trial, rank)

        least = gather(self.least_rank, (jnp.minimum(draws, BELOW_ONE) * _BUCKETS).astype(np.int32))
        ranks: Array = lax.fori_loop(np.int32(0), self.search_depth, bisect, least)
        if self.rows_per_degree is None:
            return ranks
        return degree_ranks * self.rows_per_degree + ranks

    def decide(self, row: Array, is_high: Array, highs: Array) -> Array:
        """Whether the agent flips, in each member."""
        start, length = (jnp.where(is_high, high, low) for low, high in read_own(self.table, row))
        return highs - start < length  # They are unsigned, so a span can wrap around.


def spans_of(
    chances: np.ndarray, degrees: np.ndarray, count_type: type[np.integer]
) -> Spans | None:
    """From chances as [entry of a row, opinion, member]. None if a draw could leave two spans."""
    degree_rank, highs = counted(degrees + 1)
    firsts = np.flatnonzero(highs == 0)
    previous = np.arange(len(highs)) - 1
    previous[firsts] += degrees + 1
    entry, *own = (chances != chances[previous]).nonzero()
    least, most = (x.reduceat(chances, firsts) for x in (np.minimum, np.maximum))
    distinct = np.unique(np.append(chances[entry, *own], least))
    before, after = (distinct.searchsorted(chances[x, *own]) for x in (previous[entry], entry))
    least, most = distinct.searchsorted(least), distinct.searchsorted(most)
    n_rows = len(degrees) * (len(distinct) + 1)
    has_one_peak = abs(after - before).sum() == 2 * (most - least).sum()
    if not has_one_peak or 2 * n_rows * chances[0].size * count_type().nbytes > _MOST_BYTES:
        return None

    # A chance flips at every rank up to its own. So mark the changes, and sum down the ranks.
    table = np.zeros((padded("ranks", n_rows, n_rows), 2, *chances.shape[1:]), count_type)
    by_degree = table[:n_rows].reshape(len(degrees), -1, *table.shape[1:])
    at = highs[entry].astype(count_type)
    for field, amount in enumerate((at * (after > before), -at)):
        np.add.at(by_degree, (degree_rank[entry], after, field, *own), amount)
        np.subtract.at(by_degree, (degree_rank[entry], before, field, *own), amount)
    degree, opinion, member = np.indices(least.shape)
    by_degree[degree, least, 1, opinion, member] += (degrees[degree] + 1).astype(count_type)
    np.cumsum(by_degree[:, ::-1], axis=1, dtype=count_type, out=by_degree[:, ::-1])

    least_rank = distinct.searchsorted(np.arange(_BUCKETS + 1) / _BUCKETS, "right")
    depth = int(np.diff(least_rank).max()).bit_length()
    rising = np.full(max(_BUCKETS, power_of_two(len(distinct) + 1)), np.inf, np.float32)
    rising[: len(distinct)] = distinct
    n_ranks = operand(len(distinct) + 1, np.int32)
    rows_per_degree = n_ranks if len(degrees) > 1 else None
    search = (operand(x, np.int32) for x in (least_rank[:-1], depth))
    return Spans(operand(table), operand(rising), n_ranks, rows_per_degree, *search)


AHEAD = 255  # Updates in a step. A byte can count their flips.


class Tables(NamedTuple):
    """What the bundles of a block read."""

    population: population.Tables
    members: Columns  # The facts of each member's column.
    high_counts: Array  # [member], of the pool.
    no_highs: Array  # [member]: zeros, of a type that holds more than any degree.
    spans: Spans | None
    has_one_start: Array  # All members start alike.
    by_faction: ByFaction | None  # [..., member], or [..., 1] where all members agree.
    plans: tuple[Array, Array] | None  # Ranks as [graph, cell, member], and how many are given.
    n_degrees: Array | None  # If `spans` has each degree once for each part.


class Run(NamedTuple):
    """What never changes in a bundle."""

    key: Key
    graph: Array
    factions: Array | None  # [cell, member or 1]
    kinds: Array | None  # [cell]: its part and degree, as `spans` numbers them.


class Flips(NamedTuple):
    """The flips of each member."""

    total: Array
    latest: Array  # The update of the last one.


class State(NamedTuple):
    """What changes in a bundle."""

    clock: Array
    high_counts: Array
    flips: Flips
    cells: Array  # [agent, member]
    restless: Array  # An agent who can flip in some member, or −1 if there is none.


def _highs(tables: Tables, cells: Array, first_row: Array) -> Array:
    """The agent's high neighbours in each member."""

    def count(neighbours: list[Array], highs: Array) -> Array:
        seen = reduce(add, (read_own(cells, other) & 1 for other in neighbours))
        return highs + seen.astype(highs.dtype)

    return _adjacency(tables).fold(count, first_row, jnp.zeros_like(tables.no_highs))


def _adjacency(tables: Tables) -> Adjacency:
    return cast(Adjacency, tables.population.adjacency)


def _plan(tables: Tables, run: Run, agents: Array, draws: Array) -> Array:
    """What each update needs that does not depend on the state, as [field, update].

    It is one array, since each that a loop reads costs it time in every turn.
    """
    adjacency = _adjacency(tables)
    cells = run.graph * adjacency.rank.shape[1] + agents
    if tables.spans is None:
        offsets = gather(adjacency.offsets.ravel(), cells)
        fields = [lax.bitcast_convert_type(draws, np.int32), offsets]
    else:
        degree_ranks = adjacency.degree_rank.ravel()
        kinds = gather(degree_ranks, cells) if run.kinds is None else gather(run.kinds, agents)
        fields = [tables.spans.rows(kinds, draws)]
    first_rows = [run.graph * tables.population.n_agents + agents] * (len(adjacency.rank) > 1)
    return apart(jnp.stack([*fields, agents, *first_rows]))


def _agent(tables: Tables, plan: list[Array]) -> Array:
    return plan[2 if tables.spans is None else 1]


def _flips(tables: Tables, cells: Array, plan: list[Array]) -> Array:
    """Whether the agent of one update flips in each member, as a byte."""
    shared = tables.population
    highs = _highs(tables, cells, plan[-1])
    own = read_own(cells, _agent(tables, plan))
    if tables.spans is not None:
        flips = tables.spans.decide(plan[0], own & 1 == 1, highs)
        return (flips & (own >= FIRST_CLASS)).astype(np.uint8)
    draw, offset = plan[:2]
    in_row = offset + apart(highs).astype(np.int32)
    entry = entry_of(shared, tables.members.chances, own.astype(np.int32), in_row)
    chances = gather(shared.entries, entry)
    return (lax.bitcast_convert_type(draw, np.float32) < chances).astype(np.uint8)


def _restless(tables: Tables, run: Run, cells: Array, first: Array) -> Array:
    def can_flip(agent: Array) -> Array:
        luckiest = _plan(tables, run, agent[None], jnp.zeros(1, np.float32))
        return apart(_flips(tables, cells, list(luckiest[:, 0]))).any()

    return find_restless(can_flip, first, tables.population.n_agents)


def _counted(changes: Array, state: State) -> tuple[Array, Flips]:
    """The high counts and the flips, after a step's changes as [update, member]."""

    def add_some(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        some = list(row(changes, number, 16))
        flipped = [change & 1 for change in some]
        updates = (-x & 16 * number.astype(np.uint8) + i for i, x in enumerate(flipped, 1))
        rises = reduce(add, (change >> 1 for change in some), sums[0])
        return rises, reduce(add, flipped, sums[1]), reduce(jnp.maximum, updates, sums[2])

    # XLA's own reduction would take each member by itself, with a stride.
    none = jnp.zeros_like(changes[0])
    sums = lax.fori_loop(np.int32(0), np.int32(len(changes) // 16), add_some, (none,) * 3)
    rises, flips, latest = (x.astype(np.int32) for x in sums)
    latest = jnp.where(latest > 0, state.clock + latest, state.flips.latest)
    return state.high_counts + 2 * rises - flips, Flips(state.flips.total + flips, latest)


def _ranks(tables: Tables, key: Key, graph: Array, starts: Array | None) -> Array:
    """Each cell's rank in the pool, as [cell, member or 1]."""
    adjacency = _adjacency(tables)
    order = key, read_own(adjacency.rank, graph), adjacency.n_ranked, tables.population.n_agents
    wanted = tables.members.n_educated[0], tables.high_counts[0]

    def coarse(ranks: Array, n_agents: Array) -> Array:
        """Ranks that compare with the one start as the true ones do, and need no sort."""
        educated, high = select_first(key, ranks, adjacency.n_ranked, n_agents, wanted)
        return jnp.where(educated, 0, jnp.where(high, *wanted))[:, None]

    def in_pool(starts: Array) -> Array:
        is_pooled = (starts[:, 0] == POOLED) & (order[1] < order[3])
        ranks = coarse(jnp.where(is_pooled, 0, OUTSIDE), is_pooled.sum(dtype=np.int32))
        return jnp.where(starts == POOLED, ranks, jnp.where(starts == HIGH, -1, OUTSIDE))

    if starts is not None:
        is_simple = tables.has_one_start & (adjacency.n_ranked == 0)
        ways = in_pool, lambda starts: shared_order(*order).in_pool(starts)
        return jnp.asarray(
            lax.cond(is_simple, *ways, starts) if starts.shape[1] == 1 else ways[1](starts)
        )
    if tables.plans is not None:
        given = read_own(tables.plans[0], graph)
        n_ranked = tables.plans[1]
        is_random = given >= n_ranked
        return jnp.where(is_random, shared_order(*order).among(is_random, n_ranked), given)

    ranks: Array = lax.cond(
        tables.has_one_start,
        lambda: coarse(order[1], order[3]),
        lambda: shared_order(*order).ranks[:, None],
    )
    return ranks


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    shared = tables.population
    members = tables.members
    key = fold_in(origin.point_key, origin.realization)
    graph = _adjacency(tables).graph(origin.realization)
    factions = starts = kinds = None
    if shared.cohorts is not None and tables.by_faction is not None:
        cohort = draw_cohorts(shared.cohorts, graph, key, tables.by_faction.ends)
        factions = looked_up(shared.cohorts.faction, cohort)
        starts = None if shared.cohorts.start is None else looked_up(shared.cohorts.start, cohort)
    ranks = _ranks(tables, key, graph, starts)
    agents = lax.iota(np.int32, len(ranks))[:, None]
    classes = draw_classes(shared, members, tables.by_faction, key, graph, agents, factions)
    educated = (ranks >= 0) & (ranks < members.n_educated)
    cells = cells_of(classes, educated, ranks < tables.high_counts, agents < shared.n_agents)
    cells = cells.astype(shared.blank.dtype)
    if tables.n_degrees is not None:
        degree_ranks = read_own(_adjacency(tables).degree_rank, graph)
        kinds = jnp.maximum(classes[:, 0], 0) * tables.n_degrees + degree_ranks
    run = Run(key, graph, factions, kinds)
    zero = jnp.int32(0)
    none = jnp.zeros_like(tables.high_counts)
    counts = tables.high_counts
    if starts is not None:
        counts = _sum_of(len(cells) // 16, lambda i: (x & 1 for x in row(cells, i, 16)), none)
    return run, State(zero, counts, Flips(none, none), cells, _restless(tables, run, cells, zero))


def _sum_of(
    n_rows: Array | int, flags_of: Callable[[Array], Iterable[Array]], total: Array
) -> Array:
    """The total, with the flags of each member in so many rows of 16."""

    def add_row(number: Array, few: Array) -> Array:
        return reduce(add, flags_of(number), few).astype(np.uint8)

    # Bytes hold the sum of 15 rows, and a vector holds four times as many of them.
    def add_rows(turn: Array, total: Array) -> Array:
        end = jnp.minimum(15 * turn + 15, n_rows).astype(np.int32)
        few: Array = lax.fori_loop(15 * turn, end, add_row, jnp.zeros(len(total), np.uint8))
        return total + few

    added: Array = lax.fori_loop(np.int32(0), rows_for(jnp.int32(n_rows), 15), add_rows, total)
    return added


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    n_updates = jnp.minimum(until.clock - state.clock, AHEAD)
    clocks = state.clock + lax.iota(np.int32, AHEAD + 1)
    agents, draws = apart(picks(run.key, until.epoch, clocks, tables.population.n_agents))
    plan = _plan(tables, run, agents, draws)

    def update(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, changes = carry
        own = [read_own(field, number) for field in plan]
        agent = _agent(tables, own)
        cell = read_own(cells, agent)
        change = _flips(tables, cells, own) * (3 - 2 * (cell & 1)).astype(np.uint8)  # 3 is a rise.
        changes = set_own(changes, number, change)
        return set_own(cells, agent, cell ^ read_own(changes, number) & 1), changes

    carry = state.cells, jnp.zeros((AHEAD + 1, len(tables.high_counts)), np.uint8)
    cells, changes = lax.fori_loop(np.uint8(0), n_updates.astype(np.uint8), update, carry)
    restless = _restless(tables, run, cells, state.restless)
    return State(state.clock + n_updates, *_counted(changes, state), cells, restless)


def _by_faction(factions: Array, n_shown: int, state: State) -> Array:
    """The high counts, as [member, faction]."""
    none = jnp.zeros_like(state.high_counts)

    def count(_: None, number: Array) -> tuple[None, Array]:
        is_member = apart((factions == number).astype(state.cells.dtype))

        def flags(i: Array) -> Iterable[Array]:
            return map(and_, *row((state.cells, is_member), i, 16))

        return None, _sum_of(len(factions) // 16, flags, none)

    counts = lax.scan(count, None, lax.iota(np.uint8, n_shown - 1))[1]
    return jnp.vstack([counts, state.high_counts - total_of(jnp.vstack([counts, none]))]).T


def view(tables: Tables, run: Run, state: State) -> View:
    count = state.high_counts
    has_ended = (count == tables.members.low_exit) | (count == tables.members.high_exit)
    seen = View(count, state.flips.latest, state.flips.total, has_ended, state.cells.T & 1)
    shared = tables.population
    if shared.cohorts is not None and run.factions is not None:
        seen = seen._replace(by_faction=_by_faction(run.factions, shared.cohorts.n_shown, state))
    if shared.links is None:
        return seen
    none = jnp.zeros_like(count)

    pairs = shared.links.ends.reshape(-1, 2 * 16)
    first = run.graph * (len(pairs) // len(shared.links.weights))

    def differ(i: Array) -> Iterable[Array]:
        ends = [read_own(state.cells, end) for end in jnp.unstack(read_own(pairs, first + i))]
        return ((source ^ target) & 1 for source, target in zip(ends[::2], ends[1::2], strict=True))

    total = _sum_of(rows_for(shared.links.n_edges, 16), differ, none)
    return seen._replace(disagreeing=total * read_own(shared.links.weights, run.graph))


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return (state.clock < until.clock) & (state.restless >= 0)


KERNEL = Kernel(start, step, view, is_due, queue_map=BundleMap)
