"""Ensembles, the network as an axis, placement and by_agent."""

from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.networks.placement import Placer
from dtrt_jax.networks.sources import read_network

KITE = nx.relabel_nodes(nx.krackhardt_kite_graph(), dict(enumerate("abcdefghij")))
RING, STAR = (
    nx.relabel_nodes(g, dict(enumerate("abcdefghij")))
    for g in (nx.cycle_graph(10), nx.star_graph(9))
)
RUNS = 3000
# The tests share these settings and graphs, and so their compiled programs.
VOTER = {"k": 1, "a": 0, "t_max": 150, "realizations": RUNS, "by_agent": True, "keep_runs": True}


@pytest.fixture(params=["agents", "coupled"])
def engine(request):
    return request.param


def degree_share(graph, nodes):
    return sum(graph.degree[node] for node in nodes) / (2 * graph.number_of_edges())


def assert_near(chance, exact):
    assert abs(chance - exact) <= 4.5 * (exact * (1 - exact) / RUNS) ** 0.5


def test_voters_follow_the_share_of_degree_that_starts_high(engine):
    model = VOTER | {"network": KITE, "engine": engine}
    hubs = dtrt.simulate(**model, placement="hubs", f_h=0.2)
    assert_near(hubs.p_high, degree_share(KITE, "df"))
    named = dtrt.simulate(**model, placement=["j", "d"])
    assert named.f_h == 0.2
    assert (named.n_runs, named.n_graphs, named.shares_draws) == (RUNS, 1, engine == "coupled")
    assert_near(named.p_high, degree_share(KITE, "jd"))
    more = dtrt.simulate(**model, placement="j,d", f_h=0.4)
    assert_near(more.p_high, 0.25 + 0.75 * degree_share(KITE, "jd"))
    assert (more.f_agent == more.p_high).all()

    start = model | {"t_max": 0}
    on_hubs = dtrt.simulate(**start, placement="hubs", f_h=0.2).f_agent
    assert on_hubs.values.tolist() == [0, 0, 0, 1, 0, 1, 0, 0, 0, 0]
    drawn = dtrt.simulate(**start, placement=["j"], f_h=0.4).f_agent
    assert drawn.sel(agent="j") == 1
    assert_near(drawn.sel(agent="a"), 1 / 3)
    educated = dtrt.simulate(**model | {"t_max": 3}, placement=["j", "i"], educated=0.1, noise=0)
    assert educated.f_agent.sel(agent="j") == 1 > educated.f_agent.sel(agent="i")


def test_hubs_are_those_whom_most_can_poll():
    graph = nx.DiGraph([(0, 1), (0, 2), (0, 3), (1, 3), (2, 3)])
    assert Placer([]).place(read_network(graph, None), "hubs").order.tolist() == [[3, 1, 2, 0]]


def test_an_ensemble_takes_turns_and_its_errors_hold_the_spread(engine):
    graphs = [RING, STAR, KITE]
    result = dtrt.simulate(
        network=graphs, placement=["a"], engine=engine, **VOTER | {"realizations": 3 * RUNS}
    )
    means = result.f_final_runs.values.reshape(-1, 3).mean(axis=0)
    for mean, graph in zip(means, graphs, strict=True):
        assert_near(mean, degree_share(graph, "a"))
    assert result.f_final_se == pytest.approx(means.std(ddof=1) / 3**0.5)
    assert result.f_agent_se.values == pytest.approx(float(result.f_final_se))  # All end alike.
    assert result.f_final_std == pytest.approx(result.f_final_runs.std())


def test_each_entry_of_an_axis_has_the_numbers_of_its_graph_alone():
    networks = {"kite": KITE, "$all$": [RING, STAR, KITE], "short": nx.cycle_graph(8)}
    model = VOTER | {"f_h": [0.25, 0.5]}
    result = dtrt.simulate(network=networks, **model)
    assert result.n_agents.values.tolist() == [10, 10, 8]
    assert result.agent.values.tolist() == [*"abcdefghij01234567"]
    assert result.f_final.sel(network="short", f_h=0.25) == pytest.approx(0.25, abs=0.03)
    for label in ("kite", "$all$"):
        alone = dtrt.simulate(network=networks[label], **model)
        entry = result.sel(network=label, drop=True)
        for name in alone.data_vars:
            np.testing.assert_array_equal(entry[name].dropna(entry[name].dims[-1]), alone[name])


