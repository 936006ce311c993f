"""The kernel for bundles with a bit for each member. Cells are uint32 [cell, word].

The 32 members of a word share their chances, and differ only in how they start. Who is picked does
not depend on the state. So a step plans 32 reads of neighbour rows at once, and turns each one's
draw into limits: the agent ends high if it sees at least so many high neighbours.

Counts are kept as *bit planes*: plane j holds bit j of 32 numbers, one in each bit of a uint32. So
the planes [0b01, 0b11] say that member 0 counts 3, and member 1 counts 2. The view and the test
for deadlocks work on planes too. `census.py` would have to unpack all 32 members first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add, or_
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.rules import HIGH, LOW
from ..adjacency import Adjacency, Links
from ..agents.population import OUTSIDE, ByFaction, Cohorts, draw_cohorts, looked_up
from ..kernel import Kernel, Until
from ..primitives import add_in_lane, apart, read, read_in_lane, repeat
from ..queue_map import Origin
from ..streams import BELOW_ONE, Key, fold_in, pick
from ..view import View
from .bundles import WORD, BundleMap, SharedOrder, shared_order

_EDGES_AT_ONCE = 15  # The most that four bit planes can count.


def _add_bits(addends: Sequence[Array]) -> tuple[Array, Array]:
    """The sum and the carry of two or three bits."""
    if len(addends) == 2:
        a, b = addends
        return a ^ b, a & b
    a, b, c = addends
    return a ^ b ^ c, (a & b) | ((a ^ b) & c)


def planes_of_count(bits: list[Array]) -> list[Array]:
    """The planes of how many of these words have each bit set, by a tree of full adders."""
    planes = []
    while bits:
        carries = []
        while len(bits) > 1:
            total, carry = _add_bits(bits[:3])
            bits = [*bits[3:], total]
            carries.append(carry)
        planes += bits
        bits = carries
    return planes


def planes_of_sum(longer: Sequence[Array], shorter: Sequence[Array]) -> list[Array]:
    """The planes of the sum of two numbers. It must fit in as many planes as the longer has."""
    planes = []
    carry = None
    for level, plane in enumerate(longer):
        addends = [plane]
        if level < len(shorter):
            addends.append(shorter[level])
        if carry is not None:
            addends.append(carry)
        total, carry = _add_bits(addends)
        planes.append(total)
    return planes


def _plane_of(number: Array, level: int) -> Array:
    """One plane of an int32 that all 32 members share: its bit of this level, in every bit."""
    return lax.bitcast_convert_type((number << (31 - level)) >> 31, np.uint32)


def reaches(planes: list[Array], is_high: Array, low_limit: Array, high_limit: Array) -> Array:
    """The bits whose number is at least its word's limit: `high_limit` where `is_high` is set."""
    result = ~jnp.zeros_like(is_high)
    for level, plane in enumerate(planes):
        if_low = _plane_of(low_limit, level)
        if_high = _plane_of(high_limit, level)
        limit = if_low ^ (is_high & (if_low ^ if_high))
        result ^= (plane ^ limit) & (plane ^ result)  # A higher bit that differs decides.
    return result


def _transposed(words: Array) -> Array:
    """Swap the first axis, of length 32, with the bits (Warren, Hacker's Delight, 7-3)."""
    shape = words.shape
    half = WORD // 2
    mask = 0xFFFF
    while half:
        pairs = words.reshape(-1, 2, half, *shape[1:])
        low = pairs[:, 0]
        high = pairs[:, 1]
        swapped = ((low >> np.uint32(half)) ^ high) & np.uint32(mask)
        pairs = jnp.stack([low ^ (swapped << np.uint32(half)), high ^ swapped], axis=1)
        words = apart(pairs.reshape(shape))
        half = half // 2
        mask ^= (mask << half) & 0xFFFFFFFF
    return words


def _bit_counts(words: Array) -> Array:
    """How many of [32·n, word] have each bit set, as int32 [bit, word]."""
    by_bit = _transposed(words.reshape(WORD, -1, words.shape[1]))
    return lax.population_count(by_bit).astype(np.int32).sum(axis=1, dtype=np.int32)


