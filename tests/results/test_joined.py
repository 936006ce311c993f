"""Results that are joined, sliced or lazy still say truly how each point was made."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.results.dataset import LABELS
from dtrt_jax.results.uncertainty import bounds

MIXED = {"k": 3, "a": 0, "f_h": "0:1:11", "t_max": 5, "record": [0, 1]}
ON_GRAPHS = {"f_h": [0.2, 0.5], "t_max": 2, "by_agent": True, "realizations": 8}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def parts():
    sizes = ((20, 400), (40, 20))
    return [dtrt.simulate(**MIXED, n_agents=[n], realizations=runs) for n, runs in sizes]


@pytest.fixture(scope="module")
def on_graphs():
    graphs = {"ring": nx.cycle_graph(6), "bent": nx.cycle_graph([0, 2, 1, 3, 4, 5])}
    return [
        dtrt.simulate(network=graph, w=[w], **ON_GRAPHS).assign_attrs(network=name)
        for w, (name, graph) in zip((0.1, 0.2), graphs.items(), strict=True)
    ]


def test_each_part_keeps_its_intervals_and_its_title(parts):
    merged = xr.merge(parts, join="outer", compat="no_conflicts")
    for whole in (xr.concat(parts, "n_agents"), merged):
        second = whole.sel(n_agents=[40])
        xr.testing.assert_allclose(dtrt.crossing(second), dtrt.crossing(parts[1]))
        assert plotting.curves(second).get_title().endswith("20 realizations")
        assert "400" not in plotting.curves(second).get_title()
        assert "20 to 400 realizations" in plotting.curves(whole).get_title()


def test_runs_that_two_parts_share_count_once(parts):
    twice = xr.concat([parts[1], parts[1]], "f_h")
    xr.testing.assert_identical(dtrt.crossing(twice), dtrt.crossing(parts[1]))


def test_old_results_get_their_counts_only_where_their_request_tells(parts, tmp_path):
    old = [part.drop_vars("n_runs") for part in parts]
    dtrt.save(old[1].isel(f_h=[3, 1], n_agents=0), tmp_path / "cut.nc")
    expected = parts[1].isel(f_h=[3, 1], n_agents=0)
    xr.testing.assert_identical(dtrt.load(tmp_path / "cut.nc"), expected)
    dtrt.save(xr.concat(old, "n_agents"), tmp_path / "joined.nc")
    whole = dtrt.load(tmp_path / "joined.nc")
    assert "n_runs" not in whole
    with pytest.warns(UserWarning, match="no n_runs"):
        lower, _ = bounds(whole, "p_high")
    xr.testing.assert_allclose(lower.sel(n_agents=[40]), bounds(parts[1], "p_high")[0])


def test_no_part_gets_the_name_or_the_drawing_of_anothers_graph(on_graphs, tmp_path):
    whole = xr.concat(on_graphs, "w", join="outer")
    other = f"graph {on_graphs[1].attrs['network_sha256'][:8]}"
    dtrt.save(whole, tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv")
    assert table.groupby("w").network.unique().map(list).tolist() == [["ring"], [other]]
    assert list(table)[-8:] == ["network", "f_agent_se", *list(LABELS)[:4], "p_ended", "p_ended_se"]
    assert plotting.curves(whole.sel(w=0.1)).get_title().startswith("ring, ")
    assert plotting.curves(whole.sel(w=0.2)).get_title().startswith(other)
    assert plotting.curves(whole).get_title().startswith("several networks")
    plotting.network(whole.sel(w=0.1, f_h=0.5))
    with pytest.raises(ValueError, match="does not hold the graph"):
        plotting.network(whole.sel(w=0.2, f_h=0.5))


def test_results_on_different_graphs_still_do_arithmetic(on_graphs):
    first, second = (part.isel(w=0, drop=True) for part in on_graphs)
    assert (first - second).round(3).mean("f_h").n_runs == 0
    assert set(xr.Dataset({"a": first.p_high, "b": second.p_high}).coords) == set(
        first.p_high.coords
    )


@pytest.mark.parametrize("name", ["n_runs", "f_agent_se"])
def test_reuse_notices_an_edit_of_the_newer_variables(on_graphs, name):
    edited = on_graphs[0].copy(deep=True)
    edited[name].values += 1
    with pytest.warns(UserWarning, match="edited"):
        dtrt.simulate(network=nx.cycle_graph(6), w=[0.1], **ON_GRAPHS, reuse=edited)


def test_bands_stay_within_the_range(parts):
    # About as many runs as the second part has, so that it takes that one's program.
    few = dtrt.simulate(**MIXED | {"f_h": "0:1:73"}, n_agents=[20], realizations=3)
    for name, most in {"p_high": 1, "f_final": 1, "f": 1, "t_final": 5, "flips": np.inf}.items():
        lower, upper = bounds(few, name)
        assert ((lower >= 0) & (lower <= few[name]) & (few[name] <= upper) & (upper <= most)).all()
    lower, upper = bounds(parts[1].sel(f_h=0.5, time=0), "f")
    assert lower == upper == 0.5


def test_each_ensemble_has_its_own_students_factor():
    variables = {"f_mean": [0.5, 0.5], "f_mean_se": [1e-4] * 2, "n_runs": [90] * 2}
    variables["n_graphs"] = [2, 30]
    result = xr.Dataset({name: ("network", values) for name, values in variables.items()})
    with pytest.warns(UserWarning, match="fewer than 5 graphs"):
        margins = bounds(result, "f_mean")[1] - 0.5
    np.testing.assert_allclose(margins, 1e-4 * stats.t.ppf(0.975, [1, 29]), rtol=0.01)


def test_graphs_that_agree_by_luck_keep_the_error_of_their_runs():
    variables = {"f_final": 0.5, "f_final_se": 0.0, "f_final_std": 0.01, "noise": 0.1}
    result = xr.Dataset(variables | {"n_runs": 100, "n_graphs": 5})
    assert bounds(result, "f_final")[1] - 0.5 == pytest.approx(1e-3 * stats.t.ppf(0.975, 4), 0.01)


def test_a_share_with_no_error_counts_each_graph_once():
    result = xr.Dataset({"f_agent": 0.5, "f_agent_se": np.nan, "n_runs": 900, "n_graphs": 30})
    expected = stats.binomtest(15, 30).proportion_ci(method="wilson")
    np.testing.assert_allclose(bounds(result, "f_agent"), expected, atol=1e-6)


def test_a_variable_with_no_error_says_so(parts):
    with pytest.warns(UserWarning, match="f_final_std has no standard error"):
        dtrt.crossing(parts[0], "f_final_std", 0.1)


def test_a_grid_finer_than_the_agents_crosses_at_a_jump():
    model = {"n_agents": 100, "k": 5, "a": 1, "f_h": "0.1:0.3:201", "t_max": 50}
    found = dtrt.crossing(dtrt.simulate(**model))
    assert [found.lower, found.upper] == pytest.approx([0.234, 0.235])
    assert found.lower < found.value < found.upper


def test_everything_takes_a_lazy_result(parts, on_graphs, tmp_path, computed):
    paths = [tmp_path / f"{name}.nc" for name in "abc"]
    for result, path in zip([*parts, on_graphs[0]], paths, strict=True):
        dtrt.save(result, path)
    whole = xr.concat(parts, "n_agents")
    with xr.open_mfdataset(paths[:2], data_vars="all") as lazy:
        assert lazy.p_high.chunks
        for function in (dtrt.crossing, dtrt.critical_fraction):
            xr.testing.assert_identical(function(lazy), function(whole))
        for draw in (plotting.curves, plotting.heatmap, plotting.phase_diagram):
            assert draw(lazy).get_title() == draw(whole).get_title()
        plotting.trajectories(lazy.sel(f_h=0.5))
        plotting.critical_line(lazy, band=True)
        for name, result in {"lazy": lazy, "whole": whole}.items():
            dtrt.save(result, tmp_path / f"{name}.csv")
        assert (tmp_path / "lazy.csv").read_text() == (tmp_path / "whole.csv").read_text()
        dtrt.save(lazy, paths[0].with_stem("again"))
        xr.testing.assert_equal(dtrt.load(paths[0].with_stem("again")), whole)
    with xr.open_mfdataset(paths[2:]) as lazy:
        plotting.network(lazy.sel(w=0.1, f_h=0.5))
        again = dtrt.simulate(network=nx.cycle_graph(6), w=[0.1], **ON_GRAPHS, reuse=lazy)
    assert not computed
    xr.testing.assert_equal(again, on_graphs[0])


def sizes_on_grids(*grids):
    model = {"k": 4, "rule": "ising", "f_h": 1, "burn_in": 50, "t_max": 200}
    parts = [
        dtrt.solve(**model, n_agents=[n], rule_params={"temperature": grid})
        for n, grid in zip((50, 100), grids, strict=True)
    ]
    whole = xr.concat(parts, "n_agents", join="outer")
    return dtrt.crossing(whole, "binder", along="temperature", between="n_agents").squeeze()


def test_curves_on_different_grids_cross_where_they_do_on_one():
    truth = sizes_on_grids("2.8:3:11", "2.8:3:11").value.item()
    for grids in (("2:4:11", "2.1:3.9:10"), ("2:4:11", "2.55:3.25:8"), ("2.5:3.5:11", "2:4:7")):
        found = sizes_on_grids(*grids)
        assert found.lower < truth < found.upper < found.lower + 0.7
        assert found.value == pytest.approx(truth, abs=0.06)
    assert sizes_on_grids("2:2.5:3", "3:4:3").value.isnull()


def test_one_curve_on_two_grids_does_not_cross_itself():
    grids = np.linspace(0, 1, 8), np.linspace(0.05, 0.95, 11)
    parts = [xr.Dataset({"f_final": ("f_h", np.tanh(4 * x - 2))}, {"f_h": x}) for x in grids]
    whole = xr.concat(parts, xr.DataArray([1, 2], dims="k"), join="outer")
    assert dtrt.crossing(whole, "f_final", between="k").value.isnull()
