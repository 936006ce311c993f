"""The values of each single run."""

from typing import Any

import numpy as np

from ..engines.view import View
from ..request.request import Request
from . import digits
from .base import AGENTS, UPDATES, Arrays, Measure, Points, Quantity, Variable
from .outcome import time_label


class KeptRuns(Measure):
    """The measure that `keep_runs` asks for. Its sums are [graph, point, realization, ...]."""

    option = "keep_runs"
    variables = {
        "f_final_runs": Variable("final high share", ("realization",)),
        "t_final_runs": Variable("time to consensus", ("realization",)),
        "f_runs": Variable("high share", ("realization", "time")),
    }

    def __init__(self, request: Request):
        super().__init__(request)
        self.quantities = (
            Quantity("f_final_runs", AGENTS, "run"),
            Quantity("t_final_runs", UPDATES, "run"),
        )
        if request.record:
            self.quantities += (Quantity("f_runs", AGENTS, "run", is_recorded=True),)

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        return {"f_final_runs": run.high_count, "t_final_runs": run.clock, "f_runs": run.high_count}

    def estimates(self, sums: Arrays, points: Points) -> Arrays:
        return {name: sums[name][0] / points.n_agents for name, *_ in self.quantities}

    def recovered(self, values: Arrays, points: Points) -> Arrays:
        counts = {name: values[name] * points.n_agents for name, *_ in self.quantities}
        return {name: digits.nearest(count, np.int64) for name, count in counts.items()}

    def labels(self) -> dict[str, str]:
        return {"t_final_runs": time_label(self.request.grid)}

    def coordinates(self) -> dict[str, Any]:
        return realizations_of(self.request)


def realizations_of(request: Request) -> dict[str, Any]:
    """The coordinate `realization`, as xarray takes it."""
    numbers = np.arange(request.realizations)
    return {"realization": ("realization", numbers, {"long_name": "realization"})}


MEASURE = KeptRuns
