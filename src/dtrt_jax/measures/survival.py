"""The share of runs that have not ended, at each recorded time."""

from typing import Any

from ..engines.view import View
from .base import ONE, Measure, Quantity, Variable


class Survival(Measure):
    """The measure "survival". A run that ends at a recorded time has ended by then."""

    option = "survival"
    variables = {"survival": Variable("share of runs that have not ended", ("time",))}
    quantities = (Quantity("survival", ONE, is_recorded=True),)

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        return {"survival": ~run.has_ended}


MEASURE = Survival
