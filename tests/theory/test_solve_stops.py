"""Stops, `p_ended` and `survival` in `solve`."""

import math

import numpy as np
import pytest
from dense_chain import DenseChain, assert_matches, dense_variables, passage_times
from hypothesis import given, settings
from hypothesis import strategies as st

import dtrt_jax as dtrt

F_H = [0, 0.1, 0.3, 0.5, 0.8, 1]


@settings(max_examples=30)
@given(
    n_agents=st.sampled_from([5, 16]),
    a=st.sampled_from([0, 1, 9]),
    t_max=st.sampled_from([0, 1, 12]),
    educated=st.sampled_from([0, 0, 0.25]),
    enforcement=st.sampled_from([0, 0.05, 1]),
    noise=st.sampled_from([0, 0.1]),
    stops=st.sampled_from(
        [(None, None), (0.2, 0.7), (None, 0.5), (0.35, None), (0, 1), (1, None), (None, 0)]
    ),
)
def test_any_small_model_matches_the_dense_matrix(stops, **model):
    model |= {"k": 3, "f_h": F_H, "stop_low": stops[0], "stop_high": stops[1], "bins": 4}
    model |= {"record": [0, model["t_max"] / 4, model["t_max"] * 0.9][: 1 + 2 * model["t_max"]]}
    model |= {"measures": ["survival", "active_links", "histogram"]}
    expected = dense_variables(**model)
    result = dtrt.solve(**model)
    np.testing.assert_allclose(result.f_final_std, expected.pop("f_final_std"), 0, 1e-7)
    assert_matches(result, expected, 1e-8)


@pytest.mark.parametrize("t_max", [math.inf, 10**4])
def test_the_voter_between_stops(t_max):
    count = np.arange(41)
    result = dtrt.solve(
        n_agents=40, k=1, a=0, f_h=count / 40, stop_low=0.21, stop_high=0.74, t_max=t_max
    )
    upper_first = ((count - 8) / (30 - 8)).clip(0, 1)
    variance = ((count - 8) * (30 - count)).clip(0) / 40**2
    expected = {"p_high": upper_first, "p_low": 1 - upper_first, "p_ended": 1}
    assert_matches(result, expected | {"f_final": count / 40, "f_final_std": variance**0.5}, 1e-8)


def test_mean_passage_times_with_noise():
    model = {"n_agents": 30, "k": 4, "a": 1, "noise": 0.2, "stop_low": 0.1, "stop_high": 0.8}
    chain = DenseChain(**model)
    inner = np.ix_(chain.running, chain.running)
    visits = np.linalg.inv(np.eye(chain.running.sum()) - chain.matrices[0][inner])
    result = dtrt.solve(**model, f_h=np.flatnonzero(chain.running) / 30, t_max=math.inf)
    flips = visits @ sum(chain.rates[0])[chain.running]
    assert_matches(result, {"t_final": visits.sum(axis=1) / 30, "flips": flips / 30, "p_ended": 1})


@pytest.mark.parametrize(("n", "least"), [(100, 1e4), (1000, 1e30)])
def test_the_lifetime_of_a_metastable_state(n, least):
    model = {"n_agents": n, "k": 10, "a": 3, "enforcement": 0.025, "stop_high": 0.5}
    lifetime = passage_times(*DenseChain(**model).rates[0], n // 2)[0] / n
    result = dtrt.solve(**model, f_h=0, t_max=math.inf)
    assert lifetime > least
    assert_matches(result, {"t_final": lifetime, "p_high": 1, "f_final": 0.5, "f_final_std": 0})


def test_runs_that_have_all_stopped_do_not_vary():
    model = {"n_agents": 300, "k": 10, "a": 3, "enforcement": 0.2, "stop_high": 0.6}
    assert dtrt.solve(**model, f_h=[0, 0.3], t_max=60).f_final_std.max() < 1e-7


def test_p_ended_marks_a_censored_time():
    model = {"k": 10, "w": 0.3, "n_agents": 100, "f_h": 0, "enforcement": 0.055}
    result = dtrt.solve(**model, t_max=[100, math.inf])
    np.testing.assert_allclose(result.t_final, [96.9, 1272], rtol=5e-3)
    np.testing.assert_allclose(result.p_ended, [result.p_high[0], 1])
    assert (dtrt.solve(**model, noise=0.01, t_max=[100, math.inf]).p_ended == 0).all()