def test_from_flags_and_files_through_shards_and_a_saved_result(dtrt_command):
    for name, graph in {"kite": KITE, "ring": RING, "star": STAR}.items():
        nx.write_gml(graph, f"{name}.gml")
    expected = dtrt.simulate(
        network={"one": "kite.gml", "all": ["ring.gml", "star.gml", "kite.gml"]},
        placement=["j", "d"],
        f_h=[0.25, 0.5],
        **VOTER,
    )
    flags = "--network one=kite.gml --network all=ring.gml --network all=star.gml"
    flags += " --network all=kite.gml --placement j,d"
    status, _, err = dtrt_command(
        f"simulate {flags} --k 1 --a 0 --f-h 0.25,0.5 --t-max 150 --realizations {RUNS} "
        "--by-agent --keep-runs --out flags.nc"
    )
    assert status == 0
    assert "one (kite.gml): 10 nodes, 18 edges, undirected" in err
    Path("e.toml").write_text(
        '[model]\nnetwork = {one = "kite.gml", all = ["ring.gml", "star.gml", "kite.gml"]}\n'
        'k = 1\na = 0\nplacement = ["j", "d"]\nf_h = [0.25, 0.5]\nt_max = 150\n'
        f"[run]\nrealizations = {RUNS}\nby_agent = true\nkeep_runs = true\n"
    )
    for line in (
        "e.toml --out file.nc --shard 2/7",
        "e.toml --out file.nc",
        "flags.nc --out again.nc",
    ):
        assert dtrt_command(f"run {line}")[0] == 0
    for name in ("flags", "file", "again"):
        xr.testing.assert_identical(dtrt.load(f"{name}.nc"), expected)
    assert dtrt_command("plot flags.nc --out g.png --select network=one --select f_h=0.5")[0] == 0
    ax = plotting.network(expected.sel(network="one", f_h=0.5), pos=nx.circular_layout(KITE))
    np.testing.assert_array_equal(ax.collections[1].get_array(), expected.f_agent[0, 1])
    with pytest.raises(ValueError, match="ensemble"):
        plotting.network(expected.sel(network="all", f_h=0.5))
    plt.close("all")


@pytest.mark.parametrize("marks", [[0, 1, 0, 0, 1] * 2, [0] * 10])
def test_marks_in_an_experiment_file_and_a_saved_result(marks, dtrt_command):
    nx.write_gml(nx.krackhardt_kite_graph(), "kite.gml")
    table = ", ".join(f"{node} = {str(bool(mark)).lower()}" for node, mark in enumerate(marks))
    Path("e.toml").write_text(
        f'[model]\nnetwork = "kite.gml"\nk = 1\na = 0\nt_max = 0\nplacement = {{{table}}}\n'
        f"[run]\nrealizations = {RUNS}\nby_agent = true\nkeep_runs = true\n"
    )
    assert dtrt_command("run e.toml --out a.nc")[0] == 0
    assert dtrt_command("run a.nc --out b.nc")[0] == 0
    assert dtrt.load("a.nc").f_agent.values.tolist() == marks
    xr.testing.assert_identical(dtrt.load("b.nc"), dtrt.load("a.nc"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"placement": ["a", "zed"]}, "'zed'.*not a node"),
        ({"placement": ["a", "a"]}, "twice"),
        ({"placement": "hubs", "network": None}, "needs a network"),
        ({"by_agent": True, "network": None}, "needs a network"),
        ({"network": [KITE, nx.path_graph(3)]}, "one size"),
        ({"network": [KITE, nx.path_graph(10)], "by_agent": True}, "same nodes"),
        ({"network": []}, "empty"),
        ({"network": {"source": [0, 1], "target": [1, 2]}}, "axis"),
        ({"network": np.ones((3, 5))}, "shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dtrt.simulate(**{"network": KITE, "k": 1, "a": 0, "f_h": 0.2} | change)
