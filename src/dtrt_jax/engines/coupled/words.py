"""One bundle with a bit for each member. Cells are uint32 [agent, word].

Who is picked does not depend on the state. So a step plans 32 reads of neighbour rows at once, and
turns each one's uniform into limits: the agent ends high if it sees at least so many highs.

Arithmetic on bit planes: plane j holds bit j of 32 numbers, one in each bit of a uint32.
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

from ..adjacency import Adjacency, Links
from ..agents.population import OUTSIDE, ByFaction, Cohorts, draw_cohorts, looked_up
from ..kernel import Kernel, Until
from ..primitives import add_own, apart, read, read_own
from ..queue_map import Origin
from ..streams import BELOW_ONE, Key, fold_in, pick
from ..view import View
from .bundles import WORD, BundleMap, SharedOrder, shared_order


def _add_bits(a: Array, b: Array, *more: Array) -> tuple[Array, Array]:
    """The sum and the carry of two or three bits."""
    if not more:
        return a ^ b, a & b
    return a ^ b ^ more[0], a & b | (a ^ b) & more[0]


def planes_of_count(ones: list[Array]) -> list[Array]:
    """How many of the bits are set, by a tree of full adders."""
    planes = []
    while ones:
        carries = []
        while len(ones) > 1:
            total, carry = _add_bits(*ones[:3])
            ones = [*ones[3:], total]
            carries.append(carry)
        planes.append(ones[0])
        ones = carries
    return planes


def planes_of_sum(longer: Sequence[Array], shorter: Sequence[Array]) -> list[Array]:
    """The sum must fit the longer one."""
    planes: list[Array] = []
    carried: list[Array] = []
    for level, plane in enumerate(longer):
        total, carry = _add_bits(plane, *shorter[level : level + 1], *carried)
        planes = [*planes, total]
        carried = [carry]
    return planes


def spread_bit(number: Array, level: int) -> Array:
    """One bit of an int32, copied to all 32 bits."""
    return lax.bitcast_convert_type(number << 31 - level >> 31, np.uint32)


def reaches(planes: list[Array], which: Array, limits: tuple[Array, Array]) -> Array:
    """Where the number is at least its word's first limit, or the second where `which` is set."""
    result = ~jnp.zeros_like(which)
    for level, plane in enumerate(planes):
        first, second = (spread_bit(limit, level) for limit in limits)
        limit = first ^ which & (first ^ second)
        result ^= (plane ^ limit) & (plane ^ result)  # A higher bit that differs decides.
    return result


def bit_counts(words: Array) -> Array:
    """How many of [32·n, word] have each bit set, as [bit, word]."""
    by_bit = transposed(words.reshape(WORD, -1, words.shape[1]))
    return lax.population_count(by_bit).astype(np.int32).sum(axis=1, dtype=np.int32)


def transposed(words: Array) -> Array:
    """Swap the first axis, of length 32, with the bits (Warren, Hacker's Delight, 7-3)."""
    shape = words.shape
    half = WORD // 2
    mask = 0xFFFF
    while half:
        pairs = words.reshape(-1, 2, half, *shape[1:])
        low = pairs[:, 0]
        high = pairs[:, 1]
        swapped = (low >> np.uint32(half) ^ high) & np.uint32(mask)
        pairs = jnp.stack([low ^ swapped << np.uint32(half), high ^ swapped], axis=1)
        words = apart(pairs.reshape(shape))
        half = half // 2
        mask ^= mask << half & 0xFFFFFFFF
    return words


class Factions(NamedTuple):
    """The factions of a block."""

    cohorts: Cohorts
    by_word: ByFaction  # [..., word], or [..., 1] where all words agree.
    n_degrees: Array | None  # If the tables have each degree once for each of several parts.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tables:
    """What the runs of a block read."""

    # [opinion][entry, word]. A degree's entries are its flip chances in rising order: each of
    # them, or if `n_levels` is set, each distinct one, with how often it occurs in `repeats`.
    chances: tuple[Array, Array]
    repeats: tuple[Array, Array] | None
    degrees: Array  # [rank of a degree]
    begins: Array  # Of its entries.
    high_counts: Array  # [bit, word]: of the pool, besides those that are `given`.
    n_educated: Array  # [word]
    exits: Array  # [low or high, word]
    n_agents: Array
    adjacency: Adjacency
    factions: Factions | None
    given: Array | None  # [graph, cell, word]: who starts high by an axis of placements.
    links: Links | None
    n_levels: int = field(metadata={"static": True})
    n_planes: int = field(metadata={"static": True})  # Bits of the largest degree + 1.
    can_end: bool = field(metadata={"static": True})


