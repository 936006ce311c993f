"""What can be checked of the GPU path with no GPU and no plugin."""

import re
from types import SimpleNamespace

import networkx as nx
import pytest
from programs import slow_if

from dtrt_jax.device.compiling import functions, settings
from dtrt_jax.device.devices import Processor
from dtrt_jax.measures.layout import Layout
from dtrt_jax.request.request import Request
from dtrt_jax.request.runs import Runs
from dtrt_jax.sweep.planner import Backlog, Planner, workload_of

MEASURED = {"factions": {"z": 0.1}, "faction_params": {"z": {"f_h": 0, "w": 1}}, "burn_in": 1}
MEASURED["measures"] = ["active_links", "histogram"]
PULSES = {"periods": {"pulse": {"duration": [1, 2], "every": 10, "noise": 0.1}}}
MODELS = {
    "periods": {"network": nx.cycle_graph(200), "stop_high": 0.9} | PULSES,
    "counts": {"k": 100, "record": [1, 2], "keep_runs": True, "t_max": 1e7},
    "agents": {"k": 100, "a_width": 5, "engine": "agents"},
    "classes": {"k": 100, "a_width": 5},
    "coupled": {"network": nx.barabasi_albert_graph(200, 3, seed=0), "engine": "coupled"},
    "coupled, a_width": {"network": nx.cycle_graph(200), "engine": "coupled", "a_width": 1},
    "network": {"network": nx.barabasi_albert_graph(200, 3, seed=0)},
    "factions": {"k": 100} | MEASURED,
    "coupled, factions": {"network": nx.cycle_graph(200), "engine": "coupled"} | MEASURED,
}


def first_batch(model, memory):
    request = Request.build("simulate", {"w": 0.3, "f_h": 0.3, "realizations": 10**6, **model})
    processor = Processor(SimpleNamespace(platform="gpu"), memory)
    layout = Layout(request)
    workload = workload_of(layout, request.n_runs, [processor], 2**31)
    return Backlog(Planner(layout), Runs.between(0, request.n_runs), workload).take()


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=slow_if(name == "coupled, factions")) for name in MODELS]
)
def test_lowers_for_cuda_with_no_float64_and_no_host_call(name):
    with settings():
        for function, arguments in functions(first_batch(MODELS[name], 2**26)):
            lowered = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
            assert "stablehlo.while" in lowered
            assert not re.search(
                r"[<x]f64>|callback|outfeed|infeed|stablehlo\.(send|recv)", lowered
            )


@pytest.mark.as_shipped
@pytest.mark.parametrize("name", ["counts", "agents"])
def test_batches_follow_the_free_memory(name):
    small, large = (first_batch(MODELS[name], memory).shape for memory in (2**26, 2**34))
    assert small.width < large.width
    assert large.width >= 2**16
