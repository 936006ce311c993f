"""Scan vmapped runs, and refill lanes as runs finish.

Run lengths differ a thousandfold. So a batch is a queue, much longer than the number of lanes.
Each round loads the lanes' runs, scans a fixed number of steps, stores them, and hands the lanes
of finished runs to the next in the queue, all on the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .streams import Key


class Origin(NamedTuple):
    """What the host says about one run."""

    point_key: Key
    realization: Array
    high_count: Array
    column: Array  # The number of its table in the batch.


class Until(NamedTuple):
    """Runs pause at this many updates into this epoch."""

    epoch: Array
    clock: Array


class Counters(Protocol):
    """What the state of every engine's run has."""

    @property
    def high_count(self) -> Array: ...
    @property
    def clock(self) -> Array: ...
    @property
    def flips(self) -> Array: ...


Tables = TypeVar("Tables")  # Shared by the runs of a batch.
Run = TypeVar("Run")  # What never changes in a run.
State = TypeVar("State", bound=Counters)


@dataclass(frozen=True)
class Kernel(Generic[Tables, Run, State]):
    """Pure functions of one run."""

    start: Callable[[Tables, Origin], tuple[Run, State]]
    step: Callable[[Tables, Until, Run, State], State]
    paused: Callable[[Until, Run, State, State, Array], Array]  # Before, and after so many steps.
    # A costly test, made only if its last argument is true, that pauses a deadlocked run.
    skip_deadlock: Callable[[Tables, Until, Run, State, Array], State] | None = None


class Lanes(NamedTuple):
    run: Array  # [lane]: its place in the queue. At or past the end, the lane idles.
    next_run: Array
    stillness: Array  # Rounds since the last deadlock test, weighted by the share of still runs.


class Pace(NamedTuple):
    """Counts that change from call to call without a new compilation."""

    n_runs: Array
    scans_per_round: Array
    rounds_per_call: Array
    patience: Array  # The stillness at which a deadlock test is due.


def start(
    kernel: Kernel[Tables, Run, State], width: int, tables: Tables, origins: Origin
) -> tuple[Run, State]:
    """The initial queue, made `width` runs at a time to bound temporary memory."""
    return lax.map(lambda origin: kernel.start(tables, origin), origins, batch_size=width)


def advance(
    kernel: Kernel[Tables, Run, State],
    scan_length: int,
    unroll: int,
    states: State,
    lanes: Lanes,
    runs: Run,
    tables: Tables,
    until: Until,
    pace: Pace,
) -> tuple[State, Lanes]:
    """Work through the queue until every run has paused, or the call's rounds are spent."""
    step = jax.vmap(kernel.step, in_axes=(None, None, 0, 0))
    paused = jax.vmap(kernel.paused, in_axes=(None, 0, 0, 0, None))

    def unfinished(carry: tuple[State, Lanes, Array]) -> Array:
        _, lanes, rounds = carry
        # Each finished run moves `next_run` on by one from its start at the lane count.
        return (rounds < pace.rounds_per_call) & (lanes.next_run < pace.n_runs + len(lanes.run))

    def one_round(carry: tuple[State, Lanes, Array]) -> tuple[State, Lanes, Array]:
        states, lanes, rounds = carry
        run, before = jax.tree.map(
            lambda x: x.at[lanes.run].get(mode="clip", wrap_negative_indices=False), (runs, states)
        )

        def one_scan(_: Array, state: State) -> State:
            return lax.scan(
                lambda state, _: (step(tables, until, run, state), None),
                state,
                length=scan_length,
                unroll=unroll,
            )[0]

        after = lax.fori_loop(np.int32(0), pace.scans_per_round, one_scan, before)
        steps, stillness = pace.scans_per_round * scan_length, lanes.stillness
        in_use = lanes.run < pace.n_runs
        if kernel.skip_deadlock is not None:
            going = in_use & ~paused(until, run, before, after, steps)
            still = going & (after.flips == before.flips)
            stillness += still.sum(dtype=np.float32) / jnp.maximum(going.sum(dtype=np.float32), 1)
            is_due = stillness >= pace.patience
            skip = jax.vmap(kernel.skip_deadlock, in_axes=(None, None, 0, 0, None))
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
