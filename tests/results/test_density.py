"""The histogram as a density, in results, plots and tables."""

import numpy as np
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax import plotting

# Pure noise leaves a binomial distribution, which has one peak.
NOISE = {"k": 1, "a": 5, "f_h": 0.5, "t_max": "inf", "measures": "histogram"}


def n_peaks(values):
    rises = np.diff(values[values > 1e-6]) > 0
    return np.count_nonzero(rises[:-1] & ~rises[1:])


@pytest.fixture(scope="module")
def result():
    return dtrt.solve(**NOISE, noise=[0.5, 1], n_agents=[150, 333])


def test_the_density_is_smooth_where_the_bins_make_a_comb(result):
    for n_agents in result.n_agents.values:
        one = result.sel(n_agents=n_agents, noise=1)
        assert n_peaks(one.histogram.values) > 1
        assert n_peaks(one.histogram_density.values) == 1
        n_counts = np.bincount(np.arange(n_agents + 1) * 101 // (n_agents + 1))
        assert (one.histogram_density * n_counts / n_agents).sum() == pytest.approx(1)


def test_a_bin_that_holds_no_count_has_no_density():
    density = dtrt.solve(**NOISE, noise=1, n_agents=4, bins=10).histogram_density
    np.testing.assert_allclose(density[::2], np.array([1, 4, 6, 4, 1]) / 4)
    assert density[1::2].isnull().all()


def test_a_file_without_it_gets_it_on_loading(result, tmp_path):
    dtrt.save(result.drop_vars("histogram_density"), tmp_path / "old.nc")
    xr.testing.assert_identical(dtrt.load(tmp_path / "old.nc"), result)


@pytest.mark.parametrize("name", ["histogram", "histogram_density"])
def test_every_plot_draws_the_density(result, name):
    several = result.sel(n_agents=150)
    one = several.sel(noise=1)
    np.testing.assert_allclose(
        plotting.curves(one, name).lines[0].get_ydata(), one.histogram_density
    )
    drawn = plotting.heatmap(several, name).collections[0].get_array()
    np.testing.assert_allclose(drawn, several.histogram_density.T)
    stairs = plotting.histogram(one).patches[0].get_data()
    np.testing.assert_allclose(stairs.values, one.histogram_density)


def test_a_table_that_multiplies_unrelated_dimensions_is_refused(tmp_path):
    shapes = {"f": ("time", 200), "f_agent": ("agent", 300), "histogram": ("f_bin", 101)}
    result = xr.Dataset({name: (dim, np.zeros(size)) for name, (dim, size) in shapes.items()})
    with pytest.raises(ValueError, match=r"6,060,000 rows, though no variable has more than 300"):
        dtrt.save(result, tmp_path / "all.csv")
    assert not list(tmp_path.iterdir())
    dtrt.save(result[["f", "histogram"]], tmp_path / "two.csv")
    assert len((tmp_path / "two.csv").read_text().splitlines()) == 1 + 200 * 101