class Run(NamedTuple):
    """What never changes in a bundle."""

    key: Key
    graph: Array
    ranks: Array  # [agent, word or 1]: in this realization's order of placement. −1 if fixed.
    factions: Array | None  # [agent, word or 1]
    kinds: Array | None  # [agent]: its part and degree, as the tables number them.


class Flips(NamedTuple):
    """The flips of each member."""

    total: Array  # [bit, word]
    latest: Array | None  # The update of the last one, where runs can end.


class State(NamedTuple):
    """What changes in a bundle."""

    clock: Array
    flips: Flips
    cells: Array
    rows_read: Array  # Of the update under way.
    highs: tuple[Array, ...]  # Bit planes of what it has seen in them.


class Plan(NamedTuple):
    """32 reads of a row."""

    agent: Array
    row: Array
    is_last: Array  # It ends its update, or there is none.
    limits: tuple[Array, Array]  # [read, word], for a low and a high agent.


Carry = tuple[State, Array, Array]  # With an agent, and what is still to be added to its cell.


def _as_bits(flags: Iterable[Array]) -> Array:
    return reduce(or_, (x.astype(np.uint32) << np.uint32(bit) for bit, x in enumerate(flags)))


def _filled(given: Array, order: SharedOrder, n_left: Array) -> Array:
    """The cells that are given, and in each member the first so many others."""
    bits = lax.broadcasted_iota(np.uint32, n_left.shape, 0)

    def visit(n_left: Array, own: Array) -> tuple[Array, Array]:
        is_drawn = (n_left > 0) & (own >> bits & 1 == 0)
        return n_left - is_drawn, own | _as_bits(jnp.unstack(is_drawn))

    def fill() -> Array:
        return read(lax.scan(visit, n_left, read(given, order.cells))[1], order.ranks)

    filled: Array = lax.cond(n_left.any(), fill, lambda: given)
    return filled


def _in_factions(
    tables: Tables, factions: Factions, run: Run, order: SharedOrder
) -> tuple[Run, Array]:
    """The run with its factions, and the ranks by which its agents start."""
    cohorts, by_word, n_degrees = factions
    cohort = draw_cohorts(cohorts, run.graph, run.key, by_word.ends)
    faction = looked_up(cohorts.faction, cohort)
    ranks = acting = run.ranks
    if cohorts.start is not None:
        ranks = order.in_pool(looked_up(cohorts.start, cohort))
        ranks = jnp.where(order.ranks[:, None] < tables.n_agents, ranks, OUTSIDE)
        acting = jnp.where(ranks < 0, OUTSIDE, ranks)
    acting = jnp.where(looked_up(by_word.n_classes, faction) > 0, acting, -1)
    kinds = None
    if n_degrees is not None:
        part = looked_up(by_word.first_class, faction)[:, 0]
        kinds = part * n_degrees + read(tables.adjacency.degree_rank, run.graph)
    return run._replace(ranks=acting, factions=faction, kinds=kinds), ranks


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    key = fold_in(origin.point_key, origin.realization)
    adjacency = tables.adjacency
    graph = adjacency.graph(origin.realization)
    order = shared_order(key, read(adjacency.rank, graph), adjacency.n_ranked, tables.n_agents)
    ranks = order.ranks[:, None]
    run = Run(key, graph, ranks, None, None)
    if tables.factions is not None:
        run, ranks = _in_factions(tables, tables.factions, run, order)
    if tables.given is None:
        cells = _as_bits(ranks < counts for counts in tables.high_counts)
    else:
        cells = _filled(read(tables.given, graph), order, tables.high_counts)
    zero = jnp.zeros_like(graph)
    none = jnp.zeros_like(tables.high_counts)
    highs = (jnp.zeros_like(cells[0]),) * (tables.n_planes if adjacency.is_linked else 0)
    flips = Flips(none, none if tables.can_end else None)
    return run, State(zero, flips, cells, zero, highs)


