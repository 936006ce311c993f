"""Every rule on every engine and solver, against a chain that is stated anew here."""

import itertools
import math

import numpy as np
import pytest
import xarray as xr
from graphs import IRREGULAR
from programs import IN_LANES
from reference import final_counts, fits_distribution_p
from scipy import stats

import dtrt_jax as dtrt


def lazy(high, disagree, size, zeal):
    return np.where(high, 0.5, 1) * (disagree / np.maximum(size, 1)) ** zeal


# Name: the arguments, and the chance to flip as a function of (high, d, s).
RULES = {
    "q-voter": ("q-voter", {}, lambda h, d, s: d == s > 0),
    "rebels": (
        "q-voter",
        {"quorum": 2, "anticonformity": 0.25},
        lambda h, d, s: 0.75 * (d >= 2) + 0.25 * (s - d >= 2),
    ),
    "majority": ("majority", {}, lambda h, d, s: (2 * d > s) + 0.5 * (2 * d == s > 0)),
    "ising": (
        "ising",
        {"temperature": 2, "field": -0.5},
        lambda h, d, s: 1 / (1 + math.exp(s - 2 * d - (2 * h - 1) / 2)),
    ),
    "threshold": (
        "threshold",
        {"threshold": 1 / 3},
        lambda h, d, s: not h and d > 0 and 3 * d >= s,
    ),
    "own": (lazy, {"zeal": 2}, lambda h, d, s: (1 - h / 2) * (d / max(s, 1)) ** 2),
}
GROUPS = [{"k": 3}, {"k": 5, "k_dist": "square", "replace": True, "noise": 0.1}]


def arguments(name):
    return {"rule": RULES[name][0], "rule_params": RULES[name][1]}


def transitions(chance, n, k, k_dist="fixed", replace=False, noise=0):
    sizes, matrix = [k] if k_dist == "fixed" else range(2 * k + 1), np.zeros((n + 1, n + 1))
    for count, high, s in itertools.product(range(n + 1), (0, 1), sizes):
        own, d = count if high else n - count, np.arange(s + 1)
        if own:
            polls = (
                stats.binom.pmf(d, s, (n - own) / (n - 1))
                if replace
                else stats.hypergeom.pmf(d, n - 1, n - own, s)
            )
            flip = noise / 2 + (1 - noise) * polls @ [chance(high, int(x), s) for x in d]
            matrix[count, count + 1 - 2 * high] += own / n * flip / len(sizes)
    return matrix + np.diag(1 - matrix.sum(axis=1))


@pytest.mark.as_shipped
@pytest.mark.parametrize("groups", GROUPS, ids=["fixed", "square"])
@pytest.mark.parametrize("name", RULES)
def test_well_mixed(name, groups):
    matrix = transitions(RULES[name][2], 12, **groups)
    expected = np.linalg.matrix_power(matrix, 24)[5]
    model = {"n_agents": 12, "f_h": 5 / 12, "t_max": 2, **groups, **arguments(name)}
    exact = dtrt.solve(**model)
    assert float(exact.f_final) == pytest.approx(expected @ np.arange(13) / 12, abs=1e-9)
    is_running = (np.diag(matrix) < 1) | (np.arange(13) % 12 > 0)
    t_final = sum(np.linalg.matrix_power(matrix, t)[5] @ is_running for t in range(24)) / 12
    assert float(exact.t_final) == pytest.approx(t_final, abs=1e-9)
    for engine in ("counts", "agents"):
        result = dtrt.simulate(**model, **IN_LANES, engine=engine, realizations=40_000)
        assert fits_distribution_p(final_counts(result), expected) > 1e-4
        assert abs(result.t_final - t_final) <= 4.5 * result.t_final_se + 1e-4
    large = model | {"n_agents": 5000}
    assert float(dtrt.mean_field(**large).f_final) == pytest.approx(
        float(dtrt.solve(**large).f_final), abs=2e-3
    )


