"""Runs end at their stops, with the model's chances and at its times."""

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from in_time import assert_close, exactly, on_graph, well_mixed
from programs import computed_by, slow_but

import dtrt_jax as dtrt

RUN = {"t_max": 4, "record": [0, 1, 1.5, 2.5, 4], "realizations": 4000}
NOISY = {"a": 1, "noise": 0.3}
GRAPH = nx.Graph([(0, 1), (0, 2), (0, 3), (0, 4), (0, 5), (1, 2), (2, 3), (5, 6), (6, 7)])
PERIODS = {"pulse": {"start": 0.5, "duration": 0.5, "every": 1, "enforcement": 0.3}}
STOPS = [{"stop_high": 0.7}, {"stop_low": 0.15}, {"stop_low": 0.2, "stop_high": 0.61}]


def assert_matches(result, chain, periods, stops):
    counts, _ = chain
    for f_h in result["f_h"].values:
        p = counts == round(f_h * counts.max())
        assert_close(result.sel(f_h=f_h), exactly(chain, p, 4, periods, RUN["record"], **stops))


@pytest.mark.parametrize("engine", slow_but(["counts", "agents"], "counts"))
def test_the_voter_reaches_the_upper_stop_first_in_proportion(engine):
    result = dtrt.simulate(
        **RUN | {"t_max": 500},
        n_agents=20,
        k=1,
        a=0,
        x2=1,
        f_h=[0.3, 0.5],
        stop_low=[0, 0.2],
        stop_high=[0.6, 0.9],
        engine=engine,
    )
    chance = (result["f_h"] - result["stop_low"]) / (result["stop_high"] - result["stop_low"])
    assert (abs(result["p_high"] - chance) < 4.5 * result["p_high_se"]).all()
    assert (result["p_mixed"] == 0).all()
    ends = result["p_high"] * result["stop_high"] + result["p_low"] * result["stop_low"]
    np.testing.assert_allclose(result["f_final"], ends.transpose(*result["f_final"].dims))


@pytest.mark.parametrize("stops", STOPS)
@pytest.mark.parametrize("periods", [None, PERIODS])
@pytest.mark.parametrize("engine", slow_but(["counts", "agents"], "counts"))
def test_passage_times_match_the_dense_matrix(engine, periods, stops):
    call = {"n_agents": 10, "k": 3} | NOISY
    result = dtrt.simulate(**call, **RUN, **stops, f_h=[0, 0.4, 1], periods=periods, engine=engine)
    assert_matches(result, well_mixed(**call), periods, stops)


@pytest.mark.parametrize("stops", STOPS)
@pytest.mark.parametrize(
    ("periods", "is_vmapped"),
    [
        (None, False),
        pytest.param(PERIODS, False, marks=pytest.mark.slow),
        pytest.param(PERIODS, True, marks=pytest.mark.slow),
    ],
)
def test_passage_times_on_a_graph_match_the_chain_over_all_states(periods, is_vmapped, stops):
    with computed_by(is_vmapped=is_vmapped):
        result = dtrt.simulate(
            network=GRAPH, **NOISY, **RUN, **stops, f_h=[0, 0.375, 1], periods=periods
        )
    assert_matches(result, on_graph(GRAPH, **NOISY), periods, stops)


@pytest.mark.slow
def test_counts_with_classes_stop_too():
    """The faction acts as the rest does, but is counted apart."""
    call = {"n_agents": 10, "k": 3} | NOISY
    factions = {"factions": {"twins": 0.3}, "faction_params": {"twins": {"noise": 0.3}}}
    result = dtrt.simulate(**call, **RUN, **STOPS[2], **factions, f_h=[0.1, 0.4], engine="counts")
    assert_matches(result, well_mixed(**call), None, STOPS[2])


@pytest.mark.slow
def test_both_kernels_on_a_network_stop_at_the_same_update():
    call = {"network": nx.barabasi_albert_graph(300, 3, seed=0), "w": 0.3, "noise": 0.1}
    call |= {"f_h": [0.1, 0.3], "stop_high": [0.35, 0.8], "stop_low": 0.08, "t_max": 20}
    results = []
    for is_vmapped in (False, True):
        with computed_by(is_vmapped=is_vmapped):
            results.append(dtrt.simulate(**call, realizations=30, keep_runs=True, record=[1, 5]))
    assert len(np.unique(results[0]["t_final_runs"])) > 50
    xr.testing.assert_equal(*results)


@pytest.mark.parametrize(
    ("stops", "p_high"), [({"stop_high": 0}, [1, 1, 1]), ({"stop_low": 1}, [0, 0, 0])]
)
def test_a_stop_comes_before_a_consensus(stops, p_high):
    result = dtrt.simulate(n_agents=10, k=3, a=1, **RUN, **stops, f_h=[0, 0.4, 1])
    assert result["p_high"].values.tolist() == p_high
    assert (result["p_high"] + result["p_low"] == 1).all()
    assert not result["t_final"].any()
