"""The counts engine: interchangeable agents, one opinion change per step.

The state is the number of high agents. One geometric draw counts the idle updates before the next
change, so the run has exactly the distribution of the update-by-update process.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.rates import CACHE_ENTRIES, Chain, Rates
from ..model.society import Society
from ..request.grid import Grid
from ..request.values import ParameterError
from .base import Engine, packed
from .lanes import Kernel, Origin, Until
from .primitives import once, operand, read
from .shapes import Shape, fit_shape, padded_population
from .streams import EPOCH, Key, fold_in, log2_uniform, threefry


class Tables(NamedTuple):
    """Rows of N + 1 entries, one row for each column of the batch, laid end to end."""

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


class Table(NamedTuple):
    key: Chain
    size: int
    moves: np.ndarray
    wait_scale: np.ndarray
    rise: np.ndarray


class Counts(Engine[Table, Tables]):
    name = "counts"
    kernel = Kernel(start, step, paused)

    def __init__(self, grid: Grid):
        super().__init__(grid)
        largest = max(grid.values["n_agents"])
        self._rates = Rates(largest)
        self._of_chain = lru_cache(CACHE_ENTRIES // (largest + 64))(self._build)

    @staticmethod
    def volunteers(society: Society) -> bool:
        return society.a_width == 0 and society.network is None

    @staticmethod
    def require(society: Society) -> None:
        problem = "the counts engine needs well-mixed agents of one adamancy; use agents"
        if society.network:
            raise ParameterError("network", society.network.name, problem)
        if society.a_width:
            raise ParameterError("a_width", society.a_width, problem)

    def table(self, society: Society) -> Table:
        return self._of_chain(Chain.of(society))

    def _build(self, chain: Chain) -> Table:
        up, down = self._rates.birth_death(chain)
        return Table(chain, len(up), up + down > 0, *encode(up, down))

    def pack(self, tables: Sequence[Table], society: Society, least: int) -> Tables:
        return Tables(
            packed([table.wait_scale for table in tables], least),
            packed([table.rise for table in tables], least),
            operand(society.n_agents + 1, np.int32),
        )

    def shape(self, society: Society, platform: str, memory: int, runs: int) -> Shape:
        width, depth = (256, 256) if platform == "cpu" else (2**18, 16)
        entries = 128 * padded_population(society.n_agents)
        return fit_shape(platform, width, depth, 0, entries, memory, runs)

    def steps_per_round(self, society: Society, flips: float) -> int:
        # A round costs a few steps, and a finished run wastes half a round: balance the two.
        return min(2048, int(3 * flips**0.5))


ENGINE = Counts