@pytest.mark.as_shipped
@pytest.mark.parametrize(
    ("name", "engine"), [("own", "agents"), ("ising", "coupled"), ("rebels", "coupled")]
)
def test_on_a_graph(name, engine):
    states = np.array(list(itertools.product((0, 1), repeat=8)))[:, ::-1]
    matrix = np.zeros((256, 256))
    for (number, state), agent in itertools.product(enumerate(states), range(8)):
        d = sum(state[other] != state[agent] for other in IRREGULAR[agent])
        matrix[number, number ^ 1 << agent] = (
            RULES[name][2](state[agent], d, IRREGULAR.degree[agent]) / 8
        )
    matrix += np.diag(1 - matrix.sum(axis=1))
    final = np.linalg.matrix_power(matrix, 16)[states.sum(axis=1) == 3].mean(axis=0)
    result = dtrt.simulate(
        network=IRREGULAR,
        f_h=3 / 8,
        t_max=2,
        **arguments(name),
        engine=engine,
        realizations=60_000,
        keep_runs=True,
    )
    assert fits_distribution_p(final_counts(result), np.bincount(states.sum(axis=1), final)) > 1e-4


def test_a_threshold_is_decided_exactly():
    model = {"n_agents": 101, "k": 100, "f_h": 7 / 101, "rule": "threshold"}
    result = dtrt.solve(**model, rule_params={"threshold": [0.07, 0.0701, 1.0]})  # 0.07 · 100 > 7
    assert result.p_high.values.round(6).tolist() == [1, 0, 0]


def test_a_function_is_its_table(dtrt_command, computed, tmp_path):
    model = {
        "n_agents": 40,
        "k": [3, 5],
        "f_h": [0.2, 0.5],
        "rule_params": {"zeal": [1, 2]},
        "checkpoint": "parts",
    }
    result = dtrt.simulate(**model, rule=lazy)
    assert result.p_high.dims == ("k", "zeal", "f_h")
    assert "x2" not in result.coords
    computed.clear()
    xr.testing.assert_equal(
        dtrt.simulate(**model, rule=lambda h, d, s, zeal: lazy(h, d, s, zeal)), result
    )
    part = dtrt.simulate(
        **model | {"k": 5, "rule_params": {"zeal": 2}, "checkpoint": None}, rule=lazy, reuse=result
    )
    assert computed == []
    xr.testing.assert_equal(part, result.sel(k=5, zeal=2))
    with pytest.warns(UserWarning, match="another request"):
        dtrt.simulate(**model, rule=lambda h, d, s, zeal: lazy(h, d, s, zeal) / 2)
    assert sum(computed) == 800
    dtrt.save(result, "r.nc")
    assert dtrt_command("run r.nc --out again.nc")[0] == dtrt_command("info r.nc")[0] == 0
    xr.testing.assert_identical(dtrt.load("again.nc"), result)


def test_flags_and_experiment_files(dtrt_command, tmp_path):
    params = {"temperature": "2:3:3", "field": -0.1}
    expected = dtrt.solve(n_agents=20, k=4, f_h=1, rule="ising", rule_params=params, burn_in=50)
    flags = "--rule ising --rule-params temperature=2:3:3 --rule-params field=-0.1 --burn-in 50"
    (tmp_path / "e.toml").write_text(
        '[model]\nn_agents = 20\nk = 4\nf_h = 1\nrule = "ising"\n[model.rule_params]\n'
        'temperature = "2:3:3"\nfield = -0.1\n[run]\nmethod = "solve"\nburn_in = 50\n'
    )
    for line in (f"solve --n-agents 20 --k 4 --f-h 1 {flags}", "run e.toml"):
        assert dtrt_command(f"{line} --out r.nc --plot r.png --overwrite")[0] == 0
        xr.testing.assert_identical(dtrt.load("r.nc"), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rule": lambda h, d, s: d / s, "k": 0}, "nan at high=False, disagree=0, size=0"),
        (
            {"rule": lambda h, d, s, g: h * d * g, "rule_params": {"g": [0.1, 1]}},
            "2.0 at high=True, disagree=2, size=3, g=1",
        ),
        ({"rule": lambda h, d, s: [0.1, 0.2]}, r"shape \(2,\)"),
        ({"rule": lambda h, d, s: 1 if d > 1 else 0}, "failed on arrays"),
        ({"rule": lazy}, "zeal"),
        ({"rule": lazy, "rule_params": {"noise": 1}}, "cannot name a coordinate"),
        ({"rule": lazy, "rule_params": {"binder_se": 1}}, "cannot name a coordinate"),
        ({"rule": "isin"}, "did you mean 'ising'"),
        ({"rule": "ising"}, "temperature is missing"),
        ({"rule": "majority", "w": 0.1}, "belongs to the rule norm"),
        ({"rule": "q-voter", "rule_params": {"q": 2}}, "not a parameter"),
        ({"a": 1, "rule_params": {"quorum": 2}}, "takes none"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dtrt.simulate(**{"k": 3, "f_h": 0.5} | change)
