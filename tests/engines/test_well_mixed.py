"""Both engines draw from the model's distribution."""

import itertools
from functools import cache, partial

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from programs import ALONE, IN_LANES, slow_but, slow_if
from reference import (
    assert_within_errors,
    final_counts,
    fits_distribution_p,
    literal_counts,
    network_distribution,
    reference_rows,
    same_distribution_p,
)

import dtrt_jax as dtrt

ENGINES = ("counts", "agents")
RUNS = 40_000
SMALL = {"n_agents": 12, "f_h": 0.35, "t_max": 2, "a": 0.75}
MODELS = {
    "fixed": {"k": 4},
    "voter": {"k": 1, "a": 0.25},
    "tie": {"k": 5, "a": 1},
    "replace": {"k": 14, "replace": True},
    "square": {"k": 3, "k_dist": "square"},
    "exponential": {"k": 3, "k_dist": "exponential"},
    "power-law": {"k": 3, "k_dist": "power-law"},
    "own sizes": {"k_dist": {0: 1, 2: 2, 9: 1}},
    "values": {"k": 5, "x1": 4, "x2": 5},
    "educated": {"k": 6, "educated": 0.15, "f_h": 0.25},
    "more educated than high": {"k": 6, "educated": 0.25, "f_h": 0.1},
    "enforcement": {"k": 6, "enforcement": 0.1, "f_h": 0},
    "noise": {"k": 6, "noise": 0.2, "f_h": 1},
    "all three": {"k": 4, "educated": 0.1, "enforcement": 0.2, "noise": 0.5},
    "spread": {"k": 4, "a": 2, "a_width": 3},
    "spread below zero": {"k": 4, "a": 0.5, "a_width": 6},
    "spread and square": {"k": 3, "k_dist": "square", "a_width": 2, "educated": 0.1},
    "spread and all else": {
        "k": 3,
        "k_dist": "exponential",
        "a_width": 2,
        "noise": 0.2,
        "enforcement": 0.1,
    },
    "many classes": {
        "k": 40,
        "k_dist": "square",
        "replace": True,
        "a": 20,
        "a_width": 60,
        "x2": 1.25,
    },
}
CASES = [
    pytest.param(name, engine, marks=slow_if(name in ("many classes", "spread below zero")))
    for name in MODELS
    for engine in ENGINES
]


def simulate(**model):
    return dtrt.simulate(**IN_LANES | model)


@cache
def literal(name):
    return np.bincount(literal_counts(RUNS, **SMALL | MODELS[name]), minlength=13)


@pytest.mark.as_shipped
@pytest.mark.parametrize(("name", "engine"), CASES)
def test_final_states_match_a_literal_simulation(name, engine):
    result = simulate(**SMALL | MODELS[name], engine=engine, realizations=RUNS)
    assert same_distribution_p(final_counts(result), literal(name)) > 1e-4


@pytest.mark.as_shipped
def test_the_comparison_notices_a_slightly_different_model():
    result = simulate(**SMALL, k=4, noise=0.02, realizations=RUNS)
    assert same_distribution_p(final_counts(result), literal("fixed")) < 1e-6


def reference_cases():
    """`agents` makes every update, so its cases are slow if a run has very many."""
    for parameters, values in reference_rows():
        n_updates = int(parameters["n_agents"]) * values["t_final"]
        yield pytest.param(parameters, values, "counts", 8000)
        yield pytest.param(parameters, values, "agents", 1500, marks=slow_if(n_updates > 25_000))


@pytest.mark.as_shipped
@pytest.mark.parametrize(("parameters", "values", "engine", "runs"), list(reference_cases()))
def test_reference_values(parameters, values, engine, runs):
    result = simulate(**parameters, engine=engine, realizations=runs)
    assert_within_errors(result, values, runs)
    squares = (result.f_final_runs.values - values["f_final"]) ** 2
    allowed = 4.5 * squares.std() / runs**0.5 + 1 / runs
    assert abs(float(result.f_final_std) ** 2 - values["f_final_std"] ** 2) <= allowed


@pytest.mark.as_shipped
@pytest.mark.parametrize("engine", ENGINES)
def test_every_variable_with_noise_enforcement_and_educated_agents(engine):
    model = {"n_agents": 30, "k": 4, "a": 1, "f_h": [0, 0.3, 1], "t_max": 6, "record": [0, 1.5, 6]}
    model |= {"educated": [0, 0.2, 1], "enforcement": [0, 0.05, 1], "noise": [0, 0.1]}
    result, exact = simulate(**model, engine=engine, realizations=3000), dtrt.solve(**model)
    assert_within_errors(result, exact, 3000)
    assert (abs(result.f - exact.f) <= 4.5 * result.f_se + 1e-3).all()


@pytest.mark.as_shipped
@pytest.mark.parametrize("engine", ENGINES)
def test_a_consensus_at_the_start_stays(engine):
    result = simulate(k=[1, 100], w=[0, 1, 3], f_h=[0, 1], engine=engine)
    assert (result.f_final == result.f_h).all()
    assert (result.t_final == 0).all()
    assert (result.flips == 0).all()


@pytest.mark.as_shipped
@pytest.mark.parametrize("engine", ENGINES)
def test_a_population_past_16_bits(engine):
    model = {"n_agents": 70_000, "k": 5, "a": 1, "f_h": 0.4, "t_max": 1}
    result = dtrt.simulate(**model, engine=engine, realizations=32)
    limit = dtrt.mean_field(**model)
    assert abs(result.f_final - limit.f_final) < 4.5 * result.f_final_se


