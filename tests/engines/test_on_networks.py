import itertools
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from graphs import DIRECTED, IRREGULAR
from programs import computed_by
from reference import (
    assert_within_errors,
    final_counts,
    fits_distribution_p,
    network_distribution,
)

import dtrt_jax as dtrt
from dtrt_jax.engines import adjacency
from dtrt_jax.engines.agents import engine
from dtrt_jax.request.request import Request

RUNS = 60_000
SMALL = {"f_h": 3 / 8, "t_max": 2, "realizations": RUNS, "keep_runs": True}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("row_cost", "is_linked"), [(0, True), (1000, False)])
@pytest.mark.parametrize("graph", [IRREGULAR, DIRECTED], ids=["undirected", "directed"])
def test_rows_of_any_width_hold_the_neighbour_lists(graph, row_cost, is_linked, transposed):
    request = Request.build("simulate", {"network": graph, "a": 1, "f_h": 0.5})
    network = request.grid.societies[0].network
    with computed_by():
        laid_out = adjacency.lay_out(network, adjacency.cells_for(8), row_cost, transposed)
    assert laid_out.is_linked == is_linked
    rows = laid_out.rows.reshape(-1, laid_out.width + 1)
    found = []
    for agent in range(8):
        link = agent
        while link >= 0:
            *neighbours, link = rows[link].tolist()
            found += [[agent, other] for other in neighbours if other < 8]
        smaller_degrees = {degree for degree in network.degrees if degree < network.degrees[agent]}
        assert ~link == sum(degree + 1 for degree in smaller_degrees)
    edges = network.graphs[0].edges()
    assert sorted(found) == sorted((edges[:, ::-1] if transposed else edges).tolist())


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    ("graph", "model"),
    [
        (IRREGULAR, {"a": 0.25}),
        (IRREGULAR, {"w": 0.25}),
        (IRREGULAR, {"w": 0.375, "k": 3}),
        (IRREGULAR, {"a": 1, "k": 2, "replace": True}),
        (IRREGULAR, {"w": 0.25, "educated": 1 / 8, "enforcement": 0.05, "noise": 0.2}),
        (DIRECTED, {"w": 0.25}),
    ],
)
def test_a_small_graph_matches_the_chain_over_all_states(graph, model):
    result = dtrt.simulate(network=graph, **model, **SMALL)
    rule = {name: value for name, value in model.items() if name != "educated"}
    expected = network_distribution(
        graph, n_high=3, updates=16, n_educated="educated" in model, **rule
    )
    assert fits_distribution_p(final_counts(result), expected) > 1e-4


@pytest.mark.slow
def test_spread_adamancy_on_a_graph():
    # On 0..2, thresholds change only at multiples of 1/2, so four values stand for the spread.
    graph = nx.Graph([(0, 1), (0, 2), (0, 3), (1, 2)])
    expected = np.mean(
        [
            network_distribution(graph, n_high=1, updates=8, a=1, offsets=offsets)
            for offsets in itertools.product((-0.75, -0.25, 0.25, 0.75), repeat=4)
        ],
        axis=0,
    )
    result = dtrt.simulate(network=graph, a=1, a_width=2, **SMALL | {"f_h": 0.25})
    assert fits_distribution_p(final_counts(result), expected) > 1e-4


@pytest.mark.parametrize("groups", [{"k": 4}, {"k": 3, "k_dist": "square"}, {"k": None}])
def test_a_complete_graph_is_well_mixed(groups):
    model = {"w": 0.125, "f_h": [0.2, 0.3], "t_max": 5, "noise": [0, 0.05], **groups}
    result = dtrt.simulate(network=nx.complete_graph(40), **model, realizations=4000)
    assert_within_errors(result, dtrt.solve(n_agents=40, **model | {"k": groups["k"] or 39}), 4000)


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, {"k": 3, "a_width": 1, "educated": 0.1}])
def test_skipping_deadlocks_changes_no_run(model, monkeypatch):
    graph = nx.barabasi_albert_graph(60, 2, seed=0)
    graph.add_node(60)
    model = {"w": "0:1.5:7", "f_h": "0:1:6", "enforcement": [0, 0.001], "t_max": 40, **model}
    kept = {"record": [1, 2, 9], "realizations": 20, "keep_runs": True}
    expected = dtrt.simulate(network=graph, **model, **kept)
    shape = engine.Agents.shape
    for patience in (0, np.inf):
        monkeypatch.setattr(
            engine.Agents, "shape", lambda *given, p=patience: shape(*given)._replace(patience=p)
        )
        with computed_by(is_vmapped=True):
            xr.testing.assert_identical(dtrt.simulate(network=graph, **model, **kept), expected)


def test_a_deadlocked_run_need_not_make_its_updates():
    # Only a lone low agent gives way, so a ring settles early. 10^11 updates would take days.
    result = dtrt.simulate(network=nx.cycle_graph(100), a=2, f_h=0.5, t_max=1e9, realizations=1000)
    lone = 0.5 * (50 / 99) * (49 / 98)
    assert result.t_final == 1e9
    assert abs(result.f_final - 0.5 - lone) < 4 * result.f_final_se


@pytest.mark.slow
def test_a_scale_free_graph_of_100_000_nodes_takes_memory_by_its_edges():
    graph = nx.to_scipy_sparse_array(nx.barabasi_albert_graph(100_000, 2, seed=0))
    tracemalloc.start()
    result = dtrt.simulate(network=graph, w=0.1, f_h=0.4, t_max=1, realizations=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.4 < result.f_final < 1
    assert peak < 100_000 * graph.sum(axis=1).max()  # Less than one byte for each padded entry.
