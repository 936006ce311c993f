"""The equations of the three approximations. They know only kinds of agents, and no rule.

A state is [point, opinion, entry], and `chances` are those to flip, as [point, opinion, cell]. Both
opinions obey the same equations, since cells count the neighbours who disagree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgttrf, dgttrs

from ...model.rules import HIGH
from .cells import Cells, ratio

ROUNDING = 1e-14
_MANY_CELLS = 200
_FLOOR = 1e-150  # Keeps denormals, which are slow, out of the solves.
Solver = Callable[[np.ndarray], np.ndarray]


class Slope(NamedTuple):
    """The right-hand side of the equations at some states."""

    change: np.ndarray  # Of the state, in a unit of time.
    flips: np.ndarray  # [point]: for each agent, in a unit of time.
    turning: np.ndarray  # [point, opinion, 2]: how fast neighbours flip who agree, or disagree.


class Equations(ABC):
    """A system of equations for kinds of agents with these cells, as the integrator sees it."""

    is_costly = False  # Whether a rough pass can save more than it costs.

    def __init__(self, cells: Cells):
        self.cells = cells

    @abstractmethod
    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first state, and the tables that `slope` reads.

        The `agents` are shares of all, as [point, opinion, kind], and are wired at random.
        """

    @abstractmethod
    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Slope:
        """How the state changes. The change is written into `out`, which is contiguous."""

    @abstractmethod
    def shares(self, state: np.ndarray) -> np.ndarray:
        """The share of the agents that each opinion holds, as [point, opinion]."""

    @abstractmethod
    def link_ends(self, state: np.ndarray) -> np.ndarray:
        """The share of the ends of links that each opinion holds, as [point, opinion]."""

    @abstractmethod
    def observe(self, state: np.ndarray) -> np.ndarray:
        """The high share and the share of active links, as [point, 2]."""

    def rounding(self, state: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """How large a change can be that is only rounding."""
        return np.asarray(ROUNDING * (1 + self.cells.degrees.max()) * abs(flips))

    def stiffness(self, turning: np.ndarray) -> np.ndarray:
        """The fastest rate of decay in the stiff part L of the equations. By default L is 0."""
        return np.zeros(len(turning))

    def stiff_solver(self, turning: np.ndarray, time: np.ndarray) -> Solver:
        """A function that multiplies states by the inverse of 1 − time·L."""
        return np.copy


class ByKind(Equations):
    """Equations whose state tells the agents of each kind, and whose tables are the chances."""

    @abstractmethod
    def agents(self, state: np.ndarray) -> np.ndarray:
        """The shares of all agents, as [point, opinion, kind]."""

    @abstractmethod
    def in_cells(self, state: np.ndarray) -> np.ndarray:
        """The shares of all agents, as [point, opinion, cell]."""

    def shares(self, state: np.ndarray) -> np.ndarray:
        return np.asarray(self.agents(state).sum(axis=2))

    def link_ends(self, state: np.ndarray) -> np.ndarray:
        return self._ends(self.agents(state))

    def observe(self, state: np.ndarray) -> np.ndarray:
        agents = self.shares(state)
        links = self.cells.links(self.in_cells(state)).sum(axis=1)
        high = ratio(agents[:, HIGH], agents.sum(axis=1))
        return np.column_stack([high, ratio(links[:, 1], links.sum(axis=1))])

    def _ends(self, agents: np.ndarray) -> np.ndarray:
        ends = (agents * self.cells.degrees).sum(axis=2)
        return ratio(ends, ends.sum(axis=1, keepdims=True))

    def _at_random(self, agents: np.ndarray) -> np.ndarray:
        """The chance that a neighbour disagrees, if links pay no heed to opinions."""
        return self._ends(agents)[:, ::-1, None]

    def _turning(self, cells: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """`Slope.turning`: the mean flip rate of the agents at the far end of such a link."""
        rates = ratio(self.cells.links(flips), self.cells.links(cells))
        rates[..., 1] = rates[:, ::-1, 1]  # A neighbour who disagrees holds the other opinion.
        return rates


class Master(ByKind):
    """The approximate master equations. The state is the share of all agents in each cell."""

    def __init__(self, cells: Cells):
        super().__init__(cells)
        self.is_costly = len(cells.agreeing) > _MANY_CELLS

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cells.binomial(agents, self._at_random(agents)), chances

    def agents(self, state: np.ndarray) -> np.ndarray:
        return self.cells.by_kind(state)

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        return state

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Slope:
        flips = state * tables
        # Near a consensus errors turn cells negative, and a ratio of sums that cancel would jump.
        turning = self._turning(abs(state), abs(flips))
        change = np.subtract(self.cells.flipped(flips), flips, out=out)
        rising, falling = self._moves(turning)
        rising *= state.ravel()
        falling *= state.ravel()
        # Nobody rises from a kind's last cell or falls from its first, so all can lie in one row.
        net = np.subtract(rising[:-1], falling[1:], out=rising[:-1])
        change.ravel()[:-1] -= net
        change.ravel()[1:] += net
        return Slope(change, flips.sum(axis=(1, 2)), turning)

    def stiffness(self, turning: np.ndarray) -> np.ndarray:
        # A hub changes cells whenever any neighbour flips. That part is L, and is tridiagonal.
        return np.asarray(self.cells.degrees.max() * turning.sum(axis=2).max(axis=1))

    def stiff_solver(self, turning: np.ndarray, time: np.ndarray) -> Solver:
        below, above = self._moves(turning * -time[:, None, None])
        *factors, _ = dgttrf(below[:-1], 1 - below - above, above[1:], True, True, True)
        return lambda source: dgttrs(*factors, source.ravel() + _FLOOR, "N", True)[0].reshape(
            source.shape
        )

    def _moves(self, turning: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates at which one more neighbour comes to disagree, and one fewer, in one row."""
        rising = turning[..., :1] * self.cells.agreeing
        falling = turning[..., 1:] * self.cells.disagreeing
        return rising.ravel(), falling.ravel()


class Pair(ByKind):
    """The pair approximation: the master equations, with each kind's cells binomial.

    The state is each kind's agents, and then those times the chance that a neighbour disagrees.
    """

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        has_links = self.cells.degrees > 0
        return np.concatenate(
            [agents, agents * self._at_random(agents) * has_links], axis=2
        ), chances

    def agents(self, state: np.ndarray) -> np.ndarray:
        return state[..., : len(self.cells.degrees)]

    def _opposed(self, state: np.ndarray) -> np.ndarray:
        return state[..., len(self.cells.degrees) :]

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        agents = self.agents(state)
        return self.cells.binomial(agents, ratio(self._opposed(state), agents))

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Slope:
        cells = self.in_cells(state)
        flips = cells * tables
        turning = self._turning(cells, flips)
        gain = self.cells.flipped(flips) - flips
        opposed = self._opposed(state)
        agreed = self.agents(state) - opposed
        links = (turning[..., :1] * agreed - turning[..., 1:] * opposed) * self.cells.degrees
        links += self.cells.by_kind(gain * self.cells.disagreeing)
        change = [self.cells.by_kind(gain), links / np.maximum(self.cells.degrees, 1)]
        return Slope(np.concatenate(change, axis=2, out=out), flips.sum(axis=(1, 2)), turning)


class Degree(ByKind):
    """The mean field by degree. The state is each kind's agents, and neighbours are at random."""

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return agents, chances

    def agents(self, state: np.ndarray) -> np.ndarray:
        return state

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        return self.cells.binomial(state, self._at_random(state))

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Slope:
        flips = self.cells.by_kind(self.in_cells(state) * tables)
        change = np.subtract(flips[:, ::-1], flips, out=out)
        return Slope(change, flips.sum(axis=(1, 2)), np.zeros((len(state), 2, 2)))


EQUATIONS: dict[str, type[Equations]] = {"master": Master, "pair": Pair, "degree": Degree}
