"""What is counted of a run that keeps one opinion for each agent: its view, and its deadlocks.

Opinions are [cell], with 1 for high. The cells are the N agents, and then padding that is low.

Three layouts hold no such array for a run, and count in loops of their own: bits and bytes that
hold many runs side by side (`coupled/`), and the counts of classes (`counts/classes.py`).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .adjacency import Adjacency, Links, Reading
from .primitives import add_many_in_lane, read, read_in_lane, repeat
from .view import View

FEW_FACTIONS = 8  # Up to so many, a pass over the agents for each beats indexing by faction.


class LocalFields(NamedTuple):
    """What a kernel knows of the links, if it keeps count of each agent's high neighbours."""

    degrees: Array  # [graph, cell]: 0 for padding.
    high_neighbours: Array  # [cell]: any number from 0 up for padding.


def is_at_high_exit(high_count: Array, high_exit: Array) -> Array:
    return high_count.astype(np.uint32) >= high_exit.astype(np.uint32)  # No count reaches −1 so.


def is_at_exit(high_count: Array, low_exit: Array, high_exit: Array) -> Array:
    """Whether a run has ended. The exits are those of `behaviour.exit_counts`."""
    return (high_count <= low_exit) | is_at_high_exit(high_count, high_exit)


def view_of_agents(
    opinions: Array,
    high_count: Array,
    clock: Array,
    flips: Array,
    *,
    factions: Array | None,
    n_factions: int,
    links: Links | LocalFields | None,
    graph: Array,
) -> View:
    """The whole view of one run, in a single lane or under `vmap`.

    `factions` has each cell's faction, out of the `n_factions` that a result shows, or is None.
    `links` is None if the active links are not wanted. `graph` is the run's in its ensemble.
    """
    by_faction = disagreeing = None
    if factions is not None:
        by_faction = _highs_by_faction(opinions, high_count, factions, n_factions)
    if isinstance(links, Links):
        disagreeing = _disagreeing_by_edge(opinions, links, graph)
    elif links is not None:
        disagreeing = _disagreeing_by_agent(opinions, links, graph)
    return View(
        high_count, clock, flips, opinions=opinions, by_faction=by_faction, disagreeing=disagreeing
    )


def _highs_by_faction(
    opinions: Array, high_count: Array, factions: Array, n_factions: int
) -> Array:
    """The high count of each faction, as int32 [faction]."""
    opinions = opinions.astype(np.int32)
    if n_factions > FEW_FACTIONS:
        return add_many_in_lane(jnp.zeros(n_factions, np.int32), factions, opinions)
    counts = [(opinions * (factions == i)).sum(dtype=np.int32) for i in range(n_factions - 1)]
    return jnp.stack([*counts, high_count - sum(counts)], axis=-1)


def _disagreeing_by_edge(opinions: Array, links: Links, graph: Array) -> Array:
    """The pairs of an agent and a neighbour that disagree, from a pass over the edges."""

    def count(sources: Array, targets: Array) -> Array:
        return (read(opinions, sources) ^ read(opinions, targets)).sum(dtype=np.int32)

    return links.total(graph, count, jnp.int32(0))


def _disagreeing_by_agent(opinions: Array, fields: LocalFields, graph: Array) -> Array:
    """The same number from a pass over the agents, which reads no edge. For a single lane."""
    degrees = read_in_lane(fields.degrees, graph)
    highs = jnp.minimum(fields.high_neighbours, degrees)
    return jnp.where(opinions == 1, degrees - highs, highs).sum(dtype=np.int32)


def can_any_flip(
    adjacency: Adjacency,
    first_row: Array | None,
    n_agents: Array,
    cells: Array,
    flip_chance: Callable[[Array, Array], Array],
) -> Array:
    """Whether any agent on a network has a chance to flip. If none has, the run is in a deadlock.

    `cells` have the opinions in their lowest bit. `flip_chance(agent, poll)` gets the agent's
    poll as `Adjacency.offsets` numbers it: its offset plus its high neighbours.

    Each turn reads one row of neighbours, and there is a turn for every row. So the test takes no
    memory, and vmapped lanes stay in step whatever they find.
    """

    def visit(_: Array, carry: tuple[Array, Reading, Array]) -> tuple[Array, Reading, Array]:
        agent, reading, is_found = carry
        row = adjacency.row_to_read(first_row, agent, reading)
        highs = reading.highs + adjacency.highs_in(row, cells)
        link = adjacency.link(row)
        is_last = link < 0
        chance = flip_chance(agent, jnp.where(is_last, ~link + highs, 0))
        reading = Reading(link, jnp.where(is_last, 0, highs))
        agent = jnp.minimum(agent + is_last.astype(np.int32), n_agents - 1)
        return agent, reading, is_found | (is_last & (chance > 0))

    zero = jnp.int32(0)
    first = zero, Reading(zero - 1, zero), jnp.bool_(False)
    _, _, is_found = repeat(adjacency.most_rows, visit, first)
    return is_found


def find_restless(can_flip: Callable[[Array], Array], first: Array, n_agents: Array) -> Array:
    """An agent who can flip, or −1 in a deadlock: the test for a single lane, in any layout.

    The search goes round from `first`, and stops at the first that it finds. A kernel passes the
    agent that it found last, who usually still can flip, so it can afford this after every step.
    """

    def agent_after(n_tried: Array) -> Array:
        return jnp.where(first + n_tried < n_agents, first + n_tried, first + n_tried - n_agents)

    n_tried = lax.while_loop(
        lambda n_tried: (n_tried < n_agents) & ~can_flip(agent_after(n_tried)),
        lambda n_tried: n_tried + 1,
        jnp.int32(0),
    )
    return jnp.where(n_tried < n_agents, agent_after(n_tried), -1)
