"""What `reuse` saves, and what other rules and the long-time measures cost."""

from functools import partial

import dtrt_jax as dtrt

from .measure import diagram, heading, on_cores, race, row


def run() -> None:
    heading("Reuse and rules, one core", "", "first, s", "second, s", "ratio")
    grid = diagram(100)
    voters = {
        "k": 1,
        "f_h": 0.5,
        "noise": 0.1,
        "t_max": 20,
        "realizations": 20_000,
        "progress": False,
    }
    norm, voter = {**voters, "a": 0}, {**voters, "rule": "q-voter"}
    agents = {"engine": "agents", "realizations": 2000}
    with on_cores(1):
        earlier = dtrt.simulate(**grid, realizations=900)
        pairs = {
            "900 to 1000 realizations, k=100: with / without `reuse`": (
                {**grid, "realizations": 1000, "reuse": earlier},
                {**grid, "realizations": 1000},
            ),
            "noisy voters as a q-voter / by the paper's rule, `counts`": (voter, norm),
            "the same, `agents`": (voter | agents, norm | agents),
            "the same, `counts`, with / without `burn_in=0`": (norm | {"burn_in": 0}, norm),
        }
        for label, pair in pairs.items():
            seconds, _ = race({i: partial(dtrt.simulate, **model) for i, model in enumerate(pair)})
            row(label, seconds[0], seconds[1], seconds[0] / seconds[1])