def _failing(tables: Tables, opinion: int, degree_rank: Array, draw: Array) -> Array:
    """At how many counts of neighbours the draw fails to flip an agent, as [read, word]."""
    chances = tables.chances[opinion]
    begin = read(tables.begins, degree_rank)
    if tables.repeats is not None:
        repeats = tables.repeats[opinion]
        entries = (begin + i for i in range(tables.n_levels))
        return reduce(
            add,
            (jnp.where(read(chances, i) <= draw[:, None], read(repeats, i), 0) for i in entries),
        )
    size = read(tables.degrees, degree_rank)[:, None] + 1
    word = lax.iota(np.int32, chances.shape[1])
    found = jnp.zeros((len(draw), len(word)), np.int32)
    for level in reversed(range(tables.n_planes)):
        trial = jnp.minimum(found + (1 << level), size)
        chance = read(chances.ravel(), (begin[:, None] + trial - 1) * len(word) + word)
        found = apart(jnp.where(chance <= draw[:, None], trial, found))
    return found


def _plan(
    tables: Tables, run: Run, state: State, agent: Array, draw: Array, n_left: Array
) -> tuple[Plan, Array, Array]:
    """The plan for the next 32 picks, each read's update, and the state's next `rows_read`."""
    adjacency = tables.adjacency
    number = lax.iota(np.int32, WORD)
    degree_ranks = adjacency.degree_rank.ravel() if run.kinds is None else run.kinds
    first_cell = run.graph * len(run.ranks) if run.kinds is None else 0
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
        part = number - end + n_rows
        is_last = (end == number + 1) | (update >= n_left)
        row = jnp.where(part == 0, first_row + agent, adjacency.link(first_row + agent) + part - 1)
        rows_read = jnp.where(is_last[-1], 0, part[-1] + 1)
    degree_rank, rank, draw = apart(
        (read(degree_ranks, first_cell + agent), run.ranks[agent], draw)
    )
    decides = apart(is_last & (update < n_left))[:, None] & (rank >= tables.n_educated)
    low, high = (_failing(tables, opinion, degree_rank, draw) for opinion in range(2))
    high = read(tables.degrees, degree_rank)[:, None] + 1 - high
    limits = jnp.where(decides, low, 2**tables.n_planes - 1), jnp.where(decides, high, 0)
    return Plan(agent, row, is_last, limits), update, rows_read


def _follow(tables: Tables, state: State, plan: Plan) -> tuple[State, Array]:
    """Make the planned reads. It gives who flipped at each, as [read, word]."""
    adjacency = tables.adjacency
    neighbours = read(adjacency.rows.reshape(-1, adjacency.width + 1), plan.row)

    # A change is written as the next read begins. At the end of its own, XLA would fuse the reads
    # into the write on a GPU, and then have to copy the cells.
    def one(carry: Carry, inputs: tuple[Plan, Array]) -> tuple[Carry, Array]:
        (state, *change) = carry
        (plan, neighbours) = inputs
        state = state._replace(cells=add_own(state.cells, *change))
        own = read_own(state.cells, plan.agent)
        seen = [read_own(state.cells, neighbours[cell]) for cell in range(adjacency.width)]
        highs = planes_of_count(seen)
        if adjacency.is_linked:
            highs = planes_of_sum(state.highs, apart(highs))
        highs += [jnp.zeros_like(own)] * (tables.n_planes - len(highs))
        flipped = apart(own ^ reaches(highs, own, plan.limits))
        kept = tuple(jnp.where(plan.is_last, 0, plane) for plane in highs[: len(state.highs)])
        return (state._replace(highs=kept), plan.agent, (own ^ flipped) - own), flipped

    carry = state, plan.agent[0], jnp.zeros_like(state.cells[0])
    (state, *change), flipped = lax.scan(one, carry, (plan, neighbours))
    return state._replace(cells=add_own(state.cells, *change)), flipped


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    clocks = state.clock + lax.iota(np.int32, WORD)
    agent, draw = pick(run.key, until.epoch, clocks, tables.n_agents)
    n_left = until.clock - state.clock
    plan, update, rows_read = _plan(tables, run, state, agent, jnp.minimum(draw, BELOW_ONE), n_left)
    after, flipped = _follow(tables, state, plan)
    by_run = transposed(flipped)
    latest = state.flips.latest
    if latest is not None:
        last_read = (WORD - 1 - lax.clz(by_run | 1)).astype(np.int32)
        if tables.adjacency.is_linked:
            last_read = read(update, last_read)
        latest = jnp.where(by_run != 0, state.clock + last_read + 1, latest)
    flips = Flips(state.flips.total + lax.population_count(by_run).astype(np.int32), latest)
    clock = state.clock + jnp.minimum(update[-1] + plan.is_last[-1], n_left)
    return after._replace(clock=clock, flips=flips, rows_read=rows_read)


