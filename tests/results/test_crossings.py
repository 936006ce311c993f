"""Intervals cover the exact answer, and are no wider than they need be."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.results.axes import is_logarithmic
from dtrt_jax.results.uncertainty import bounds

MODELS = {
    "sharp": {"k": 100, "w": 0.25},
    "smooth": {"n_agents": 200, "k": 4, "a": 0.5, "x2": 1.1},
    "straight": {"n_agents": 200, "k": 1, "a": 0, "t_max": 3000},
}


def samples(exact, n, seeds):
    """As many results as `simulate` would give: its high runs are binomial."""
    p = np.random.default_rng(0).binomial(n, exact.p_high, (seeds, exact.f_h.size)) / n
    variables = {"p_high": (("seed", "f_h"), p), "n_runs": (("seed", "f_h"), np.full(p.shape, n))}
    return xr.Dataset(variables, {"f_h": exact.f_h})


@pytest.mark.parametrize("level", [0.5, pytest.param(0.9, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_intervals_cover_the_exact_crossing(name, level):
    n_agents = MODELS[name].get("n_agents", 1000)
    exact = dtrt.solve(**MODELS[name], f_h=f"0:1:{n_agents + 1}")
    truth = float(dtrt.crossing(exact, level=level).value)
    for step in (n_agents // 10, 1):
        found = dtrt.crossing(
            samples(exact.isel(f_h=slice(None, None, step)), 100, 300), level=level
        )
        assert ((found.lower <= truth) & (truth <= found.upper)).mean() >= 0.9
        assert ((found.lower <= found.value) & (found.value <= found.upper)).all()
        needed = 3.92 * float(found.value.std())
        assert (found.upper - found.lower).median() <= max(2.2 * needed, 2.01 * step / n_agents)


def test_on_real_runs_and_other_variables():
    model = MODELS["smooth"] | {"t_max": 2, "f_h": "0.3:0.7:81"}
    truth = float(dtrt.crossing(dtrt.solve(**model), "f_final").value)
    found = [dtrt.crossing(dtrt.simulate(**model, seed=seed), "f_final") for seed in range(40)]
    assert sum(bool(f.lower <= truth <= f.upper) for f in found) >= 34
    assert np.median([f.upper - f.lower for f in found]) < 0.01


def test_the_last_crossing_rising_or_falling_past_gaps():
    rows = [[0, 1, 1, 0.75, 0.25], [0, 0.25, np.nan, 0.75, 1], [0, 0, 0, 0.1, 0.2]]
    result = xr.Dataset({"p_high": (("w", "f_h"), rows)}, {"f_h": np.arange(5) / 4, "w": [0, 1, 2]})
    found = dtrt.crossing(result.isel(f_h=[4, 0, 2, 1, 3])).to_dataarray().values.T
    np.testing.assert_allclose(found, [[0.875, 0.75, 1], [0.5, 0.25, 0.75], [np.nan] * 3])
    gap = result.isel(w=1).assign(p_high=("f_h", [0, 1, 1, np.nan, 1]))
    assert dtrt.critical_fraction(gap) == 0.25
    with pytest.raises(ValueError, match="along='k'"):
        dtrt.crossing(result, along="k")


def test_bands_on_a_probability_are_wilsons():
    result = dtrt.simulate(n_agents=20, k=1, a=0, f_h=[0, 0.3, 1], realizations=30)
    expected = [
        stats.binomtest(round(p * 30), 30).proportion_ci(method="wilson")
        for p in result.p_high.values
    ]
    np.testing.assert_allclose(np.transpose(bounds(result, "p_high")), expected, atol=1e-6)
    ax = plotting.curves(result)
    band = ax.collections[0].get_paths()[0].vertices
    assert (band[:, 1].min(), band[:, 1].max(), band[band[:, 0] == 0, 1].max()) == pytest.approx(
        (0, 1, expected[0][1])
    )
    assert "30 realizations" in ax.get_title()
    plt.close("all")


def test_log_axes_bands_titles_and_averaged_phases():
    assert all(is_logarithmic(np.unique(np.geomspace(1, 100, n).round())) for n in (3, 9, 21))
    assert not any(
        is_logarithmic(np.array(x))
        for x in ([1, 2, 3, 4], [0, 1, 10], np.arange(1, 99), [1, 2, 100])
    )
    result = dtrt.solve(n_agents=40, k=[3, 7], w="log:0.01:1:5", f_h="0:1:11")
    ax = plotting.phase_diagram(result.sel(k=3).where(result.f_h < 0.9), style="paper")
    plotting.critical_line(result.sel(k=3), ax, band=True)
    assert (ax.get_xscale(), ax.get_yscale(), len(ax.collections)) == ("log", "linear", 2)
    assert "exact" in ax.get_title()
    for averaged in (result.mean("k"), result.isel(k=[0, 0]).mean("k", keep_attrs=True)):
        with pytest.raises(ValueError, match="heatmap"):
            plotting.phase_diagram(averaged)
    plt.close("all")


def test_curves_that_only_merge_do_not_cross():
    model = {"k": 5, "w": 0.3, "n_agents": 100, "f_h": "0:1:101"}
    how = {"along": "f_h", "between": "enforcement"}
    for method in (dtrt.solve, dtrt.mean_field):
        found = dtrt.crossing(method(**model, enforcement=[0.01, 0.05]), "f_final", **how)
        assert found.to_dataarray().isnull().all()


def test_rounding_noise_neither_crosses_a_level_nor_misses_it():
    noise = 1e-13 * np.array([1, -1, 2, -2, 1])
    rows = [0.5 + noise, np.arange(5) / 4 - abs(noise), np.array([0, 0.9, 1, 1, 1]) + noise]
    result = xr.Dataset({"p_high": (("w", "f_h"), rows)}, {"f_h": np.arange(5) / 4})
    np.testing.assert_equal(dtrt.crossing(result).value.values[:2], [np.nan, 0.5])
    assert dtrt.critical_fraction(result).values.tolist() == [0, 0.5, 0.25]
    assert dtrt.crossing(result, level=1).value[2] == dtrt.critical_fraction(result, 1)[2] == 0.5


def test_the_interval_spans_a_stretch_where_curves_coincide():
    rows = [[0.5] * 6, [0.4, 0.45, 0.5, 0.5 + 1e-13, 0.5 - 1e-13, 0.6]]
    result = xr.Dataset({"f_final": (("k", "f_h"), rows)}, {"k": [1, 2], "f_h": np.arange(6) / 5})
    found = dtrt.crossing(result, "f_final", between="k")
    assert (found.lower.item(), found.upper.item()) == (0.2, 1)


def test_a_point_that_lacks_the_rare_runs_does_not_decide_the_fit():
    noise = np.linspace(0, 0.2, 11)
    value = 0.95 - 2 * noise
    error = np.full(11, 0.04)
    value[[4, 6]] += 0.05
    error[[4, 6]] = 0.01
    variables = {"f_final": ("noise", value), "f_final_se": ("noise", error), "n_runs": 20}
    found = dtrt.crossing(xr.Dataset(variables, {"noise": noise}), "f_final", 0.75, "noise")
    assert found.lower < 0.1 < found.upper < found.lower + 0.06


def test_equal_runs_still_get_a_band():
    variables = {"flips": 0.05, "flips_se": 0.0, "n_runs": 10, "n_agents": 40}
    np.testing.assert_allclose(bounds(xr.Dataset(variables), "flips"), [0.035, 0.08])


def test_a_mean_share_allows_for_a_switch_only_if_it_fluctuates():
    variables = {"f_mean": 0.95, "f_mean_se": 0.002, "m_abs": 0.9, "n_runs": 20, "n_agents": 30}
    calm, restless = (xr.Dataset(variables | {"m2": 0.81 + x**2}) for x in (0.01, 0.15))
    assert bounds(calm, "f_mean")[0] > 0.93
    assert bounds(restless, "f_mean")[0] < 0.95 - 0.9 / 20  # One run in 20 at the mirror image.
