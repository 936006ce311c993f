"""The one driver of both engines: scan vmapped runs, and refill lanes as runs finish.

Run lengths differ a thousandfold. So a batch is a queue, much longer than the number of lanes.
Each round loads the lanes' runs, scans a fixed number of steps, stores them, and hands the lanes
of finished runs to the next in the queue, all on the device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .streams import Key


class Origin(NamedTuple):
    """What the host says about one run."""

    point_key: Key
    realization: Any
    high_count: Any
    column: Any  # The number of its table in the batch.


class Until(NamedTuple):
    """Runs pause at this many updates into this epoch."""

    epoch: Any
    clock: Any


class Engine(NamedTuple):
    """Pure functions of one run. `run` never changes. A state has high_count, clock and flips."""

    start: Callable[[Any, Origin], tuple[Any, Any]]  # (tables, origin) -> (run, state)
    step: Callable[[Any, Until, Any, Any], Any]  # (tables, until, run, state) -> state
    paused: Callable[..., Array]  # (until, run, state before, state after, steps) -> bool
    # (tables, until, run, state, is_due) -> state. A costly test that pauses a deadlocked run.
    skip_deadlock: Callable[..., Any] | None = None


class Lanes(NamedTuple):
    run: Any  # [lane]: its place in the queue. At or past the end, the lane idles.
    next_run: Any
    stillness: Any  # Rounds since the last deadlock test, weighted by the share of still runs.


class Pace(NamedTuple):
    """Counts that change from call to call without a new compilation."""

    n_runs: Any
    scans_per_round: Any
    rounds_per_call: Any
    patience: Any  # The stillness at which a deadlock test is due.


def start(engine: Engine, width: int, tables: Any, origins: Origin) -> tuple[Any, Any]:
    """The initial queue, made `width` runs at a time to bound temporary memory."""
    return lax.map(lambda origin: engine.start(tables, origin), origins, batch_size=width)


def advance(
    engine: Engine,
    scan_length: int,
    unroll: int,
    states: Any,
    lanes: Lanes,
    runs: Any,
    tables: Any,
    until: Until,
    pace: Pace,
) -> tuple[Any, Lanes]:
    """Work through the queue until every run has paused, or the call's rounds are spent."""
    step = jax.vmap(engine.step, in_axes=(None, None, 0, 0))
    paused = jax.vmap(engine.paused, in_axes=(None, 0, 0, 0, None))

    def unfinished(carry: tuple[Any, Lanes, Array]) -> Array:
        _, lanes, rounds = carry
        # Each finished run moves `next_run` on by one from its start at the lane count.
        return (rounds < pace.rounds_per_call) & (lanes.next_run < pace.n_runs + len(lanes.run))

    def one_round(carry: tuple[Any, Lanes, Array]) -> tuple[Any, Lanes, Array]:
        states, lanes, rounds = carry
        run, before = jax.tree.map(
            lambda x: x.at[lanes.run].get(mode="clip", wrap_negative_indices=False), (runs, states)
        )

        def one_scan(_: Array, state: Any) -> Any:
            return lax.scan(
                lambda state, _: (step(tables, until, run, state), None),
                state,
                length=scan_length,
                unroll=unroll,
            )[0]

        after = lax.fori_loop(np.int32(0), pace.scans_per_round, one_scan, before)
        steps, stillness = pace.scans_per_round * scan_length, lanes.stillness
        in_use = lanes.run < pace.n_runs
        if engine.skip_deadlock is not None:
            going = in_use & ~paused(until, run, before, after, steps)
            still = going & (after.flips == before.flips)
            stillness += still.sum(dtype=np.float32) / jnp.maximum(going.sum(dtype=np.float32), 1)
            is_due = stillness >= pace.patience
            skip = jax.vmap(engine.skip_deadlock, in_axes=(None, None, 0, 0, None))
            after = skip(tables, until, run, after, is_due)
            stillness = jnp.where(is_due, 0, stillness)
        states = jax.tree.map(
            lambda x, new: x.at[lanes.run].set(
                new, mode="drop", unique_indices=True, wrap_negative_indices=False
            ),
            states,
            after,
        )
        free = in_use & paused(until, run, before, after, steps)
        rank = jnp.cumsum(free, dtype=np.int32)
        refilled = jnp.where(free, lanes.next_run + rank - 1, lanes.run)
        return states, Lanes(refilled, lanes.next_run + rank[-1], stillness), rounds + 1

    states, lanes, _ = lax.while_loop(unfinished, one_round, (states, lanes, jnp.int32(0)))
    return states, lanes
