"""On a network, every way to compute a run gives the numbers of the vmapped scan, to the bit."""

import jax
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from graphs import IRREGULAR
from programs import HUBS, ON_HUBS, RUNS, computed_by, slow_but

import dtrt_jax as dtrt
from dtrt_jax.device import compiling
from dtrt_jax.engines import streams
from dtrt_jax.engines.agents import local_fields

ARCS = [nx.gnp_random_graph(61, 0.06, seed=seed, directed=True) for seed in range(3)]
MODELS = {
    "norm": ON_HUBS | {"noise": [0, 0.1]},
    "classes": {"network": HUBS, "k": 3, "a": 1, "a_width": [0, 2], "placement": [5, 0, 9]},
    "falling": {"network": HUBS, "rule": "q-voter", "rule_params": {"anticonformity": [0, 0.3]}},
    "two peaks": {
        "network": HUBS,
        "rule": lambda high, disagree, size: disagree % 2 / 2,
        "noise": [0, 0.1],
    },
    "voter": {"network": HUBS, "k": 1, "a": 0, "enforcement": [0, 1], "placement": "hubs"},
    "ensemble": {"network": ARCS, "rule": "ising", "rule_params": {"temperature": [1, 3]}},
}


def as_on_a_gpu(**model):
    with computed_by(is_vmapped=True):
        return dtrt.simulate(**model)


@pytest.mark.as_shipped
@pytest.mark.parametrize("name", slow_but(MODELS, "norm"))
def test_agents(name):
    model = RUNS | MODELS[name]
    with computed_by():
        xr.testing.assert_identical(dtrt.simulate(**model), as_on_a_gpu(**model))


@pytest.mark.as_shipped
@pytest.mark.parametrize("way", ["Singles", "Bytes", "Words"])
def test_each_scalar_kernel_of_coupled(way):
    model = ON_HUBS | {"engine": "coupled"}
    with computed_by("Singles", is_vmapped=True):
        expected = dtrt.simulate(**model)
    with computed_by(way):
        xr.testing.assert_identical(dtrt.simulate(**model), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_coupled(name):
    model = RUNS | MODELS[name] | {"engine": "coupled"}
    expected = as_on_a_gpu(**model)
    for way in ("Singles", "Bytes"):
        with computed_by(way):
            xr.testing.assert_identical(dtrt.simulate(**model), expected)


@pytest.mark.slow
@pytest.mark.parametrize("engine_name", ["agents", "coupled"])
def test_across_epochs_with_a_hub_past_a_byte(engine_name, monkeypatch):
    monkeypatch.setattr(streams, "EPOCH", 700)
    model = RUNS | {"network": nx.wheel_graph(300), "w": [0.1, 0.4], "engine": engine_name}
    result = dtrt.simulate(**model)
    assert 2.4 < result.t_final.sel(w=0.1, f_h=0.6) < 12
    xr.testing.assert_identical(result, as_on_a_gpu(**model))


@pytest.mark.parametrize("n", [2, 1000, 10**6, 2**30 + 1])
def test_a_rough_pick_bounds_the_exact_one(n):
    key = streams.Key(np.uint32(1), np.uint32(2))
    arguments = key, np.uint32(0), np.arange(2**18), jax.numpy.int32(n)
    agents, draws = map(np.asarray, streams.pick(*arguments))
    rough_agents, rough = map(np.asarray, streams.rough_picks(*arguments))
    known = rough != streams.UNKNOWN
    assert (~known).sum() < 2 * 2**18 * n / 2**32 + 5
    assert (rough_agents == agents)[known].all()
    slack = int(streams.roughness(arguments[-1]))
    assert streams.UNKNOWN + slack < 0
    # The hardest chances to judge: the least at which a draw flips, and the most at which it idles.
    flips_at = streams.rough_chances(np.nextafter(draws, np.float32(2)))
    assert (rough < flips_at)[known].all()
    assert (rough + slack >= streams.rough_chances(draws))[known].all()


def test_draws_that_are_in_doubt_are_settled_exactly(monkeypatch):
    quarter = streams.ROUGH_ONE // 4
    traced = []

    def rougher(*arguments):
        agents, draws = streams.rough_picks(*arguments)
        traced.append(agents)
        is_lost = agents % 7 == 3
        return agents + is_lost, jax.numpy.where(is_lost, streams.UNKNOWN, draws - draws % quarter)

    model = {"network": IRREGULAR, "k": 1, "a": 0, "noise": [0, 0.1], "f_h": 0.5, "t_max": 100}
    model |= {"realizations": 300, "keep_runs": True}
    expected = dtrt.simulate(**model)
    # A kernel that is not the cached one is traced anew.
    monkeypatch.setattr(local_fields, "kernel_with", local_fields.kernel_with.__wrapped__)
    monkeypatch.setattr(local_fields, "rough_picks", rougher)
    monkeypatch.setattr(local_fields, "roughness", lambda n: quarter + streams.roughness(n))
    xr.testing.assert_identical(dtrt.simulate(**model), expected)
    assert traced


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    ("engine", "way"), [("agents", None), ("coupled", "Bytes"), ("coupled", "Words")]
)
def test_a_new_graph_of_a_kind_compiles_nothing(engine, way, monkeypatch):
    model = ON_HUBS | {"engine": engine}
    with computed_by(way):
        dtrt.simulate(**model)
        monkeypatch.setattr(compiling, "functions", None)
        for n in range(203, 261, 3):
            result = dtrt.simulate(**model | {"network": nx.barabasi_albert_graph(n, 3, seed=n)})
            assert result.n_agents == n
        with pytest.raises(TypeError):
            dtrt.simulate(**model | {"network": nx.barabasi_albert_graph(2345, 9, seed=0)})
