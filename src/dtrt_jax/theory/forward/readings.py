"""What is read off the distributions as they arrive, and the variables that follow from that."""

import numpy as np

from ...model.moments import MEANS, long_time_measures
from ...request.request import Request
from ...support.machine import require_memory
from ..columns import Variables
from ..states import Functions, Outcome, States
from .branches import Arrival
from .ending import Ending
from .passages import FIRST_SAMPLED, FLIPS, UPDATES
from .schedule import Schedule

_BYTES_PER_BIN_AND_STATE = 64  # A few matrices each hold the sums of all bins.


def _means(chances: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """The means of functions, [function, state], as [start, function]."""
    return np.asarray(np.einsum("rs,fs->rf", chances, functions).clip(0, 1))


class Readings:
    """The readings of so many columns. In the methods, `rows` are the starts that have arrived.

    `measured` has the functions whose means are wanted at the end and after the burn-in, as
    [function, state]: the moments, the active links and the bins, as far as they were asked for.
    """

    def __init__(self, request: Request, states: States, n_columns: int):
        self._request = request
        self._states = states
        functions: Functions = []
        if request.burn_in is not None:
            functions += states.moments
        if "active_links" in request.measures:
            functions.append(states.active_links)
        if request.n_bins:
            n_bytes = _BYTES_PER_BIN_AND_STATE * request.n_bins * len(states.counts)
            require_memory(n_bytes, "a histogram with periods", "use fewer bins")
            functions += list(np.arange(request.n_bins)[:, None] == states.bins)
        self.measured = np.array(functions, float).reshape(-1, len(states.counts))
        self._recorded_functions = np.array(list(states.recorded.values()), float)
        is_mixed = ~states.is_high & ~states.is_low
        self._outcome_functions = np.array([states.is_high, states.is_low, is_mixed, states.share])

        shape = n_columns, len(states.starts)
        self._outcomes = np.empty((len(Outcome._fields), *shape))
        self._at_end = np.empty((*shape, len(self.measured)))
        self._after_burn_in = np.empty(self._at_end.shape)
        self._recorded = np.empty((*shape, len(request.record), len(self._recorded_functions)))

    def record(self, places: list[tuple[int, int]], rows: slice, arrival: Arrival) -> None:
        """Read the distributions at recorded times. A place is a column and the index of a time."""
        means = _means(arrival.chances, self._recorded_functions)
        for column, time in places:
            self._recorded[column, rows, time] = means

    def end(self, column: int, rows: slice, arrival: Arrival, schedule: Schedule) -> None:
        """Read the distributions at a finite t_max."""
        _, chances, totals = arrival
        states = self._states
        p_high, p_low, p_mixed, f = _means(chances, self._outcome_functions).T
        deviation = np.sqrt((chances * (states.share - f[:, None]) ** 2).sum(axis=1))
        t_final = np.minimum(totals[:, UPDATES], schedule.n_updates) / states.n_agents
        flips = totals[:, FLIPS] / states.n_agents
        outcome = Outcome(p_high, p_low, p_mixed, f, deviation, t_final, flips)
        self._outcomes[:, column, rows] = outcome
        self._at_end[column, rows] = _means(chances, self.measured)
        if self._request.burn_in is not None:
            n_samples = int(schedule.t_max) - int(self._request.burn_in)
            self._after_burn_in[column, rows] = (totals[:, FIRST_SAMPLED:] / n_samples).clip(0, 1)

    def end_in_limit(
        self, column: int, rows: slice, arrival: Arrival, ending: Ending, outcome: Outcome
    ) -> None:
        """Read the limit of the distributions that have passed their last switch."""
        self._outcomes[:, column, rows] = outcome
        self._at_end[column, rows] = _means(arrival.chances, ending.means)
        self._after_burn_in[column, rows] = self._at_end[column, rows]

    def variables(self) -> Variables:
        """The variables, as [column, f_h, ...]."""
        request = self._request
        states = self._states
        variables = Outcome(*self._outcomes)._asdict()
        means = {"_final": self._at_end}
        n_moments = 0
        if request.burn_in is not None:
            n_moments = len(MEANS)
            means["_mean"] = self._after_burn_in
            moments = np.moveaxis(self._after_burn_in[..., :n_moments], -1, 0)
            variables |= long_time_measures(states.n_agents, moments)
        if "active_links" in request.measures:
            for suffix, values in means.items():
                variables[f"active_links{suffix}"] = values[..., n_moments]
        if request.n_bins:
            variables["histogram"] = means.get("_mean", self._at_end)[..., -request.n_bins :]
        if request.record:
            variables |= zip(states.recorded, np.moveaxis(self._recorded, -1, 0), strict=True)
        variables = states.completed(variables)
        return {name: values[:, states.start_of_f_h] for name, values in variables.items()}
