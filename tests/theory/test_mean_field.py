from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import flips, size_weights
from scipy import integrate, stats

import dtrt_jax as dtrt
from dtrt_jax import Phase


@cache
def polls(k, k_dist, a, x2):
    """For every size of group and number of high members: both, and the weight of a flip there."""
    sizes, weights = size_weights(k, k_dist, 1000)
    size = np.repeat(sizes, sizes + 1)
    highs = np.concatenate([np.arange(n + 1) for n in sizes])
    weight = np.repeat(weights, sizes + 1)
    rises = weight * flips(a, size - highs, size, 1, x2)
    falls = weight * flips(a, highs, size, x2, 1)
    return size, highs, rises, falls


def drift(f, k, a, x2=2, k_dist="fixed", educated=0, enforcement=0, noise=0):
    size, highs, rises, falls = polls(k, k_dist, a, x2)
    chance = stats.binom.pmf(highs, size, np.clip(f, 0, 1)[..., None])
    gain, loss = (
        (1 - enforcement) * (noise / 2 + (1 - noise) * (chance @ flip)) for flip in (rises, falls)
    )
    return (1 - f) * (gain + enforcement) - (f - educated) * loss


@pytest.mark.parametrize(
    "model",
    [
        {"k": 3, "a": 0.1, "x2": 1.25},
        {"k": 100, "a": 25},
        {"k": 1000, "a": 10},
        {"k": 4, "a": 2, "k_dist": "square"},
        {"k": 10, "a": 1, "educated": 0.1, "enforcement": 0.02, "noise": 0.05},
    ],
)
def test_trajectories_solve_the_ode(model):
    starts, times = [0.15, 0.33, 0.6], [0, 0.5, 3, 8]
    result = dtrt.mean_field(**model, f_h=starts, t_max=8, record=times)
    expected = integrate.solve_ivp(
        lambda _, f: drift(f, **model), (0, 8), starts, "DOP853", times, rtol=1e-11, atol=1e-13
    )
    np.testing.assert_allclose(result.f, expected.y, atol=1e-7)
    np.testing.assert_array_equal(result.f_final, result.f[:, -1])


def test_one_partner_gives_logistic_growth():
    result = dtrt.mean_field(k=1, a=1, f_h=1e-6, t_max=14)
    assert float(result.f_final) == pytest.approx(1 / (1 + 999_999 * np.exp(-14)), abs=1e-7)


@pytest.mark.parametrize(
    ("model", "thresholds", "unstable"),
    [
        ({"k": 3, "a": 0.1, "x2": 1.25}, (2, 2), 0.5),
        ({"k": 3, "a": 0, "x2": 2}, (2, 3), 0.232408),
        ({"k": 2, "a": 0.5, "x2": 1.5}, (2, 2), 0.5),
        ({"k": 1001, "a": 0, "x2": 1}, (501, 501), 0.5),
    ],
)
def test_known_fixed_points(model, thresholds, unstable):
    assert dtrt.thresholds(**model) == thresholds
    middle = (pytest.approx(unstable, abs=1e-6), "unstable")
    assert dtrt.fixed_points(**model) == [(0, "stable"), middle, (1, "stable")]


def test_sound_where_the_drift_underflows():
    model = {"k": 10_000, "w": 0.45}
    _, (f, stability), _ = dtrt.fixed_points(**model)
    assert stability == "unstable"
    assert 0.1 < f < 0.3
    result = dtrt.mean_field(**model, f_h=[f - 0.01, f + 0.01])
    assert result.f_limit.values.tolist() == [0, 1]
    np.testing.assert_allclose(result.f_final, result.f_h, atol=1e-12)


