"""One run of agents who all have one adamancy: a birth-death chain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernel import Counters, Kernel, Origin, Until
from ..primitives import once, read
from ..streams import EPOCH, Key, fold_in, log2_uniform, threefry


class Tables(NamedTuple):
    """Rows of N + 1 entries, one row for each table of the block, laid end to end."""

    wait_scale: Array  # float32: 1 / log2(P(an update changes nothing))
    rise: Array  # uint32: 2^31 · P(a change raises the count)
    row_length: Array


class State(NamedTuple):
    entry: Array  # Of the tables: where its row begins, plus its high count.
    clock: Array  # The update of the last change.
    flips: Array


def encode(up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`wait_scale` and `rise`, from the chain's probabilities."""
    change = up + down
    rise = up / np.maximum(change, np.finfo(float).smallest_subnormal)
    rise *= 2**31
    np.negative(np.minimum(change, 1, out=change), out=change)
    with np.errstate(divide="ignore", over="ignore"):
        wait_scale = np.divide(np.log(2), np.log1p(change, out=change), out=change)
        return wait_scale.astype(np.float32), np.rint(rise, out=rise).astype(np.uint32)


def start(tables: Tables, origin: Origin) -> tuple[Key, State]:
    zero = jnp.zeros_like(origin.high_count)
    entry = origin.table * tables.row_length + origin.high_count
    return fold_in(origin.point_key, origin.realization), State(entry, zero, zero)


def wait_after(idle: Array) -> Array:
    return jnp.minimum(idle, np.float32(EPOCH)).astype(np.int32) + 1


def _move(tables: Tables, until: Until, key: Key, state: State) -> Array:
    """The updates to the next change, with its sign: all that a step decides, in one word.

    A change past `until` is put off, as 0: the clock stands, and the same draw comes on resuming.
    """
    time_bits, direction_bits = threefry(key, until.epoch, state.clock.astype(np.uint32))
    idle = log2_uniform(time_bits) * read(tables.wait_scale, state.entry)
    wait = wait_after(idle)
    rises = (direction_bits >> 1) < read(tables.rise, state.entry)
    return once(jnp.where(wait <= until.clock - state.clock, jnp.where(rises, wait, -wait), 0))


def step(tables: Tables, until: Until, key: Key, state: State) -> State:
    move = _move(tables, until, key, state)
    change = jnp.sign(move)
    return State(state.entry + change, state.clock + abs(move), state.flips + (change & 1))


def counters(tables: Tables, state: State) -> Counters:
    return Counters(lax.rem(state.entry, tables.row_length), state.clock, state.flips)


def is_due(tables: Tables, until: Until, key: Key, state: State) -> Array:
    return _move(tables, until, key, state) != 0


def paused(until: Until, run: object, before: Any, after: Any, steps: Array) -> Array:
    made: Array = after.flips - before.flips
    return made < steps


KERNEL = Kernel(start, step, counters, is_due, paused)
