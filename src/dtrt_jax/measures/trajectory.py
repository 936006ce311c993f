"""The mean high share at each recorded time."""

from typing import Any

import numpy as np

from ..engines.view import View
from ..model.societies import Societies
from ..request.request import Request
from .base import AGENTS, Arrays, Measure, Quantity, Variable


class Trajectory(Measure):
    """The measure that `record` asks for."""

    option = "record"
    variables = {"f": Variable("high share", ("time",))}
    quantities = (Quantity("f", AGENTS, is_recorded=True),)

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        return {"f": run.high_count}

    def rare_jump(self, name: str, found: Arrays, societies: Societies) -> Any:
        return 1.0

    def coordinates(self) -> dict[str, Any]:
        times = np.array(self.request.record, float)
        return {"time": ("time", times, {"long_name": "time, in updates per agent"})}

    def obstacle(self, earlier: Request) -> str | None:
        has_all = set(self.request.record) <= set(earlier.record)
        return None if has_all else "it lacks some of the times to record"


MEASURE = Trajectory
