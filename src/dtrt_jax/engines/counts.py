"""The counts engine: interchangeable agents, one opinion change per step.

The state is the number of high agents. One geometric draw counts the idle updates before the next
change, so the run has exactly the distribution of the update-by-update process.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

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


class Run(NamedTuple):
    key: Key
    row: Array


class State(NamedTuple):
    high_count: Array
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


def start(tables: Tables, origin: Origin) -> tuple[Run, State]:
    zero = jnp.zeros_like(origin.high_count)
    run = Run(fold_in(origin.point_key, origin.realization), origin.table * tables.row_length)
    return run, State(origin.high_count, zero, zero)


def _move(tables: Tables, until: Until, run: Run, state: State) -> Array:
    """The updates to the next change, with its sign: all that a step decides, in one word.

    A change past `until` is put off, as 0: the clock stands, and the same draw comes on resuming.
    """
    time_bits, direction_bits = threefry(run.key, until.epoch, state.clock.astype(np.uint32))
    entry = run.row + state.high_count
    idle = log2_uniform(time_bits) * read(tables.wait_scale, entry)
    wait = jnp.minimum(idle, np.float32(EPOCH)).astype(np.int32) + 1
    rises = (direction_bits >> 1) < read(tables.rise, entry)
    return once(jnp.where(wait <= until.clock - state.clock, jnp.where(rises, wait, -wait), 0))


def step(tables: Tables, until: Until, run: Run, state: State) -> State:
    move = _move(tables, until, run, state)
    change = jnp.sign(move)
    return State(state.high_count + change, state.clock + abs(move), state.flips + (change & 1))


def counters(state: State) -> Counters:
    return Counters(*state)


def is_due(tables: Tables, until: Until, run: Run, state: State) -> Array:
    return _move(tables, until, run, state) != 0


def paused(until: Until, run: Run, before: State, after: State, steps: Array) -> Array:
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
        width, depth = (512, 2048 if room.runs > 2**21 else 256)
        if room.platform != "cpu":
            width, depth = 2**18, 16
        shape = fit_shape(room, width, depth, 0, 128 * padded_population(self.n_agents))
        return shape._replace(interleave=2)


ENGINE = Counts
