"""The backward master equation: one pass gives the answer from every initial count."""

from collections.abc import Iterator

import numpy as np

from ..model.behaviour import absorbing_counts
from ..model.rates import Rates
from ..model.societies import Societies
from ..model.society import Society
from ..request.request import Request
from .columns import Variables, over_columns
from .resolvent import Resolvent
from .transform import invert

_SMALL_VARIANCE = 1e-5  # Below it, E[f²] − E[f]² has too few digits for a square root.


def solve_grid(request: Request, progress: bool | None) -> Variables:
    rates = Rates(max(request.grid.values["n_agents"]))

    def column(one: Societies) -> Variables:
        society = one[0]
        lowest = society.n_educated
        up, down = (rate[0, lowest:] for rate in rates.birth_death(one))
        counts = np.maximum(request.grid.initial_counts(society.n_agents), lowest)
        starts, rows = np.unique(counts, return_inverse=True)
        chain = _Chain(society, absorbing_counts(one), up, down)
        variables = chain.at_end(starts - lowest)
        if request.record:
            times = [society.updates(min(time, society.t_max)) for time in request.record]
            variables["f"] = chain.mean_share(times, starts - lowest).T
        return {name: values[None, rows] for name, values in variables.items()}

    return over_columns(request, column, 1, progress)


class _Chain:
    """Its states are the high counts from the number of educated agents to N."""

    def __init__(self, society: Society, exits: np.ndarray, up: np.ndarray, down: np.ndarray):
        self._up, self._down, self._n = up, down, society.n_agents
        self._updates = society.updates(society.t_max)
        self._count = np.arange(society.n_educated, self._n + 1)
        self._share = self._count / self._n
        self._running = ~np.isin(self._count, exits)
        self._moves = up + down > 0

    def _mean(
        self, functions: list[np.ndarray], times: list[int], starts: np.ndarray
    ) -> np.ndarray:
        """The mean of each function of the state, as [function, time, start]."""
        means = np.repeat(np.array(functions, float)[:, None, starts], len(times), axis=1)
        later, moving = np.flatnonzero(times), np.flatnonzero(self._moves[starts])
        if len(later) and len(moving):
            means[:, later[:, None], moving] = invert(
                self._up,
                self._down,
                lambda resolvent: map(resolvent, functions),
                [time for time in times if time],
                starts[moving],
            )
        return means

    def mean_share(self, times: list[int], starts: np.ndarray) -> np.ndarray:
        return self._mean([self._share], times, starts)[0].clip(self._share[0], 1)

    def at_end(self, starts: np.ndarray) -> Variables:
        n, share, updates = self._n, self._share, self._updates
        finals = [self._count == n, self._count == 0, share, share**2]
        rates = [self._running / n, (self._up + self._down) / n]

        def transform(resolvent: Resolvent) -> Iterator[np.ndarray]:
            yield from map(resolvent, finals)
            yield from (resolvent(rate) * (1 / resolvent.s) for rate in rates)

        # These are exact for a run that cannot move, or has no time to.
        values = np.array([*finals, self._running * updates / n, 0 * share])[:, starts]
        moving = self._moves[starts] & (updates > 0)
        if moving.any():
            values[:, moving] = invert(self._up, self._down, transform, [updates], starts[moving])[
                :, 0
            ]
        p_high, p_low, mean, square = values[:4].clip(0, 1)
        t_final, flips = values[4].clip(0, updates / n), values[5].clip(0)
        variance = square - mean**2
        small = moving & (variance < _SMALL_VARIANCE)
        variance[small] = self._small_variance(starts[small], mean[small], flips[small])
        return {
            "p_high": p_high,
            "p_low": p_low,
            "p_mixed": (1 - p_high - p_low).clip(0),
            "f_final": mean,
            "f_final_std": np.sqrt(variance.clip(0)),
            "t_final": t_final,
            "flips": flips,
        }

    def _small_variance(
        self, starts: np.ndarray, mean: np.ndarray, flips: np.ndarray
    ) -> np.ndarray:
        """Runs that hardly vary are near their start or an end: measure from there."""
        variance = np.empty(len(starts))
        ends = np.array([self._share[0], 1])
        distance = abs(mean - ends[:, None])
        stays = flips < distance.min(axis=0)
        if stays.any():
            transformed = self._displacement
            shift, square = invert(
                self._up, self._down, transformed, [self._updates], starts[stays]
            )
            variance[stays] = (square[0] - shift[0] ** 2) / self._n**2
        if not stays.all():
            # In two halves: the second wipes out the first one's rounding, as runs get absorbed.
            half = self._updates // 2
            squares = [(self._share - end) ** 2 for end in ends]
            halfway = self._mean(squares, [half], np.arange(len(self._share)))[:, 0]
            squares_at_end = self._mean(list(halfway), [self._updates - half], starts)[:, 0]
            nearer = distance.argmin(axis=0), np.arange(len(starts))
            variance[~stays] = (squares_at_end - distance**2)[nearer][~stays]
        return variance

    def _displacement(self, resolvent: Resolvent) -> list[np.ndarray]:
        """The mean and the mean square of the change in the count since time 0."""
        up, down, summed = self._up[:, None], self._down[:, None], 1 / resolvent.s
        shift = resolvent(up - down) * summed
        source = (up + down) * summed
        source[:-1] += 2 * up[:-1] * shift[1:]
        source[1:] -= 2 * down[1:] * shift[:-1]
        return [shift, resolvent(source)]
