"""The high share of each faction."""

from typing import Any, Self

import numpy as np

from ..engines.view import View
from ..request.request import Request
from .base import AGENTS, Arrays, Points
from .shares import Share, variables_of


class ByFaction(Share):
    """The measure that `factions` asks for."""

    option = "factions"
    name = "f_faction"
    variables = variables_of(name, "high share by faction", "faction")
    needs = ("by_faction",)

    def __init__(self, request: Request):
        self._names = (
            [faction.name for faction in request.factions.shown] if request.factions else []
        )
        super().__init__(request, AGENTS, (len(self._names),))

    def count(self, run: View, n_agents: Any) -> Any:
        return run.by_faction

    def wholes(self, points: Points) -> np.ndarray:
        societies = self.societies_at(points)
        sizes = societies.each(lambda society: society.faction_sizes, *societies.starting)
        return sizes.swapaxes(0, 1)[..., : len(self._names)]

    def coordinates(self) -> dict[str, Any]:
        return {"faction": ("faction", np.array(self._names), {"long_name": "faction"})}

    def adopted(self, earlier: Self, values: Arrays, theirs: Any, ours: Any) -> Arrays:
        """Factions are matched by their order. An empty rest may be shown in only one result."""
        values = dict(values)
        for name, shares in values.items():
            if name.removesuffix("_se") in self.variables:
                empty_rest = np.full((*shares.shape[:-1], 1), np.nan)
                values[name] = np.concatenate([shares, empty_rest], -1)[..., : len(self._names)]
        return values


MEASURE = ByFaction
