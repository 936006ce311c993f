"""Families of graphs, and the studies that they make one call."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.cli import figure
from dtrt_jax.request.request import Request

MODEL = {"w": 0.3, "f_h": 0.3, "t_max": 2}


def networks(network, **more):
    params = {
        x: more.pop(x) for x in list(more) if x in ("side", "dimensions", "degree", "rewiring")
    }
    arguments = MODEL | {"network": network, "network_params": params} | more
    return list(Request.build("simulate", arguments).grid.networks.values())


def as_graph(network):
    return nx.Graph(network.edges().tolist())


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_lattice_is_periodic(dimensions):
    (lattice,) = networks("lattice", side=3, dimensions=dimensions)
    assert not lattice.members
    assert nx.is_isomorphic(as_graph(lattice), nx.grid_graph([3] * dimensions, periodic=True))


@pytest.mark.parametrize("n_agents", [5, 6])
def test_each_pair_of_an_erdos_renyi_graph_is_linked_independently(n_agents):
    (ensemble,) = networks("erdos-renyi", degree=1.5, n_agents=n_agents, graphs=3000)
    links = np.zeros((3000, n_agents, n_agents))
    for matrix, graph in zip(links, ensemble.graphs, strict=True):
        matrix[tuple(graph.edges().T)] = 1
    pairs = links[:, *np.triu_indices(n_agents, 1)]
    p = 1.5 / (n_agents - 1)
    assert abs(pairs.mean(axis=0) - p).max() < 4 * (p * (1 - p) / 3000) ** 0.5
    assert abs(np.corrcoef(pairs.T) - np.eye(pairs.shape[1])).max() < 4.5 / 3000**0.5


def test_the_other_families_have_their_mean_degree():
    for network in networks("regular", degree=[3, 27], n_agents=30, graphs=2):
        assert set(network.degrees) in ({3}, {27})
    assert networks("watts-strogatz", degree=4, rewiring=0.2, graphs=1)[0].degrees.mean() == 4
    assert networks("Barabasi Albert", degree=6, graphs=1)[0].degrees.mean() == pytest.approx(
        6, 0.01
    )


def test_a_graph_depends_on_the_seed_and_its_own_parameters_alone():
    def prints(**more):
        found = networks("erdos-renyi", n_agents=50, **{"degree": 4} | more)[-1]
        return [graph.fingerprint for graph in found.graphs]

    assert len(set(prints())) == 32
    assert prints(realizations=5) == prints(graphs=5) == prints(degree=[2, 4])[:5]
    assert not set(prints(seed=1)) & set(prints())


@pytest.mark.parametrize(
    ("network", "more", "message"),
    [
        ("latice", {"side": 4}, "did you mean 'lattice'"),
        ("lattice", {}, "side is missing"),
        ("lattice", {"side": 2}, "side=2"),
        ("lattice", {"side": 1001}, "past 1,000,000 nodes"),
        ("lattice", {"side": 4, "degree": 4}, "not a parameter of the family lattice"),
        ("lattice", {"side": 4, "n_agents": 20}, "sets it to 16"),
        ("lattice", {"side": 4, "graphs": 2}, "only one lattice"),
        ("regular", {"degree": 3, "n_agents": [10, 11]}, "n_agents=11, leaves half an edge"),
        ("regular", {"degree": 2.5}, "whole number"),
        ("erdos-renyi", {"degree": 10, "n_agents": 10}, "from 0 to n_agents − 1"),
        ("erdos-renyi", {"degree": 50, "n_agents": 10**6}, "past the limit"),
        ("barabasi-albert", {"degree": 3}, "must be even"),
        ("watts-strogatz", {"degree": 4, "rewiring": 2}, "rewiring=2"),
        (nx.path_graph(3), {"degree": 4}, "needs network to be a function"),
        (lambda seed: None, {"degree": 4}, "cannot be called"),
        (lambda seed: 1 / 0, {}, "failed: ZeroDivisionError"),
        (lambda seed, n_agents: nx.path_graph(3), {"n_agents": 4}, "of n_agents nodes"),
        (nx.path_graph(3), {"network_params": None, "graphs": 3}, "needs a family"),
    ],
)
def test_what_is_impossible_is_refused_by_name(network, more, message):
    with pytest.raises(ValueError, match=message):
        networks(network, **more)


@pytest.mark.slow
def test_the_axes_are_numbers_and_the_result_needs_no_generator(dtrt_command, monkeypatch):
    # Sizes that are close are padded alike, and so share their programs.
    line = "--network erdos-renyi --network-params degree=2.5,4 --n-agents 40,42,44 --graphs 5"
    assert dtrt_command(f"simulate {line} --w 0.3 --f-h 0.3 --t-max 2 --out r.nc")[0] == 0
    result = dtrt.load("r.nc")
    assert result.f_final.sizes == {"n_agents": 3, "degree": 2}
    alone = dtrt.simulate(
        network="erdos-renyi", network_params={"degree": 4}, n_agents=40, graphs=5, **MODEL
    )
    assert result.f_final.sel(n_agents=40, degree=4) == alone.f_final
    ax = plotting.curves(result, "f_final")
    assert ax.lines[0].get_xdata().tolist() == [40, 42, 44]
    assert ax.get_title().startswith("erdos-renyi")
    plt.close("all")
    monkeypatch.setattr("dtrt_jax.request.families._generated", None)
    assert dtrt_command("run r.nc --out again.nc")[0] == 0
    xr.testing.assert_identical(dtrt.load("again.nc"), result)


@pytest.mark.slow
def test_a_function_is_a_family_and_may_bring_factions():
    def blocks(seed, size, mixing):
        return nx.stochastic_block_model([size] * 2, [[0.5, mixing], [mixing, 0.5]], seed=seed)

    params = {"size": [10, 15], "mixing": [0.01, 0.1]}
    model = {"network": blocks, "network_params": params, "factions": "block", "graphs": 5}
    result = dtrt.simulate(**model, **MODEL)
    assert (result.n_agents.dims, result.n_agents.values.tolist()) == (("size",), [20, 30])
    assert result.f_faction_final.dims == ("size", "mixing", "faction")
    ax = plotting.curves(result, "f_final", x="n_agents")
    assert ax.lines[0].get_xdata().tolist() == [20, 30]
    plt.close("all")


def test_labels_that_are_numbers_plot_as_numbers():
    rings = {size: nx.cycle_graph(size) for size in (30, 10, 11)}
    result = dtrt.mean_field(network=rings, **MODEL)
    for x in (None, "network", "n_agents"):
        assert plotting.curves(result, x=x).lines[0].get_xdata().tolist() == [10, 11, 30]
    plt.close("all")


NOISY = {"n_agents": [20, 40], "k": 3, "rule": "majority", "noise": "0.05:0.5:10", "f_h": 1}


def test_where_exact_curves_cross():
    exact = dtrt.solve(**NOISY | {"n_agents": [80, 20, 40]}, t_max="inf", burn_in=0)
    found = dtrt.crossing(exact, "binder", along="noise", between="n_agents")
    assert found.n_agents.values.tolist() == [40, 80]
    for small, large in ((20, 40), (40, 80)):
        gap = exact.binder.sel(n_agents=large) - exact.binder.sel(n_agents=small)
        crossing = found.sel(n_agents=large)
        assert gap.sel(noise=crossing.lower.item()) > 0 > gap.sel(noise=crossing.upper.item())
        assert crossing.upper - crossing.lower == pytest.approx(0.05)
    assert dtrt.crossing(exact, "m2", along="noise", between="n_agents").value.isnull().any()
    with pytest.raises(ValueError, match="between='k': is no other axis"):
        dtrt.crossing(exact, "binder", along="noise", between="k")


@pytest.mark.parametrize(
    ("model", "variable", "expected"),
    [
        (NOISY | {"burn_in": 5}, None, ("curves", "binder")),
        (NOISY | {"burn_in": 5}, "m2", ("curves", "m2")),
        (NOISY | {"burn_in": 5}, "phase", ("phase", "phase")),
        (NOISY | {"burn_in": 5, "n_agents": "10:50:5"}, None, ("heatmap", "m_abs")),
        (
            {"k": 4, "rule": "threshold", "rule_params": {"threshold": "0:1:5"}},
            None,
            ("heatmap", "f_final"),
        ),
        ({"k": 4, "w": "0:1:5"}, None, ("phase", None)),
    ],
)
def test_the_command_chooses_its_figure_from_what_the_result_holds(model, variable, expected):
    result = dtrt.solve(**{"n_agents": 20, "f_h": "0:1:5"} | model)
    assert figure._suited(result, dict(result.sizes), variable, False) == expected


def test_curves_go_along_the_longest_axis_beside_their_legend():
    ax = plotting.curves(dtrt.solve(**NOISY | {"n_agents": 20, "f_h": [0.5, 1]}, burn_in=5), "m2")
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "noise"
    assert "burn-in 5" in ax.get_title()
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1
    plt.close("all")


@pytest.mark.parametrize(
    "function",
    [
        nx.gnp_random_graph,
        lambda n, p, *, seed: nx.gnp_random_graph(n, p, seed),
        lambda n, p, random_state: nx.gnp_random_graph(n, p, random_state),
        lambda state, n, p: nx.gnp_random_graph(n, p, state),
    ],
)
def test_a_function_may_take_its_seed_anywhere(function):
    def prints(function):
        found = networks(function, network_params={"n": 20, "p": [0.1, 0.2]}, graphs=2)
        return [graph.fingerprint for network in found for graph in network.graphs]

    assert prints(function) == prints(lambda seed, n, p: nx.gnp_random_graph(n, p, seed))
    assert len(set(prints(function))) == 4


def test_graphs_of_several_sizes_are_refused_with_ways_that_work():
    def giant(seed, n):
        graph = nx.gnp_random_graph(n, 1.5 / n, seed)
        return graph.subgraph(max(nx.connected_components(graph), key=len))

    ways = r"graphs=1.*network=\{seed: function\(seed=seed, \.\.\.\) for seed in range\(10\)\}"
    with pytest.raises(ValueError, match=ways):
        networks(giant, network_params={"n": 40})
    assert len(networks(giant, network_params={"n": [40, 50]}, graphs=1)) == 2
    axis = networks({seed: giant(seed=seed, n=40) for seed in range(10)}, network_params=None)
    assert len({network.n_nodes for network in axis}) > 1


@pytest.mark.parametrize("factions", [None, {"z": 0.1}])
@pytest.mark.parametrize(
    "slip",
    [
        {"f_h": 2},
        {"x1": 3},
        {"a": 1},
        {"t_max": "inf"},
        {"record": 5},
        {"burn_in": 5},
        {"bins": 5},
        {"measures": "links"},
        {"batch_size": 0},
        {"nodes": "absent.csv"},
    ],
    ids=lambda slip: next(iter(slip)),
)
def test_a_slip_is_refused_before_any_graph_is_made(slip, factions):
    seeds = []
    with pytest.raises(ValueError, match="absent" if "nodes" in slip else next(iter(slip))):
        networks(seeds.append, factions=factions, **slip)
    assert not seeds


def test_a_family_without_parameters_says_what_it_needs(dtrt_command):
    message = "the family lattice needs network_params: side"
    with pytest.raises(ValueError, match=message):
        networks("lattice", network_params=None)
    assert message in dtrt_command("simulate --network lattice --w 0.3 --f-h 0.5")[2]


def test_barabasi_albert_says_that_its_degree_is_the_mean_only_at_large_n():
    family = {"network_params": {"degree": 20}, "n_agents": 100, "graphs": 1}
    grid = Request.build("simulate", MODEL | family | {"network": "barabasi-albert"}).grid
    assert grid.network.degrees.mean() == 18
    assert grid.family.parameter("degree").label == "mean degree at large N"
