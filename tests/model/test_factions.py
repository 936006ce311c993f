"""Factions, values for each agent and the field's measures, against exact answers."""

import itertools

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from enumeration import assert_agrees, enumerated, fixed, ising, norm, subsets, watts
from graphs import DIRECTED, IRREGULAR
from reference import final_counts, fits_distribution_p, same_distribution_p
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax.engines.coupled import engine
from dtrt_jax.sweep import planner

RUNS = 20_000
TIMES = {"t_max": 4, "record": [0, 1, 3], "burn_in": 1, "bins": 5}
EVERYTHING = TIMES | {"measures": ["active_links", "histogram"]}
VOTER = {"k": 1, "a": 0}
W = dict(enumerate([0.1, 0.6, 0, 0.3, 1, 0.25, 0.5, 2]))
slow = pytest.mark.slow


def zealots(share, **more):
    settings = {"low": {"f_h": 0, "fixed": True}, "high": {"f_h": 1, "fixed": True}}
    return {"factions": {"low": share, "high": share}, "faction_params": settings, **more}


@pytest.mark.parametrize("engine_name", ["agents", "coupled"])
@pytest.mark.parametrize("graph", [IRREGULAR, pytest.param(DIRECTED, marks=slow)], ids=["", "arcs"])
def test_two_factions_of_unlike_rules_with_a_value_for_each_node(graph, engine_name):
    warm = [1, 2, 6]
    others = [node for node in range(8) if node not in warm]
    rules = [ising(2) if node in warm else norm(W[node], noise=0.1) for node in range(8)]
    starts = [x + y for x in subsets(warm, 2 / 3) for y in subsets(others, 0.4)]
    exact = enumerated(graph, [(~np.isin(range(8), warm), rules, starts)], **TIMES)
    own = {"rule": "ising", "temperature": 2, "noise": 0, "f_h": "2/3"}
    model = {"factions": {"warm": warm}, "faction_params": {"warm": own}, "w": W, "noise": 0.1}
    result = dtrt.simulate(
        network=graph, **model, f_h=0.4, **EVERYTHING, engine=engine_name, realizations=RUNS
    )
    assert result.faction.values.tolist() == ["warm", "rest"]
    assert_agrees(result, exact, RUNS)


def drawn_cases(n, order, n_educated, n_high):
    """One low zealot and two stubborn agents are drawn. The last two are in the pool."""
    for zealot in range(n):
        for stubborn in itertools.combinations(set(range(n)) - {zealot}, 2):
            pool = [node for node in order(n) if node != zealot]
            for educated in (
                [pool[:n_educated]] if order is not range else subsets(pool, 1 / len(pool))
            ):
                free = [node for node in pool if node not in educated]
                more = n_high - n_educated
                starts = itertools.combinations(free, more) if order is range else [free[:more]]
                factions = [0 if i == zealot else 1 if i in stubborn else 2 for i in range(n)]
                rules = [fixed, norm(a=1, enforcement=0.2), norm(a=0, noise=0.1)]
                rules = [fixed if i in educated else rules[own] for i, own in enumerate(factions)]
                yield factions, rules, [(*educated, *own) for own in starts]


def drawn_model(n):
    settings = {"zealot": {"f_h": 0, "fixed": True}}
    settings["stubborn"] = {"a": 1, "noise": 0, "enforcement": 0.2}
    model = {"factions": {"zealot": 1 / n, "stubborn": 2 / n}, "faction_params": settings}
    return model | {"a": 0, "noise": 0.1, "educated": 1 / (n - 1), "f_h": 3 / (n - 1)} | EVERYTHING


@pytest.mark.parametrize("engine_name", ["counts", pytest.param("agents", marks=slow)])
def test_well_mixed_factions_share_the_pool_and_its_educated(engine_name):
    exact = enumerated(nx.complete_graph(6), drawn_cases(6, range, 1, 3), k=3, **TIMES)
    result = dtrt.simulate(n_agents=6, k=3, **drawn_model(6), engine=engine_name, realizations=RUNS)
    assert_agrees(result, exact, RUNS)


@pytest.mark.parametrize("engine_name", ["agents", pytest.param("coupled", marks=slow)])
@pytest.mark.parametrize("placement", ["hubs", pytest.param("random", marks=slow)])
def test_factions_by_share_are_drawn_anew_on_a_network(placement, engine_name):
    graph = IRREGULAR.subgraph(range(7))
    hubs = sorted(graph, key=lambda node: (-graph.degree[node], node))
    order = range if placement == "random" else lambda n: hubs
    exact = enumerated(graph, drawn_cases(7, order, 1, 3), **TIMES)
    model = drawn_model(7) | {"placement": placement, "engine": engine_name}
    assert_agrees(dtrt.simulate(network=graph, **model, realizations=RUNS), exact, RUNS)


