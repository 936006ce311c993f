"""The times at which a batch's runs all pause, to be measured."""

from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.rationals import nearest
from ..request.request import Request
from . import streams
from .kernel import Until
from .padding import power_of_two
from .primitives import operand, read

_NEVER = 2**62


class Pause(NamedTuple):
    """The next time at which all runs pause. It is kept as one array, as scalars cost kernels."""

    time: Array
    length: Array  # Since the last one.
    n_recorded: Array  # Before this one.
    epoch: Array
    clock: Array

    @property
    def until(self) -> Until:
        return Until(self.epoch.astype(np.uint32), self.clock.astype(np.int32))


class Times(NamedTuple):
    """The times of a block's pauses, in updates, as int64."""

    n_agents: Array
    end: Array
    epoch: Array  # Its length.
    recorded: Array  # Distinct and rising, then padding that never comes.
    first_sample: Array | None  # Every whole time from it on is sampled.

    def is_sampled(self, pause: Pause) -> Array:
        assert self.first_sample is not None
        return (pause.time >= self.first_sample) & (lax.rem(pause.time, self.n_agents) == 0)

    def is_recorded(self, pause: Pause) -> Array:
        return pause.time == read(self.recorded, pause.n_recorded)

    def after(self, now: Array, n_recorded: Array) -> Array:
        """The next pause, as an array."""
        epoch = lax.div(now, self.epoch)
        time = jnp.minimum(self.end, (epoch + 1) * self.epoch)
        time = jnp.minimum(time, read(self.recorded, n_recorded))
        if self.first_sample is not None:
            whole_time = (lax.div(now, self.n_agents) + 1) * self.n_agents
            time = jnp.minimum(time, jnp.maximum(whole_time, self.first_sample))
        return jnp.stack(Pause(time, time - now, n_recorded, epoch, time - epoch * self.epoch))


class Schedule(NamedTuple):
    """A block's times, and which of the request's they are."""

    times: Times
    numbers: np.ndarray  # Of each time of the request in `recorded`, or −1 past the end.

    @property
    def has_epochs(self) -> bool:
        return bool(self.times.end > self.times.epoch)


def schedule_of(request: Request, n_agents: int, t_max: Fraction) -> Schedule:
    wanted = np.array([nearest(t, n_agents) if t <= t_max else -1 for t in request.record], int)
    distinct = np.unique(wanted[wanted >= 0])
    recorded = np.full(max(2048, power_of_two(len(request.record) + 1)), _NEVER)
    recorded[: len(distinct)] = distinct
    values = (n_agents, nearest(t_max, n_agents), streams.EPOCH, recorded)
    numbers = np.where(wanted >= 0, np.searchsorted(distinct, wanted), -1)
    size, end, epoch, times = (operand(value, np.int64) for value in values)
    burn_in = request.burn_in
    first_sample = None if burn_in is None else operand((int(burn_in) + 1) * n_agents, np.int64)
    return Schedule(Times(size, end, epoch, times, first_sample), numbers)