def test_right_past_two_to_the_31_updates():
    # Rare escapes, over ten epochs of the 32-bit clock.
    model = {"n_agents": 1000, "k": 100, "a": 100, "f_h": [0.37, 0.38, 0.39], "t_max": 1e7}
    model["record"] = [1e6, 2**31 / 1000, 5e6]
    result, exact = simulate(**model, realizations=4000), dtrt.solve(**model)
    assert exact.p_high.max() > 0.2
    assert exact.p_high.min() < 0.8
    assert exact.t_final.max() * 1000 > 2**32
    assert_within_errors(result, exact, 4000)
    assert (abs(result.f - exact.f) <= 4.5 * result.f_se + 1e-3).all()


@pytest.mark.parametrize("engine", slow_but(ENGINES, "counts"))
def test_clocks_carry_over_from_epoch_to_epoch(engine, monkeypatch):
    monkeypatch.setattr("dtrt_jax.engines.streams.EPOCH", 64)
    model = {"n_agents": 20, "k": 1, "a": 0, "f_h": [0.2, 0.5], "t_max": 16}
    result = simulate(**model, engine=engine, realizations=RUNS // 2)
    assert_within_errors(result, dtrt.solve(**model), RUNS // 2)


@pytest.mark.as_shipped
@pytest.mark.parametrize("n_educated", [0, 1])
def test_class_counts_match_the_chain_over_all_states(n_educated):
    # On 0..2, thresholds change only at multiples of 1/2, so four values stand for the spread.
    model = {"a": 1, "k": 2, "noise": 0.1, "enforcement": 0.05}
    graph, values = nx.complete_graph(4), (-0.75, -0.25, 0.25, 0.75)
    chains = [
        network_distribution(
            graph, n_high=2, updates=8, n_educated=n_educated, offsets=offsets, **model
        )
        for offsets in itertools.product(values, repeat=4)
    ]
    result = simulate(
        n_agents=4, f_h=0.5, t_max=2, a_width=2, educated=n_educated / 4, **model,
        engine="counts", realizations=RUNS,
    )  # fmt: skip
    assert fits_distribution_p(final_counts(result), np.mean(chains, axis=0)) > 1e-4


@pytest.mark.as_shipped
def test_auto_counts_classes_unless_they_are_many_and_restless():
    model = {
        **SMALL,
        "n_agents": 100,
        "k": 40,
        "a": 20,
        "noise": 0.4,
        "t_max": 5,
        "realizations": 600,
    }
    mixed = simulate(**model, a_width=[0, 1, 40])
    assert mixed.attrs["engine"] == "agents+counts"
    for a_width, engine in ((0, "counts"), (1, "counts"), (40, "agents")):
        alone = simulate(**model, a_width=a_width, engine=engine)
        assert mixed.sel(a_width=a_width).equals(alone)


@pytest.mark.slow
def test_a_run_does_not_depend_on_the_classes_of_other_columns():
    model = SMALL | MODELS["many classes"] | {"engine": "counts", "realizations": RUNS // 10}
    both = simulate(**model | {"a_width": [0.1, 60]})
    assert both.sel(a_width=0.1).equals(simulate(**model | {"a_width": 0.1}))


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    "model",
    [{"k": 1, "a": 0, "noise": 0.1}, {"k": 9, "a": 0, "noise": 0.15}, {"k": 9, "a": 0}],
    ids=["restless", "restless and then calm", "to a consensus"],
)
def test_a_lone_run_is_the_run_of_a_wide_batch(model):
    model = model | {"f_h": 0.5, "t_max": 20, "record": [0.01, 1.5]}
    many = simulate(**model, realizations=RUNS // 20)
    few = dtrt.simulate(**ALONE | model, realizations=3)
    for name in ("f_final_runs", "t_final_runs", "f_runs"):
        xr.testing.assert_equal(few[name], many[name].isel(realization=slice(3)))


def test_means_and_errors_are_those_of_the_kept_runs():
    result = simulate(**SMALL | {"f_h": [0, 0.3, 1, 0.5]}, devices=1, k=3, record=[0, 1])
    np.testing.assert_allclose(result.f_runs.sel(time=0).mean("realization"), [0, 1 / 3, 1, 0.5])
    for name in ("f_final", "t_final", "f"):
        runs = result[f"{name}_runs"]
        np.testing.assert_allclose(result[name], runs.mean("realization"), atol=1e-12)
        np.testing.assert_allclose(
            result[f"{name}_se"], runs.std("realization", ddof=1) / 10, atol=1e-12
        )
    np.testing.assert_allclose(
        result.f_final_std, result.f_final_runs.std("realization"), atol=1e-12
    )
    np.testing.assert_allclose(result.p_high, (result.f_final_runs == 1).mean("realization"))
    np.testing.assert_allclose(result.p_high + result.p_low + result.p_mixed, 1)


@pytest.mark.as_shipped
def test_one_run_has_no_standard_error():
    assert np.isnan(dtrt.simulate(**SMALL | ALONE, k=3, realizations=1).f_final_se)


def test_times_past_a_points_own_t_max_are_missing():
    for method in (partial(simulate, realizations=300), dtrt.solve, dtrt.mean_field):
        result = method(**SMALL | {"t_max": [1, 2]}, k=3, record=[1, 2])
        assert result.f.isnull().values.tolist() == [[False, True], [False, False]]
