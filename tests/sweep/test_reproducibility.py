"""A run's numbers depend on its seed, its point and its realization number, and nothing else."""

import os
import subprocess
import sys

import jax
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from programs import slow_but

import dtrt_jax as dtrt

GRID = {
    "w": [0, 0.3, 1, 2.5],
    "f_h": [0, 0.2, 0.35, 0.5],
    "t_max": 5,
    "realizations": 150,
    "keep_runs": True,
}
MODELS = {
    "counts": {"n_agents": 40, "k": 5},
    "agents": {"n_agents": 40, "k": 5, "a_width": 1.5, "engine": "agents"},
    "classes": {"n_agents": 40, "k": 5, "a_width": 1.5, "engine": "counts"},
    "network": {"network": nx.barabasi_albert_graph(60, 2, seed=0), "educated": 0.05},
}


@pytest.fixture(params=slow_but(MODELS, "counts", "network"), scope="module")
def model(request):
    return GRID | MODELS[request.param]


@pytest.fixture(scope="module")
def whole(model):
    return dtrt.simulate(**model)


@pytest.mark.parametrize("options", [{"batch_size": 7}, {"devices": 1}])
def test_batches_and_workers(model, whole, options):
    xr.testing.assert_identical(dtrt.simulate(**model, **options), whole)


def test_grid_order_and_refinement(model, whole):
    other = dtrt.simulate(**model | {"w": [2.5, 0.7, 1, 0.3, 0], "f_h": [0.5, 0.1, 0.35, 0.2, 0]})
    xr.testing.assert_equal(other.sel(w=GRID["w"], f_h=GRID["f_h"]), whole)


def test_more_realizations_keep_the_earlier_runs(model, whole):
    more = dtrt.simulate(**model | {"realizations": 170})
    xr.testing.assert_equal(more.t_final_runs.isel(realization=slice(150)), whole.t_final_runs)


def test_recording(model, whole):
    recorded = dtrt.simulate(**model, record="0:5:21")
    xr.testing.assert_equal(recorded.drop_dims("time"), whole)
    np.testing.assert_array_equal(recorded.f_runs.sel(time=5), whole.f_final_runs)


def test_every_bit_of_the_seed_counts():
    seeds = [5, 2**32 + 5, 2**63 + 5, 2**64 - 1, 2**64 - 2]
    times = {dtrt.simulate(k=3, a=0, f_h=0.5, seed=seed).t_final.item() for seed in seeds}
    assert len(times) == len(seeds)


def test_points_with_equal_thresholds_get_independent_runs():
    result = dtrt.simulate(k=1, a=[0.6, 0.7], f_h=[0.5, 0.5001], realizations=2000, keep_runs=True)
    correlation = np.corrcoef(result.t_final_runs.values.reshape(4, -1))
    assert abs(correlation - np.eye(4)).max() < 4.5 / 2000**0.5


@pytest.mark.as_shipped
@pytest.mark.slow
def test_a_new_parameter_value_does_not_recompile():
    compilations = []

    def listen(event, *_, **__):
        compilations.extend([event] * ("backend_compile" in event))

    for engine in ("counts", "agents"):
        dtrt.simulate(k=3, a=1, f_h=[0.2, 0.4], record=3, engine=engine)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for engine in ("counts", "agents"):
            dtrt.simulate(
                n_agents=300, k=7, k_dist="square", w=0.2, x2=3, f_h=[0.1, 0.3], t_max=9, noise=0.1,
                seed=4, record=[1, 2], engine=engine,
            )  # fmt: skip
        assert compilations == []
        jax.jit(lambda x: x + 17)(1.0)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


SCRIPT = """
import sys, jax, matplotlib, networkx as nx
before = dict(jax.config.values), dict(matplotlib.rcParams)
import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.sweep.worker import Worker
used, run = set(), Worker.run
Worker.run = lambda self, batch: used.add(self.device) or run(self, batch)
result = dtrt.simulate(n_agents=40, k=5, **{grid})
assert len(used) == 3, used
dtrt.save(result, sys.argv[1])
graph = nx.barabasi_albert_graph(60, 2, seed=0)
dtrt.save(dtrt.simulate(network=graph, devices=1, educated=0.05, **{grid}), sys.argv[2])
plotting.phase_diagram(result)
assert before[1] == dict(matplotlib.rcParams)
assert all(jax.config.values[name] == value for name, value in before[0].items())
"""


@pytest.mark.slow
def test_several_devices_and_a_users_strict_jax_settings(tmp_path):
    settings = {
        "JAX_NUM_CPU_DEVICES": "3",
        "JAX_ENABLE_X64": "1",
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
        "JAX_DEFAULT_PRNG_IMPL": "rbg",
    }
    paths = [tmp_path / "mixed.nc", tmp_path / "network.nc"]
    script = SCRIPT.format(grid=GRID)
    subprocess.run([sys.executable, "-c", script, *paths], env=os.environ | settings, check=True)
    expected = dtrt.simulate(n_agents=40, k=5, **GRID)
    xr.testing.assert_equal(dtrt.load(paths[0]), expected)
    xr.testing.assert_equal(dtrt.load(paths[1]), dtrt.simulate(**GRID, **MODELS["network"]))
