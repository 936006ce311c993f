"""The master equations of a cascade, which come down to three without any further approximation.

In a cascade high agents stay high, and a low one flips for sure once enough neighbours are high. So
an agent is high if it started so, or had enough high neighbours when it was last picked. Until it
flips, each of its neighbours is high independently, with the same chance φ. The paper's rule is a
cascade wherever no poll convinces a high agent.
"""

from collections import defaultdict

import numpy as np

from ...model.rates import as_largest_group
from ...model.rules import HIGH, LOW
from .cells import Cells, ratio
from .equations import ROUNDING, Equations, Slope

# The entries of a state: shares of the agents, of the ends of links, and of the neighbours of an
# agent who has stayed low. The last is φ.
_AGENTS, _ENDS, _NEIGHBOURS = range(3)


def is_cascade(cells: Cells, chances: np.ndarray) -> bool:
    """Whether these chances to flip, [opinion, cell], are those of a cascade."""
    falls = (np.diff(chances[LOW]) < 0) & (cells.disagreeing[1:] > 0)
    return bool(np.isin(chances[LOW], (0, 1)).all() and not (chances[HIGH].any() or falls.any()))


class Cascade(Equations):
    """Each high share relaxes, at the rate 1, to a polynomial in φ.

    The tables hold their Bernstein coefficients, as [point, entry, term].
    """

    def __init__(self, cells: Cells):
        super().__init__(cells)
        self._terms = Cells(cells.degrees.max(keepdims=True))

    def start(self, agents: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        degrees = self.cells.degrees
        ends = agents * degrees
        ends = ratio(ends, ends.sum(axis=(1, 2), keepdims=True))
        state = np.stack([agents.sum(axis=2), ends.sum(axis=2), ends.sum(axis=2)], axis=2)
        # Those who would flip, by the number of neighbours that count: [high ones, entry, point].
        ready: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)
        for kind, table in enumerate(np.split(chances[:, LOW].T, (degrees + 1).cumsum()[:-1])):
            degree = len(table) - 1
            ready[degree].append((_AGENTS, table * agents[:, LOW, kind]))
            if degree:
                ready[degree].append((_ENDS, table * ends[:, LOW, kind]))
                ready[degree - 1].append((_NEIGHBOURS, table[:-1] * ends[:, LOW, kind]))
        sizes = sorted(ready)

        def of_size(number: int) -> np.ndarray:
            summed = np.zeros((sizes[number] + 1, 3, len(agents)))
            for entry, values in ready[sizes[number]]:
                summed[:, entry] += values
            return summed.reshape(len(summed), -1)

        terms = as_largest_group(sizes, [1.0] * len(sizes), of_size).reshape(-1, 3, len(agents)).T
        return state, np.ascontiguousarray(terms + state[:, HIGH, :, None])

    def slope(self, state: np.ndarray, tables: np.ndarray, out: np.ndarray) -> Slope:
        phi = state[:, HIGH, _NEIGHBOURS, None].clip(0, 1)
        basis = self._terms.binomial(np.ones_like(phi), phi)
        target = np.vecdot(tables, basis[:, None]) / basis.sum(axis=1, keepdims=True)
        out[:, HIGH] = target - state[:, HIGH]
        out[:, LOW] = -out[:, HIGH]
        return Slope(out, out[:, HIGH, _AGENTS].copy(), np.zeros((len(state), 2, 2)))

    def rounding(self, state: np.ndarray, flips: np.ndarray) -> np.ndarray:
        return np.asarray(ROUNDING * state[:, HIGH].sum(axis=1))

    def shares(self, state: np.ndarray) -> np.ndarray:
        return state[..., _AGENTS]

    def link_ends(self, state: np.ndarray) -> np.ndarray:
        return state[..., _ENDS].clip(0, 1)

    def observe(self, state: np.ndarray) -> np.ndarray:
        agents, ends, neighbours = state[:, LOW].T
        high = ratio(state[:, HIGH, _AGENTS], state[:, HIGH, _AGENTS] + agents)
        # Both ends of a link are low if each would be so without the other.
        return np.column_stack([high, (2 * (ends - neighbours**2)).clip(0, 1)])