def _as_bits(flags: Iterable[Array]) -> Array:
    """Words whose bit i is the i-th of these arrays of flags."""
    return reduce(or_, (x.astype(np.uint32) << np.uint32(bit) for bit, x in enumerate(flags)))


class Factions(NamedTuple):
    """The factions of a block."""

    cohorts: Cohorts
    by_word: ByFaction  # [..., word], or [..., 1] where all words agree.
    n_degrees: Array | None  # If the tables have each degree once for each of several parts.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tables:
    """What the bundles of a block read."""

    # For a low and for a high agent, float32 [entry, word]. A degree's entries are its chances to
    # flip, in rising order. If `n_levels` is set, equal ones are joined, and `repeats` counts them:
    # [0, 0, 0, 1] becomes [0, 1], with the repeats [3, 1].
    chances: tuple[Array, Array]
    repeats: tuple[Array, Array] | None
    degrees: Array  # [rank of a degree]
    begins: Array  # [rank of a degree]: its first entry.
    degrees_per_setting: Array | None  # With periods, all those come again for each setting.
    high_counts: Array  # [bit, word]: of the pool at time 0, besides those that are `given`.
    n_educated: Array  # [word]
    low_exit: Array  # [word]: the high counts that end a run, or −1.
    high_exit: Array
    n_agents: Array
    adjacency: Adjacency
    factions: Factions | None
    given: Array | None  # uint32 [graph, cell, word]: who starts high by an axis of placements.
    links: Links | None
    n_levels: int = field(metadata={"static": True})  # The entries of each degree, or 0.
    n_planes: int = field(metadata={"static": True})  # Bits of the largest degree + 1.
    can_end: bool = field(metadata={"static": True})  # Some word has an exit.


class Run(NamedTuple):
    """What never changes in a bundle."""

    key: Key
    graph: Array
    # [cell, word or 1]: its rank in the pool, or −1 if it is fixed. It can flip if this is at least
    # the number of educated agents.
    ranks: Array
    factions: Array | None  # [cell, word or 1]
    # [cell]: its part · `n_degrees` + the rank of its degree. None: the adjacency's ranks serve.
    degree_ranks: Array | None


class Flips(NamedTuple):
    """The flips of each member, as [bit, word]."""

    total: Array
    latest: Array | None  # The update of the last one. None: no run can end.


class State(NamedTuple):
    """What changes in a bundle."""

    clock: Array
    flips: Flips
    cells: Array  # uint32 [cell, word]
    rows_read: Array  # By the update that is under way.
    highs: tuple[Array, ...]  # The planes of the high neighbours in those rows, each [word].


class Reads(NamedTuple):
    """The 32 reads of a row that a step makes. Each field has a first axis of reads."""

    agent: Array
    row: Array
    is_last: Array  # It ends its update, or there is no update left.
    # [read, word]: the high neighbours from which a low agent rises, and a high one stays. A read
    # that decides nothing has limits that keep every opinion.
    low_limit: Array
    high_limit: Array


class Plan(NamedTuple):
    """A step's reads, and how far they take the bundle."""

    reads: Reads
    update: Array  # [read]: the update that it belongs to, counted from the step's first.
    rows_read: Array  # `State.rows_read` after the step.

    @property
    def n_updates(self) -> Array:
        """The updates that the reads complete."""
        return self.update[-1] + self.reads.is_last[-1]


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    key = fold_in(origin.point_key, origin.realization)
    adjacency = tables.adjacency
    graph = adjacency.graph(origin.realization)
    order = shared_order(key, read(adjacency.rank, graph), adjacency.n_ranked, tables.n_agents)
    ranks = order.ranks[:, None]
    run = Run(key, graph, ranks, factions=None, degree_ranks=None)
    if tables.factions is not None:
        run, ranks = _in_factions(tables, tables.factions, run, order)
    if tables.given is None:
        cells = _as_bits(ranks < counts for counts in tables.high_counts)
    else:
        cells = _filled(read(tables.given, graph), order, tables.high_counts)
    zero = jnp.zeros_like(graph)
    zeros = jnp.zeros_like(tables.high_counts)
    highs: tuple[Array, ...] = ()
    if adjacency.is_linked:
        highs = (jnp.zeros_like(cells[0]),) * tables.n_planes
    flips = Flips(total=zeros, latest=zeros if tables.can_end else None)
    return run, State(zero, flips, cells, zero, highs)


