import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import chain_rates, reference_rows
from scipy.sparse import diags_array

import dtrt_jax as dtrt
from dtrt_jax.model.rates import Rates
from dtrt_jax.request.request import Request
from dtrt_jax.theory import master
from dtrt_jax.theory.transform import Effort


@pytest.mark.parametrize(("parameters", "values"), reference_rows())
def test_reference_values(parameters, values):
    result = dtrt.solve(**parameters)
    assert {name: float(result[name]) for name in values} == pytest.approx(values, abs=5.1e-7)


def step_forward(*, f_h, t_max, **model):
    """Every variable of a result, by stepping the distribution through each update."""
    n = model["n_agents"]
    up, down = chain_rates(**model)
    update = diags_array([up[:-1], 1 - up - down, down[1:]], offsets=[-1, 0, 1], format="csr")
    share = np.arange(n + 1) / n
    running = ~((up + down == 0) & np.isin(share, (0, 1)))
    starts = [math.floor(max(f, model.get("educated", 0)) * n + 0.5) for f in f_h]
    p = np.zeros((n + 1, len(f_h)))
    p[starts, np.arange(len(f_h))] = 1
    visits = np.zeros_like(p)
    for number in range(round(t_max * n)):
        visits += p
        p = update @ p
        if number % 8 == 0:
            p[p < 1e-100] = 0  # Denormals are slow.
    mean = share @ p
    return {
        "p_high": p[-1],
        "p_low": p[0],
        "p_mixed": p[1:-1].sum(axis=0),
        "f_final": mean,
        "f_final_std": np.sqrt(abs((p * (share[:, None] - mean) ** 2).sum(axis=0))),
        "t_final": running @ visits / n,
        "flips": (up + down) @ visits / n,
    }


def assert_matches(result, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=0, atol=1e-8, err_msg=name)


def assert_matches_stepping(**model):
    assert_matches(dtrt.solve(**model), step_forward(**model))


@pytest.mark.parametrize(
    "model",
    [
        {"n_agents": 300, "k": 60, "a": 15, "t_max": 40},
        {"n_agents": 300, "k": 60, "a": 90, "t_max": 45},
        {"n_agents": 300, "k": 60, "a": 0, "t_max": 7},
        {"n_agents": 200, "k": 1, "a": 1, "t_max": 60},
        {"n_agents": 200, "k": 1, "a": 0, "t_max": 50},
        {"n_agents": 200, "k": 20, "a": 2, "t_max": 45, "educated": 0.1},
        {"n_agents": 200, "k": 20, "a": 2, "t_max": 30, "noise": 1e-12},
        {"n_agents": 200, "k": 20, "a": 50, "t_max": 30, "enforcement": 1e-13},
        {"n_agents": 2000, "k": 30, "a": 5, "t_max": 3},
        {"n_agents": 40, "k": 4, "k_dist": "exponential", "a": 3, "t_max": 300},
        {"n_agents": 40, "k": 4, "k_dist": "power-law", "a": 3, "t_max": 30},
    ],
)
def test_accurate_to_1e_8(model):
    assert_matches_stepping(f_h=[0, 0.01, 0.1, 0.2, 0.27, 0.3, 0.5, 0.68, 0.99, 1], **model)


def test_accurate_where_no_frequency_can_be_held_as_at_large_n():
    model = {"n_agents": 300, "k": 60, "a": 15, "t_max": 40, "f_h": [0.1, 0.3, 0.5, 0.99]}
    request = Request.build("solve", model)
    expected = step_forward(**model)
    for frequencies in (12, 16, 96):  # The first two are too few, so that trials fail.
        effort = Effort(frequencies, entries_held=1)
        column = master.solve_column(request, Rates(300), request.grid.societies, effort)
        assert_matches({name: values[0] for name, values in column.items()}, expected)


@given(
    n_agents=st.integers(2, 30),
    k=st.integers(1, 8),
    a=st.sampled_from([0, 0.3, 1, 2.5, 7]),
    x2=st.integers(1, 3),
    t_max=st.sampled_from([0, 1, 2, 5, 17, 40]),
    replace=st.booleans(),
    educated=st.sampled_from([0, 0, 0.25, 1]),
    enforcement=st.sampled_from([0, 0, 0.02, 1]),
    noise=st.sampled_from([0, 0, 0.1, 1]),
)
def test_any_small_model_matches_stepping(k, **model):
    assert_matches_stepping(f_h=[0, 0.25, 0.5, 1], k=min(k, model["n_agents"] - 1), **model)


def test_the_longest_time_reaches_the_stationary_distribution():
    model = {"n_agents": 100, "k": 3, "a": 0.5, "noise": 0.3}
    up, down = chain_rates(**model)
    weights = np.append(1, np.cumprod(up[:-1] / down[1:]))
    weights /= weights.sum()
    result = dtrt.solve(**model, f_h=[0, 1], t_max=1e10)
    np.testing.assert_allclose(result.f_final, weights @ np.arange(101) / 100, atol=1e-9)
    np.testing.assert_allclose(result.flips, weights @ (up + down) * 1e10, rtol=1e-8)
    np.testing.assert_allclose(result.t_final, 1e10, rtol=1e-10)


def test_ten_thousand_voters_keep_their_mean_and_lose_variety_at_the_known_rate():
    n, f = 10_000, 0.3
    result = dtrt.solve(n_agents=n, k=1, a=0, f_h=f, t_max=5000)
    variety = f * (1 - f) * np.exp(5000 * n * np.log1p(-2 / (n * (n - 1))))
    assert float(result.f_final) == pytest.approx(f, abs=1e-9)
    assert float(result.f_final_std) == pytest.approx((f * (1 - f) - variety) ** 0.5, abs=1e-9)


def test_record_equals_shorter_runs():
    model = {"n_agents": 200, "k": 10, "a": 2, "f_h": [0.2, 0.3]}
    times = [7, 0, 0.005, 30, 0.4, 5, 4.5]
    recorded = dtrt.solve(**model, t_max=30, record=times).f
    np.testing.assert_allclose(recorded, dtrt.solve(**model, t_max=times).f_final, atol=1e-9)


def test_equal_thresholds_share_one_pass(monkeypatch):
    passes = []
    at_end = master.Chain.outcome
    monkeypatch.setattr(master.Chain, "outcome", lambda *a: passes.append(1) or at_end(*a))
    dtrt.solve(n_agents=50, k=1, w="0:2.5:101", f_h="0:1:51")
    assert len(passes) == 3


@pytest.mark.parametrize("change", [{"a_width": 0.1}, {"n_agents": 100_001}])
def test_what_it_cannot_solve_points_to_simulate(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))}.*use simulate"):
        dtrt.solve(k=3, a=1, f_h=0.5, **change)
