"""The mean field of well-mixed agents of several kinds, and where it ends at infinite time.

At a high share f, each kind's low agents flip at a rate U(f) and its high ones at a rate D(f).
"""

from typing import NamedTuple

import numpy as np

from ...model.rules import HIGH, LOW
from ..columns import Variables
from .equations import Activity, ByKind, Cells, ratio

SETTLING_TIME = 100.0  # Up to it the equations are integrated. From there `limit` takes over.
_LONGEST_TIME = 1e300
_RELAXED = 40  # The product of a rate and a time after which nothing is left of a start.
_LARGEST_STRIDE = 0.01  # Of the search for a root, so that it finds the nearest.
_CONSENSUS = 1e-9  # A minority below this is none.


class WellMixed(ByKind):
    """Equations whose state is each kind's agents.

    All kinds poll as many agents, which is their degree here. So the tables are the chances to
    flip as [point, opinion, kind, number who disagree].
    """

    def __init__(self, cells: Cells):
        super().__init__(cells)
        self._one_kind = Cells(cells.degrees[:1], least_log=-700)

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return agents, self.tables(chances)

    def tables(self, chances: np.ndarray) -> np.ndarray:
        return chances.reshape(len(chances), 2, len(self.cells.degrees), -1)

    def agents(self, state: np.ndarray) -> np.ndarray:
        return state

    def link_ends(self, state: np.ndarray) -> np.ndarray:
        shares = self.shares(state)
        return ratio(shares, shares.sum(axis=1, keepdims=True))

    def observe(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = self.link_ends(state)
        return shares[:, HIGH], 2 * shares[:, LOW] * shares[:, HIGH]

    def rates(self, tables: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """U and D as [point, opinion, kind], from the shares of the opinions, [point, opinion]."""
        disagreeing = shares[:, ::-1, None]
        basis = self._one_kind.binomial(np.ones_like(disagreeing), disagreeing)
        return np.asarray(np.vecdot(tables, basis[:, :, None]))

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Activity:
        flips = state * self.rates(tables, self.link_ends(state))
        np.subtract(flips[:, ::-1], flips, out=out)
        return Activity.without_links(flips.sum(axis=(1, 2)))


class _Leap(NamedTuple):
    """One implicit step of each point, which may be very long.

    While f is held fixed, a kind's high agents relax exponentially, at the rate U + D, to the
    share U / (U + D) of the kind. A leap holds f at the value that it has at the leap's end. So
    that value is a root of `excess`. In the methods, `f` is a guess of it, as [point].
    """

    equations: WellMixed
    tables: np.ndarray
    sizes: np.ndarray  # [point, kind]: each kind's share of all agents.
    highs: np.ndarray  # [point, kind]: its high agents at the start, as a share of all agents.
    duration: np.ndarray  # [point]

    def take(self, chosen: np.ndarray) -> "_Leap":
        return _Leap(
            self.equations,
            self.tables[chosen],
            self.sizes[chosen],
            self.highs[chosen],
            self.duration[chosen],
        )

    def relaxation(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rate U + D, and by how much `highs` would change in the end: both [point, kind]."""
        rates = self.equations.rates(self.tables, np.column_stack([1 - f, f]))
        rate = rates.sum(axis=1)
        settled = self.sizes * rates[:, LOW] / np.where(rate > 0, rate, 1)
        return rate, np.where(rate > 0, settled - self.highs, 0)

    def highs_at_end(self, f: np.ndarray) -> np.ndarray:
        rate, distance = self.relaxation(f)
        return np.asarray(self.highs - distance * np.expm1(-rate * self.duration[:, None]))

    def excess(self, f: np.ndarray) -> np.ndarray:
        """The high share at the end less the guess `f`, or 0 where that is only rounding."""
        excess = self.highs_at_end(f).sum(axis=1) - f
        return np.where(abs(excess) > 1e-12 * np.minimum(f, 1 - f) + 1e-15 * f, excess, 0)

    def share_at_end(self) -> np.ndarray:
        """The first root of `excess` that lies in the direction in which the high share moves."""
        near = self.highs.sum(axis=1).clip(0, 1)
        excess = self.excess(near)
        direction = np.sign(excess)
        # Walk on in growing strides, until the root lies between `near` and `far`.
        stride = abs(excess)
        far = near.copy()
        walking = np.flatnonzero(direction)
        while len(walking):
            near[walking] = far[walking]
            to_consensus = np.where(direction > 0, 1 - far, far)
            longest = np.minimum(np.maximum(to_consensus / 2, _CONSENSUS / 10), _LARGEST_STRIDE)
            stride = np.minimum(2 * stride, longest)
            far[walking] = (far + direction * stride)[walking].clip(0, 1)
            falls_short = self.take(walking).excess(far[walking]) * direction[walking] > 0
            walking = walking[falls_short & (far != near)[walking]]
        # Then bisect.
        while len(wide := np.flatnonzero(abs(far - near) > 1e-13)):
            middle = (near + far)[wide] / 2
            falls_short = self.take(wide).excess(middle) * direction[wide] > 0
            near[wide[falls_short]] = middle[falls_short]
            far[wide[~falls_short]] = middle[~falls_short]
        return far


def flips_both_ways(tables: np.ndarray) -> np.ndarray:
    """At which points both the low and the high agents of some kind can flip."""
    return np.asarray((tables.max(axis=3).min(axis=1) > 0).any(axis=1))


def limit(equations: WellMixed, chances: np.ndarray, agents: np.ndarray) -> Variables:
    """The variables of infinite time, as [point], from the `agents` after `SETTLING_TIME`.

    Rates differ by hundreds of powers of ten. So leaps at least double in duration, and pass over
    the ages in which nothing moves, until every kind has relaxed.
    """
    tables = equations.tables(chances)
    durations = np.full(len(agents), SETTLING_TIME)
    leaps = _Leap(equations, tables, agents.sum(axis=1), agents[:, HIGH].clip(0), durations)
    f = leaps.highs.sum(axis=1).clip(0, 1)
    moving = np.arange(len(f))
    while len(moving):
        leap = leaps.take(moving)
        f[moving] = leap.share_at_end()
        leaps.highs[moving] = leap.highs_at_end(f[moving])
        rate, distance = leaps.take(moving).relaxation(f[moving])
        is_unrelaxed = (rate * leap.duration[:, None] < _RELAXED) & (abs(distance) > 1e-14)
        speed = np.where(is_unrelaxed, rate * abs(distance), 0).sum(axis=1)
        time_for_a_stride = _LARGEST_STRIDE / np.maximum(speed, 1 / _LONGEST_TIME)
        leaps.duration[moving] = np.maximum(2 * leap.duration, time_for_a_stride)
        moving = moving[is_unrelaxed.any(axis=1) & (leaps.duration[moving] < _LONGEST_TIME / 1e3)]
    f = np.where(np.minimum(f, 1 - f) < _CONSENSUS, f.round(), f)
    falls_below = leaps.excess((f - 1e-6).clip(0, 1)) < 0
    rises_above = leaps.excess((f + 1e-6).clip(0, 1)) > 0
    return {
        "f_limit": f,
        "is_balanced": falls_below & rises_above,
        "keeps_flipping": flips_both_ways(tables),
    }
