"""Large files beside the release, a large graph's memory, and the cost of an ensemble."""

import tempfile
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

import dtrt_jax as dtrt

from .against_release import FIRST, timed
from .measure import heading, on_cores, race, row

# Read and set up, with next to nothing to simulate. The warm-up is the same call.
_SET_UP = "w=0.3, f_h=0.3, t_max=0, realizations=1"


def _write_edges(path: Path, n_edges: int, prefix: str) -> None:
    rng, n_nodes = np.random.default_rng(0), n_edges // 5
    sources = np.arange(n_edges) % n_nodes
    targets = (sources + rng.integers(1, n_nodes, n_edges)) % n_nodes
    np.savetxt(path, np.column_stack([sources, targets]), f"{prefix}%d {prefix}%d")


def run() -> None:
    heading(
        "Reading and setting up an edge list, beside the release",
        *("", "seconds: release", "now", "less by", "peak MB: release", "now", "less by"),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        for n_edges, prefix in ((10**6, ""), (10**6, "user"), (5 * 10**6, "")):
            _write_edges(path, n_edges, prefix)
            arguments = f"network={str(path)!r}, {_SET_UP}"
            rounds = 3 if n_edges == 10**6 else 1
            old, new = (
                timed(commit, "simulate", arguments, "", rounds) for commit in (FIRST, None)
            )
            sizes = old.megabytes, new.megabytes, old.megabytes / new.megabytes
            label = f"{n_edges:,} edges between {'names' if prefix else 'numbers'}"
            row(label, old.wall, new.wall, old.wall / new.wall, *sizes)
        heading("One run on 10^6 nodes, t_max=10", "seconds", "peak MB")
        one = "w=0.3, f_h=0.3, noise=0.02, t_max=10, realizations=1"
        timing = timed(None, "simulate", f"network={str(path)!r}, {one}", "", 1)
        row(timing.wall, timing.megabytes)
        heading("`coupled` on 10^6 nodes, t_max=1, 4 realizations", "", "seconds", "peak MB")
        for side in (5, 17):
            grid = f"w='0:1:{side}', f_h='0:1:32', t_max=1, realizations=4, engine='coupled'"
            timing = timed(None, "simulate", f"network={str(path)!r}, {grid}", "t_max=0", 1)
            row(f"{side}×32", timing.wall, timing.megabytes)
    ensembles()


def ensembles() -> None:
    heading("Scale-free graphs, noise=0.02, 100 realizations", "", "one graph, s", "fifty", "ratio")
    graphs = [nx.barabasi_albert_graph(1000, 3, seed=i) for i in range(50)]
    for engine, grid in (
        ("agents", {"w": [0.1, 0.3], "f_h": "0:1:5"}),
        ("coupled", {"w": "0:1:8", "f_h": "0:1:64"}),
    ):
        call = partial(dtrt.simulate, **grid, noise=0.02, engine=engine, progress=False)
        jobs = {n: partial(call, network=graphs[:n]) for n in (1, 50)}
        with on_cores(1):
            one, fifty = race(jobs, 8)[0].values()
        row(f"`{engine}`", one, fifty, fifty / one)
