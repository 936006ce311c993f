"""How `fixtures/9a38f48/` was made, with the release at that commit. It is never made again.

git archive 9a38f48 src | tar -x -C RELEASE
PYTHONPATH=RELEASE/src python make_9a38f48.py EMPTY_FOLDER
"""

import contextlib
import gzip
import json
import os
import shutil
import sys
from pathlib import Path

import jaxlib
import networkx as nx
from make_57567f0 import FEW, HUBS, command
from make_c6f504a import ENSEMBLE, LATTICE
from surface import public_surface

import dtrt_jax as dtrt

SHARES = {"measures": ["active_links", "histogram"], "record": [0, 2.5, 6], "burn_in": 2}
MIXED = {"n_agents": 30, "k": 4, "f_h": [0.1, 0.5], "t_max": 6}
ON_HUBS = {"network": HUBS, "f_h": [0.1, 0.5], "t_max": 6}
ZEALOTS = {"f_h": 1, "fixed": True}
FACTIONS = {
    "w": [0.3, 1.1],
    "factions": {"zealots": [0, 0.1], "doubters": 0.3},
    "faction_params": {"zealots": ZEALOTS, "doubters": {"rule": "majority", "noise": 0.1}},
}
LISTED = {
    "w": [0.3, 1.1],
    "factions": {"left": list(range(0, 40, 3)), "zealots": 0.1},
    "faction_params": {"zealots": ZEALOTS, "left": {"w": "uniform(0.2, 1)", "noise": [0, 0.1]}},
}
DRAWN = {"a": ["normal(1, 0.5)", "discrete(0.5: 0.5, 3: 0.5)", "poisson(2)", "beta(2, 5)"]}
THRESHOLDS = {"rule": "threshold", "rule_params": {"threshold": "normal(0.3, 0.1)"}}
BY_NODE = {"w": {node: node % 5 / 4 for node in HUBS}, "by_agent": True}
PLACEMENTS = {"w": 0.3, "placement": {"hubs": "hubs", "few": [70, 71], "random": "random"}}
FAMILY = {
    "network": "watts-strogatz",
    "network_params": {"degree": 4, "rewiring": [0, 0.3]},
    "n_agents": 40,
    "graphs": 3,
    "w": 0.3,
    "f_h": [0.1, 0.5],
    "t_max": 6,
}
ISING = {"rule": "ising", "rule_params": {"temperature": [2, 3]}, "f_h": 1, "t_max": 6}
PRECISE = {"w": [0.1, 0.3], "precision": 0.05, "seed": 2010}
CLUB = nx.Graph(list(nx.karate_club_graph().edges))  # Without its weights, which get a warning.
nx.set_node_attributes(CLUB, nx.get_node_attributes(nx.karate_club_graph(), "club"), "club")
ON_NETWORKS = {
    "listed": ON_HUBS | LISTED | SHARES | FEW,
    "thresholds": ON_HUBS | THRESHOLDS | FEW,
    "by_node": ON_HUBS | BY_NODE | FEW,
    "placements": ON_HUBS | PLACEMENTS | FEW,
    "family": FAMILY | SHARES | FEW,
    "lattices": ISING | FEW | {"network": "lattice", "network_params": {"side": [4, 6]}},
    "network_precision": ON_HUBS | PRECISE,
}
WELL_MIXED = {
    "factions": MIXED | FACTIONS | SHARES | FEW,
    "drawn": MIXED | DRAWN | FEW,
    "histogram": MIXED | FEW | {"w": 0.3, "noise": 0.2, "measures": "histogram", "bins": 7},
    "precision": MIXED | PRECISE,
}
SIMULATIONS = {
    **{
        f"{engine}_{name}": model | {"engine": engine}
        for engine in ("counts", "agents")
        for name, model in WELL_MIXED.items()
    },
    **{
        f"{engine}_{name}": model | {"engine": engine}
        for engine in ("agents", "coupled")
        for name, model in ON_NETWORKS.items()
    },
    "auto": MIXED | FACTIONS | FEW | {"noise": [0, 0.5]},
    "club": ON_HUBS | FEW | {"network": CLUB, "w": 0.3, "factions": "club"},
}
FIXED = {"w": 0.3, "factions": {"zealots": [0, 0.1]}, "faction_params": {"zealots": ZEALOTS}}
LINKS = {"measures": "active_links", "record": [1, 6]}
DEGREES = {"degrees": {3: 0.5, 6: 0.5}, "w": [0.1, 0.6], "f_h": [0.1, 0.5], "t_max": 6}
RESULTS = {name: (dtrt.simulate, model) for name, model in SIMULATIONS.items()} | {
    "solve": (dtrt.solve, MIXED | FIXED | SHARES),
    "mean_field": (dtrt.mean_field, MIXED | FACTIONS | LINKS),
    "mean_field_drawn": (dtrt.mean_field, MIXED | DRAWN),
    **{
        f"mean_field_{name}": (dtrt.mean_field, DEGREES | LINKS | {"approximation": name})
        for name in ("master", "pair", "degree")
    },
}

