"""Figures of t_final: lower bounds, decades, 0 and infinity."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm, to_rgb
from pixels import colours_at, legend_of, new_axes

import dtrt_jax as dtrt
from dtrt_jax import plotting

STUCK = {"k": 10, "w": 0.3, "f_h": 0, "enforcement": 0.055}


def marks(ax):
    """The places of each set of marks that has any."""
    sets = [x.get_offsets().tolist() for x in ax.collections if hasattr(x, "get_sizes")]
    return [places for places in sets if places and places != [[0, 0]]]


@pytest.fixture(scope="module")
def grid():
    return dtrt.solve(n_agents=20, k=1, a=0, f_h=[0.5, 0, 0.05], t_max=[1000, 0.5, 10])


def test_a_censored_time_is_marked_as_a_lower_bound(grid):
    line = grid.sel(f_h=0.5)
    ax = plotting.curves(line, "t_final", new_axes())
    assert marks(ax) == [[[t, line.t_final.sel(t_max=t).item()] for t in (0.5, 10)]]
    assert legend_of(ax) == ["lower bound"]
    for result, variable in ((grid.sel(t_max=1000), "t_final"), (line, "flips")):
        ax = plotting.curves(result, variable, new_axes())
        assert (marks(ax), legend_of(ax)) == ([], [])


@pytest.mark.slow
def test_a_lower_bound_has_no_band_above_it():
    runs = dtrt.simulate(n_agents=60, k=1, a=0, f_h=0.5, t_max=[40, 4000])
    assert runs.p_ended[0] < 1 == runs.p_ended[1]
    band = plotting.curves(runs, "t_final", new_axes()).collections[0].get_paths()[0].vertices
    censored, whole = (band[band[:, 0] == t, 1] for t in (40, 4000))
    assert censored.min() < censored.max() == runs.t_final[0]
    assert whole.max() > runs.t_final[1]


def test_a_long_line_has_few_marks_from_its_first_censored_point_to_its_last():
    result = dtrt.solve(n_agents=400, k=10, w=1, f_h="0.005:0.995:199", t_max=40)
    censored = result.f_h.values[result.p_ended < 1 - 1e-8]
    x = np.transpose(marks(plotting.curves(result, "t_final", new_axes()))[0])[0]
    assert len(x) <= 30 < len(censored)
    assert {censored[0], censored[-1]} <= set(x) <= set(censored)


def test_censored_cells_are_hatched(grid):
    ax = plotting.heatmap(grid, "t_final", new_axes())
    (hatched,) = ax.patches
    assert hatched.get_hatch()
    assert legend_of(ax) == ["lower bound"]
    for t_max, x in ((0.5, 1), (10, 10), (1000, 999)):
        for f_h, y in ((0, 0.01), (0.05, 0.05), (0.5, 0.49)):
            assert hatched.get_path().contains_point((x, y)) == (f_h > 0 and t_max < 1000)


@pytest.mark.parametrize(("sizes", "scale"), [([40, 50], "linear"), ([40, 100, 300], "log")])
def test_times_that_span_decades_are_logarithmic(sizes, scale):
    result = dtrt.solve(**STUCK | {"f_h": [0, 0.05]}, n_agents=sizes, t_max=np.inf)
    assert plotting.curves(result, "t_final", new_axes()).get_yscale() == scale
    assert plotting.curves(result, "flips", new_axes()).get_yscale() == "linear"
    norm = plotting.heatmap(result, "t_final", new_axes()).collections[0].norm
    assert isinstance(norm, LogNorm) == (scale == "log")
    assert (norm.vmin, norm.vmax) == (result.t_final.min(), result.t_final.max())


@pytest.fixture(scope="module")
def extremes():
    """Times of 0 from f_h=1, infinite ones with noise, and finite ones up to the end of float64."""
    result = dtrt.solve(**STUCK | {"f_h": [0, 0.5, 1]}, n_agents=40, noise=[0, 0.1], t_max=np.inf)
    result = result.transpose("noise", "f_h")
    assert result.t_final[0, 2] == 0 and np.isinf(result.t_final[1]).all()
    result.t_final[0, 0] = 1.5e308
    return result


def test_a_line_shows_0_and_infinity_on_its_edges(extremes):
    ax = plotting.curves(extremes, "t_final", new_axes())
    assert legend_of(ax)[2:] == ["infinite", "0"]
    assert marks(ax) == [[[0, 1], [0.5, 1], [1, 1]], [[1, 0]]]
    on_top = colours_at(ax, [(0.5, 0.997)], ax.get_xaxis_transform())
    np.testing.assert_allclose(on_top[0], to_rgb(ax.lines[1].get_color()), atol=0.01)
    bottom, top = ax.get_ylim()
    assert bottom < extremes.t_final[0, 1] and top >= 1.5e308


def test_a_line_that_is_infinite_throughout_still_spans_its_axis(extremes):
    ax = plotting.curves(extremes.sel(noise=0.1), "t_final", new_axes())
    ax.figure.draw_without_rendering()
    assert legend_of(ax) == ["infinite"]
    assert ax.get_xlim() == pytest.approx((0, 1), abs=0.06)


def test_a_map_gives_0_and_infinity_colours_of_their_own(extremes):
    ax = plotting.heatmap(extremes, "t_final", new_axes(), x="noise")
    assert legend_of(ax) == ["infinite", "0"]
    fills = [handle.get_facecolor()[:3] for handle in ax.get_legend().legend_handles]
    largest = ax.collections[0].cmap(1.0)[:3]
    found = colours_at(ax, [(0.09, 0.5), (0.01, 0.9), (0.01, 0.1)])
    np.testing.assert_allclose(found, [*fills, largest], atol=0.01)


def test_a_map_over_stops_names_them_and_not_a_consensus():
    stops = {"stop_high": [0.5, 0.9], "stop_low": [0.05, 0.45]}
    result = dtrt.solve(n_agents=20, k=10, w=0.3, f_h=0.45, **stops)
    ax = plotting.phase_diagram(result, new_axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("upper stop", "lower stop")
    assert legend_of(ax) == ["upper stop", "lower stop"]
    np.testing.assert_array_equal(ax.collections[0].get_array(), result.phase.T)
