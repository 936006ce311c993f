"""Results with periods and stops: their coordinates, files, reuse and crossings."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from programs import IN_LANES

import dtrt_jax as dtrt
from dtrt_jax import Phase
from dtrt_jax.results.uncertainty import bounds

STUCK = {"n_agents": 40, "k": 5, "a": 1, "f_h": 0, "t_max": 30}
ESCAPE = STUCK | {"noise": "0.08:0.3:12", "stop_high": 0.5}
simulate = partial(dtrt.simulate, **IN_LANES, realizations=600, devices=1)


def campaign(**keys):
    return {"periods": {"campaign": {"start": 1, "enforcement": 0.2} | keys}}


@pytest.fixture(scope="module")
def result():
    return simulate(**STUCK, **campaign(duration=[0, 2, "inf"], enforcement=[0.1, 0.4]))


def test_only_the_axes_of_a_period_are_coordinates(result):
    assert result.phase.dims == ("campaign_duration", "campaign_enforcement")
    assert "campaign_start" not in result.coords
    assert result.campaign_duration.long_name == "duration of campaign"
    assert result.phase.sel(campaign_enforcement=0.4)[[0, 2]].values.tolist() == [0, Phase.HIGH]


def test_a_consensus_that_a_period_can_leave_is_no_end(result):
    xr.testing.assert_equal(result.p_ended.variable, result.p_high.variable)


def test_a_society_that_a_period_wakes_is_not_frozen():
    found = dtrt.solve(
        **STUCK | {"a": 20, "f_h": 0.5}, **campaign(duration=1, enforcement=[0, 0.1])
    )
    assert found.phase.values.tolist() == [Phase.FROZEN, Phase.COEXISTENCE]


def test_it_comes_back_from_its_files(result, dtrt_command):
    dtrt.save(result, "campaign.nc")
    xr.testing.assert_identical(dtrt.load("campaign.nc"), result)
    assert dtrt_command("run campaign.nc --out again.nc --batch-size 1024")[0] == 0
    xr.testing.assert_identical(dtrt.load("again.nc"), result)
    status, printed, _ = dtrt_command("info campaign.nc")
    assert (status, "changed" in printed) == (0, False)
    assert "periods=(campaign=(start=1, duration=[0, 2, inf], enforcement=[1/10, 2/5]))" in printed
    dtrt.save(result, "campaign.csv")
    table = pd.read_csv("campaign.csv")
    assert table.campaign_duration[::600].tolist() == [0, 0, 2, 2, np.inf, np.inf]


def test_reuse_matches_a_value_on_an_axis_with_a_single_one(result, computed):
    point = simulate(**STUCK, **campaign(duration=2, enforcement=0.4), reuse=result)
    assert not computed
    expected = result.sel(campaign_duration=2, campaign_enforcement=0.4, drop=True)
    xr.testing.assert_equal(point, expected)
    axes = campaign(duration=[0, 2, "inf"], enforcement=[0.1, 0.4])
    xr.testing.assert_identical(simulate(**STUCK, **axes, reuse=point), result)
    assert sum(computed) == 5 * 600
    with pytest.warns(UserWarning, match="shares no point"):
        simulate(**STUCK, **campaign(start=2, duration=2, enforcement=0.4), reuse=result)


@pytest.mark.parametrize(
    ("along", "model"),
    [
        ("campaign_duration", STUCK | campaign(duration="0:4:41")),
        ("campaign_enforcement", STUCK | campaign(duration=2, enforcement="0:0.4:41")),
        ("stop_high", STUCK | {"noise": 0.1, "stop_high": "0.025:1:40"}),
        (
            "stop_low",
            STUCK | {"noise": 0.1, "f_h": 0.25, "stop_low": "0:0.25:11", "stop_high": 0.5},
        ),
    ],
)
def test_crossings_along_periods_and_stops(along, model):
    exact = dtrt.solve(**model)
    truth = dtrt.crossing(exact, level=0.45, along=along)
    sides = exact.p_high.sel({along: [truth.lower, truth.upper]}) >= 0.45
    assert sides[0] != sides[1]
    found = dtrt.crossing(simulate(**model), level=0.45, along=along)
    assert found.lower < truth.value < found.upper
    if along.startswith("campaign"):
        assert dtrt.critical_fraction(exact, 0.45, along=along) == truth.upper
        assert found.upper - found.lower < 0.1 * exact[along].max()  # Its points are pooled.


def test_the_least_stop_from_which_on_runs_reach_it():
    exact = dtrt.solve(**STUCK, noise=0.2, stop_high=[0.1, 0.5, 0.7])
    assert dtrt.critical_fraction(exact, along="stop_high") == 0.1


def test_a_crossing_of_censored_times_warns():
    with pytest.warns(UserWarning, match="t_final is only a lower bound.* 1 of 2 line"):
        found = dtrt.crossing(dtrt.solve(**ESCAPE | {"t_max": [30, "inf"]}), "t_final", 20, "noise")
    assert found.value[0] < found.value[1]
    with pytest.warns(UserWarning, match="lower bound"):  # It would cross, but for t_max.
        assert dtrt.crossing(dtrt.solve(**ESCAPE), "t_final", 40, "noise").value.isnull()
    with pytest.warns(UserWarning, match="lower bound"):
        dtrt.crossing(dtrt.solve(**ESCAPE).drop_vars("p_ended"), "t_final", 20, "noise")
    two_sizes = dtrt.solve(**ESCAPE | {"n_agents": [20, 40]})
    with pytest.warns(UserWarning, match="lower bound"):
        dtrt.crossing(two_sizes, "t_final", along="noise", between="n_agents")


def test_censored_times_far_above_the_level_do_not_matter():
    exact = dtrt.solve(**ESCAPE | {"t_max": [150, "inf"]})
    assert exact.p_ended.min() < 0.7
    found = dtrt.crossing(exact, "t_final", 7, "noise")
    assert found.value[0] == pytest.approx(found.value[1].item(), abs=1e-7)


def test_runs_that_all_end_at_one_stop_may_have_missed_the_other():
    variables = {"f_final": 0.8, "f_final_se": 0.0, "n_runs": 20}
    coords = {"n_agents": 10, "noise": 0.1, "stop_low": 0.25, "stop_high": 0.75}
    lower, upper = bounds(xr.Dataset(variables, coords), "f_final")
    assert upper == 0.8
    assert 0.8 - 0.6 * 4 / 20 < lower < 0.8 - 0.6 * 3 / 20


def test_runs_that_end_at_once_may_have_missed_one_that_strays_unless_they_drift():
    coords = {"n_agents": 100, "f_h": 0.11, "stop_low": 0.1, "stop_high": 0.9, "t_max": 1000}
    variables = {"t_final": 0.2, "t_final_se": 0.05, "f_final": 0.1, "n_runs": 20}
    wandering, drifting = (xr.Dataset(variables | {"flips": x}, coords) for x in (0.06, 0.01))
    assert bounds(wandering, "t_final")[1] > 79 / 6 * 0.2  # The mean of a fair walk: 1 × 79 flips.
    assert bounds(drifting, "t_final")[1] < 1
