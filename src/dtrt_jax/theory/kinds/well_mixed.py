"""The mean field of well-mixed agents of several kinds, and where it ends at infinite time.

At a high share f, each kind's low agents flip at a rate U(f) and its high ones at a rate D(f).
"""

from typing import NamedTuple

import numpy as np

from ...model.rules import HIGH, LOW
from .cells import Cells, ratio
from .equations import ByKind, Slope

SETTLING_TIME = 100.0  # Up to it the equations are integrated. From there `limit` takes over.
_LONGEST = 1e300
_RELAXED = 40  # The product of a rate and a time after which nothing is left of a start.
_LARGEST_STRIDE = 0.01  # Of the search for a root, so that it finds the nearest.
_CONSENSUS = 1e-9


class WellMixed(ByKind):
    """Equations whose state is each kind's agents. Tables are [point, opinion, kind, outcome]."""

    def __init__(self, cells: Cells):
        super().__init__(cells)
        self._one_kind = Cells(cells.degrees[:1], least_log=-700)

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return agents, chances.reshape(*agents.shape, -1)

    def agents(self, state: np.ndarray) -> np.ndarray:
        return state

    def link_ends(self, state: np.ndarray) -> np.ndarray:
        shares = self.shares(state)
        return ratio(shares, shares.sum(axis=1, keepdims=True))

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        return self.cells.binomial(state, self.link_ends(state)[:, ::-1, None])

    def observe(self, state: np.ndarray) -> np.ndarray:
        low, high = self.link_ends(state).T
        return np.column_stack([high, 2 * low * high])

    def rates(self, tables: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """U and D as [point, opinion, kind], from the share of each opinion."""
        disagreeing = shares[:, ::-1, None]
        basis = self._one_kind.binomial(np.ones_like(disagreeing), disagreeing)
        return np.asarray(np.vecdot(tables, basis[:, :, None]))

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Slope:
        flips = state * self.rates(tables, self.link_ends(state))
        change = np.subtract(flips[:, ::-1], flips, out=out)
        return Slope(change, flips.sum(axis=(1, 2)), np.zeros((len(state), 2, 2)))


class _Leap(NamedTuple):
    """One implicit step, in which each kind relaxes at the rates that hold at the step's end."""

    equations: WellMixed
    tables: np.ndarray
    sizes: np.ndarray  # [point, kind]
    highs: np.ndarray  # The same, of high agents.
    length: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Leap":
        return _Leap(self.equations, *(x[chosen] for x in self[1:]))

    def rates(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How fast each kind relaxes at this high share, and how far its high agents have to go."""
        both = self.equations.rates(self.tables, np.column_stack([1 - f, f]))
        total = both.sum(axis=1)
        settled = self.sizes * both[:, LOW] / np.where(total > 0, total, 1)
        return total, np.where(total > 0, settled - self.highs, 0)

    def reached(self, f: np.ndarray) -> np.ndarray:
        total, way = self.rates(f)
        return np.asarray(self.highs - way * np.expm1(-total * self.length[:, None]))

    def excess(self, f: np.ndarray) -> np.ndarray:
        excess = self.reached(f).sum(axis=1) - f
        return np.where(abs(excess) > 1e-12 * np.minimum(f, 1 - f) + 1e-15 * f, excess, 0)

    def end(self) -> np.ndarray:
        """The first share, in the direction of the drift, that the step reproduces."""
        near = self.highs.sum(axis=1).clip(0, 1)
        excess = self.excess(near)
        sign = np.sign(excess)
        stride = abs(excess)
        far = near.copy()
        searching = np.flatnonzero(sign)
        while len(searching):
            near[searching] = far[searching]
            room = np.maximum(np.where(sign > 0, 1 - far, far) / 2, _CONSENSUS / 10)
            stride = np.minimum(2 * stride, np.minimum(room, _LARGEST_STRIDE))
            far[searching] = (far + sign * stride)[searching].clip(0, 1)
            goes_on = self.take(searching).excess(far[searching]) * sign[searching] > 0
            searching = searching[goes_on & (far != near)[searching]]
        while len(wide := np.flatnonzero(abs(far - near) > 1e-13)):
            middle = (near + far)[wide] / 2
            is_short = self.take(wide).excess(middle) * sign[wide] > 0
            near[wide[is_short]] = middle[is_short]
            far[wide[~is_short]] = middle[~is_short]
        return far


def limit(equations: WellMixed, chances: np.ndarray, agents: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of infinite time, from the agents at `SETTLING_TIME`.

    Rates differ by hundreds of powers of ten. So steps double in length, and pass over the ages
    in which nothing moves.
    """
    tables = chances.reshape(*agents.shape, -1)
    lengths = np.full(len(agents), SETTLING_TIME)
    leap = _Leap(equations, tables, agents.sum(axis=1), agents[:, HIGH].clip(0), lengths)
    f = leap.highs.sum(axis=1).clip(0, 1)
    moving = np.arange(len(f))
    while len(moving):
        some = leap.take(moving)
        f[moving] = some.end()
        leap.highs[moving] = some.reached(f[moving])
        total, way = leap.take(moving).rates(f[moving])
        is_slow = (total * some.length[:, None] < _RELAXED) & (abs(way) > 1e-14)
        speed = (total * abs(way) * is_slow).sum(axis=1)
        idle = _LARGEST_STRIDE / np.maximum(speed, 1 / _LONGEST)
        leap.length[moving] = np.maximum(2 * some.length, idle)
        moving = moving[is_slow.any(axis=1) & (leap.length[moving] < _LONGEST / 1e3)]
    f = np.where(np.minimum(f, 1 - f) < _CONSENSUS, f.round(), f)
    below, above = (leap.excess((f + shift).clip(0, 1)) for shift in (-1e-6, 1e-6))
    return {
        "f_limit": f,
        "is_balanced": (below < 0) & (above > 0),
        "keeps_flipping": np.any(tables.max(axis=3).min(axis=1), axis=1),
    }
