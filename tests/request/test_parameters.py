"""Exact values from what users type, and clear errors for the rest."""

import inspect
import json
import math
from collections import Counter
from fractions import Fraction

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax.cli.experiment import SECTIONS
from dtrt_jax.cli.flags import Cluster, MeanFieldFlags, Output, Resources, SimulateFlags
from dtrt_jax.model.behaviour import behaviours
from dtrt_jax.model.identity import identities
from dtrt_jax.request.parameters import DECLARED, DEFAULT, PARAMETERS, PERIOD_TIMING, help_of
from dtrt_jax.request.request import Request
from dtrt_jax.request.values import exact


@given(st.fractions(0, 100, max_denominator=10_000))
def test_a_float_stands_for_its_simple_fraction(value):
    assert exact("a", float(value)) == exact("a", float(value) * (1 + 1e-15)) == value


@pytest.mark.parametrize(
    "axis",
    [
        np.linspace(0, 0.5, 51),
        np.arange(51) * 0.01,
        np.linspace(0, 0.5, 51, dtype=np.float32),
        jnp.linspace(0, 0.5, 51),
        "0:0.5:51",
    ],
    ids=["linspace", "arange", "float32", "jax", "text"],
)
def test_a_grid_lands_on_the_tie(axis):
    result = dtrt.simulate(k=100, w=axis, f_h=0.28, realizations=2000)
    assert result.w.values.tolist() == [i / 100 for i in range(51)]
    at_tie = result.sel(w=0.29)
    assert abs(at_tie.p_high - 0.656163) < 4.5 * at_tie.p_high_se  # Just below it is 0.988.


@pytest.mark.parametrize(
    ("f_h", "n_agents", "count"),
    [(0.29, 100, 29), (np.float32(0.29), 100, 29), (0.285, 100, 29), (0.25, 10, 3), ("1/3", 9, 3)],
)
def test_initial_counts_round_to_the_nearest_and_halves_up(f_h, n_agents, count):
    for method in (dtrt.simulate, dtrt.solve):
        result = method(n_agents=n_agents, k=1, a=0, f_h=f_h, t_max=0, record=0)
        assert result.f.item() == result.f_final.item() == count / n_agents


TWO_VALUES = {
    "n_agents": [9, 6], "k": [2, 1], "k_dist": ["square", "fixed"], "a": [1, 0], "w": [0.9, 0],
    "a_width": [1, 0], "x1": [1, 0.1], "x2": [9, 2], "f_h": [0.5, 0.2], "t_max": [2, 1],
    "replace": [True, False], "educated": [0.2, 0], "enforcement": [0.1, 0], "noise": [0.1, 0],
    "stop_high": [0.6, 1], "stop_low": [0.15, 0],
}  # fmt: skip


def test_every_parameter_can_be_an_axis():
    axes = {name: values for name, values in TWO_VALUES.items() if name != "w"}
    result = dtrt.simulate(**axes, realizations=3)
    assert result.p_high.dims == tuple(axes)
    for picks in np.random.default_rng(0).integers(2, size=(8, len(axes))):
        point = {name: axis[pick] for (name, axis), pick in zip(axes.items(), picks, strict=True)}
        assert result.sel(point).equals(dtrt.simulate(**point, realizations=3))


@pytest.mark.parametrize("name", [name for name in PARAMETERS if name != "f_h"])
def test_every_parameter_tells_columns_apart(name):
    arguments = {"k": 4, "f_h": 0.3, "w" if name == "w" else "a": 1, name: TWO_VALUES[name]}
    societies = Request.build("simulate", arguments).grid.societies
    assert len(set(identities(societies))) == 2
    # A longer run needs no other table.
    assert len(behaviours(societies)[0]) == (1 if name == "t_max" else 2)


@pytest.mark.parametrize(
    ("name", "values", "n_tables"),
    [
        *((name, TWO_VALUES[name], 2) for name in ("a", "x1", "x2", "enforcement", "noise")),
        # When a period holds is no part of a table.
        *((name, [2, 3], 1) for name in PERIOD_TIMING),
    ],
)
def test_every_value_of_a_period_tells_columns_apart(name, values, n_tables):
    periods = {"push": {"duration": 1, "noise": 0.5, name: values}}
    arguments = {"k": 4, "f_h": 0.3, "a": 1, "periods": periods}
    societies = Request.build("simulate", arguments).grid.societies
    assert len(set(identities(societies))) == 2
    assert len(behaviours(societies)[0]) == n_tables


def test_repeats_are_dropped_and_order_is_kept():
    result = dtrt.solve(n_agents=10, k=[2], a=0, f_h=[0.5, 0.1, "1/2", Fraction(3, 10)])
    assert dict(result.sizes) == {"k": 1, "f_h": 3}
    assert result.f_h.values.tolist() == [0.5, 0.1, 0.3]
    assert result.a.dims == ()


