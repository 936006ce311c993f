"""Periods behind trajectories."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from pixels import colours_at, legend_of, new_axes

import dtrt_jax as dtrt
from dtrt_jax import plotting

MODEL = {"n_agents": 20, "k": 4, "w": 0.3, "f_h": 0.2, "t_max": 20}


def solved(periods, record="0:20:5", **more):
    return dtrt.solve(**MODEL | more, periods=periods, record=record)


def drawn(result, **options):
    return plotting.trajectories(result, new_axes(), **options)


def boxes(ax):
    """Each shaded stretch, as [begin, end]."""
    paths = [path for x in ax.collections if x.get_gid() == "periods" for path in x.get_paths()]
    return [[path.vertices[:, 0].min(), path.vertices[:, 0].max()] for path in paths]


def darkness(ax, times):
    """How far from white the figure is at these times, near its top and clear of the lines."""
    ax.set_ylim(0, 2)
    return 1 - colours_at(ax, [(time, 1.8) for time in times]).mean(axis=1)


@pytest.mark.parametrize(
    ("timing", "expected"),
    [
        ({"start": 5, "duration": 2.5}, [[5, 7.5]]),
        ({"duration": 3}, [[0, 3]]),
        ({"start": 15}, [[15, 20]]),
        ({"start": 15, "duration": 100}, [[15, 20]]),
        ({"start": 1, "duration": 4, "every": 8}, [[1, 5], [9, 13], [17, 20]]),
        ({"start": 5, "duration": 0}, []),
        ({"start": 25}, []),
    ],
)
def test_a_period_is_shaded_while_it_holds(timing, expected):
    ax = drawn(solved({"push": timing | {"enforcement": 0.1}}))
    assert boxes(ax) == expected
    assert legend_of(ax) == (["push"] if expected else [])
    times = np.arange(0.25, 20)
    holds = [any(begin < time < end for begin, end in expected) for time in times]
    assert (darkness(ax, times) > 0.05).tolist() == holds


@pytest.fixture(scope="module")
def timings():
    axes = {"start": [0, "1/3", 7], "duration": [0, "1/3", 2], "every": [2, "7/3", 30]}
    return solved({"a/b": axes | {"noise": 0.1}}, record="0:20:21")


@settings(max_examples=15)
@given(st.tuples(*[st.integers(0, 2)] * 3), st.integers(0, 18))
def test_selected_axes_give_the_times_in_any_window(timings, indices, first):
    names = ["a_b_start", "a_b_duration", "a_b_every"]
    point = timings.isel(dict(zip(names, indices, strict=True))).sel(time=slice(first, None))
    start, duration, every = (Fraction(point[x].item()).limit_denominator(3) for x in names)
    shaded = boxes(drawn(point))
    for sixths in range(6 * first + 1, 120, 2):
        time = Fraction(sixths, 6)
        holds = time > start and (time - start) % every < duration
        assert any(begin < time < end for begin, end in shaded) == holds


def test_lines_that_differ_in_their_times_each_get_a_bar():
    result = solved({"push": {"start": 2, "duration": [8, 0, 4], "enforcement": 0.1}})
    ax = drawn(result)
    (strip,) = ax.child_axes
    assert boxes(strip) == [[2, 10], [2, 6]]
    for bar, line in zip(strip.collections, (ax.lines[0], ax.lines[2]), strict=True):
        assert tuple(bar.get_facecolor()[0, :3]) == to_rgb(line.get_color())
    two_lines, one_line, no_line = darkness(ax, [4, 8, 12])
    assert (two_lines, no_line) == pytest.approx((2 * one_line, 0), abs=0.01)
    assert one_line > 0.03
    assert drawn(result.sel(push_duration=4)).child_axes == []
    with pytest.warns(UserWarning, match="push is not shaded"):
        assert boxes(drawn(result.sel(push_duration=4, drop=True))) == []


def test_a_ramp_darkens_with_its_value_and_has_a_short_legend():
    ramp = {
        f"step {i}": {"start": i / 10, "duration": 0.1, "noise": abs(i - 100) / 1000}
        for i in range(200)
    }
    ax = drawn(solved(ramp))
    assert len(boxes(ax)) == 200
    shades = darkness(ax, [1, 5, 9, 11, 15, 19])
    assert shades[0] > shades[1] > shades[2] > 0
    np.testing.assert_allclose(shades, shades[::-1], atol=0.01)
    assert legend_of(ax) == ["periods, at noise = 0.1", "periods, at noise = 0"]
    assert "200 periods" in ax.get_title()


def test_periods_look_alike_only_if_they_change_the_same():
    changes = [{"noise": 0.1}, {"enforcement": 0.1}, {"noise": 0.1}, {"w": 0}, {"w": 1}, {"x2": 3}]
    periods = {f"p{i}": {"start": 3 * i, "duration": 3} | x for i, x in enumerate(changes)}
    ax = drawn(solved(dict(list(periods.items())[:3])))
    first, second, third = darkness(ax, [1, 4, 7])
    assert first == third != second
    assert legend_of(ax) == ["p0, p2", "p1"]
    ax = drawn(solved(periods))
    shades = darkness(ax, np.arange(1.5, 18, 3))
    assert shades.min() > 0 and abs(np.diff(shades)).min() > 0.03
    assert legend_of(ax) == ["6 periods"]


def test_a_period_of_one_update_shows_and_countless_ones_make_a_band():
    brief = {"blip": {"start": 10, "duration": 0.001, "noise": 1}}
    ax = drawn(solved(brief, n_agents=1000))
    assert darkness(ax, np.linspace(9.9, 10.1, 9)).max() > 0.05
    ax = drawn(solved({"hum": {"start": 4, "duration": 0.025, "every": 0.05, "noise": 1}}))
    assert boxes(ax) == [[4, 20]]


def test_names_stay_text():
    name = r"_$\oops{ 5$"
    ax = drawn(solved({name: {"start": 1, "duration": [2, 3], "noise": 0.1}}))
    ax.figure.draw_without_rendering()
    escaped = r"_\$\oops{ 5\$"
    assert legend_of(ax) == [f"{escaped}_duration = 2", f"{escaped}_duration = 3", escaped]
    assert f"{escaped} (start = 1" in ax.get_title()


def test_a_second_result_does_not_shade_the_same_periods_again():
    periods = {"push": {"start": 5, "duration": 5, "enforcement": 0.1}}
    ax = plotting.trajectories(
        dtrt.mean_field(**MODEL, periods=periods, record=[0, 20]), drawn(solved(periods))
    )
    assert boxes(ax) == [[5, 10]]
    assert legend_of(ax) == ["push", "mean field"]


def test_survival_is_a_trajectory_and_the_commands_choice(dtrt_command, tmp_path):
    result = solved(None, measures=["survival"], stop_high=0.5)
    ax = drawn(result, variable="survival")
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [result.time, result.survival])
    dtrt.save(result, "r.nc")
    assert dtrt_command("plot r.nc --out r.svg")[0] == 0
    assert result.survival.long_name in (tmp_path / "r.svg").read_text("utf-8")


def test_maps_and_critical_lines_lie_along_the_axes_of_a_period():
    axes = {"duration": "0:8:5", "enforcement": [0.6, 0.1, 0.3]}
    result = solved({"push": axes}, record=None, f_h=0)
    ax = plotting.heatmap(result, ax=new_axes())
    plotting.critical_line(result, ax, along="push_duration")
    ordered = result.sortby("push_enforcement")
    np.testing.assert_array_equal(ax.collections[0].get_array(), ordered.p_high.T)
    critical = dtrt.critical_fraction(ordered, along="push_duration")
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [critical, critical.push_enforcement])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("duration of push", "enforcement during push")


def test_phases_that_were_averaged_over_a_period_are_refused():
    result = solved({"push": {"duration": [0, 0.01], "noise": 0.01}}, None, w=[0, 1], f_h=[0, 1])
    with pytest.raises(ValueError, match="average"):
        plotting.phase_diagram(result.mean("push_duration", keep_attrs=True), new_axes())
