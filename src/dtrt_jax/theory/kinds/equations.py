"""The equations for kinds of agents on a network: the three approximations, and cascades.

They follow Gleeson, Phys. Rev. X 3, 021004 (2013), and know no rule but as a table of chances.
These arrays recur:

    agents   [point, opinion, kind]   shares of all agents, which sum to 1 at each point
    chances  [point, opinion, cell]   that a picked agent flips; for cells, see `Cells`
    state    [point, opinion, entry]  the unknowns, which each class of equations defines

Both opinions obey the same equations, since cells count the neighbours who disagree. So
`array[:, ::-1]` is the array of the other opinion. Rates are for a unit of time, in which each
agent is picked once on average.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.special import gammaln

from ...model.rates import as_largest_group
from ...model.rules import HIGH, LOW
from ...support.ragged import counted

_ROUNDING = 1e-14
_MANY_CELLS = 200
_TINY = 1e-300
_LEAST_NORMAL = np.finfo(float).tiny
# These two keep denormals, which are slow, out of the products and the solves.
_LEAST_LOG = -300.0
_FLOOR = 1e-150
# The last axis of what is known of links: those to a neighbour who agrees, or who disagrees.
_AGREEING, _DISAGREEING = range(2)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """A quotient that is kept within 0..1, and is 0 where both vanish, as at a consensus."""
    denominator = np.maximum(denominator, _TINY)
    return np.asarray(np.minimum(np.maximum(numerator, 0), denominator) / denominator)


class Cells:
    """The layout of cells. A cell is the agents of one kind with so many disagreeing neighbours.

    A kind has degree + 1 cells, and the kinds lie end to end. For the `degrees` [1, 2]:

        cell         0  1  2  3  4
        kind         0  0  1  1  1
        disagreeing  0  1  0  1  2
        agreeing     1  0  2  1  0

    Arrays over cells are [point, opinion, cell]. `binomial` takes chances below e^least_log as 0.
    """

    def __init__(self, degrees: np.ndarray, least_log: float = _LEAST_LOG):
        self._least_log = least_log
        self.degrees = degrees
        self._cells_per_kind = degrees + 1
        self._first_cells = self._cells_per_kind.cumsum() - self._cells_per_kind
        kind, disagreeing = counted(self._cells_per_kind)
        agreeing = degrees[kind] - disagreeing
        self.agreeing = agreeing.astype(float)
        self.disagreeing = disagreeing.astype(float)
        self._links = np.array([self.agreeing, self.disagreeing])
        self._cell_after_flip = self._first_cells[kind] + agreeing
        self._log_binomials = gammaln(degrees[kind] + 1)
        self._log_binomials -= gammaln(agreeing + 1) + gammaln(disagreeing + 1)

    def flipped(self, in_cells: np.ndarray) -> np.ndarray:
        """Where these agents are after a flip: neighbours who agreed with them now disagree."""
        return np.take(in_cells, self._cell_after_flip, axis=2, mode="clip")[:, ::-1]

    def links(self, in_cells: np.ndarray) -> np.ndarray:
        """These agents' links to neighbours who agree, and who disagree: [point, opinion, 2]."""
        return np.asarray(np.vecdot(in_cells[:, :, None], self._links))

    def by_kind(self, in_cells: np.ndarray) -> np.ndarray:
        """The sum over the cells of each kind, as [point, opinion, kind]."""
        return np.add.reduceat(in_cells, self._first_cells, axis=-1)

    def binomial(self, agents: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """The agents in each cell, if every neighbour disagrees independently with this chance.

        Both arguments are [..., kind], or [..., 1] for one value that holds for every kind.
        """
        logs = self._over_cells(np.log(np.maximum(chance, _LEAST_NORMAL))) * self.disagreeing
        logs += self._over_cells(np.log(np.maximum(1 - chance, _LEAST_NORMAL))) * self.agreeing
        logs += self._log_binomials
        weights = np.exp(np.maximum(logs, self._least_log)) * (logs > self._least_log)
        return np.asarray(weights * self._over_cells(agents))

    def _over_cells(self, by_kind: np.ndarray) -> np.ndarray:
        """Each kind's value, repeated for its cells. One value for all is left to broadcast."""
        if by_kind.shape[-1] == 1:
            return by_kind
        return np.repeat(by_kind, self._cells_per_kind, axis=-1)


class Activity(NamedTuple):
    """How often agents flip at some states."""

    flip_rate: np.ndarray  # [point]: the mean over all agents.
    # [point, opinion, 2]: the mean flip rate of a neighbour who agrees, and of one who disagrees.
    neighbour_rates: np.ndarray

    @classmethod
    def without_links(cls, flip_rate: np.ndarray) -> "Activity":
        """The activity in equations that do not follow an agent's neighbours."""
        return cls(flip_rate, np.zeros((len(flip_rate), 2, 2)))


class Equations(ABC):
    """A system of equations for kinds of agents with these cells, as the integrator sees it."""

    is_costly = False  # Whether a rough pass can save more than it costs.

    def __init__(self, cells: Cells):
        self.cells = cells

    @abstractmethod
    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state of these agents when wired at random, and the tables that `slope` reads."""

    @abstractmethod
    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Activity:
        """Write d state / dt into `out`, which is contiguous, and give the rates of flips."""

    @abstractmethod
    def shares(self, state: np.ndarray) -> np.ndarray:
        """The share of the agents that each opinion holds, as [point, opinion]."""

    @abstractmethod
    def link_ends(self, state: np.ndarray) -> np.ndarray:
        """The share of the ends of links that each opinion holds, as [point, opinion]."""

    @abstractmethod
    def observe(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The high share and the share of active links, each as [point]."""

    def rounding(self, state: np.ndarray, flip_rate: np.ndarray) -> np.ndarray:
        """The 1-norm that each point's slope can have from rounding alone."""
        return np.asarray(_ROUNDING * (1 + self.cells.degrees.max()) * abs(flip_rate))

    def stiffness(self, neighbour_rates: np.ndarray) -> np.ndarray:
        """Each point's fastest rate of decay in the stiff term L·state. By default L is 0."""
        return np.zeros(len(neighbour_rates))

    def stiff_solver(
        self, neighbour_rates: np.ndarray, time: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function that multiplies states by the inverse of 1 − time·L. `time` is [point]."""
        return np.copy


class ByKind(Equations):
    """Equations from whose state the agents of each kind can be read."""

    @abstractmethod
    def agents(self, state: np.ndarray) -> np.ndarray:
        """The shares of all agents, as [point, opinion, kind]."""

    def shares(self, state: np.ndarray) -> np.ndarray:
        return np.asarray(self.agents(state).sum(axis=2))

    def tables(self, chances: np.ndarray) -> np.ndarray:
        """The tables of `start`. They do not depend on the agents, so a period can swap them."""
        return chances


class _Approximation(ByKind):
    """What the three approximations on a network share. Their tables are the chances."""

    @abstractmethod
    def in_cells(self, state: np.ndarray) -> np.ndarray:
        """The shares of all agents, as [point, opinion, cell]."""

    def link_ends(self, state: np.ndarray) -> np.ndarray:
        return self._link_ends_of(self.agents(state))

    def observe(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = self.shares(state)
        links = self.cells.links(self.in_cells(state)).sum(axis=1)
        high = ratio(shares[:, HIGH], shares.sum(axis=1))
        return high, ratio(links[:, _DISAGREEING], links.sum(axis=1))

    def _link_ends_of(self, agents: np.ndarray) -> np.ndarray:
        ends = (agents * self.cells.degrees).sum(axis=2)
        return ratio(ends, ends.sum(axis=1, keepdims=True))

    def _random_disagreement(self, agents: np.ndarray) -> np.ndarray:
        """The chance that a neighbour disagrees, if links ignore opinions: [point, opinion, 1]."""
        return self._link_ends_of(agents)[:, ::-1, None]

    def _neighbour_rates(self, in_cells: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """`Activity.neighbour_rates`, from the agents and the rate of flips in each cell."""
        rates = ratio(self.cells.links(flips), self.cells.links(in_cells))
        # A neighbour who disagrees holds the other opinion.
        rates[..., _DISAGREEING] = rates[:, ::-1, _DISAGREEING]
        return rates


class Master(_Approximation):
    """The approximate master equations. The state is the share of all agents in each cell.

    An agent leaves its cell when it flips, and moves to the next or the previous cell when a
    neighbour flips. For a hub that happens very often: it is the stiff term, and is tridiagonal.
    """

    def __init__(self, cells: Cells):
        super().__init__(cells)
        self.is_costly = len(cells.agreeing) > _MANY_CELLS

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cells.binomial(agents, self._random_disagreement(agents)), chances

    def agents(self, state: np.ndarray) -> np.ndarray:
        return self.cells.by_kind(state)

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        return state

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Activity:
        flips = state * tables
        # Near a consensus errors turn cells negative, and a ratio of sums that cancel would jump.
        neighbour_rates = self._neighbour_rates(abs(state), abs(flips))
        np.subtract(self.cells.flipped(flips), flips, out=out)
        rising, falling = self._moves(neighbour_rates)
        rising *= state.ravel()
        falling *= state.ravel()
        to_next_cell = np.subtract(rising[:-1], falling[1:], out=rising[:-1])
        out.ravel()[:-1] -= to_next_cell
        out.ravel()[1:] += to_next_cell
        return Activity(flips.sum(axis=(1, 2)), neighbour_rates)

    def stiffness(self, neighbour_rates: np.ndarray) -> np.ndarray:
        return np.asarray(self.cells.degrees.max() * neighbour_rates.sum(axis=2).max(axis=1))

    def stiff_solver(
        self, neighbour_rates: np.ndarray, time: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        below, above = self._moves(neighbour_rates * -time[:, None, None])
        diagonal = 1 - below - above
        *factors, _ = dgttrf(
            below[:-1], diagonal, above[1:], overwrite_dl=True, overwrite_d=True, overwrite_du=True
        )

        def solve(states: np.ndarray) -> np.ndarray:
            solution, _ = dgttrs(*factors, states.ravel() + _FLOOR, overwrite_b=True)
            return np.asarray(solution.reshape(states.shape))

        return solve

    def _moves(self, neighbour_rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates at which an agent gains a disagreeing neighbour, and at which it loses one.

        Each is a flat [point, opinion, cell]. Nobody rises from a kind's last cell or falls from
        its first, so no agent crosses into another kind, opinion or point.
        """
        rising = neighbour_rates[..., _AGREEING, None] * self.cells.agreeing
        falling = neighbour_rates[..., _DISAGREEING, None] * self.cells.disagreeing
        return rising.ravel(), falling.ravel()


class Pair(_Approximation):
    """The pair approximation: the master equations, with each kind's cells binomial.

    With K kinds the state has 2·K entries: each kind's agents, and then its *opposed* agents, who
    are those times the chance that a neighbour of theirs disagrees.
    """

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        opposed = np.where(self.cells.degrees > 0, agents * self._random_disagreement(agents), 0)
        return np.concatenate([agents, opposed], axis=2), chances

    def agents(self, state: np.ndarray) -> np.ndarray:
        return state[..., : len(self.cells.degrees)]

    def _opposed(self, state: np.ndarray) -> np.ndarray:
        return state[..., len(self.cells.degrees) :]

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        agents = self.agents(state)
        return self.cells.binomial(agents, ratio(self._opposed(state), agents))

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Activity:
        in_cells = self.in_cells(state)
        flips = in_cells * tables
        neighbour_rates = self._neighbour_rates(in_cells, flips)
        gain = self.cells.flipped(flips) - flips
        opposed = self._opposed(state)
        # Links turn active or inactive when the neighbour flips, and when the agent itself does.
        rising = neighbour_rates[..., _AGREEING, None] * (self.agents(state) - opposed)
        falling = neighbour_rates[..., _DISAGREEING, None] * opposed
        link_gain = (rising - falling) * self.cells.degrees
        link_gain += self.cells.by_kind(gain * self.cells.disagreeing)
        opposed_gain = link_gain / np.maximum(self.cells.degrees, 1)
        np.concatenate([self.cells.by_kind(gain), opposed_gain], axis=2, out=out)
        return Activity(flips.sum(axis=(1, 2)), neighbour_rates)


class Degree(_Approximation):
    """The mean field by degree. The state is each kind's agents, and neighbours are at random."""

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return agents, chances

    def agents(self, state: np.ndarray) -> np.ndarray:
        return state

    def in_cells(self, state: np.ndarray) -> np.ndarray:
        return self.cells.binomial(state, self._random_disagreement(state))

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Activity:
        flips = self.cells.by_kind(self.in_cells(state) * tables)
        np.subtract(flips[:, ::-1], flips, out=out)
        return Activity.without_links(flips.sum(axis=(1, 2)))


EQUATIONS: dict[str, type[Equations]] = {"master": Master, "pair": Pair, "degree": Degree}

# The entries of a cascade's state. They are an opinion's share of the agents, of the ends of links,
# and of the neighbours of an agent who has stayed low. For the high opinion, the last is φ.
_AGENTS, _ENDS, _NEIGHBOURS = range(3)


def is_cascade(cells: Cells, chances: np.ndarray) -> bool:
    """Whether these chances to flip, [opinion, cell], are those of a `Cascade`."""
    is_certain = np.isin(chances[LOW], (0, 1)).all()
    falls_within_kind = (np.diff(chances[LOW]) < 0) & (cells.disagreeing[1:] > 0)
    return bool(is_certain and not chances[HIGH].any() and not falls_within_kind.any())


class Cascade(Equations):
    """The master equations of a cascade, which come down to three with no further approximation.

    In a cascade high agents stay high, and a low one flips for sure once enough neighbours are
    high. The paper's rule is one wherever no poll convinces a high agent. An agent is then high if
    it started so, or had enough high neighbours when it was last picked. Until it flips, each of
    its neighbours is high independently, with the same chance φ.

    So each of the three high shares relaxes, at the rate 1, to a polynomial in φ. The tables hold
    the Bernstein coefficients of those, as [point, entry, term].
    """

    def __init__(self, cells: Cells):
        super().__init__(cells)
        self._terms = Cells(cells.degrees.max(keepdims=True))

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        degrees = self.cells.degrees
        ends = agents * degrees
        ends = ratio(ends, ends.sum(axis=(1, 2), keepdims=True))
        state = np.stack([agents.sum(axis=2), ends.sum(axis=2), ends.sum(axis=2)], axis=2)

        # Each kind adds a polynomial to each entry: the share that starts low and would flip, as
        # [number of high neighbours, point]. They are sorted by how many neighbours count.
        polynomials: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)
        tables = np.split(chances[:, LOW].T, (degrees + 1).cumsum()[:-1])
        for kind, table in enumerate(tables):
            degree = len(table) - 1
            polynomials[degree].append((_AGENTS, table * agents[:, LOW, kind]))
            if degree:
                polynomials[degree].append((_ENDS, table * ends[:, LOW, kind]))
                # One neighbour of this neighbour is the agent who has stayed low.
                polynomials[degree - 1].append((_NEIGHBOURS, table[:-1] * ends[:, LOW, kind]))
        sizes = sorted(polynomials)

        def sum_of_size(index: int) -> np.ndarray:
            summed = np.zeros((sizes[index] + 1, 3, len(agents)))
            for entry, coefficients in polynomials[sizes[index]]:
                summed[:, entry] += coefficients
            return summed.reshape(len(summed), -1)

        terms = as_largest_group(sizes, [1.0] * len(sizes), sum_of_size)
        terms = terms.reshape(-1, 3, len(agents)).T
        return state, np.ascontiguousarray(terms + state[:, HIGH, :, None])

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Activity:
        phi = state[:, HIGH, _NEIGHBOURS, None].clip(0, 1)
        basis = self._terms.binomial(np.ones_like(phi), phi)
        target = np.vecdot(tables, basis[:, None]) / basis.sum(axis=1, keepdims=True)
        out[:, HIGH] = target - state[:, HIGH]
        out[:, LOW] = -out[:, HIGH]
        return Activity.without_links(out[:, HIGH, _AGENTS].copy())

    def rounding(self, state: np.ndarray, flip_rate: np.ndarray) -> np.ndarray:
        return np.asarray(_ROUNDING * state[:, HIGH].sum(axis=1))

    def shares(self, state: np.ndarray) -> np.ndarray:
        return state[..., _AGENTS]

    def link_ends(self, state: np.ndarray) -> np.ndarray:
        return state[..., _ENDS].clip(0, 1)

    def observe(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = self.shares(state)
        high = ratio(shares[:, HIGH], shares[:, HIGH] + shares[:, LOW])
        # Both ends of a link are low if each would be so without the other.
        both_low = state[:, LOW, _NEIGHBOURS] ** 2
        return high, (2 * (state[:, LOW, _ENDS] - both_low)).clip(0, 1)
