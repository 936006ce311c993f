"""Settings that tests share, so that they share their compiled programs.

A call compiles anew if its kernel, its measures, its batches' shape or its arrays' shapes are new.
"""

import contextlib

import networkx as nx
import pytest

from dtrt_jax.engines import padding
from dtrt_jax.engines.coupled import engine as coupled
from dtrt_jax.sweep import planner

# One program for each kernel of well-mixed agents, given N below 1024, at least 100 realizations
# of each point, and at least 300 runs for each core.
IN_LANES = {"keep_runs": True, "record": [0], "batch_size": 1024}
# The same for up to four runs, which go one by one.
ALONE = {"keep_runs": True, "record": [1], "t_max": 20, "burn_in": 19}

HUBS = nx.barabasi_albert_graph(200, 3, seed=0)
HUBS.add_node(200)
MEASURED = {"record": [0, 1, 2.5, 9], "burn_in": 3, "keep_runs": True, "by_agent": True}
RUNS = MEASURED | {"f_h": [0, 0.3, 0.6, 1], "t_max": 12, "realizations": 12}
# One program for each way, under `computed_by`.
ON_HUBS = RUNS | {"network": HUBS, "w": [0, 0.3, 2.5], "educated": [0, 0.1]}


@contextlib.contextmanager
def computed_by(way=None, is_vmapped=False):
    """Have the coupled engine take the way of this name, or have a CPU take a GPU's kernels.

    Arrays are padded as in a new process, so their shapes do not depend on the tests before.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(padding, "used_sizes", {})
        if way is not None:
            patch.setattr(coupled.Coupled, "way", lambda *_: getattr(coupled, way))
        if is_vmapped:
            patch.setattr(planner, "has_scalar_loops", lambda device: False)
        yield
