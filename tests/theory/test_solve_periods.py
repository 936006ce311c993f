"""`solve` with periods, against products of dense matrices."""

import itertools
import math
from unittest.mock import Mock

import numpy as np
import pytest
from dense_chain import DenseChain, assert_matches, dense_variables, passage_times
from hypothesis import given, settings
from hypothesis import strategies as st

import dtrt_jax as dtrt
from dtrt_jax.model.rates import Rates
from dtrt_jax.request.request import Request
from dtrt_jax.theory.forward.grid import solve_periods
from dtrt_jax.theory.forward.passages import Budget

F_H = [0, 0.2, 0.5, 1]
MODEL = {"n_agents": 20, "k": 4, "a": 1, "f_h": F_H, "t_max": 12}
MEASURED = {"record": [3, 0, 2, 2.55, 12], "measures": ["survival", "active_links", "histogram"]}
MEASURED |= {"bins": 7}
PUSH = {"enforcement": 0.3}
PERIODS = {
    "one": {"p": {"start": 1.3, "duration": 4.1} | PUSH},
    "edges on recorded times": {"p": {"start": 2, "duration": 1} | PUSH},
    "several": {
        "p": {"start": 1, "duration": 1.5} | PUSH,
        "q": {"start": 2.5, "duration": 3, "noise": 0.4, "a": 0},
        "r": {"start": 9, "x2": 1},
    },
    "repeating": {"p": {"start": 0.5, "duration": 0.25, "every": 0.7} | PUSH},
    "repeating between updates": {"p": {"duration": 0.11, "every": 0.33} | PUSH},
    "repeating with no gap": {"p": {"start": 1, "duration": 0.5, "every": 0.5} | PUSH},
    "two that repeat after another": {
        "p": {"duration": 1, "a": 0},
        "q": {"start": 1, "duration": 0.2, "every": 0.5} | PUSH,
        "r": {"start": 1.25, "duration": 0.2, "every": 1, "noise": 1},
    },
    "no length": {"p": {"start": 2, "duration": 0} | PUSH},
    "a single update": {"p": {"start": 2, "duration": 0.05, "enforcement": 1}},
    "halves round up": {"p": {"start": 0.025, "duration": 0.1, "enforcement": 1}},
    "from the start": {"p": {"duration": 3} | PUSH},
    "outlasts the run": {"p": {"start": 10, "duration": 50} | PUSH},
    "after the run": {"p": {"start": 20} | PUSH},
    "freezes": {"p": {"start": 0.5, "duration": 8, "a": 100}},
}


def solved(budget, **model):
    request = Request.build("solve", model)
    return solve_periods(request, Rates(model["n_agents"]), Mock(), budget)


@pytest.mark.parametrize("more", [{}, {"burn_in": 2.5, "noise": 0.1}, {"stop_high": 0.7}], ids=str)
@pytest.mark.parametrize("name", PERIODS)
def test_every_variable_matches_the_dense_product(name, more):
    model = MODEL | MEASURED | more | {"periods": PERIODS[name]}
    assert_matches(dtrt.solve(**model), dense_variables(**model))


@settings(max_examples=30)
@given(
    n_agents=st.sampled_from([5, 12]),
    start=st.integers(0, 30),
    duration=st.integers(0, 12),
    gap=st.none() | st.integers(1, 12),
    change=st.sampled_from([{"enforcement": 1}, {"noise": 0.5}, {"a": 9}, {"a": 0, "x2": 1}]),
    more=st.sampled_from([{}, {"burn_in": 1}, {"stop_low": 0.2}, {"educated": 0.3}, {"a": 9}]),
)
def test_any_timing_matches_the_dense_product(n_agents, start, duration, gap, change, more):
    period = {"start": start / 10, "duration": duration / 20} | change
    if gap:
        period["every"] = (duration + gap) / 20
    model = MODEL | MEASURED | more | {"n_agents": n_agents, "periods": {"p": period}}
    assert_matches(dtrt.solve(**model), dense_variables(**model))


@pytest.mark.parametrize(
    "budget",
    [Budget(), Budget(entries=40_000), Budget(0, 0), Budget(2e6, 0)],
    ids=["matrices", "few matrices held", "inversions", "both"],
)
@pytest.mark.parametrize("more", [{"burn_in": 4, "noise": 0.05}, {"stop_high": 0.9}], ids=str)
def test_every_way_through_a_stretch_gives_the_same(budget, more):
    periods = {"p": {"start": 1.5, "duration": 2.2, "every": 4} | PUSH}
    model = MODEL | more | {"n_agents": 150, "periods": periods, "record": [6.5]}
    assert_matches(solved(budget, **model), dense_variables(**model), 1e-9)