def _in_factions(
    tables: Tables, factions: Factions, run: Run, order: SharedOrder
) -> tuple[Run, Array]:
    """The run with its factions drawn, and the ranks by which its agents start high."""
    faction, starts = draw_cohorts(factions.cohorts, run.graph, run.key, factions.by_word.ends)
    starting = acting = run.ranks
    if starts is not None:
        starting = jnp.where(order.ranks[:, None] < tables.n_agents, order.in_pool(starts), OUTSIDE)
        acting = jnp.where(starting < 0, OUTSIDE, starting)
    acting = jnp.where(looked_up(factions.by_word.n_classes, faction) > 0, acting, -1)
    degree_ranks = None
    if factions.n_degrees is not None:  # Then each part is one class, and all words agree on it.
        first_rank = looked_up(factions.by_word.first_class, faction)[:, 0] * factions.n_degrees
        degree_ranks = first_rank + read(tables.adjacency.degree_rank, run.graph)
    return run._replace(ranks=acting, factions=faction, degree_ranks=degree_ranks), starting


def _filled(given: Array, order: SharedOrder, n_left: Array) -> Array:
    """Cells in which those given are high, and in each member the first `n_left` others too."""
    bits = lax.broadcasted_iota(np.uint32, n_left.shape, 0)

    def fill_cell(n_left: Array, cell: Array) -> tuple[Array, Array]:
        is_drawn = (n_left > 0) & (((cell >> bits) & 1) == 0)
        return n_left - is_drawn, cell | _as_bits(jnp.unstack(is_drawn))

    def fill() -> Array:
        _, in_order = lax.scan(fill_cell, n_left, read(given, order.cells))
        return read(in_order, order.ranks)

    filled: Array = lax.cond(n_left.any(), fill, lambda: given)
    return filled


def _n_failing(tables: Tables, opinion: int, degree_rank: Array, draw: Array) -> Array:
    """At how many counts of neighbours the draw fails to flip an agent, as [read, word]."""
    chances = tables.chances[opinion]
    begin = read(tables.begins, degree_rank)
    if tables.repeats is not None:
        repeats = tables.repeats[opinion]
        by_level = []
        for level in range(tables.n_levels):
            entry = begin + level
            fails = read(chances, entry) <= draw[:, None]
            by_level.append(jnp.where(fails, read(repeats, entry), 0))
        return reduce(add, by_level)
    n_entries = read(tables.degrees, degree_rank)[:, None] + 1
    _, n_words = chances.shape
    word = lax.iota(np.int32, n_words)
    found = jnp.zeros((len(draw), n_words), np.int32)
    for level in reversed(range(tables.n_planes)):  # A bisection.
        trial = jnp.minimum(found + (1 << level), n_entries)
        chance = read(chances.ravel(), (begin[:, None] + trial - 1) * n_words + word)
        found = apart(jnp.where(chance <= draw[:, None], trial, found))
    return found


