"""The counts engine: interchangeable agents, one opinion change per step.

The state is the number of high agents. One geometric draw counts the idle updates before the next
change, so the run has exactly the distribution of the update-by-update process.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.societies import Societies
from ..request.values import ParameterError
from .base import Engine, packed
from .kernel import Counters, Kernel, Origin, Until
from .primitives import once, operand, read
from .shapes import Room, Shape, fit_shape, padded_population
from .streams import EPOCH, Key, fold_in, log2_uniform, threefry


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


def _move(tables: Tables, until: Until, key: Key, state: State) -> Array:
    """The updates to the next change, with its sign: all that a step decides, in one word.

    A change past `until` is put off, as 0: the clock stands, and the same draw comes on resuming.
    """
    time_bits, direction_bits = threefry(key, until.epoch, state.clock.astype(np.uint32))
    idle = log2_uniform(time_bits) * read(tables.wait_scale, state.entry)
    wait = jnp.minimum(idle, np.float32(EPOCH)).astype(np.int32) + 1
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


def paused(until: Until, key: Key, before: State, after: State, steps: Array) -> Array:
    return after.flips - before.flips < steps


class Counts(Engine[Tables]):
    name = "counts"
    kernel = Kernel(start, step, counters, is_due, paused)

    @staticmethod
    def volunteers(societies: Societies) -> np.ndarray:
        return ~societies.mapped("a_width", bool) & ~societies.mapped("network", bool)

    @staticmethod
    def require(societies: Societies) -> None:
        problem = "the counts engine needs well-mixed agents of one adamancy; use agents"
        if network := societies[0].network:
            raise ParameterError("network", network.name, problem)
        if width := societies.mapped("a_width", float).max():
            raise ParameterError("a_width", width, problem)

    def table_sizes(self, societies: Societies) -> np.ndarray:
        return np.full(len(societies), self.n_agents + 1)

    def pack(self, societies: Societies, least: int) -> Tables:
        wait_scale, rise = encode(*self.rates.birth_death(societies))
        row_length = operand(self.n_agents + 1, np.int32)
        return Tables(packed([wait_scale], least), packed([rise], least), row_length)

    def shape(self, room: Room) -> Shape:
        width, depth = 1024 if room.runs > 2**16 else 512, 768 if room.runs > 2**21 else 128
        if room.platform != "cpu":
            width, depth = 2**18, 16
        shape = fit_shape(room, width, depth, 0, 128 * padded_population(self.n_agents))
        return shape._replace(interleave=2)


ENGINE = Counts