@pytest.mark.parametrize("engine_name", ["counts", pytest.param("agents", marks=slow)])
def test_each_faction_draws_from_its_own_distribution(engine_name):
    """A draw below 0 counts as 0, and an adamancy at a cut acts as those above it do."""
    two = stats.rv_discrete(values=([-1, 3], [0.5, 0.5]))
    cases = []
    for a, threshold in itertools.product(
        *[itertools.product(*[x] * 2) for x in ([0, 3], [0.3, 0.9])]
    ):
        rules = [*(norm(a=x) for x in a), *map(watts, threshold), fixed]
        cases.append(([0, 0, 1, 1, 2], rules, subsets(range(5), 0.4)))
    exact = enumerated(nx.complete_graph(5), cases, k=3, **TIMES)
    settings = {"one": {"a": two}, "two": {"rule": "threshold"}, "rest": {"fixed": True}}
    settings["two"]["threshold"] = "discrete(0.3: 0.5, 0.9: 0.5)"
    model = {"n_agents": 5, "k": 3, "f_h": 0.4, "factions": {"one": 0.4, "two": 0.4}}
    result = dtrt.simulate(
        **model, faction_params=settings, **EVERYTHING, engine=engine_name, realizations=RUNS
    )
    assert_agrees(result, exact, RUNS)


HUBS = [nx.barabasi_albert_graph(40, 2, seed=seed) for seed in range(2)]
SETTINGS = {"z": {"f_h": 0.5, "fixed": True}, "listed": {"noise": 0.2}}
WAYS = {
    "parts": {"factions": {"z": 0.1, "listed": [3, 4, 9]}, "faction_params": SETTINGS, "w": 0.3},
    "shares": zealots("0:0.2:3", **VOTER, educated=0.1, placement="hubs"),
    "plans": {"w": [0.1, 0.3], "placement": {"a": [0, 5], "b": "hubs", "c": "random", "d": [7]}},
    "many": {"factions": {node: node % 10 for node in range(40)}, "w": 0.3},
    "plans and draws": {"w": "uniform(0, 1)", "placement": {"a": [0, 5], "b": "hubs"}},
    "shares and parts": {"factions": {"z": "0:0.2:3", "listed": [3]}, "w": 0.3}
    | {"faction_params": SETTINGS, "placement": {"a": [0, 5], "b": "hubs"}},
}


@slow
@pytest.mark.parametrize("name", WAYS)
def test_every_way_of_computing_gives_the_same_runs(name, monkeypatch):
    model = WAYS[name] | EVERYTHING | {"network": HUBS, "f_h": [0.05, 0.3, 1], "realizations": 10}
    model |= {"keep_runs": True, "by_agent": True}
    ways = [engine.Singles, *[engine.Bytes] * (name != "shares and parts")]
    ways += [engine.Words] * (name in ("parts", "shares", "plans", "many"))
    with monkeypatch.context() as patch:
        patch.setattr(planner, "has_scalar_loops", lambda device: False)
        vmapped, coupled = (dtrt.simulate(**model, engine=x) for x in ("agents", "coupled"))
    xr.testing.assert_identical(dtrt.simulate(**model, engine="agents"), vmapped)
    for way in ways:
        monkeypatch.setattr(engine.Coupled, "way", lambda *_, way=way: way)
        xr.testing.assert_identical(dtrt.simulate(**model, engine="coupled"), coupled)


def on(engine_name, n):
    return {"network": nx.complete_graph(n)} if engine_name == "coupled" else {"n_agents": n}


ENGINES = ["counts", pytest.param("agents", marks=slow), pytest.param("coupled", marks=slow)]


@pytest.mark.parametrize("engine_name", ENGINES)
def test_voters_between_zealots_are_beta_binomial(engine_name):
    n, z = 30, 3
    law = np.pad(stats.betabinom.pmf(range(n - 2 * z + 1), n - 2 * z, z, z), z)
    model = zealots(z / n, **VOTER, f_h=0, measures="histogram")
    exact = dtrt.solve(**model, n_agents=n, t_max="inf")
    np.testing.assert_allclose(exact.histogram, law, atol=1e-12)
    np.testing.assert_allclose(exact.f_faction_final, [0, 1, 0.5], atol=1e-12)
    result = dtrt.simulate(**model, **on(engine_name, n), engine=engine_name, realizations=5000)
    assert fits_distribution_p(np.rint(result.histogram.values * 5000), law) > 1e-3


@pytest.mark.parametrize("engine_name", ENGINES)
def test_the_noisy_voters_histogram(engine_name):
    n, p = 20, 0.05
    shape = p * (n - 1) / (2 * (1 - p))
    law = stats.betabinom.pmf(range(n + 1), n, shape, shape)
    model = VOTER | {"noise": p, "f_h": 0.5, "measures": "histogram", "burn_in": 400}
    for t_max in (1000, "inf"):
        np.testing.assert_allclose(
            dtrt.solve(**model, n_agents=n, t_max=t_max).histogram, law, 1e-6
        )
    result = dtrt.simulate(**model, **on(engine_name, n), t_max=1000, engine=engine_name)
    assert (abs(result.histogram - law) < 4.5 * result.histogram_se).all()
    assert result.histogram.sum() == pytest.approx(1)


