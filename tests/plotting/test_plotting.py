import io

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from pixels import colours_at, new_axes

import dtrt_jax as dtrt
from dtrt_jax import Phase, plotting
from dtrt_jax.plotting._maps import LOOKS
from dtrt_jax.results.uncertainty import bounds

UNEVEN = {"n_agents": 60, "k": 10, "w": [2.5, 0, 0.3, 1.9, 0.1], "f_h": [0.9, 0.05, 0.27, 0.3, 0.6]}


@pytest.fixture(scope="module")
def result():
    return dtrt.simulate(**UNEVEN, record=[5, 0, 1], keep_runs=True)


@pytest.fixture
def ax():
    return new_axes()


@pytest.mark.parametrize(("style", "field"), [("color", "colour"), ("paper", "grey")])
def test_each_point_has_its_phases_colour_on_uneven_unsorted_axes(result, ax, style, field):
    assert plotting.phase_diagram(result, ax, style=style) is ax
    for text in list(ax.texts):
        text.remove()
    points = [(0.1, 0.05), (0.3, 0.27), (1.9, 0.3), (0.1, 0.6), (2.5, 0.6), (0.3, 0.9)]
    looks = [LOOKS[Phase(result.phase.sel(w=w, f_h=f_h).item())] for w, f_h in points]
    expected = [to_rgb(getattr(look, field)) for look in looks]
    inside_frame = np.clip(points, (0.03, 0.07), (2.45, 0.88))
    np.testing.assert_allclose(colours_at(ax, inside_frame), expected, atol=0.01)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("scaled adamancy $w$", "initial high share $f_h$")
    assert "frozen" in " ".join(text.get_text() for text in ax.get_legend().get_texts())


def test_the_papers_white_regions_are_named_where_they_lie(ax):
    exact = dtrt.solve(n_agents=40, k=10, w="0:0.5:6", f_h="0:1:11")
    plotting.phase_diagram(exact, ax, style="paper")
    named = {}
    for text in ax.texts:
        w, f_h = text.get_position()
        named[text.get_text()] = exact.phase.sel(w=w, f_h=f_h, method="nearest").item()
    assert named == {"high": Phase.HIGH, "low": Phase.LOW}


def test_colours_stay_apart_in_greyscale():
    colours = np.array([to_rgb(look.colour) for look in LOOKS.values()])
    luminance = colours**2.2 @ (0.2126, 0.7152, 0.0722)
    assert np.diff(np.sort(116 * np.cbrt(luminance) - 16)).min() > 12


def test_heatmap_shows_the_variable(result, ax):
    plotting.heatmap(result, "t_final", ax, x="f_h")
    np.testing.assert_array_equal(
        ax.collections[0].get_array(), result.t_final.sortby(["w", "f_h"])
    )
    corner = result.t_final.sel(w=2.5, f_h=0.05).item()
    expected = ax.collections[0].to_rgba(corner)[:3]
    ax.patches[0].remove()  # The hatching of lower bounds.
    np.testing.assert_allclose(colours_at(ax, [(0.08, 2.4)])[0], expected, atol=0.01)
    assert ax.figure.axes[1].get_ylabel() == "time to consensus"


def test_curves_have_bands_of_95_percent(result, ax):
    plotting.curves(result, "f_final", ax)
    line = result.isel(w=2).sortby("f_h")
    np.testing.assert_array_equal(ax.lines[2].get_xydata().T, [line.f_h, line.f_final])
    band = ax.collections[2].get_paths()[0].vertices
    edges = band[band[:, 0] == 0.3, 1]
    expected = [end.sel(w=0.3, f_h=0.3).item() for end in bounds(result, "f_final")]
    assert [edges.min(), edges.max()] == pytest.approx(expected)
    assert 1 <= np.ptp(edges) / (3.92 * line.f_final_se.sel(f_h=0.3).item()) < 1.1
    assert ax.get_legend().get_texts()[2].get_text() == "$w$ = 0.3"


def test_trajectories_show_the_mean_and_some_runs(result, ax):
    point = result.sel(w=0, f_h=0.3)
    plotting.trajectories(point, ax)
    assert len(ax.lines) == 21
    np.testing.assert_array_equal(ax.lines[-1].get_xydata().T, [[0, 1, 5], point.f.sortby("time")])
    thin = [line.get_ydata() for line in ax.lines[:20]]
    np.testing.assert_array_equal(thin, point.f_runs.sortby("time")[:20])


@pytest.mark.parametrize("x", ["w", "f_h"])
def test_critical_lines_lie_over_a_diagram_either_way_round(result, ax, x):
    plotting.phase_diagram(result, ax, x=x)
    plotting.critical_line(result, ax)
    plotting.critical_line(dtrt.mean_field(**UNEVEN), ax)
    critical = dtrt.critical_fraction(result).sortby("w")
    np.testing.assert_array_equal(
        ax.lines[0].get_xydata().T[:: 1 if x == "w" else -1], [critical.w, critical]
    )
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[0] == "high consensus"
    assert labels[-1] == "mean-field boundary"


def test_a_line_over_other_axes_is_refused(result, ax):
    plotting.phase_diagram(result, ax)
    with pytest.raises(ValueError, match=r"f_h against a.*w and f_h"):
        plotting.critical_line(dtrt.mean_field(k=3, a=[0, 1], f_h=[0.2, 0.6]), ax)


def test_a_mean_field_result_has_a_default_variable(ax):
    theory = dtrt.mean_field(**UNEVEN)
    assert plotting.curves(theory, ax=ax).get_ylabel() == "final high share"
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_array_equal(drawn, theory.f_final.sortby("f_h"))


def test_named_values_make_an_axis(ax):
    exact = dtrt.solve(n_agents=20, k=2, k_dist=["square", "fixed"], a=0, f_h=[0.2, 0.5])
    plotting.phase_diagram(exact, ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["square", "fixed"]
    np.testing.assert_array_equal(ax.collections[0].get_array(), exact.phase.T)


def test_a_users_text_is_not_mathematics(result, ax):
    plotting.phase_diagram(result.assign_attrs(network=r"a$\oops{$.csv"), ax)
    plotting.critical_line(result, ax, label="_$5 or $6")
    image = io.StringIO()
    ax.figure.savefig(image, format="svg")
    assert r"a\$\oops{\$.csv" in image.getvalue()
    assert ax.get_legend().get_texts()[-1].get_text() == r"_\$5 or \$6"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: plotting.phase_diagram(r.isel(w=0)), "two axes.*has f_h"),
        (lambda r: plotting.heatmap(r, "p_hihg"), "did you mean 'p_high'"),
        (lambda r: plotting.curves(r, x="k"), "x='k'.*w, f_h"),
        (lambda r: plotting.trajectories(r.drop_dims("time")), "record="),
        (lambda r: plotting.phase_diagram(r, style="gray"), "style='gray'"),
    ],
)
def test_what_cannot_be_drawn_says_why(result, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(result)