def test_inversions_keep_the_parity_of_agents_who_always_flip():
    def restless(high, disagree, size, chance):
        return chance + 0 * disagree

    model = {"n_agents": 10, "k": 1, "rule": restless, "rule_params": {"chance": 1}, "t_max": 900}
    model |= {"f_h": [0, 0.1], "periods": {"p": {"start": 400, "duration": 0.3, "chance": 0}}}
    np.testing.assert_allclose(solved(Budget(0, 0), **model)["p_low"], [0, 2 / 2**10], 0, 1e-9)


def test_the_points_of_a_map_share_their_history_and_keep_their_own_numbers():
    axes = {"start": [0, 1], "duration": [0, 0.5, 2, 20], "enforcement": [0, 0.3]}
    model = MODEL | {"n_agents": 10, "record": [1, 2]}
    result = dtrt.solve(**model | {"t_max": [2.5, 6], "a": [0, 1]}, periods={"p": axes})
    for t_max, a, *values in itertools.product([2.5, 6], [0, 1], *axes.values()):
        period = dict(zip(axes, values, strict=True))
        point = result.sel(t_max=t_max, a=a, **{f"p_{key}": x for key, x in period.items()})
        expected = dense_variables(**model | {"t_max": t_max, "a": a}, periods={"p": period})
        assert_matches(point, expected)


def test_more_starts_than_a_strip_has_rows():
    model = MODEL | {"n_agents": 70, "f_h": np.arange(71) / 70, "t_max": 3}
    model["periods"] = PERIODS["edges on recorded times"]
    assert_matches(dtrt.solve(**model), dense_variables(**model))


def test_a_period_wakes_a_frozen_society():
    model = MODEL | {"a": 100, "record": [5, 7, 12], "f_h": [0.5]}
    model["periods"] = {"p": {"start": 5, "duration": 2, "a": 0}}
    result = dtrt.solve(**model)
    assert_matches(result, dense_variables(**model))
    assert result.f[0, 0] == 0.5 and result.f[0, 1] == pytest.approx(result.f[0, 2].item())
    assert result.phase != dtrt.Phase.FROZEN


@pytest.mark.parametrize("budget", [Budget(), Budget(0, 0)], ids=["matrices", "inversions"])
@pytest.mark.parametrize(
    "model",
    [
        {"a": 100, "periods": {"p": {"start": 2, "duration": 3, "noise": 1e-13}}},
        {"t_max": 60, "periods": {"p": {"start": 1, "duration": 12, "enforcement": 0.4}}},
    ],
    ids=["near the start", "near a consensus"],
)
def test_a_tiny_spread_keeps_its_digits(model, budget):
    model = MODEL | {"n_agents": 100} | model
    expected = dense_variables(**model)["f_final_std"]
    assert expected.max() < 1e-6
    np.testing.assert_allclose(solved(budget, **model)["f_final_std"], expected, 0, 1e-8)


def test_ten_thousand_turns():
    model = {"n_agents": 70, "k": 4, "a": 1, "noise": 0.3}
    periods = {"p": {"duration": 0.2, "every": 0.5, "enforcement": 0.01}}
    off, on = DenseChain(**model, periods=periods).matrices
    turn = np.linalg.matrix_power(on, 14) @ np.linalg.matrix_power(off, 21)
    expected = np.linalg.matrix_power(turn, 10**4)[[0, 70]] @ np.arange(71) / 70
    result = dtrt.solve(**model, periods=periods, f_h=[0, 1], t_max=5000)
    assert_matches(result, {"f_final": expected, "t_final": 5000})


def test_turns_past_the_cycle_still_add_their_samples():
    periods = {"p": {"start": 1, "duration": 0.25, "every": 0.75} | PUSH}
    model = MODEL | {"n_agents": 8, "noise": 0.7, "periods": periods, "t_max": 400, "burn_in": 3}
    assert_matches(dtrt.solve(**model), dense_variables(**model))


def test_a_ramp():
    ramp = {f"p{i}": {"start": i / 4, "duration": 0.25, "enforcement": i / 100} for i in range(40)}
    model = MODEL | {"n_agents": 8, "periods": ramp}
    assert_matches(dtrt.solve(**model), dense_variables(**model))


