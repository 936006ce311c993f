"""What `keep_agents` costs: a movie of 100 frames on a lattice of 128×128, over the plain call."""

import sys
import time
from functools import partial

import dtrt_jax as dtrt

from .measure import heading, race, row

_LATTICE = {
    "network": "lattice",
    "network_params": {"side": 128},
    "rule": "ising",
    "f_h": 0.5,
    "t_max": 1000,
    "progress": False,
}
_MOVIE = {"keep_agents": True, "record": "10:1000:100"}
_CRITICAL = {"rule_params": {"temperature": 2.27}}
JOBS = {
    "one run at T=2.27": _CRITICAL | {"realizations": 1},
    "8 runs at T=2.27": _CRITICAL | {"realizations": 8},
    "8 runs that coarsen at T=1": {"rule_params": {"temperature": 1}, "realizations": 8},
    "32 temperatures, 2 runs, `coupled`": {
        "rule_params": {"temperature": "1:3:32"},
        "realizations": 2,
        "engine": "coupled",
    },
}


def kept_agents(rounds: int = 3) -> None:
    heading(
        "`keep_agents` at 100 times, Ising on 128×128 with t_max=1000, warm",
        *("", "plain, CPU s", "with kept agents", "ratio", "MB kept"),
    )
    for label, model in JOBS.items():
        plain = partial(dtrt.simulate, **_LATTICE, **model)
        jobs = {"plain": plain, "kept": partial(plain, **_MOVIE)}
        race(jobs, rounds=1)  # Compiles.
        seconds, results = race(jobs, rounds, time.process_time)
        if not results["kept"].f_final.equals(results["plain"].f_final):
            sys.exit(f"{label}: keeping the agents changed the runs")
        megabytes = results["kept"].high_agents.nbytes / 1e6
        row(label, *seconds.values(), seconds["kept"] / seconds["plain"], megabytes)