def test_a_users_own_distribution_sets_k():
    weighted = dtrt.solve(n_agents=20, k_dist={0: 2, 1: 2, 2: 2}, w=0.5, f_h=0.3)
    assert weighted.k == 1
    named = dtrt.solve(n_agents=20, k=1, k_dist="square", a=0.5, f_h=0.3)
    assert weighted.t_final.item() == pytest.approx(named.t_final.item())


def test_weights_that_are_not_round():
    poisson = dict(enumerate(stats.poisson.pmf(range(300), 10)))
    result = dtrt.simulate(k=10, k_dist=poisson, w=0.3, f_h=0.2, t_max=1)
    assert len(result.k_dist.item()) < 30 * len(poisson)
    assert dtrt.simulate(**json.loads(result.attrs["request"])["model"]).identical(result)
    tail = {j: j**-2.5 for j in range(1, 1000)}
    mean = sum(j * weight for j, weight in tail.items()) / sum(tail.values())
    assert dtrt.solve(k_dist=tail, w=1, f_h=0.2, t_max=0).k.item() == pytest.approx(mean)


def test_all_that_is_declared_has_its_keyword_flag_key_and_help(dtrt_command):
    functions = {"simulate": dtrt.simulate, "mean-field": dtrt.mean_field}
    keywords = {name: set(inspect.signature(f).parameters) for name, f in functions.items()}
    assert keywords["simulate"] == set(DECLARED) - {"degrees", "approximation"}
    assert keywords["simulate"] | keywords["mean-field"] == set(DECLARED)
    assert set(DECLARED) - {"executor"} <= {  # Its flag is --scheduler.
        *vars(SimulateFlags()),
        *vars(MeanFieldFlags()),
        *vars(Resources()),
        *vars(Output()),
        *vars(Cluster()),
    }
    assert set(DECLARED) - {"executor", "distributed"} <= {*SECTIONS["model"], *SECTIONS["run"]}
    for command, function in functions.items():
        shown = dtrt_command(f"{command} --help")[1]
        for name in keywords[command]:
            assert f"{name}: {help_of(name)}" in function.__doc__
            # The mean field takes no directed graph, so it hides that flag.
            is_hidden = (command, name) == ("mean-field", "directed") or name == "executor"
            assert help_of(name)[:18] in shown or is_hidden


@pytest.mark.parametrize("function", [dtrt.simulate, dtrt.solve, dtrt.mean_field])
def test_every_keyword_has_the_declared_default_and_is_passed_on(function, monkeypatch):
    signature = inspect.signature(function).parameters
    left_out = {"stop_high", "stop_low"} if function is dtrt.mean_field else set()
    assert set(PARAMETERS) - set(signature) == left_out
    for name, parameter in signature.items():
        assert parameter.kind == parameter.KEYWORD_ONLY
        assert parameter.default in (None, DEFAULT[name])

    def build(_, arguments):
        raise LookupError(arguments)

    monkeypatch.setattr(Request, "build", build)
    with pytest.raises(LookupError) as passed:
        function(**{name: name for name in signature})
    assert passed.value.args[0] == {name: name for name in signature}