def test_fixed_factions_are_educated_agents_and_a_factions_own_value_stands():
    periods = {"p": {"start": 1, "duration": 2, "noise": 0.5} | PUSH}
    factions = {"factions": {"fixed": 0.2, "movers": 0.8}}
    settings = {"fixed": {"fixed": True, "f_h": 1}, "movers": {"noise": 0.1}}
    model = MODEL | {"record": [2], "burn_in": 1}
    result = dtrt.solve(
        **model | {"f_h": [0.25]}, **factions, faction_params=settings, periods=periods
    )
    periods = {"p": {"start": 1, "duration": 2} | PUSH}
    expected = dense_variables(**model | {"f_h": [0.4]}, educated=0.2, noise=0.1, periods=periods)
    assert_matches(result, expected)
    movers = result.sel(faction="movers")
    for suffix in ("", "_final", "_mean"):
        np.testing.assert_allclose(
            movers[f"f_faction{suffix}"], (expected[f"f{suffix}"] - 0.2) / 0.8
        )


@pytest.mark.parametrize(
    "model",
    [
        {"periods": PERIODS["one"], "stop_low": 0, "stop_high": 0.8},
        {"periods": {"p": {"start": 2} | PUSH}},
        {"periods": {"p": {"start": 2, "noise": 0.8}}, "burn_in": 5000},
        {"periods": {"p": {"start": 0.5, "a": 100}}},
        {"periods": PERIODS["one"]},
    ],
    ids=["stops", "for ever", "stationary", "frozen for ever", "a consensus that does not end"],
)
def test_infinite_time_is_the_limit_of_long_ones(model):
    result = dtrt.solve(**MODEL | MEASURED | model | {"t_max": [10**4, 2 * 10**4, math.inf]})
    long, longer, limit = (result.isel(t_max=index) for index in range(3))
    for name in result.keys() - {"phase"}:
        is_unbounded = (name in ("t_final", "flips")) & (longer[name] > long[name] * (1 + 1e-9))
        np.testing.assert_allclose(limit[name], long[name].where(~is_unbounded, np.inf), 1e-9, 1e-9)


def test_a_time_is_infinite_just_if_a_run_can_fail_to_end():
    periods = {"p": {"duration": [0.45, 0.5], "enforcement": 1}}
    model = {"n_agents": 20, "k": 4, "a": 100, "stop_high": 0.05, "t_max": math.inf}
    assert np.isfinite(dtrt.solve(**model, f_h=0, periods=periods).t_final).all()
    # The chance to be left behind, and frozen, is below 1e-400 here.
    periods = {"p": {"duration": 1000, "enforcement": 1}}
    result = dtrt.solve(**model | {"stop_high": 1}, f_h=[0, 1], periods=periods)
    assert result.t_final.values.tolist() == [math.inf, 0] and (result.p_ended == 1).all()


def test_a_lifetime_that_is_ruled_by_the_rare_runs_that_a_campaign_leaves_behind():
    model = {"n_agents": 400, "k": 10, "a": 3, "enforcement": 0.002, "stop_high": 0.5}
    model["periods"] = {"p": {"duration": 4, "enforcement": 0.35}}
    chain = DenseChain(**model)
    path, time, _ = chain.path([0], 1600)
    lifetimes = passage_times(*chain.rates[0], 200) / 400
    assert path[-1] @ chain.running < 1e-20 and path[-1] @ lifetimes > 1e10
    result = dtrt.solve(**model, f_h=[0], t_max=math.inf)
    assert_matches(result, {"t_final": time + path[-1] @ lifetimes, "p_high": 1})


def test_a_lifetime_that_float64_cannot_tell_is_not_given():
    model = {"n_agents": 1000, "k": 10, "a": 3, "enforcement": 1e-6, "stop_high": 0.5}
    periods = {"p": {"duration": [0, 10], "enforcement": 0.9}}
    with pytest.warns(UserWarning, match=r"NaN at 1 point\(s\)"):
        result = dtrt.solve(**model, f_h=0, t_max=math.inf, periods=periods)
    np.testing.assert_array_equal(result.t_final, [np.inf, np.nan])
    np.testing.assert_allclose(result.p_high, 1)


def test_too_many_switches_are_refused():
    periods = {"p": {"duration": 0.05, "every": 0.1} | PUSH}
    with pytest.raises(ValueError, match=r"20,000 times.*limited to 10,000"):
        dtrt.solve(n_agents=10**5, k=4, a=1, f_h=0, t_max=1000, periods=periods)
