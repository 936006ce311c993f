"""The tridiagonal equations of a birth-death chain, solved in whole arrays.

With `up` and `down` the chances to move in one update, the equation of state i is

    (row_sum[i] + up[i] + down[i])·x[i] − up[i]·x[i + 1] − down[i]·x[i − 1] = source[i]

As in Grassmann, Taksar and Heyman (1985), a row carries its sum and not its diagonal. So nothing is
subtracted: a sum of 1e-12 keeps its digits, and the work can be done on logarithms too.
"""

from typing import NamedTuple

import numpy as np

FLOOR = 1e-150  # Is added to sources. It keeps denormals, which are slow, out of the solves.
_LONGEST_SEGMENT = 16


class Arithmetic(NamedTuple):
    """The operations that `cyclic_reduction` uses, on plain numbers or on their logarithms."""

    plus: np.ufunc
    times: np.ufunc
    inverse: np.ufunc
    zero: float


PLAIN = Arithmetic(np.add, np.multiply, np.reciprocal, 0)
LOGARITHMS = Arithmetic(np.logaddexp, np.add, np.negative, -np.inf)


def cyclic_reduction(
    arithmetic: Arithmetic,
    up: np.ndarray,
    down: np.ndarray,
    row_sums: np.ndarray,
    sources: np.ndarray,
    is_transposed: bool = False,
) -> np.ndarray:
    """The solutions x, by Hockney's method (1965). They overwrite `sources`.

    The odd states are eliminated, the even ones are solved for in the same way, and the odd ones
    follow from their neighbours. `sources` are [source, state, ...], and the others [state, ...].
    The transposed equations, which distributions obey, have the same pivots.
    """
    plus, times, inverse, zero = arithmetic
    if len(row_sums) == 1:
        return np.asarray(times(sources, inverse(row_sums)))

    def add_product(total: np.ndarray, weight: np.ndarray, values: np.ndarray) -> None:
        plus(total, times(weight, values), out=total)

    odd_up = up[1::2]
    odd_down = down[1::2]
    odd_sums = row_sums[1::2]
    odd_sources = sources[:, 1::2].copy()
    n_odd = len(odd_sums)
    n_inner = (len(row_sums) - 1) // 2  # The odd states that have a state above them.
    inverse_pivots = inverse(plus(plus(odd_sums, odd_up), odd_down))
    # The multiples of an odd row that are added to the rows below and above it.
    to_below = times(up[:-1:2], inverse_pivots)
    to_above = times(down[2::2], inverse_pivots[:n_inner])

    even_sums = row_sums[::2].copy()
    add_product(even_sums[:n_odd], to_below, odd_sums)
    add_product(even_sums[1:], to_above, odd_sums[:n_inner])
    even_up = np.full_like(even_sums, zero)
    even_up[:n_odd] = times(to_below, odd_up)
    even_down = np.full_like(even_sums, zero)
    even_down[1:] = times(to_above, odd_down[:n_inner])

    # The weights of an odd state's neighbours in its solution.
    from_below = odd_down
    from_above = odd_up[:n_inner]
    if is_transposed:
        to_below = times(from_below, inverse_pivots)
        to_above = times(from_above, inverse_pivots[:n_inner])
        from_below = up[:-1:2]
        from_above = down[2::2]
    even_sources = sources[:, ::2].copy()
    add_product(even_sources[:, :n_odd], to_below, odd_sources)
    add_product(even_sources[:, 1:], to_above, odd_sources[:, :n_inner])
    even = cyclic_reduction(arithmetic, even_up, even_down, even_sums, even_sources, is_transposed)

    sources[:, ::2] = even
    add_product(odd_sources, from_below, even[:, :n_odd])
    add_product(odd_sources[:, :n_inner], from_above, even[:, 1:])
    times(odd_sources, inverse_pivots, out=sources[:, 1::2])
    return sources


def _without_tiny(chances: np.ndarray) -> np.ndarray:
    """The chances as complex numbers, [state, 1], with 0 for those that would make denormals."""
    return np.where(chances < FLOOR**0.5, 0j, chances)[:, None]


