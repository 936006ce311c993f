"""The theory on networks, against known results, a plain integration and runs."""

from functools import cache

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import bdtrc
from scipy.stats import binom, hypergeom, poisson

import dtrt_jax as dtrt
from dtrt_jax import Phase

APPROXIMATIONS = ("master", "pair", "degree")
VOTER = {"rule": "q-voter", "k": 1}


def theory(**arguments):
    return dtrt.mean_field(**arguments, measures=["active_links"])


def ising(temperature):
    return {"rule": "ising", "rule_params": {"temperature": temperature}}


def norm(degree, a, k=None, noise=0.0, enforcement=0.0):
    """The paper's chances to flip, as [opinion, number of high neighbours]."""
    k = degree if k is None else min(k, degree)
    high, seen = np.arange(degree + 1), np.arange(k + 1)
    polls = hypergeom.pmf(seen, degree, high[:, None], k) if degree else np.ones((1, 1))
    up, down = polls @ (a + k - seen < 2 * seen), polls @ (2 * (a + seen) < k - seen)
    chances = (np.array([up, down]) * (1 - noise) + noise / 2) * (1 - enforcement)
    return chances + np.array([[enforcement], [0]])


def plain_master(kinds, times):
    """Gleeson's equations as printed, for kinds of (share of all, high at first, chances)."""
    k = np.concatenate([[table.shape[1] - 1] * table.shape[1] for *_, table in kinds])
    m = np.concatenate([np.arange(table.shape[1]) for *_, table in kinds])
    up, down = np.hstack([table for *_, table in kinds])
    share, high = np.repeat([kind[:2] for kind in kinds], [t.shape[1] for *_, t in kinds], 0).T
    first = m == 0
    wired = share * binom.pmf(m, k, (share * high * k)[first].sum() / (share * k)[first].sum())

    def slope(_, y):
        s, i = y.reshape(2, -1)

        def moved(x, links):
            beta, gamma = (links @ (up * s)) / (links @ s), (links @ (down * i)) / (links @ i)
            rising, falling = beta * (k - m) * x, gamma * m * x
            return np.roll(rising, 1) - rising + np.roll(falling, -1) - falling

        flips = down * i - up * s
        return np.concatenate([moved(s, k - m) + flips, moved(i, m) - flips])

    start = np.concatenate([wired * (1 - high), wired * high])
    path = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-14).y
    s, i = path.reshape(2, len(k), -1)
    return i.sum(axis=0), 2 * (m @ s) / (k @ (s + i))


@pytest.mark.parametrize(
    ("degree", "model", "f_h", "t_max", "expected"),
    [
        (6, {"w": 0.3}, 0.25, 5, (0.745091, 0.857331, 0.985647, 0.239922)),
        (6, {"w": 0.3}, 0.15, 50, (0.147572, 0.999997, 0, 0.179462)),
        (6, {"w": 1}, 0.4, 50, (0.426473, 0.628224, 1, 0.442982)),
        (3, ising(1.5), 0.9, 200, (0.930301, 0.930301, 0.951814, 0.083262)),
    ],
)
def test_reference_values(degree, model, f_h, t_max, expected):
    point = {"degrees": {degree: 1}, "f_h": f_h, "t_max": t_max, **model}
    results = [theory(**point, approximation=name) for name in APPROXIMATIONS]
    found = [*(result.f_final for result in results), results[0].active_links_final]
    np.testing.assert_allclose(found, expected, 0, 1e-6)


@pytest.mark.parametrize("approximation", ["master", "pair"])
@pytest.mark.parametrize(("degree", "temperature"), [(3, 1.5), (4, 2.6), (4, 3.3)])
def test_bethes_magnetisation(approximation, degree, temperature):
    field = 1.0  # From one neighbour, in the absence of the agent.
    for _ in range(2000):
        field = np.arctanh(np.tanh(1 / temperature) * np.tanh((degree - 1) * field))
    point = {"degrees": {degree: 1}, "f_h": 0.9, "t_max": 1e9, **ising(temperature)}
    found = theory(**point, approximation=approximation).f_final
    assert found == pytest.approx((1 + np.tanh(degree * field)) / 2, abs=1e-6)


@pytest.mark.parametrize(("approximation", "degree"), [("master", 40), ("pair", 3), ("pair", 6)])
def test_the_voters_plateau_of_active_links(approximation, degree):
    f = np.array([0.1, 0.5, 0.7])
    result = theory(degrees={degree: 1}, **VOTER, f_h=f, t_max=400, approximation=approximation)
    plateau = 2 * f * (1 - f) * (degree - 2) / (degree - 1)
    np.testing.assert_allclose(result.f_final, f, 0, 1e-6)
    np.testing.assert_allclose(result.active_links_final, plateau, 0, 1e-6)


def test_at_degree_three_the_master_equations_give_the_plateau_only_at_one_half():
    result = theory(degrees={3: 1}, **VOTER, f_h=[0.1, 0.5], t_max=400)
    chances = np.array([[0, 1, 2, 3], [3, 2, 1, 0]]) / 3
    _, active = plain_master([(1, 0.1, chances)], [400])
    np.testing.assert_allclose(result.active_links_final, [active[0], 0.25], 0, 1e-6)
    assert active[0] == pytest.approx(0.09, rel=0.01)