def test_solve_gives_every_measure_with_fixed_factions():
    cases = [([0, 0, 1, 1, 2, 2, 2], [fixed] * 2 + [norm(a=0.5, noise=0.1)] * 5, None)]
    cases = [(*cases[0][:2], [(0, *own) for own in subsets(range(2, 7), 0.6)])]
    exact = enumerated(nx.complete_graph(7), cases, k=3, **TIMES)
    model = {"factions": {"z": "2/7", "other": "2/7"}, "faction_params": {"z": SETTINGS["z"]}}
    result = dtrt.solve(n_agents=7, k=3, a=0.5, noise=0.1, f_h=0.6, **model, **EVERYTHING)
    for name, values in exact.items():
        np.testing.assert_allclose(result[name], values, atol=1e-8, err_msg=name)


@slow
@pytest.mark.parametrize("engine_name", ["agents", "coupled"])
def test_the_voters_active_links_have_their_plateau(engine_name):
    degree = 4
    graph = nx.random_regular_graph(degree, 20_000, seed=0)
    model = VOTER | {"f_h": [0.2, 0.5], "t_max": 40, "burn_in": 30, "measures": ["active_links"]}
    result = dtrt.simulate(network=graph, **model, engine=engine_name, realizations=20)
    plateau = 2 * result.f_h * (1 - result.f_h) * (degree - 2) / (degree - 1)
    # The plateau is reached from above, and a finite graph loses 2t/N of it.
    assert (abs(result.active_links_mean - plateau) < 4 * result.active_links_mean_se + 2e-3).all()


@pytest.mark.parametrize("engine_name", ["agents", pytest.param("coupled", marks=slow)])
def test_uniform_thresholds_are_the_live_edge_model(engine_name):
    graph, seeds, rng = HUBS[0], [0, 7, 30], np.random.default_rng(0)
    follows = np.column_stack([rng.choice(list(graph[node]), RUNS) for node in range(40)])
    high = np.tile(np.isin(range(40), seeds), (RUNS, 1))
    for _ in range(40):
        high |= np.take_along_axis(high, follows, axis=1)
    model = {"rule": "threshold", "rule_params": {"threshold": stats.uniform()}, "placement": seeds}
    result = dtrt.simulate(
        network=graph, **model, engine=engine_name, realizations=RUNS, keep_runs=True
    )
    assert (
        same_distribution_p(final_counts(result), np.bincount(high.sum(axis=1), minlength=41))
        > 1e-3
    )


@slow
@pytest.mark.parametrize("engine_name", ["agents", "coupled"])
def test_factions_with_no_settings_change_nothing(engine_name):
    model = {"network": HUBS[0], "w": 0.3, "noise": 0.05, "educated": 0.05, "f_h": 0.2, "t_max": 5}
    model |= {"engine": engine_name, "realizations": RUNS, "keep_runs": True}
    plain = dtrt.simulate(**model, seed=1)
    split = dtrt.simulate(**model, factions={"old": range(10), "young": range(30, 40)})
    assert same_distribution_p(final_counts(plain), final_counts(split)) > 1e-3
    assert split.f_faction_final.values @ [0.25, 0.25, 0.5] == pytest.approx(split.f_final.item())


def test_a_placement_on_an_axis_gives_the_runs_of_its_own_call():
    plans = {"pair": [5, 0], "three": {1, 2, 9}, "nobody": {0: 0}, "marked": {4: True, 6: False}}
    model = {"network": HUBS[0], "k": 2, "a": 0.5, "t_max": 5, "keep_runs": True}
    result = dtrt.simulate(**model, placement=plans)
    assert (result.f_h * 40).values.tolist() == [2, 3, 0, 1]
    for label, plan in plans.items():
        alone = dtrt.simulate(**model, placement=plan)
        xr.testing.assert_equal(result.sel(placement=label).drop_vars("placement"), alone)


@slow
@pytest.mark.filterwarnings("ignore:f_h has no effect")  # As is true where x is everyone.
@pytest.mark.parametrize("engine_name", ["counts", "agents"])
def test_a_run_does_not_depend_on_the_rest_of_the_grid(engine_name):
    model = {
        "n_agents": 50,
        "k": 3,
        "f_h": 0.4,
        "t_max": 5,
        "engine": engine_name,
        "keep_runs": True,
    }

    def run(share, own):
        settings = {"x": {"a": own, "f_h": 0.9}}
        return dtrt.simulate(**model, a=1, factions={"x": share}, faction_params=settings)

    whole = run([0, 0.3, 1], [0, "normal(2, 1)"])
    for share, own in ((0.3, "0"), (1, "normal(2, 1)"), (0, "0")):
        expected = whole.f_final_runs.sel(x_share=share, x_a=own)
        np.testing.assert_array_equal(run(share, own).f_final_runs, expected)
