"""A burn-in that is too short gets a warning, and one that is long enough gets none."""

from functools import partial

import pytest

import dtrt_jax as dtrt

pytestmark = pytest.mark.filterwarnings("error:burn_in=.* is too short:UserWarning")

ISING = {"rule": "ising", "k": 4, "f_h": 0.5}
ORDERED = ISING | {"rule_params": {"temperature": 2.6}}
simulate = partial(dtrt.simulate, batch_size=15)  # One program for any number of runs.


def test_samples_that_still_drift_get_one_warning_with_the_number_of_points():
    model = ISING | {"rule_params": {"temperature": [2.6, 10]}, "burn_in": 5, "t_max": 60}
    with pytest.warns(UserWarning, match="burn_in=5 is too short at 1 of 2 point") as warned:
        result = simulate(**model, realizations=200)
    assert len(warned) == 1
    assert result.binder[0] < 0.55  # At rest it is 0.661.


def test_a_long_window_does_not_hide_a_short_burn_in():
    with pytest.warns(UserWarning, match="too short at 1 of 1 point"):
        result = simulate(**ORDERED, burn_in=5, t_max=1000, realizations=30)
    at_rest = dtrt.solve(**ORDERED, burn_in=0, t_max="inf")
    assert at_rest.m_abs - result.m_abs > 4 * result.m_abs_se


def test_solve_warns_too():
    with pytest.warns(UserWarning, match="too short at 1 of 1 point"):
        dtrt.solve(**ORDERED, burn_in=5, t_max=60)


@pytest.mark.parametrize("method", [simulate, dtrt.solve], ids=["simulate", "solve"])
def test_a_long_burn_in_gets_no_warning(method):
    assert method(**ORDERED, burn_in=200, t_max=260).binder == pytest.approx(0.661, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("realizations", [2, 10, 50])
def test_a_stationary_diagram_of_many_points_stays_quiet(realizations):
    """From order with rare excursions, through the transition, to disorder."""
    model = ISING | {"n_agents": 30, "f_h": 1, "noise": "0:0.05:100"}
    model |= {"rule_params": {"temperature": "0.8:5:100"}, "burn_in": 100, "t_max": 130}
    assert dtrt.simulate(**model, realizations=realizations).phase.size == 10**4


@pytest.mark.filterwarnings("error:burn_in=.* is too short:UserWarning")
def test_samples_that_a_period_drives_are_not_taken_to_drift():
    model = {"n_agents": 20, "k": 3, "a": 0, "f_h": 0.5, "noise": 0.05, "t_max": 6, "burn_in": 1}
    dtrt.solve(**model, periods={"heat": {"duration": 1, "every": 4, "noise": 1}})
    with pytest.warns(UserWarning, match="too short at 1 of 2"):
        dtrt.solve(**model, periods={"heat": {"duration": [1, 3], "noise": 1}})
