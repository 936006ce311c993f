"""How often each node of a network ends high."""

from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np

from ..engines.view import View
from ..model.network import Ensemble
from ..request.request import Request
from . import digits
from .base import ONE, Arrays, Measure, Points, Quantity, Variable, mean_of

# The runs whose by-agent sums are with their own graph's. An old checkpoint pooled them.
_APART = Quantity("runs_kept_apart", ONE)
_ESTIMATED = ("f_agent", "f_agent_se")


class ByAgent(Measure):
    """The measure that `by_agent` asks for. Sums go by a node's number, variables by its label."""

    option = "by_agent"
    variables = {"f_agent": Variable("share of runs that end high", ("agent",))}
    checked_apart = ("f_agent_se",)
    needs = ("opinions",)

    def __init__(self, request: Request):
        super().__init__(request)
        self._most_nodes = int(request.grid.values["n_agents"][0])
        self.quantities = (
            Quantity("f_agent", ONE, shape=(self._most_nodes,), is_padded=True),
            _APART,
        )

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        return {"f_agent": run.opinions, _APART.name: run.high_count >= 0}

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The labels of all networks, and the indices of each network's own among them."""
        lists: list[Any] = [graph.plain_labels for graph in self.request.grid.networks.values()]
        if len({type(labels[0]) for labels in lists}) > 1:
            lists = [list(map(str, labels)) for labels in lists]
        index = {label: i for i, label in enumerate(dict.fromkeys(chain(*lists)))}
        return np.array(list(index)), [np.array([index[x] for x in labels]) for labels in lists]

    def _nodes_at(self, point: int) -> np.ndarray:
        by_network = self._nodes[1]
        return by_network[point * len(by_network) // self.request.grid.n_points]

    def _by_label(self, by_number: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From [point, node], with NaN for the nodes that the points' network lacks."""
        nodes = self._nodes_at(points[0])
        values = np.full((len(points), len(self._nodes[0])), np.nan)
        values[:, nodes] = by_number[:, : len(nodes)]
        return values

    def estimates(self, sums: Arrays, points: Points) -> Arrays:
        found = mean_of("f_agent", sums, points.ensemble, 1)
        if points.ensemble.n_graphs > 1:
            found["f_agent_se"][sums[_APART.name].sum(axis=0) < points.ensemble.n_runs] = np.nan
        return {name: self._by_label(found[name], points.numbers) for name in _ESTIMATED}

    def recovered(self, values: Arrays, points: Points) -> Arrays:
        shares = values["f_agent"][:, self._nodes_at(points.numbers[0])]
        highs = digits.nearest(shares * points.ensemble.n_runs, np.int64)
        return {"f_agent": np.pad(highs, ((0, 0), (0, self._most_nodes - points.n_agents)))}

    def _lost_errors(self, shares: np.ndarray, point: int) -> np.ndarray:
        """The errors that an old result lacks. The spread between graphs is lost for good."""
        grid = self.request.grid
        network = grid.societies[point // grid.column_height].network
        if network and network.members and self.request.realizations > 1:
            return np.full(shares.shape, np.nan)
        ensemble = Ensemble(self.request.realizations, 1)
        highs = digits.nearest(shares * ensemble.n_runs, np.int64)
        return mean_of("f_agent", {"f_agent": highs[None]}, ensemble, 1)["f_agent_se"]

    def coordinates(self) -> dict[str, Any]:
        return {"agent": ("agent", self._nodes[0], {"long_name": "node"})}

    def adopted(self, earlier: Self, values: Arrays, theirs: Any, ours: Any) -> Arrays:
        nodes = earlier._nodes_at(theirs[0])
        if "f_agent_se" not in values:
            values = values | {"f_agent_se": earlier._lost_errors(values["f_agent"], theirs[0])}
        return values | {name: self._by_label(values[name][:, nodes], ours) for name in _ESTIMATED}


MEASURE = ByAgent