def _plan(tables: Tables, until: Until, run: Run, state: State, agent: Array, draw: Array) -> Plan:
    """The next 32 reads, from the agents and draws of the next 32 updates.

    Only the updates before `until` decide anything. If agents take 2, 1 and 3 rows, the reads
    belong to the updates 0, 0, 1, 2, 2, 2.
    """
    adjacency = tables.adjacency
    n_left = until.clock - state.clock
    number = lax.iota(np.int32, WORD)
    first_cell: Array | int = 0
    degree_ranks = run.degree_ranks
    if degree_ranks is None:
        degree_ranks = adjacency.degree_rank.ravel()
        first_cell = run.graph * len(run.ranks)
    first_row = run.graph * tables.n_agents
    agent, draw = apart((agent, draw))

    update = number
    row = first_row + agent
    is_last = number >= 0
    rows_read = state.rows_read
    if adjacency.is_linked:
        degree = read(tables.degrees, read(degree_ranks, first_cell + agent))
        n_rows = apart(jnp.maximum(degree - 1, 0) // adjacency.width + 1)
        ends = apart(jnp.cumsum(n_rows, dtype=np.int32) - state.rows_read)
        update = apart((ends <= number[:, None]).sum(axis=1, dtype=np.int32))
        agent, draw, end, n_rows = (x[update] for x in (agent, draw, ends, n_rows))
        row_in_list = number - end + n_rows
        is_last = (end == number + 1) | (update >= n_left)
        second_row = adjacency.link(first_row + agent)
        row = jnp.where(row_in_list == 0, first_row + agent, second_row + row_in_list - 1)
        rows_read = jnp.where(is_last[-1], 0, row_in_list[-1] + 1)

    degree_rank = read(degree_ranks, first_cell + agent)
    degree_rank = until.in_setting(degree_rank, tables.degrees_per_setting)
    degree_rank, rank, draw = apart((degree_rank, run.ranks[agent], draw))
    decides = apart(is_last & (update < n_left))[:, None] & (rank >= tables.n_educated)
    low_limit = _n_failing(tables, LOW, degree_rank, draw)
    n_staying_high = _n_failing(tables, HIGH, degree_rank, draw)
    high_limit = read(tables.degrees, degree_rank)[:, None] + 1 - n_staying_high
    low_limit = jnp.where(decides, low_limit, 2**tables.n_planes - 1)
    high_limit = jnp.where(decides, high_limit, 0)
    return Plan(Reads(agent, row, is_last, low_limit, high_limit), update, rows_read)


def _follow(tables: Tables, state: State, plan: Plan) -> tuple[State, Array]:
    """The state after the planned reads, but for its clock and flips; and who flipped at each.

    The second is uint32 [read, word].
    """
    adjacency = tables.adjacency
    rows = read(adjacency.rows.reshape(-1, adjacency.width + 1), plan.reads.row)

    # A change is written as the next read begins. At the end of its own read, XLA would fuse the
    # reads into the write on a GPU, and then have to copy the cells.
    def read_row(
        carry: tuple[State, Array, Array], inputs: tuple[Reads, Array]
    ) -> tuple[tuple[State, Array, Array], Array]:
        state, last_agent, last_change = carry
        this, neighbours = inputs
        cells = add_in_lane(state.cells, last_agent, last_change)
        cell = read_in_lane(cells, this.agent)
        highs = planes_of_count(
            [read_in_lane(cells, neighbours[i]) for i in range(adjacency.width)]
        )
        if adjacency.is_linked:
            highs = planes_of_sum(state.highs, apart(highs))
        highs += [jnp.zeros_like(cell)] * (tables.n_planes - len(highs))
        flipped = apart(cell ^ reaches(highs, cell, this.low_limit, this.high_limit))
        kept = tuple(jnp.where(this.is_last, 0, plane) for plane in highs[: len(state.highs)])
        change = (cell ^ flipped) - cell
        return (state._replace(cells=cells, highs=kept), this.agent, change), flipped

    first = state, plan.reads.agent[0], jnp.zeros_like(state.cells[0])
    (state, last_agent, last_change), flipped = lax.scan(read_row, first, (plan.reads, rows))
    cells = add_in_lane(state.cells, last_agent, last_change)
    return state._replace(cells=cells, rows_read=plan.rows_read), flipped


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    clocks = state.clock + lax.iota(np.int32, WORD)
    agent, draw = pick(run.key, until.epoch, clocks, tables.n_agents)
    n_left = until.clock - state.clock
    plan = _plan(tables, until, run, state, agent, jnp.minimum(draw, BELOW_ONE))
    after, flipped = _follow(tables, state, plan)
    by_member = _transposed(flipped)  # [bit, word], with a bit for each read.
    latest = state.flips.latest
    if latest is not None:
        last_flip = (WORD - 1 - lax.clz(by_member | 1)).astype(np.int32)
        if tables.adjacency.is_linked:  # From a read to its update.
            last_flip = read(plan.update, last_flip)
        latest = jnp.where(by_member != 0, state.clock + last_flip + 1, latest)
    flips = Flips(state.flips.total + lax.population_count(by_member).astype(np.int32), latest)
    return after._replace(clock=state.clock + jnp.minimum(plan.n_updates, n_left), flips=flips)


def _highs_by_faction(factions: Array, n_factions: int, cells: Array, high_counts: Array) -> Array:
    """The high counts, as [member, faction]. The last faction has those that are left."""

    def count(_: None, faction: Array) -> tuple[None, Array]:
        return None, _bit_counts(jnp.where(factions == faction, cells, 0))

    _, counts = lax.scan(count, None, lax.iota(np.uint8, n_factions - 1))
    last = high_counts - counts.sum(axis=0, dtype=np.int32)
    return jnp.concatenate([counts, last[None]]).T.reshape(-1, n_factions)


def _disagreeing(links: Links, graph: Array, cells: Array) -> Array:
    """The pairs of an agent and a neighbour that disagree, as [bit, word]."""
    _, n_words = cells.shape

    def count(sources: Array, targets: Array) -> Array:
        differ = apart(read(cells, sources) ^ read(cells, targets))
        # Adders leave four planes of fifteen edges, so there are fewer words to transpose.
        planes = planes_of_count(list(jnp.unstack(differ.reshape(_EDGES_AT_ONCE, -1, n_words))))
        counts = _bit_counts(apart(jnp.hstack(planes))).reshape(WORD, len(planes), -1)
        return reduce(add, (counts[:, level] << level for level in range(len(planes))))

    return links.total(graph, count, jnp.zeros((WORD, n_words), np.int32))


def view(tables: Tables, run: Run, state: State) -> View:
    def by_member(by_bit_and_word: Array) -> Array:
        return by_bit_and_word.T.ravel()

    high_counts = _bit_counts(state.cells)
    by_faction = disagreeing = None
    if tables.factions is not None and run.factions is not None:
        n_factions = tables.factions.cohorts.n_shown
        by_faction = _highs_by_faction(run.factions, n_factions, state.cells, high_counts)
    if tables.links is not None:
        disagreeing = by_member(_disagreeing(tables.links, run.graph, state.cells))
    flips, latest = state.flips
    return View(
        high_count=by_member(high_counts),
        clock=by_member(flips if latest is None else latest),  # It is read only if a run has ended.
        flips=by_member(flips),
        has_ended=by_member((high_counts == tables.low_exit) | (high_counts == tables.high_exit)),
        opinions=state.cells.T,
        by_faction=by_faction,
        disagreeing=disagreeing,
    )


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return state.clock < until.clock


def paused(until: Until, run: Run, before: State, after: State, n_steps: Array) -> Array:
    return after.clock >= until.clock


def skip_deadlock(tables: Tables, until: Until, run: Run, state: State, is_time: Array) -> State:
    """Once nobody can flip in any member, all the bundle's later updates are idle.

    The test steps a copy of the state, in which each agent in turn is picked with the draw 0.
    """

    def try_agents(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        trial, can_change = carry  # The trial's clock counts the agents.
        agent = jnp.minimum(trial.clock + lax.iota(np.int32, WORD), tables.n_agents - 1)
        unhindered = until._replace(clock=trial.clock + WORD)
        plan = _plan(tables, unhindered, run, trial, agent, jnp.zeros(WORD, np.float32))
        after, flipped = _follow(tables, trial, plan)
        return after._replace(clock=trial.clock + plan.n_updates), can_change | flipped.any()

    n_turns = (tables.adjacency.most_rows // WORD + 1) * is_time
    trial = _keeping_update_if(0, state)._replace(clock=jnp.zeros_like(state.clock))
    _, can_change = repeat(n_turns, try_agents, (trial, ~is_time))
    clock = jnp.where(can_change, state.clock, until.clock)
    return _keeping_update_if(can_change, state)._replace(clock=clock)


def _keeping_update_if(keeps: Array | int, state: State) -> State:
    """The state, with its half-made update kept if `keeps` is 1, and begun again if it is 0."""
    highs = tuple(plane * keeps for plane in state.highs)
    return state._replace(rows_read=state.rows_read * keeps, highs=highs)


PLAIN = Kernel(
    start, step, view, is_due, paused, transient=("rows_read", "highs"), queue_map=BundleMap
)
SKIPPING_DEADLOCKS = replace(PLAIN, skip_deadlock=skip_deadlock)