class _Elimination(NamedTuple):
    """The elimination of the j-th inner state of each segment that has one: all [segment, s]."""

    inverse_pivot: np.ndarray
    to_lower_end: np.ndarray  # The multiple of its row that is added to the kept state's below.
    to_next: np.ndarray  # The multiple that is added to the next state's.
    down: np.ndarray | None  # Its rate to that kept state. Only back substitution needs it.


class Resolvent:
    """The resolvent (s + 1 − P)⁻¹ of one chain, applied to fixed sources, at many values of s.

    P is the matrix of one update, and `sources` are [source, state]. `states` are the rising
    indices at which solutions are wanted. `leak` is each state's chance to drop out of the chain in
    one update, so a row's sum is s + leak.

    Some states are *kept*: both ends, those wanted (unless all are), and enough others that they
    lie at most 16 apart. The *inner* states between two kept ones are a *segment*. If state 5 of 30
    is wanted, 0, 5, 21 and 29 are kept, and the segments are 1..4, 6..20 and 22..28. All segments
    are eliminated side by side, and `cyclic_reduction` solves for the kept states.
    """

    def __init__(
        self,
        up: np.ndarray,
        down: np.ndarray,
        sources: np.ndarray,
        states: np.ndarray,
        leak: np.ndarray | None = None,
    ):
        self.n_states = len(up)
        self.n_solutions = len(sources) * len(states)  # For each s.
        self._leak = leak
        self._up = _without_tiny(up)
        self._down = _without_tiny(down)
        self._sources = sources + FLOOR

        every_state = np.arange(self.n_states)
        self._wants_all = len(states) == self.n_states
        required = np.unique(every_state[[0, -1]])
        if not self._wants_all:
            required = np.union1d(required, states)
        required_below = required[np.searchsorted(required, every_state, "right") - 1]
        self._kept = np.flatnonzero((every_state - required_below) % _LONGEST_SEGMENT == 0)
        self._wanted_among_kept = np.searchsorted(self._kept, states)

        # The longest segments stand first, so that those with a j-th inner state are a slice.
        lengths = np.diff(self._kept) - 1
        self._lower_end = np.argsort(-lengths, kind="stable")  # As an index among the kept.
        self._first = self._kept[self._lower_end] + 1
        longest = lengths.max(initial=0)
        self._inner = [self._first[: np.count_nonzero(lengths > j)] + j for j in range(longest)]
        # As [segment, source, j]. What lies past a segment's end will get the weight 0.
        padded = np.minimum(self._first + np.arange(longest)[:, None], self.n_states - 1)
        self._inner_sources = np.ascontiguousarray(self._sources[:, padded].transpose(2, 0, 1))

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """The solutions at the states wanted, as [source, state, s]."""
        eliminations, up, down, row_sums = self._eliminate(s)
        sources = self._kept_sources(eliminations, len(s))
        at_kept = cyclic_reduction(PLAIN, up, down, row_sums, sources)
        if self._wants_all:
            return self._substitute_back(at_kept, eliminations)
        return at_kept[:, self._wanted_among_kept]

    def _row_sums(self, s: np.ndarray, states: np.ndarray) -> np.ndarray:
        return s if self._leak is None else s + self._leak[states, None]

    def _eliminate(
        self, s: np.ndarray
    ) -> tuple[list[_Elimination], np.ndarray, np.ndarray, np.ndarray]:
        """Eliminate the inner states, from the lowest of each segment upwards.

        Gives the steps, and the `up`, `down` and row sums of the kept states, as [kept state, s].
        """
        # As [segment, s]: the rates between the lower end and the lowest state that is left, the
        # row sum of that state, and what the lower end's row sum has gained.
        up, down, row_sums, gained = np.zeros((4, len(self._first), len(s)), complex)
        up[:] = self._up[self._first - 1]
        down[:] = self._down[self._first]
        row_sums[:] = self._row_sums(s, self._first)
        eliminations = []
        for states in self._inner:
            n = len(states)
            up_to_next = self._up[states]
            inverse_pivot = np.reciprocal(row_sums[:n] + down[:n] + up_to_next)
            to_lower_end = up[:n] * inverse_pivot
            to_next = self._down[states + 1] * inverse_pivot
            saved_down = down[:n].copy() if self._wants_all else None
            eliminations.append(_Elimination(inverse_pivot, to_lower_end, to_next, saved_down))
            gained[:n] += to_lower_end * row_sums[:n]
            np.multiply(to_lower_end, up_to_next, out=up[:n])
            row_sums[:n] *= to_next
            row_sums[:n] += self._row_sums(s, states + 1)
            down[:n] *= to_next

        # The lowest state that is left is now each segment's upper end.
        kept_up, kept_down, kept_sums = np.zeros((3, len(self._kept), len(s)), complex)
        kept_up[self._lower_end] = up
        kept_down[self._lower_end + 1] = down
        kept_sums[:1] = self._row_sums(s, self._kept[:1])
        kept_sums[self._lower_end + 1] = row_sums
        kept_sums[self._lower_end] += gained
        return eliminations, kept_up, kept_down, kept_sums

    def _kept_sources(self, eliminations: list[_Elimination], n_s: int) -> np.ndarray:
        """The sources of the kept states, with what the inner ones add: [source, kept state, s]."""
        # As [end, j, segment, s]: how much of an inner state's source reaches each end.
        weights = np.zeros((2, len(eliminations) + 1, len(self._first), n_s), complex)
        lower_weights, upper_weights = weights
        n_longer = 0  # The segments that have an inner state after the j-th.
        for j, elimination in reversed(list(enumerate(eliminations))):
            n = len(elimination.to_next)
            np.multiply(weights[:, j + 1, :n], elimination.to_next, out=weights[:, j, :n])
            lower_weights[j, :n] += elimination.to_lower_end
            upper_weights[j, n_longer:n] = elimination.to_next[n_longer:]
            n_longer = n
        # Sources are real, so the weights can be multiplied as pairs of reals.
        added = self._inner_sources @ weights[:, :-1].view(float).transpose(0, 2, 1, 3)
        in_chain_order = added.view(complex)[:, np.argsort(self._lower_end)]
        to_lower_ends, to_upper_ends = in_chain_order.transpose(0, 2, 1, 3)
        sources = np.repeat(self._sources[:, self._kept, None] + 0j, n_s, axis=2)
        sources[:, :-1] += to_lower_ends
        sources[:, 1:] += to_upper_ends
        return sources

    def _substitute_back(self, at_kept: np.ndarray, eliminations: list[_Elimination]) -> np.ndarray:
        """The solutions at every state, from those at the kept ones. Both: [source, state, s]."""
        n_sources, _, n_s = at_kept.shape
        solutions = np.empty((n_sources, self.n_states, n_s), complex)
        solutions[:, self._kept] = at_kept
        at_lower_end = at_kept[:, self._lower_end]
        at_next = at_kept[:, self._lower_end + 1]
        # Upwards: each inner state's source as it was when that state was eliminated.
        steps = []
        carried = np.zeros_like(at_lower_end)
        for states, elimination in zip(self._inner, eliminations, strict=True):
            source = carried[:, : len(states)] + self._sources[:, states, None]
            carried = source * elimination.to_next
            steps.append((states, elimination, source))
        # Downwards: its solution, from those at the lower end and at the next state.
        for states, elimination, source in reversed(steps):
            n = len(states)
            source += elimination.down * at_lower_end[:, :n]
            source += self._up[states] * at_next[:, :n]
            np.multiply(source, elimination.inverse_pivot, out=at_next[:, :n])
            solutions[:, states] = at_next[:, :n]
        return solutions


class ForwardResolvent:
    """A `Resolvent` that is applied from the other side: its sources are distributions."""

    def __init__(
        self,
        up: np.ndarray,
        down: np.ndarray,
        sources: np.ndarray,
        states: np.ndarray,
        leak: np.ndarray | None = None,
    ):
        self.n_states = len(up)
        self.n_solutions = sources.size
        self._states = states
        self._leak = np.zeros((len(up), 1)) if leak is None else leak[:, None]
        self._up = _without_tiny(up)
        self._down = _without_tiny(down)
        self._sources = sources[..., None] + complex(FLOOR)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """The solutions at the states wanted, as [source, state, s]."""
        sources = self._sources.repeat(len(s), axis=2)
        solutions = cyclic_reduction(
            PLAIN, self._up, self._down, self._leak + s, sources, is_transposed=True
        )
        return solutions[:, self._states]
