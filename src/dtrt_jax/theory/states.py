"""The states of the birth-death chain that `solve` follows, and what is measured on them."""

from typing import NamedTuple

import numpy as np

from ..model.behaviour import exit_counts, has_ended
from ..model.moments import bin_of
from ..model.rates import Rates
from ..model.societies import Societies
from ..request.request import Request
from .columns import Variables

Functions = list[np.ndarray]  # Each has a value from 0 to 1 for every state of a chain.


class Outcome(NamedTuple):
    """How the runs from some starts end, each as [start]."""

    p_high: np.ndarray
    p_low: np.ndarray
    p_mixed: np.ndarray
    f_final: np.ndarray
    f_final_std: np.ndarray
    t_final: np.ndarray
    flips: np.ndarray


class States:
    """The high `counts` that the fixed agents of a single column leave possible.

    With N=10 and 3 educated agents the counts are 3 to 10, and state 2 is the count 5. `starts` are
    the states at time 0, rising, and `start_of_f_h` tells which of them each point has.
    """

    def __init__(self, request: Request, column: Societies):
        society = column[0]
        self.n_agents = society.n_agents
        self._request = request
        self._society = society
        # For each faction, the number of its agents who are fixed, and of those who are high.
        self._fixed = self._fixed_high = np.zeros(1, int)
        if request.factions:
            is_fixed = np.array([faction.rule is None for faction in request.factions.each])
            self._fixed = np.where(is_fixed, society.faction_sizes[0].astype(int), 0)
            self._fixed_high = np.where(is_fixed, society.faction_highs, 0)
        self._always_low = int((self._fixed - self._fixed_high).sum())
        self._always_high = int(self._fixed_high.sum()) + society.n_educated
        self.counts = np.arange(self._always_high, self.n_agents - self._always_low + 1)
        self.share = self.counts / self.n_agents

        initial_counts = np.maximum(request.grid.initial_counts(society), society.n_educated)
        if society.factions:
            initial_counts += sum(society.faction_highs)
        initial_states = initial_counts - self.counts[0]
        self.starts, self.start_of_f_h = np.unique(initial_states, return_inverse=True)

        exits = exit_counts(column)
        low_exit, high_exit = exits[:, 0].tolist()
        self._has_low_exit = low_exit >= 0
        self._has_high_exit = high_exit >= 0
        self.is_running = ~has_ended(self.counts, exits)[0]
        has_ended_low = self.counts <= low_exit
        has_ended_high = ~self.is_running & ~has_ended_low
        self.is_low = has_ended_low | (self.is_running & (self.counts == 0))
        self.is_high = has_ended_high | (self.is_running & (self.counts == self.n_agents))
        # The least and the largest share that a run can move to: by the stops alone, and in all.
        highest = high_exit / self.n_agents if self._has_high_exit else 1.0
        self.stops = max(low_exit, 0) / self.n_agents, highest
        self.ends = np.clip(self.stops, self.share[0], self.share[-1])

    def moves(self, rates: Rates, setting: Societies) -> tuple[np.ndarray, np.ndarray]:
        """Each state's chances to rise and to fall in one update, under a single column's setting.

        A run that has ended keeps its state.
        """
        if not setting.parts:  # Every faction is fixed.
            return np.zeros(len(self.counts)), np.zeros(len(self.counts))
        (movers,) = setting.parts  # `solve` refuses factions that act differently.
        (up,), (down,) = rates.birth_death(movers, (self._always_low, self._always_high))
        return up[self.counts] * self.is_running, down[self.counts] * self.is_running

    @property
    def moments(self) -> Functions:
        """f, |m|, m² and m⁴ at each state, where m is the magnetization."""
        m = abs(2 * self.counts - self.n_agents) / self.n_agents
        return [self.share, m, m**2, m**4]

    @property
    def active_links(self) -> np.ndarray:
        """The share of the pairs of agents who disagree, at each state."""
        n = self.n_agents
        return 2 * self.counts * (n - self.counts) / (n * (n - 1))

    @property
    def bins(self) -> np.ndarray:
        """The histogram's bin of each state."""
        return np.asarray(bin_of(self.counts, self.n_agents, self._request.n_bins))

    @property
    def recorded(self) -> dict[str, np.ndarray]:
        """The functions whose means the request wants along `time`, by their variables' names."""
        functions = {"f": self.share}
        if "active_links" in self._request.measures:
            functions["active_links"] = self.active_links
        if "survival" in self._request.measures:
            functions["survival"] = self.is_running
        return functions

    def completed(self, variables: Variables) -> Variables:
        """These variables, and those that follow from them."""
        p_ended = variables["p_low"] * self._has_low_exit
        p_ended += variables["p_high"] * self._has_high_exit
        variables = variables | {"p_ended": p_ended.clip(0, 1)}
        if "f" in variables:
            variables["f"] = variables["f"].clip(self.share[0], self.share[-1])
        for suffix in ("_final", "_mean", ""):
            if self._request.factions and f"f{suffix}" in variables:
                variables[f"f_faction{suffix}"] = self._by_faction(variables[f"f{suffix}"])
        return variables

    def _by_faction(self, f: np.ndarray) -> np.ndarray:
        """The high share of each faction, as [..., faction], from that of all agents.

        The agents who can flip are interchangeable, so their factions have the same mean. An empty
        faction gets NaN.
        """
        assert self._request.factions is not None
        fixed = self._fixed
        fixed_high = self._fixed_high
        with np.errstate(invalid="ignore", divide="ignore"):
            of_movers = (f * self.n_agents - fixed_high.sum()) / (self.n_agents - fixed.sum())
            shares = np.where(fixed > 0, fixed_high / fixed, of_movers.clip(0, 1)[..., None])
        shares = np.where(self._society.faction_sizes[0].astype(bool), shares, np.nan)
        return shares[..., : len(self._request.factions.shown)]