BAD = [
    ({"f_h": []}, "f_h=.*empty"),
    ({"f_h": math.nan}, "f_h=nan.*finite"),
    ({"f_h": [0.5, 1.01]}, "f_h=1.01.*between 0 and 1"),
    ({"f_h": None}, "f_h is missing"),
    ({"f_h": np.zeros((2, 2))}, "f_h.*1-D"),
    ({"f_h": [[0.1], [0.2]]}, "f_h.*must be a number"),
    ({"f_h": "0:1"}, "f_h='0:1'.*start:stop:count"),
    ({"f_h": "0:1:0.1"}, "whole count"),
    ({"k": 2.5}, "k=2.5.*whole number"),
    ({"k": 1000}, "k=1000.*999 other agents"),
    ({"k": 600, "k_dist": "square"}, "group of 1200"),
    ({"k": None}, "k is missing"),
    ({"k_dist": "exponentail"}, "did you mean 'exponential'"),
    ({"k_dist": {1: 1, 2: 1}}, "k=3.*mean 1.5"),
    ({"k_dist": {3: -1}}, "weight=-1"),
    ({"w": 0.1}, "exactly one of a and w"),
    ({"a": None}, "exactly one of a and w"),
    ({"a": -1}, "a=-1.*0 or more"),
    ({"x2": 0.5}, "x2=0.5.*at least x1=1"),
    ({"x1": 0}, "x1=0"),
    ({"noise": 2}, "noise=2"),
    ({"replace": "maybe"}, "replace='maybe'"),
    ({"n_agents": 10**6 + 1}, "n_agents.*1,000,000"),
    ({"t_max": 1e9 + 1}, r"t_max.*10\^12"),
    ({"a": "0:1:10000000", "f_h": "0:1:10000000"}, "10,000,000 a × 10,000,000 f_h.*memory limit"),
    ({"a": "0:1:1e30"}, "memory limit"),
    ({"a": range(10**30)}, "a=range.*too long"),
    ({"keep_runs": True, "realizations": 4e9, "f_h": "0:1:1000"}, "drop keep_runs"),
    ({"realizations": 0}, "realizations=0"),
    ({"seed": -1}, "seed=-1"),
    ({"seed": 2**64}, "seed="),
    ({"record": 101}, "record=101.*t_max=100"),
    ({"engine": "gpu"}, "engine='gpu'.*counts"),
    ({"batch_size": 0}, "batch_size=0"),
    ({"devices": 10**4}, "devices=10000"),
    ({"checkpoint": True}, "checkpoint=True"),
    ({"network": 3}, "network.*networkx"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dtrt.simulate(**{"k": 3, "a": 1, "f_h": 0.5} | change)


@pytest.mark.parametrize(
    ("function", "keyword", "advice"),
    [
        (dtrt.simulate, "fh", "did you mean 'f_h'"),
        (dtrt.simulate, "realisations", "did you mean 'realizations'"),
        (dtrt.mean_field, "N", "did you mean 'n_agents'"),
        (dtrt.solve, "temperature", "did you mean rule_params"),
        (dtrt.solve, "seed", "for another function"),
        (dtrt.thresholds, "x_2", "did you mean 'x2'"),
    ],
)
def test_an_unknown_keyword_is_a_type_error_with_advice(function, keyword, advice):
    with pytest.raises(TypeError, match=f"'{keyword}'.*{advice}"):
        function(k=3, a=1, **{keyword: 1})


@pytest.mark.parametrize(
    "model",
    [
        {"k": 3},
        {"k": 3, "factions": {"z": 0.2}},
        {"network": nx.star_graph(9), "placement": "hubs"},
    ],
)
def test_without_f_h_only_the_educated_start_high(model):
    model = model | {"a": 1, "educated": [0, 0.1]}
    alone, stated = (Request.build("simulate", model | more) for more in ({}, {"f_h": 0}))
    assert alone.to_json() == stated.to_json()


def shares_of(degrees):
    return str(Request.build("mean-field", {"degrees": degrees, "a": 1, "f_h": 0}).grid.degrees)


def test_the_degrees_of_nodes_are_counted():
    graph = nx.lollipop_graph(4, 3)
    by_node = dict(graph.degree)
    listed = list(by_node.values())
    named = {f"n{node}": degree for node, degree in by_node.items()}
    forms = [graph.degree, list(graph.degree), by_node.values(), listed, np.array(listed), named]
    forms += [pd.Series(named), Counter(listed), pd.Series(listed).value_counts()]
    assert set(map(shares_of, forms)) == {shares_of("1:1,2:2,3:3,4:1")}


@pytest.mark.parametrize("convert", [dict, pd.Series])
def test_degrees_that_may_be_by_node_get_both_readings(convert):
    with pytest.warns(UserWarning, match=r"mean degree of 9\.5\. As \{node: degree\}.* is 2:"):
        shares_of(convert(dict(nx.cycle_graph(20).degree)))
    assert shares_of(convert({2: 10, 3: 5, 7: 5})) == shares_of("2:2,3:1,7:1")


def test_a_list_that_is_no_sequence_of_degrees_is_not_silently_one():
    for listed in ([3, 6], nx.degree_histogram(nx.cycle_graph(20)), []):
        with pytest.raises(ValueError, match="cannot be the degrees"):
            shares_of(listed)
    with pytest.warns(UserWarning, match="for counts by degree"):
        shares_of(nx.degree_histogram(nx.star_graph(20)))


def test_a_log_axis_has_equal_ratios_and_rounds_whole_numbers():
    result = dtrt.solve(n_agents="log:4:40:3", k="log:1:3:5", a="log:1e-2:1e2:9", f_h=0.5, t_max=0)
    assert result.n_agents.values.tolist() == [4, 13, 40]
    assert result.k.values.tolist() == [1, 2, 3]
    assert result.a.values[::2].tolist() == [0.01, 0.1, 1, 10, 100]
    np.testing.assert_allclose(result.a, np.logspace(-2, 2, 9), rtol=2e-12)
    for text in ("log:0:1:3", "log:1:9", "logs:1:9:3"):
        with pytest.raises(ValueError, match="log:start:stop:count"):
            dtrt.solve(k=1, a=text, f_h=0.5)


@pytest.mark.parametrize("method", [dtrt.simulate, dtrt.solve, dtrt.mean_field])
@pytest.mark.parametrize("tiny", [1e-310, 5e-324])
@pytest.mark.parametrize("name", ["a", "x1", "f_h", "t_max", "educated", "enforcement", "noise"])
def test_a_subnormal_value_acts_as_a_very_small_one(method, tiny, name):
    model = {"n_agents": 30, "k": 3, "a": 1, "f_h": 0.3, "t_max": 5}
    if method is dtrt.simulate:
        result, exact = method(**model | {name: tiny}), dtrt.solve(**model | {name: 1e-30})
        assert abs(result.f_final - exact.f_final) <= 4.5 * result.f_final_se + 0.01
    else:
        result, exact = (method(**model | {name: value}) for value in (tiny, 1e-30))
        assert float(result.f_final) == pytest.approx(float(exact.f_final), abs=1e-8)
