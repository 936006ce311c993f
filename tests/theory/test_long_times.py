"""The measures after a burn-in, the limit of infinite time, and results from the literature."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from reference import chain_rates, update_matrix
from scipy import stats

import dtrt_jax as dtrt

MEASURES = ("f_mean", "m_abs", "m2", "m4", "susceptibility", "binder")
NOISY = {"n_agents": 20, "k": 3, "a": 0.5, "noise": 0.3}


def measures(n, f, weights=None):
    """The MEASURES of these high shares. Weights are [share], or [case, share] for many cases."""
    weights = np.ones(len(f)) if weights is None else weights
    m = abs(2 * f - 1)
    f_mean, m_abs, m2, m4 = (weights @ x / weights.sum(axis=-1) for x in (f, m, m**2, m**4))
    return [f_mean, m_abs, m2, m4, n * (m2 - m_abs**2), 1 - m4 / (3 * m2**2)]


def matrix_of(**model):
    up, down = chain_rates(**model)
    return update_matrix(up, down)


@pytest.mark.parametrize(("burn_in", "t_max"), [(0, 1), (2.5, 9.5), (3, 400)])
def test_solve_averages_the_whole_times_after_the_burn_in(burn_in, t_max):
    step = np.linalg.matrix_power(matrix_of(**NOISY), 20)
    visits = sum(
        np.linalg.matrix_power(step, t)[4] for t in range(int(burn_in) + 1, int(t_max) + 1)
    )
    result = dtrt.solve(**NOISY, f_h=0.2, burn_in=burn_in, t_max=t_max)
    np.testing.assert_allclose(
        [result[name] for name in MEASURES], measures(20, np.arange(21) / 20, visits), atol=1e-9
    )


@pytest.mark.parametrize(
    "more",
    [{}, {"engine": "agents"}, {"engine": "coupled", "network": [nx.complete_graph(20)] * 40}],
    ids=["counts", "agents", "coupled"],
)
def test_simulate_sums_the_very_samples_and_its_errors_are_the_jackknifes(more):
    model = NOISY | {"f_h": 0.2, "burn_in": 2.5, "t_max": 9.5}
    result = dtrt.simulate(**model, **more, realizations=1000, record=range(3, 10), keep_runs=True)
    runs = result.f_runs.values
    exact = dtrt.solve(**model)
    n_groups = 40 if "network" in more else 1000
    np.testing.assert_allclose(
        [result[name] for name in MEASURES], measures(20, runs.ravel()), atol=1e-12
    )
    # The samples of each group, as how often it visits each count.
    visits = np.zeros((n_groups, 21))
    np.add.at(visits, (np.arange(1000)[:, None] % n_groups, (20 * runs).round().astype(int)), 1)
    left_out = np.transpose(measures(20, np.arange(21) / 20, visits.sum(axis=0) - visits))
    errors = np.std(left_out, axis=0) * (n_groups - 1) ** 0.5
    np.testing.assert_allclose([result[f"{name}_se"] for name in MEASURES], errors, rtol=0.03)
    assert all(abs(result[name] - exact[name]) < 4.5 * result[f"{name}_se"] for name in MEASURES)


@pytest.mark.parametrize(
    "model",
    [
        {"k": 3, "a": 0.5},
        {"k": 9, "a": 3, "educated": 0.1},
        {"k": 4, "a": 1, "enforcement": 0.02},
        NOISY,
        {"k": 19, "a": 12},
    ],
)
def test_the_limit_is_what_a_long_time_gives(model):
    model = {"n_agents": 20, "f_h": "0:1:21", **model}
    both = dtrt.solve(**model, t_max=[1e7, np.inf], burn_in=9e6)
    late, limit = both.isel(t_max=0), both.isel(t_max=1)
    for name in ("p_high", "p_low", "p_mixed", "f_final", "f_final_std", *MEASURES[:4]):
        np.testing.assert_allclose(limit[name], late[name], atol=1e-6)
    for name in ("t_final", "flips"):
        np.testing.assert_allclose(
            limit[name],
            late[name].where(
                (limit.p_mixed == 0) | ((name == "flips") & (late.flips < 1e4)), np.inf
            ),
            rtol=1e-7,
            atol=1e-7,
        )


def test_a_time_past_float64_is_infinite_and_the_chances_stay_right():
    def trap(high, disagree, size):
        return np.where(disagree == 0, 0, np.where(2 * disagree < size, 1, 1e-3))

    result = dtrt.solve(n_agents=[101, 5001], k=9, f_h=0.5, t_max="inf", rule=trap)
    np.testing.assert_allclose(result.p_high, 0.5, atol=1e-9)
    assert 1e20 < result.t_final[0] < result.t_final[1] == np.inf


def test_the_voter_models_time_to_consensus():
    result = dtrt.solve(n_agents=100, k=1, rule="q-voter", f_h=0.5, t_max=np.inf)
    assert float(result.t_final) == pytest.approx(68.12905, abs=5e-6)


def test_the_noisy_voter_is_beta_binomial():
    result = dtrt.solve(
        n_agents=50, k=1, rule="q-voter", noise=0.05, f_h=0, t_max=np.inf, burn_in=0
    )
    shape = 0.05 * 49 / (2 * 0.95)
    weights = stats.betabinom.pmf(np.arange(51), 50, shape, shape)
    expected = [weights[-1], *measures(50, np.arange(51) / 50, weights)]
    np.testing.assert_allclose(
        [result[name] for name in ("p_high", *MEASURES)], expected, rtol=1e-10
    )


def stabilities(q, **model):
    return "".join(point.stability[0] for point in dtrt.fixed_points(k=q, rule="q-voter", **model))


@pytest.mark.parametrize("q", [2, 3, 4])
def test_where_the_q_voters_mixed_state_turns_stable(q):
    independence, anticonformity = (q - 1) / (q - 1 + 2 ** (q - 1)), (q - 1) / (2 * q)
    for shift, expected in ((-1e-6, "sus"), (1e-6, "s")):
        assert stabilities(q, noise=independence + shift) == expected
        assert stabilities(q, rule_params={"anticonformity": anticonformity + shift}) == expected


def test_spinodals_and_educated_q_voters():
    found = [stabilities(6, noise=p) for p in (0.13513, 0.13515, 0.15061, 0.15063)]
    assert found == ["sus", "susus", "susus", "s"]
    for q, share in ((2, 3 - 2 * 2**0.5), (3, Fraction(1, 4))):
        assert [stabilities(q, educated=share + shift) for shift in (-1e-5, 1e-5)] == ["sus", "s"]


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        (dtrt.simulate, {"t_max": np.inf}, "solve takes inf"),
        (dtrt.mean_field, {"t_max": np.inf}, "f_limit"),
        (dtrt.simulate, {"burn_in": 5.2, "t_max": 5.9}, "no whole time"),
        (dtrt.solve, {"t_max": np.inf, "a": 9, "noise": 1e-310}, "too rarely"),
    ],
)
def test_bad_input_is_named(method, change, message):
    with pytest.raises(ValueError, match=message):
        method(**NOISY | change, f_h=0.5)