# A trace of noise takes the full equations in place of the three of a cascade.
@pytest.mark.parametrize("noise", [0, 1e-13])
@pytest.mark.parametrize(("mean", "seed"), [(0.8, 0.01), (3, 1e-9), (6, 0.01), (8, 0.01)])
def test_gleeson_and_cahalanes_cascade_sizes(mean, seed, noise):
    k = np.arange(30)
    shares = poisson.pmf(k, mean) / poisson.cdf(29, mean)
    needed = np.maximum(-(-18 * k // 100), 1)
    q = seed
    for _ in range(1000):
        reached = bdtrc(needed - 1, np.maximum(k - 1, needed - 1), q)  # At least `needed`.
        q = seed + (1 - seed) * (k * shares) @ reached / (k @ shares)
    size = seed + (1 - seed) * shares @ binom.sf(needed - 1, k, q)
    rule = {"rule": "threshold", "rule_params": {"threshold": 0.18}}
    result = theory(degrees=dict(enumerate(shares)), **rule, f_h=seed, t_max=500, noise=noise)
    assert result.f_final == pytest.approx(size, abs=1e-6)


@pytest.mark.parametrize(("q", "degree"), [(2, 6), (3, 10), (4, 20)])
def test_the_q_voters_critical_noise_in_the_pair_approximation(q, degree):
    """Jędrzejewski, Phys. Rev. E 95, 012307 (2017): there a small bias neither grows nor dies."""
    critical = (q - 1) / (q - 1 + 2 ** (q - 1) * ((degree - 1) / (degree - 2)) ** q)
    model = {"degrees": {degree: 1}, "rule": "q-voter", "k": q, "approximation": "pair"}
    noise = critical * np.array([0.999, 1.001])
    bias = theory(**model, noise=noise, f_h=0.501, t_max=200, record=[60, 200]).f.values - 0.5
    assert np.sign(bias[:, 1] - bias[:, 0]).tolist() == [1, -1]


DISTURBED = {"k": 3, "noise": 0.02, "enforcement": 0.01}
FIXED = {degree: np.zeros((2, degree + 1)) for degree in (4, 9)}


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (  # Stiff, with isolated agents.
            {"degrees": {0: 10, 3: 89, 60: 1}, "w": 0.25, "f_h": 0.4, "noise": 0.02},
            [(p, 0.4, norm(d, d / 4, noise=0.02)) for d, p in ((0, 0.1), (3, 0.89), (60, 0.01))],
        ),
        (
            {"degrees": {2: 1, 9: 1}, "a": 0.5, "f_h": 0.2, **DISTURBED},
            [(0.5, 0.2, norm(d, 0.5, **DISTURBED)) for d in (2, 9)],
        ),
        (
            {"degrees": {4: 1}, "a": 0, "f_h": 0.15, "educated": 0.05},
            [(0.05, 1, FIXED[4]), (0.95, 0.1 / 0.95, norm(4, 0))],
        ),
        (  # On the degree 4, thresholds change at the adamancies 0.5 and 2.
            {"degrees": {4: 1}, "a": 1, "a_width": 3, "f_h": 0.2},
            [(1 / 3, 0.2, norm(4, 0)), (1 / 2, 0.2, norm(4, 1)), (1 / 6, 0.2, norm(4, 2))],
        ),
        (
            {"degrees": {4: 9, 9: 1}, "a": 1, "f_h": 0.19, "educated": 0.04, "placement": "hubs"},
            [(0.04, 1, FIXED[9]), (0.06, 1, norm(9, 1)), (0.9, 0.1, norm(4, 1))],
        ),
        (  # A cascade.
            {"degrees": {0: 1, 1: 1, 4: 7, 9: 1}, "w": 0.5, "f_h": 0.17, "placement": "hubs"},
            [
                (p, high, norm(d, d / 2))
                for d, p, high in ((0, 0.1, 0), (1, 0.1, 0), (4, 0.7, 0.1), (9, 0.1, 1))
            ],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:mean_field.* some agents are fixed")
def test_paths_are_those_of_a_plain_integration(model, kinds):
    times = [0, 0.5, 3, 8]
    result = theory(**model, t_max=8, record=times)
    high, active = plain_master(kinds, times)
    np.testing.assert_allclose(result.f, high, 0, 1e-6)
    np.testing.assert_allclose(result.active_links, active, 0, 1e-6)


def test_it_is_accurate_beside_a_critical_line():
    @cache
    def plain(f_h):
        return plain_master([(1, f_h, norm(6, 1.8))], [60])[0].item()

    f_h = brentq(lambda f_h: plain(f_h) - 0.6, 0.19, 0.205, xtol=1e-6)
    assert plain(f_h + 1e-5) - plain(f_h) > 1e-3  # Errors grow over a hundredfold here.
    result = theory(degrees={6: 1}, w=0.3, f_h=f_h, t_max=60)
    assert result.f_final == pytest.approx(plain(f_h), abs=1e-6)


def test_the_rough_pass_changes_no_number():
    model = {"degrees": {d: d**-3.0 for d in range(3, 25)}, "w": 0.25, "f_h": "0.2:0.4:9"}
    careful = theory(**model, t_max=40, record=[1]).f_final  # An early time rules the pass out.
    assert careful.min() < 0.5 < careful.max()
    np.testing.assert_allclose(theory(**model, t_max=40).f_final, careful, 0, 1e-6)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("degrees", [{0: 1}, {0: 1, 1: 1, 5: 3}])
@pytest.mark.filterwarnings("ignore:mean_field.* some agents are fixed")
def test_the_ends_stay_within_bounds(approximation, degrees):
    grid = {"w": [0, 1], "f_h": [0, 1e-12, 0.6, 1], "noise": [0, 1], "educated": [0, 1]}
    result = theory(degrees=degrees, **grid, t_max=[0, 30], approximation=approximation)
    assert ((result.f_final >= 0) & (result.f_final <= 1)).all()
    links = result.active_links_final
    assert ((links >= 0) & (links <= 1) if max(degrees) else links.isnull()).all()
    quiet = result.sel(noise=0, educated=0, f_h=[0, 1])
    assert abs(quiet.f_final - quiet.f_h).max() < 1e-12
    assert abs(result.f_final.sel(noise=1, educated=0, t_max=30) - 0.5).max() < 1e-6
    assert (result.f_final.sel(educated=1) == 1).all()


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_rounding_does_not_tip_an_unstable_balance(approximation):
    model = {"degrees": {3: 1, 7: 2}, **ising(1), "t_max": 300, "approximation": approximation}
    balanced, tipped = theory(**model, f_h=[0.5, 0.5001]).f_final.values
    assert balanced == pytest.approx(0.5, abs=1e-12)
    assert tipped > 0.9


def test_phases_describe_t_max():
    def phase(**model):
        return dtrt.mean_field(degrees={6: 1}, **model).phase.values.tolist()

    assert phase(w=0.3, f_h=[0, 0.15, 0.5]) == [Phase.LOW, Phase.COEXISTENCE, Phase.HIGH]
    assert phase(w=0.3, f_h=0.5, t_max=[1, 100]) == [Phase.COEXISTENCE, Phase.HIGH]
    assert phase(w=2, f_h=0.97, noise=[0, 0.1]) == [Phase.FROZEN, Phase.FLUCTUATING]
    # A voter flips about 0.4 times in a unit of time. Noise flips also once the equations rest.
    late = [Phase.COEXISTENCE, Phase.FLUCTUATING]
    assert phase(**VOTER, f_h=0.5, t_max=[2, 3]) == late
    assert phase(w=2, f_h=0.5, noise=0.01, t_max=[190, 210]) == late


def test_a_rule_of_ones_own():
    def voter(high, disagree, size):
        return disagree / size

    point = {"degrees": {3: 1, 8: 1}, "f_h": 0.2, "t_max": 3, "placement": "hubs"}
    custom, named = theory(**point, rule=voter), theory(**point, **VOTER)
    assert custom.f_final > 0.25  # Hubs sway more than their number.
    assert custom.f_final == pytest.approx(named.f_final.item(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_every_degree_up_to_300(approximation):
    degrees = {degree: degree**-2.5 for degree in range(3, 301)}
    result = theory(degrees=degrees, w=0.2, f_h=0.4, noise=0.02, approximation=approximation)
    assert result.f_final == pytest.approx(0.99, abs=1e-4)  # Only the noise dissents.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*some agents are fixed")  # The educated, who are few here.
@pytest.mark.parametrize(
    ("family", "model"),
    [
        ("regular", {"w": [0.3, 1], "f_h": [0.15, 0.25, 0.4]}),
        ("regular", {"w": 0.3, "a_width": 4, "f_h": 0.25, "noise": 0.02, "enforcement": 0.02}),
        ("random", {"w": [0.2, 0.8], "f_h": [0.1, 0.4], "educated": [0, 0.05]}),
        ("random", {"k": 3, "k_dist": "square", "w": 0.3, "f_h": 0.3}),
        ("random", {"w": 0.3, "f_h": [0.04, 0.2], "placement": "hubs"}),
        ("random", {**ising(5.5), "f_h": 0.9}),
    ],
)
def test_runs_on_large_random_graphs(family, model):
    n = 30_000
    make = {"regular": (nx.random_regular_graph, 6, n), "random": (nx.gnm_random_graph, n, 3 * n)}
    function, *size = make[family]
    model = {"network": function(*size, seed=0), "t_max": 10, "record": [1, 3, 10], **model}
    runs = dtrt.simulate(**model, realizations=8)
    assert (abs(dtrt.mean_field(**model).f - runs.f) < 0.004 + 4 * runs.f_se).all()
    if "rule" not in model:  # For the paper's rule, a cruder theory would not have passed.
        assert abs(dtrt.mean_field(**model, approximation="degree").f - runs.f).max() > 0.02
