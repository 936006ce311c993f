"""The times at which a batch's runs all stop, to be measured."""

from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engines import streams
from ..engines.kernel import Until
from ..engines.primitives import operand, read
from ..engines.shapes import power_of_two
from ..model.rationals import nearest
from ..request.request import Request

_NEVER = 2**62


class Times(NamedTuple):
    """In updates, as int64."""

    n_agents: Array
    end: Array
    epoch: Array  # Its length.
    recorded: Array  # Distinct and rising, then padding that never comes.

    def after(self, now: Array, n_recorded: Array) -> Array:
        """The next stop."""
        epoch_end = (lax.div(now, self.epoch) + 1) * self.epoch
        return jnp.minimum(jnp.minimum(self.end, epoch_end), read(self.recorded, n_recorded))

    def until(self, stop: Array) -> Until:
        epoch = lax.div(stop - 1, self.epoch)  # It rounds towards 0.
        return Until(epoch.astype(np.uint32), (stop - epoch * self.epoch).astype(np.int32))


class Schedule(NamedTuple):
    times: Times
    n_recorded: int
    rows: np.ndarray  # For each time of the request, its place in `recorded`, or −1 past the end.

    @property
    def has_epochs(self) -> bool:
        return bool(self.times.end > self.times.epoch)


def schedule_of(request: Request, n_agents: int, t_max: Fraction) -> Schedule:
    wanted = np.array([nearest(t, n_agents) if t <= t_max else -1 for t in request.record], int)
    distinct = np.unique(wanted[wanted >= 0])
    recorded = np.full(max(2048, power_of_two(len(request.record) + 1)), _NEVER)
    recorded[: len(distinct)] = distinct
    values = (n_agents, nearest(t_max, n_agents), streams.EPOCH, recorded)
    rows = np.where(wanted >= 0, np.searchsorted(distinct, wanted), -1)
    return Schedule(Times(*(operand(value, np.int64) for value in values)), len(distinct), rows)