def _by_faction(factions: Array, n_shown: int, cells: Array, total: Array) -> Array:
    """The high counts, as [member, faction]."""

    def count(_: None, number: Array) -> tuple[None, Array]:
        return None, bit_counts(jnp.where(factions == number, cells, 0))

    counts = lax.scan(count, None, lax.iota(np.uint8, n_shown - 1))[1]
    last = total - counts.sum(axis=0, dtype=np.int32)
    return jnp.concatenate([counts, last[None]]).T.reshape(-1, n_shown)


def _disagreeing(links: Links, graph: Array, cells: Array) -> Array:
    """The pairs that disagree, as [bit, word]. Adders first sum fifteen edges at a time."""

    def count(sources: Array, targets: Array) -> Array:
        differ = apart(read(cells, sources) ^ read(cells, targets))
        planes = planes_of_count(list(jnp.unstack(differ.reshape(15, -1, cells.shape[1]))))
        counts = bit_counts(apart(jnp.hstack(planes))).reshape(WORD, len(planes), -1)
        return reduce(add, (counts[:, level] << level for level in range(len(planes))))

    return links.total(graph, count, jnp.zeros((WORD, cells.shape[1]), np.int32))


def view(tables: Tables, run: Run, state: State) -> View:
    count = bit_counts(state.cells)
    has_ended = (count == tables.exits[0]) | (count == tables.exits[1])
    flips, latest = state.flips
    values = count, flips if latest is None else latest, flips, has_ended
    seen = View(*(value.T.ravel() for value in values))._replace(opinions=state.cells.T)
    if tables.factions is not None and run.factions is not None:
        n_shown = tables.factions.cohorts.n_shown
        seen = seen._replace(by_faction=_by_faction(run.factions, n_shown, state.cells, count))
    if tables.links is None:
        return seen
    return seen._replace(disagreeing=_disagreeing(tables.links, run.graph, state.cells).T.ravel())


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return state.clock < until.clock


def paused(until: Until, run: Run, before: State, after: State, steps: Array) -> Array:
    return after.clock >= until.clock


def _rewound(state: State) -> State:
    highs = tuple(0 * plane for plane in state.highs)
    return state._replace(rows_read=0 * state.rows_read, highs=highs)


def skip_deadlock(tables: Tables, until: Until, run: Run, state: State, is_time: Array) -> State:
    """Once nobody can flip in any run of the bundle, all its later updates are idle."""

    def visit(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        trial, found = carry  # Its clock counts the agents, who are tried with the luckiest draw.
        agent = jnp.minimum(trial.clock + lax.iota(np.int32, WORD), tables.n_agents - 1)
        draw = jnp.zeros(WORD, np.float32)
        plan, update, rows_read = _plan(tables, run, trial, agent, draw, jnp.int32(WORD))
        after, flipped = _follow(tables, trial, plan)
        clock = trial.clock + update[-1] + plan.is_last[-1]
        return after._replace(clock=clock, rows_read=rows_read), found | flipped.any()

    n_visits = (tables.adjacency.most_rows // WORD + 1) * is_time
    trial = _rewound(state)._replace(clock=jnp.zeros_like(state.clock))
    can_change = lax.fori_loop(np.int32(0), n_visits, visit, (trial, ~is_time))[1]
    clock = jnp.where(can_change, state.clock, until.clock)
    rows_read, highs = jax.tree.map(lambda x: x * can_change, (state.rows_read, state.highs))
    return state._replace(clock=clock, rows_read=rows_read, highs=highs)


PLAIN = Kernel(
    start, step, view, is_due, paused, transient=("rows_read", "highs"), queue_map=BundleMap
)
SKIPPING_DEADLOCKS = replace(PLAIN, skip_deadlock=skip_deadlock)
