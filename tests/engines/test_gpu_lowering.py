"""What can be checked of the GPU path with no GPU and no plugin."""

import re

import jax
import networkx as nx
import pytest
from dtrt_jax.sweep.programs import functions

from dtrt_jax.request.request import Request
from dtrt_jax.sweep.batches import Batcher

MODELS = {
    "counts": {"k": 100},
    "agents": {"k": 100, "a_width": 5},
    "network": {"network": nx.barabasi_albert_graph(200, 3, seed=0)},
}


def first_batch(model, memory):
    request = Request.build("simulate", {"w": 0.3, "f_h": 0.3, **model})
    society = request.grid.society(0)
    batcher = Batcher(request)
    shape = batcher.engine(society).shape(society, "gpu", memory, 10**9)
    return batcher.leading_batch(range(100), shape)


@pytest.mark.parametrize("name", MODELS)
def test_lowers_for_cuda_with_no_float64_and_no_host_call(name):
    batch = first_batch(MODELS[name], 2**26)
    for function, arguments in functions(
        batch.engine.kernel, batch.shape, batch.tables, batch.origins
    ):
        exported = jax.export.export(function, platforms=["cuda"])(*arguments)
        module = exported.mlir_module()
        assert exported.platforms == ("cuda",)
        assert "stablehlo.while" in module
        assert not re.search(r"[<x]f64>|callback|outfeed|infeed|stablehlo\.(send|recv)", module)


@pytest.mark.parametrize("name", ["counts", "agents"])
def test_batches_follow_the_free_memory(name):
    small, large = (first_batch(MODELS[name], memory).shape for memory in (2**26, 2**34))
    assert small.width < large.width
    assert large.width >= 2**16