# The release gave wrong numbers for the first value of `a`, and right ones for the second.
MISTAKEN = {"n_agents": 40, "k": 20, "f_h": [0.25, 0.3], "t_max": 6} | FEW
MISTAKEN["a"] = ["discrete(1: 0.7, 10: 0.2, 30: 0.1)", "discrete(1: 0.5, 10: 0.5)"]
# It stopped this one on a standard error that skewed runs made too small.
STOPPED = {"n_agents": 40, "k": 1, "rule": "q-voter", "f_h": 0.025, "t_max": "400:419:20"}
STOPPED |= {"precision": {"t_final": 0.5}, "realizations": 20000}

# Each was stopped with its first batch finished, and its second more than half done.
LONG = {"w": [0.1, 0.3], "f_h": [0.3, 0.5], "noise": 0.2, "t_max": 400, "realizations": 12}
MEASURED = LONG | SHARES | {"record": [1, 90, 399], "burn_in": 150}
SPLIT = {
    "factions": {"zealots": 0.1, "doubters": 0.3},
    "faction_params": FACTIONS["faction_params"],
}
HUNDRED = {"n_agents": 100, "k": 3}
INTERRUPTED = {
    "counts": MEASURED | HUNDRED | {"engine": "counts"},
    "counts_factions": MEASURED | HUNDRED | SPLIT | {"engine": "counts"},
    "counts_drawn": LONG | HUNDRED | {"w": ["normal(0.3, 0.2)", "poisson(0.5)"]}
    | {"engine": "counts"},
    "agents_factions": MEASURED | HUNDRED | SPLIT | {"engine": "agents"},
    "agents_ensemble": MEASURED | SPLIT | {"network": ENSEMBLE, "by_agent": True},
    "agents_family": FAMILY | LONG | {"network_params": {"degree": 4, "rewiring": 0.3}},
    "coupled_bytes": MEASURED | SPLIT | {"network": HUBS, "engine": "coupled", "w": "0:2:9"},
    "coupled_words": MEASURED | {"network": LATTICE, "engine": "coupled", "f_h": "0:1:32"},
    "coupled_few": LONG | {"network": HUBS, "engine": "coupled", "w": 0.3, "f_h": 0.3}
    | {"realizations": 48},
    "precision": LONG | HUNDRED | {"precision": {"p_mixed": 0.03}, "realizations": 200},
}  # fmt: skip
BATCH_SIZES = {"coupled_bytes": 64, "coupled_words": 256}


def interrupt(model, folder, batch_size):
    """It reaches into the release, so that the stop falls in the same place every time."""
    from dtrt_jax.checkpoints.folder import Checkpoint
    from dtrt_jax.checkpoints.snapshots import Snapshot
    from dtrt_jax.device.program import DONE
    from dtrt_jax.sweep import worker

    worker._FIRST_LANE_STEPS = 1
    worker._SECONDS_PER_CALL = worker._WORK_PER_SAVE = Checkpoint.interval = 0
    worker._LEAST_STEPS = 64
    run, of, save = worker.Worker.run, Snapshot.of, Checkpoint.save_snapshot
    batches, shares = [], []

    def save_and_stop(checkpoint, snapshot):
        if len(batches) == 2 and shares[-1] > 0.55:
            save(checkpoint, snapshot)
            raise KeyboardInterrupt

    def run_two(self, batch):
        if len(batches) == 2:
            raise KeyboardInterrupt
        batches.append(batch)
        return run(self, batch)

    worker.Worker.run = run_two
    Snapshot.of = lambda batch, work: shares.append(int(work.share) / DONE) or of(batch, work)
    Checkpoint.save_snapshot = save_and_stop
    with contextlib.suppress(KeyboardInterrupt):
        dtrt.simulate(**model, checkpoint=folder, devices=1, batch_size=batch_size)
    worker.Worker.run, Snapshot.of, Checkpoint.save_snapshot = run, of, save
    assert sorted(path.suffixes[-2] for path in folder.iterdir()) == [".snapshot2", ".sums2"]
    return {"finished": batches[0].runs.size, "under way": batches[1].runs.size}


def pack(folder):
    shutil.make_archive(folder, "zip", folder)
    shutil.rmtree(folder)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for name, (method, arguments) in RESULTS.items():
        dtrt.save(method(**arguments), f"{name}.nc")
    for name in ("counts_histogram", "agents_placements"):
        command(f"run {name}.nc --out {name}.csv")
        Path(f"{name}.csv.gz").write_bytes(gzip.compress(Path(f"{name}.csv").read_bytes()))
        Path(f"{name}.csv").unlink()
    for name, model in {"mistaken": MISTAKEN, "stopped": STOPPED}.items():
        dtrt.save(dtrt.simulate(**model, checkpoint=name), f"{name}.nc")
        pack(name)
    for name, model in INTERRUPTED.items():
        dtrt.save(dtrt.simulate(**model), f"interrupted_{name}.nc")
    runs = {}
    for name, model in INTERRUPTED.items():
        runs[name] = interrupt(model, Path(f"interrupted_{name}"), BATCH_SIZES.get(name, 16))
        pack(f"interrupted_{name}")
    facts = {"jaxlib": jaxlib.__version__, "interrupted": runs, "surface": public_surface()}
    Path("release.json").write_text(json.dumps(facts, indent=1) + "\n")
