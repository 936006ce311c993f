"""The theory on networks beside SciPy's `solve_ivp`, point by point, at an accuracy of 1e-6."""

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
