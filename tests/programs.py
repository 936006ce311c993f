"""Settings that tests share, so that they share their compiled programs.

A call compiles anew if its kernel, its measures, its batches' shape or its arrays' shapes are new.
"""

import contextlib

import networkx as nx
import pytest

from dtrt_jax.device import compiling
from dtrt_jax.engines import padding
from dtrt_jax.engines.batching import Block
from dtrt_jax.engines.coupled import engine as coupled
from dtrt_jax.request.runs import Runs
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
# Each kernel on a network: its engine, and the arguments of `computed_by`.
NETWORK_KERNELS = [
    ("agents", None, False),
    ("agents", None, True),
    ("coupled", "Singles", False),
    ("coupled", "Bytes", False),
    ("coupled", "Words", False),
]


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


@contextlib.contextmanager
def compiled_cheaply():
    """Compile fewer programs, each in about half the time. They run slower, to the same numbers.

    Only the steps are optimized, since their logarithms need fused multiply-adds to round as usual.
    Unless the test chooses a `batch_size`, vmapped lanes are shaped for at least 1024 runs a core,
    with 100 at each point.

    The mark `as_shipped` turns it off. That is for tests of what the compiler makes, and for those
    whose many runs cost more than compiling.
    """
    shape = Block.shape

    def shared_shape(block, runs, workload):
        fitted = shape(block, runs, workload)
        if fitted.width == 1 or block.bundle_size or workload.batch_size < 2**31:
            return fitted
        n_runs = max(workload.runs_per_worker, IN_LANES["batch_size"])
        return shape(block, Runs.between(0, 100), workload._replace(runs_per_worker=n_runs))

    steps = compiling.CPU_OPTIONS.steps | {"xla_cpu_use_fusion_emitters": False}
    ends = steps | {"xla_backend_optimization_level": 0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "CPU_OPTIONS", compiling.CpuOptions(steps, ends, ends))
        patch.setattr(Block, "shape", shared_shape)
        yield


def slow_if(condition):
    """The marks of a case."""
    return [pytest.mark.slow] if condition else []


def slow_but(cases, *quick):
    """The cases as parameters of a test, all but the quick ones marked as slow."""
    return [pytest.param(case, marks=slow_if(case not in quick)) for case in cases]
