"""Against SPoNet (numba), one core each, on the two models that both can run."""

from functools import partial
from typing import Any

import networkx as nx
import numpy as np

import dtrt_jax as dtrt

from .measure import compile_seconds, heading, on_cores, race, require_agreement, row

N_AGENTS, T_MAX = 1000, 100


def _in_sponet(model: Any, f_h: list[float], runs: int) -> np.ndarray:
    rng, finals = np.random.default_rng(0), np.empty((len(f_h), runs))
    for point, run in np.ndindex(finals.shape):
        start = rng.permutation(np.arange(N_AGENTS) < round(f_h[point] * N_AGENTS)).astype(np.uint8)
        finals[point, run] = model.simulate(T_MAX, start, t_eval=2, rng=rng)[1][-1].mean()
    return finals


def _compare(
    label: str, model: Any, f_h: list[float], runs: int, their_runs: int = 100, **arguments: Any
) -> None:
    ours = partial(dtrt.simulate, **arguments, f_h=f_h, realizations=runs, progress=False)
    compile_seconds(ours)
    _in_sponet(model, f_h, 1)
    seconds, results = race({"ours": ours, "theirs": partial(_in_sponet, model, f_h, their_runs)})
    samples = ours(keep_runs=True)["f_final_runs"].values, results["theirs"]
    errors = []
    for power in (1, 2):
        own, other = (sample**power for sample in samples)
        pooled = np.hstack([own, other]).var(axis=1)
        error = np.sqrt(pooled * (1 / runs + 1 / their_runs)) + 1e-9
        errors.append((abs(own.mean(axis=1) - other.mean(axis=1)) / error).max())
    our_time = seconds["ours"] * 1e6 / (len(f_h) * runs)
    their_time = seconds["theirs"] * 1e6 / (len(f_h) * their_runs)
    row(label, our_time, their_time, their_time / our_time, require_agreement(label, max(errors)))


def run() -> None:
    from sponet import CNTM, CNVM, CNTMParameters, CNVMParameters

    heading(
        "Against SPoNet, one core each",
        *("", "ours, µs a run", "SPoNet, µs a run", "ratio", "apart, standard errors"),
    )
    voter = CNVM(CNVMParameters(num_opinions=2, num_agents=N_AGENTS, r=1, r_tilde=0))
    graph = nx.random_regular_graph(6, N_AGENTS, seed=0)
    # SPoNet's thresholds are shares of the neighbours, which an agent's poll has to reach.
    low, high = ((needed - 0.5) / 6 for needed in dtrt.thresholds(k=6, a=0.5))
    with on_cores(1):
        for engine in ("counts", "agents"):
            _compare(
                f"voter, `{engine}`",
                voter,
                [0.1, 0.3, 0.5, 0.7, 0.9],
                2000,
                k=1,
                a=0.3,
                engine=engine,
            )
        # Our runs stop once nobody can flip and SPoNet's do not. With noise, both go on to the end.
        for noise, f_h in ((0, [0.2, 0.23, 0.26]), (0.02, [0.17, 0.2, 0.23])):
            model = CNTM(CNTMParameters(graph, 1 - noise, noise, low, high))
            label = f"threshold model, 6-regular graph, noise={noise}"
            for engine in ("agents", "coupled"):
                arguments = {"network": graph, "a": 0.5, "noise": noise, "engine": engine}
                _compare(f"{label}, `{engine}`", model, f_h, 1024, **arguments)
        # A whole column fills the bits of its words.
        _compare(
            f"{label}, `coupled`, 101 f_h", model, list(np.arange(101) / 100), 128, 20, **arguments
        )
