"""The mean field of agents who differ: factions by share, drawn values and `a_width`."""

import networkx as nx
import numpy as np
import pytest
from scipy import integrate, special, stats

import dtrt_jax as dtrt


def test_two_factions_and_zealots_follow_their_equations():
    shares, k = np.array([0.3, 0.6]), 5

    def slope(_, x):
        f = shares @ x + 0.1
        up = [0.05 + 0.9 * stats.binom.sf(2, k, f), stats.binom.sf(1, k, f)]
        down = [0.05 + 0.9 * stats.binom.sf(2, k, 1 - f), stats.binom.sf(3, k, 1 - f)]
        return (1 - x) * up - x * down

    times = [0, 1, 4]
    exact = integrate.solve_ivp(slope, (0, 4), [0.05] * 2, t_eval=times, rtol=1e-10, atol=1e-12).y
    settings = {"z": {"f_h": 1, "fixed": True}, "m": {"rule": "majority", "noise": 0.1}}
    model = {"factions": {"z": 0.1, "m": 0.3}, "faction_params": settings}
    result = dtrt.mean_field(k=k, a=0.5, f_h=0.05, **model, t_max=4, record=times)
    np.testing.assert_allclose(result.f_faction.T, [[1] * 3, *exact], atol=2e-6)
    np.testing.assert_allclose(result.f, shares @ exact + 0.1, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        {"k": 100, "w": "0:2.5:11"},  # Rates of 1e-30 decide some of these limits.
        {"k": 3, "a": "0:7:8", "educated": [0, 0.1], "noise": [0, 0.2]},
        {"k": 1, "a": 0},
        {"k": 4, "rule": "q-voter", "rule_params": {"anticonformity": [0, 0.2, 1]}},
    ],
)
def test_factions_with_no_settings_change_nothing(model):
    plain = dtrt.mean_field(**model, f_h="0:1:9", t_max=20)
    split = dtrt.mean_field(**model, f_h="0:1:9", t_max=20, factions={"some": 0.3})
    np.testing.assert_allclose(split.f_final, plain.f_final, atol=1e-6)
    np.testing.assert_allclose(split.f_limit, plain.f_limit, atol=1e-6)
    np.testing.assert_array_equal(split.phase, plain.phase)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spread", [{"a": 4, "a_width": [0, 6]}, {"w": ["normal(0.4, 0.3)", "expon(scale=0.5)"]}]
)
def test_a_spread_is_the_limit_of_many_agents(spread):
    model = spread | {"k": 10, "f_h": [0.2, 0.5], "t_max": 3}
    runs = dtrt.simulate(**model, n_agents=50_000, realizations=16)
    assert (
        abs(dtrt.mean_field(**model).f_final - runs.f_final) < 4.5 * runs.f_final_se + 1e-4
    ).all()


def test_a_spread_past_every_poll_leaves_some_as_they_began():
    """Those with a ≥ 2k never flip, and all low ones below it do in the end, however slowly."""
    result = dtrt.mean_field(k=20, a=40, a_width=20, f_h=[0.1, 0.5])
    np.testing.assert_allclose(result.f_limit, [0.55, 0.75], atol=1e-9)


def test_drawn_thresholds_give_gleeson_and_cahalanes_cascade():
    degree, seed = 4, 0.01
    ready = stats.norm(0.3, 0.15).cdf(np.arange(degree + 1) / degree) * (np.arange(degree + 1) > 0)
    others = np.arange(degree)  # How many of a neighbour's other neighbours are high.
    ways = special.comb(degree - 1, others)
    q = seed
    for _ in range(1000):
        q = seed + (1 - seed) * (ways * q**others * (1 - q) ** others[::-1]) @ ready[:-1]
    size = seed + (1 - seed) * stats.binom.pmf(range(degree + 1), degree, q) @ ready
    model = {"rule": "threshold", "rule_params": {"threshold": "normal(0.3, 0.15)"}, "f_h": seed}
    for more in ({}, {"factions": {"some": 0.5}}):
        result = dtrt.mean_field(degrees={degree: 1}, **model, **more, t_max=500)
        assert result.f_final == pytest.approx(size, abs=1e-6)


@pytest.mark.slow
def test_factions_on_a_large_random_graph_with_its_hubs_placed():
    graph = nx.fast_gnp_random_graph(30_000, 4 / 30_000, seed=0)
    settings = {"z": {"f_h": 0, "fixed": True}, "calm": {"w": "uniform(0, 1)"}}
    model = {"network": graph, "factions": {"z": 0.1, "calm": 0.3}, "faction_params": settings}
    model |= {"w": 0.3, "f_h": 0.15, "placement": "hubs", "t_max": 4, "measures": "active_links"}
    runs = dtrt.simulate(**model, realizations=10)
    with pytest.warns(UserWarning, match="some agents are fixed"):
        theory = dtrt.mean_field(**model)
    for name in ("f_faction_final", "active_links_final"):
        np.testing.assert_allclose(theory[name], runs[name], atol=0.01)
