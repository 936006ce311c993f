"""How runs end: in which consensus, at what high share, when, and after how many flips."""

from typing import Any

import numpy as np

from ..engines.view import View
from ..model.societies import Societies
from .base import AGENTS, ONE, UPDATES, Arrays, Measure, Points, Quantity, Variable, mean_of


class Outcome(Measure):
    """The measure that every request has."""

    option = "realizations"
    variables = {
        "p_high": Variable("probability of high consensus"),
        "p_low": Variable("probability of low consensus"),
        "p_mixed": Variable("probability of no consensus"),
        "f_final": Variable("final high share"),
        "f_final_std": Variable("standard deviation of the final high share"),
        "f_limit": Variable("high share at infinite time"),  # Only the mean field gives it.
        "t_final": Variable("time to consensus"),
        "flips": Variable("opinion changes per agent"),
        "p_ended": Variable("share of runs that ended"),
    }
    quantities = (
        Quantity("p_high", ONE),
        Quantity("p_low", ONE),
        Quantity("f_final", AGENTS),
        Quantity("t_final", UPDATES),
        Quantity("flips", UPDATES),
    )

    @property
    def chances(self) -> list[str]:
        return ["p_high", "p_low", "p_mixed"]

    def rare_jump(self, name: str, found: Arrays, societies: Societies) -> Any:
        if name == "t_final":  # Among runs that last until t_max, one may end at once.
            return found["t_final"] * found["p_mixed"]
        if name == "flips":  # Two agents may change their minds, and change back.
            return 4 / societies.mapped("n_agents", float)
        return None  # f_final has the guard of p_high, beside which it stands by default.

    def observe(self, run: View, n_agents: Any, memory: Any) -> dict[str, Any]:
        goes_on = ~run.has_ended
        endings = {
            "p_high": run.has_ended_high | (goes_on & (run.high_count == n_agents)),
            "p_low": (run.has_ended & ~run.has_ended_high) | (goes_on & (run.high_count == 0)),
        }
        return endings | {"f_final": run.high_count, "t_final": run.clock, "flips": run.flips}

    def estimates(self, sums: Arrays, points: Points) -> Arrays:
        ensemble = points.ensemble
        sums = sums | {"p_mixed": ensemble.sizes[:, None] - sums["p_high"] - sums["p_low"]}
        found: Arrays = {}
        for name in ("f_final", "t_final", "flips"):
            found |= mean_of(name, sums, ensemble, points.n_agents)
        for name in ("p_high", "p_low", "p_mixed"):
            if ensemble.n_graphs == 1 and ensemble.n_runs < len(points.numbers):
                # There are fewer outcomes than points, so look them up.
                table = mean_of(name, {name: np.arange(ensemble.n_runs + 1)[None]}, ensemble, 1)
                found |= {key: table[key].take(sums[name][0]) for key in (name, f"{name}_se")}
            else:
                found |= mean_of(name, sums, ensemble, 1)
        return found


MEASURE = Outcome