@given(
    k=st.integers(1, 120),
    w=st.sampled_from([0, 0.125, 0.25, 0.375, 0.75, 1.5]),
    educated=st.sampled_from([0, 0.05]),
    enforcement=st.sampled_from([0, 0.03]),
    noise=st.sampled_from([0, 0.01, 0.4]),
)
def test_the_drift_changes_sign_at_the_fixed_points_and_nowhere_else(k, w, **extras):
    points = dtrt.fixed_points(k=k, w=w, **extras)
    starts = np.linspace(0.0513, 0.9971, 40)
    limits = dtrt.mean_field(k=k, w=w, f_h=starts, t_max=0, **extras).f_limit.values
    speeds = drift(starts, k, w * k, **extras)
    for start, limit, speed in zip(starts, limits, speeds, strict=True):
        if points[0].stability == "neutral":
            assert speed == pytest.approx(0, abs=1e-14)
        else:
            assert np.sign(speed) == np.sign(limit - start)
            assert limit in [point.f for point in points if point.stability != "unstable"]
    for point in points:
        assert drift(point.f, k, w * k, **extras) == pytest.approx(0, abs=1e-10)


def test_two_fixed_points_about_to_merge_are_both_found():
    # The drift is (1 − e)·f(1 − f)(2f − 1) + e·(1 − f), and two of its roots merge at e = 1/9.
    model = {"k": 3, "a": 0, "x2": 1}
    before, at, after = (
        [point.stability for point in dtrt.fixed_points(**model, enforcement=e)]
        for e in (1 / 9 - 1e-9, "1/9", 1 / 9 + 1e-9)
    )
    assert before == ["stable", "unstable", "stable"]
    assert at == ["half-stable", "stable"]
    assert after == ["stable"]
    limits = dtrt.mean_field(**model, enforcement="1/9", f_h=[0.1, 0.3]).f_limit
    np.testing.assert_allclose(limits, [0.25, 1], atol=1e-6)


def test_phases_describe_the_limit():
    def phase(**model):
        return Phase(dtrt.mean_field(**model).phase.item())

    assert phase(k=100, a=150, f_h=0.01) == Phase.HIGH
    assert phase(k=3, a=0, f_h=0.2) == Phase.LOW
    assert phase(k=3, a=6, f_h=0.2) == Phase.FROZEN
    assert phase(k=1, a=0, f_h=0.2) == Phase.FLUCTUATING
    assert phase(k=3, a=0, x2=1, f_h=0.5) == Phase.TRANSITION
    assert phase(k=3, a=0, f_h=0.9, noise=0.1) == Phase.FLUCTUATING
    assert phase(k=0, a=0, f_h=0.2, educated=1) == Phase.HIGH


def test_a_large_population_approaches_it():
    model = {
        "k": 5,
        "a": 1,
        "f_h": 0.35,
        "t_max": 3,
        "educated": 0.1,
        "noise": 0.1,
        "enforcement": 0.05,
    }
    finite = dtrt.solve(**model, n_agents=10_000).f_final
    assert float(finite) == pytest.approx(float(dtrt.mean_field(**model).f_final), abs=2e-4)


def test_very_long_times_arrive_at_the_limit():
    starts = [0.001, 0.27, 0.5, 0.6]
    result = dtrt.mean_field(k=100, w=0.3, f_h=starts, noise=0.01, t_max=1e9, record=[1e7, 5e7])
    for values in (result.f_final, result.f[:, 0], result.f[:, 1]):
        np.testing.assert_allclose(values, [0.005, 0.995, 0.995, 0.995], atol=1e-8)


def test_a_slow_escape_takes_the_time_that_quadrature_gives():
    time = integrate.quad(lambda f: 1 / drift(f, 100, 100), 0.4, 0.45, epsrel=1e-11)[0]
    result = dtrt.mean_field(k=100, a=100, f_h=[0.4, 0.9], t_max=0.9 * time)
    taken = integrate.quad(lambda f: 1 / drift(f, 100, 100), 0.4, result.f_final[0].item())[0]
    assert time > 1e4
    assert taken == pytest.approx(0.9 * time, rel=1e-6)


def test_no_fixed_point_lies_below_the_educated_share():
    assert dtrt.fixed_points(k=3, a=3, educated=0.2) == [(1, "stable")]


def test_single_values_only():
    with pytest.raises(ValueError, match=r"a=\[1, 2\].*single value"):
        dtrt.fixed_points(k=3, a=[1, 2])
