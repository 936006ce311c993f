"""The counts engine: interchangeable agents, one opinion change per step.

The state is the number of high agents. One geometric draw counts the idle updates before the next
change, so the run has exactly the distribution of the update-by-update process.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .lanes import Engine, Origin, Until
from .primitives import once, read
from .streams import EPOCH, Key, fold_in, log2_uniform, threefry


class Tables(NamedTuple):
    """Rows of N + 1 entries, one row for each column of the batch, laid end to end."""

    wait_scale: Any  # float32: 1 / log2(P(an update changes nothing))
    rise: Any  # uint32: 2^31 · P(a change raises the count)
    row_length: Any


class Run(NamedTuple):
    key: Key
    row: Array


class State(NamedTuple):
    high_count: Array
    clock: Array  # The update of the last change.
    flips: Array


def encode(up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of `wait_scale` and of `rise`, from the chain's probabilities."""
    change = up + down
    with np.errstate(divide="ignore", over="ignore"):
        wait_scale = (np.log(2) / np.log1p(-np.minimum(change, 1))).astype(np.float32)
    rise = np.divide(up, change, out=np.zeros_like(up), where=change > 0)
    return wait_scale, np.rint(rise * 2**31).astype(np.uint32)


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    zero = jnp.zeros_like(origin.high_count)
    run = Run(fold_in(origin.point_key, origin.realization), origin.column * tables.row_length)
    return run, State(origin.high_count, zero, zero)


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    time_bits, direction_bits = threefry(run.key, until.epoch, state.clock.astype(np.uint32))
    entry = run.row + state.high_count
    idle = log2_uniform(time_bits) * read(tables.wait_scale, entry)
    wait = jnp.minimum(idle, np.float32(EPOCH)).astype(np.int32) + 1
    rises = (direction_bits >> 1) < read(tables.rise, entry)
    # All that the step decides is in one word. A change past `until` is put off: the clock stands
    # still, and the same draw comes again on resuming.
    move = once(jnp.where(wait <= until.clock - state.clock, jnp.where(rises, wait, -wait), 0))
    change = jnp.sign(move)
    return State(state.high_count + change, state.clock + abs(move), state.flips + (change & 1))


def paused(until: Until, run: Run, before: State, after: State, steps: Array) -> Array:
    return after.flips - before.flips < steps


ENGINE = Engine(start, step, paused)
