"""The theory on networks beside SciPy's `solve_ivp`, and what periods cost the solvers."""

import time
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

import dtrt_jax as dtrt

from .measure import CORES, heading, on_cores, race, row
from .theory_rival import Rival

ACCURACY = 1e-6
_ROUNDS = 3


def _cpu_seconds(job: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = job()
    return time.process_time() - began, result


def _diagram(degrees: dict[int, int], side: int, noise: float) -> np.ndarray:
    grid = {"w": f"0:2.5:{side}", "f_h": f"0:1:{side}", "noise": noise}
    return dtrt.mean_field(degrees=degrees, **grid, progress=False).f_final.values.ravel()


def _compare(
    name: str, degrees: dict[int, int], side: int, noise: float, stride: int, methods: list[str]
) -> None:
    """A row for each method, at its loosest tolerance that is accurate at every sampled point."""
    sample = np.arange(stride // 2, side**2, stride)
    places = (divmod(point, side) for point in sample.tolist())
    points = [(Fraction(5 * i, 2 * (side - 1)), j / (side - 1)) for i, j in places]
    rival = Rival(degrees, noise)

    def theirs(method: str, rtol: float) -> np.ndarray:
        return np.array([rival.f_final(*point, method, rtol) for point in points])

    truth = theirs("LSODA", 1e-10)
    jobs = {"ours": lambda: _diagram(degrees, side, noise)[sample]}
    tolerances = {}
    for method in methods:
        for rtol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
            tolerances[method] = rtol
            jobs[method] = partial(theirs, method, rtol)
            if abs(jobs[method]() - truth).max() <= ACCURACY:
                break
    best = dict.fromkeys(jobs, np.inf)
    errors = {}
    for _ in range(_ROUNDS):  # In turns, so that a busy spell hits all alike.
        for who, job in jobs.items():
            seconds, values = _cpu_seconds(job)
            best[who] = min(best[who], seconds)
            errors[who] = abs(values - truth).max()
    if not max(errors.values()) <= ACCURACY:
        raise SystemExit(f"{name}: errors of {errors}")
    for method in methods:
        seconds = best[method] * side**2 / len(sample)
        row(
            *(f"{name}, {side}×{side}", best["ours"], f"{errors['ours']:.0e}"),
            *(f"{method}, rtol {tolerances[method]:.0e}", len(sample), seconds),
            *(f"{errors[method]:.0e}", f"{seconds / best['ours']:.3g}×"),
        )


def _pulses(every: float) -> dict[str, Any]:
    """A period that repeats, with noise, so that no run ever ends."""
    pulse = {"duration": every / 2, "every": every, "enforcement": 0.05}
    return {"periods": {"pulse": pulse}, "noise": 0.05}


def campaign_map() -> None:
    model = {"k": 10, "w": 0.3, "f_h": 0, "progress": False}
    campaign = {"start": 5, "duration": "0:40:41", "enforcement": "0:0.2:41"}
    jobs = {
        "map": partial(dtrt.solve, **model, periods={"campaign": campaign}),
        "plain": partial(dtrt.solve, **model, x2="1:3:41", enforcement="0:0.2:41"),
    }
    heading(
        "`solve` on a 41×41 map of a campaign's duration and enforcement, beside 41 values of x2 "
        "by 41 of enforcement with no period",
        *("cores", "map, s", "no period, s", "ratio"),
    )
    for count in sorted({1, len(CORES)}):
        with on_cores(count):
            seconds, _ = race(jobs, _ROUNDS)
        row(count, seconds["map"], seconds["plain"], seconds["map"] / seconds["plain"])


def many_switches() -> None:
    model = {"k": 10, "w": 0.3, "f_h": 0, "progress": False}
    steps = ({"start": i / 2, "duration": 0.5, "enforcement": i / 2000} for i in range(200))
    calls = {
        "100 turns": _pulses(10) | {"t_max": 1000},
        "10,000 turns": _pulses(10) | {"t_max": 10**5},
        "a ramp of 200 periods": {"periods": {f"step{i}": step for i, step in enumerate(steps)}},
    }
    solvers = {
        "`solve`": partial(dtrt.solve, **model),
        "`solve`, N=10,000": partial(dtrt.solve, **model, n_agents=10**4),
        "`mean_field`": partial(dtrt.mean_field, **model),
        "`mean_field`, degree 6": partial(dtrt.mean_field, **model | {"k": None}, degrees={6: 1}),
    }
    heading("One point with many switches, in CPU seconds", "periods", *solvers)
    with on_cores(1):
        for name, call in calls.items():
            timed = (partial(solver, **call) for solver in solvers.values())
            row(name, *(_cpu_seconds(job)[0] for job in timed))


def run() -> None:
    graph = nx.barabasi_albert_graph(1000, 3, seed=0)
    scale_free = dict(sorted(Counter(degree for _, degree in graph.degree).items()))
    _diagram({6: 1}, 2, 0)  # Loads the libraries.
    heading(
        "The master equations on one core. `solve_ivp` is timed on evenly spaced points",
        *("diagram", "ours, CPU s", "error", "`solve_ivp`", "points timed", "CPU s for all"),
        *("error", "faster by"),
    )
    with on_cores(1):
        # The strides share no factor with the sides, so the samples cover both axes.
        _compare("6-regular", {6: 1}, 101, 0, 97, ["LSODA", "DOP853"])
        _compare("scale-free", scale_free, 21, 0, 11, ["LSODA", "DOP853"])
        _compare("scale-free, noise 0.02", scale_free, 11, 0.02, 5, ["LSODA"])

        heading("One point with hubs: w=0.2, f_h=0.4, noise 0.02", "degrees", "equations", "CPU s")
        for name, degrees in (
            ("all from 3 to 300", range(3, 301)),
            ("3 to 20, and 5,000", [*range(3, 21), 5000]),
        ):
            shares = {degree: degree**-2.5 for degree in degrees}
            job = partial(dtrt.mean_field, degrees=shares, w=0.2, f_h=0.4, noise=0.02)
            n_equations = sum(2 * (degree + 1) for degree in degrees)
            seconds, _ = _cpu_seconds(job)
            row(name, f"{n_equations:,}", seconds)

    heading("The scale-free diagram of 21×21", "cores", "seconds")
    for count in sorted({1, len(CORES)}):
        with on_cores(count):
            row(count, race({"": partial(_diagram, scale_free, 21, 0)}, 2)[0][""])

    campaign_map()
    many_switches()
