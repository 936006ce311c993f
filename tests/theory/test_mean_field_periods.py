"""`mean_field` with periods, against SciPy's integration from switch to switch."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import comb, expit, logit

import dtrt_jax as dtrt
from dtrt_jax import Phase

PUSH = {"enforcement": 0.3}
TIMES = [0, 1, 2, 2.55, 6]
PERIODS = {
    "one": {"p": {"start": 1, "duration": 1} | PUSH},
    "several": {
        "p": {"duration": 0.5} | PUSH,
        "q": {"start": 0.5, "duration": 2, "noise": 0.4, "a": 0},
        "r": {"start": 4, "duration": 50, "x2": 1},
    },
    "repeating": {"p": {"start": 0.3, "duration": 0.25, "every": 0.7} | PUSH},
    "no length": {"p": {"start": 2, "duration": 0} | PUSH},
    "freezes": {"p": {"start": 0.5, "duration": 3, "a": 100}},
}


def norm(degree, a, x2=2, noise=0, enforcement=0):
    """The paper's chances to flip, as [opinion, number of high neighbours]."""
    high = np.arange(degree + 1)
    low = degree - high
    convinced = np.array([a + low < x2 * high, x2 * (a + high) < low])
    return (convinced * (1 - noise) + noise / 2) * (1 - enforcement) + [[enforcement], [0]]


def binomial(degree, chance):
    high = np.arange(degree + 1)
    return comb(degree, high) * chance**high * (1 - chance) ** (degree - high)


def piece_by_piece(slope, state, periods, times):
    """The states at these times. `slope(state, **changes)` is told the changes that hold."""
    spans = []
    for period in periods.values():
        changes = {key: period[key] for key in period.keys() - {"start", "duration", "every"}}
        for begin in np.arange(period.get("start", 0), times[-1], period.get("every", 1e9)):
            spans.append((begin, begin + period.get("duration", 1e9), changes))
    edges = sorted({0, *times, *(min(edge, times[-1]) for span in spans for edge in span[:2])})
    states = {0: np.array(state, float)}
    for begin, end in itertools.pairwise(edges):
        middle = (begin + end) / 2
        changes = next((x for first, last, x in spans if first <= middle < last), {})
        path = solve_ivp(
            lambda _, y, changes=changes: slope(y, **changes),
            *((begin, end), states[begin], "DOP853"),
            rtol=1e-11,
            atol=1e-13,
        )
        states[end] = path.y[:, -1]
    return np.array([states[time] for time in times])


def well_mixed(shares, own_values):
    """The slope of the high share within each kind, which has these values of its own."""

    def slope(x, **changes):
        polls = binomial(4, shares @ x)
        up, down = np.transpose([norm(4, **{"a": 1} | changes | own) @ polls for own in own_values])
        return (1 - x) * up - x * down

    return slope


@pytest.mark.parametrize("name", PERIODS)
def test_the_one_equation(name):
    f_h = [0, 0.25, 0.9]
    model = {"k": 4, "a": 1, "f_h": f_h, "t_max": 6, "record": TIMES, "measures": "active_links"}
    result = dtrt.mean_field(**model, periods=PERIODS[name])
    slope = well_mixed(np.ones(1), [{}])
    f = np.array([piece_by_piece(slope, [x], PERIODS[name], TIMES)[:, 0] for x in f_h])
    np.testing.assert_allclose(result.f, f, 0, 1e-9)
    np.testing.assert_allclose(result.active_links_final, 2 * f[:, -1] * (1 - f[:, -1]), 0, 1e-9)


@pytest.mark.parametrize("name", PERIODS)
def test_factions_whose_own_values_stand(name):
    factions = {"factions": {"calm": 0.3}, "faction_params": {"calm": {"a": 3, "enforcement": 0}}}
    model = {"k": 4, "a": 1, "f_h": 0.25, "t_max": 6, "record": TIMES, "periods": PERIODS[name]}
    slope = well_mixed(np.array([0.3, 0.7]), [{"a": 3, "enforcement": 0}, {}])
    expected = piece_by_piece(slope, [0.25] * 2, PERIODS[name], TIMES)
    np.testing.assert_allclose(dtrt.mean_field(**model, **factions).f_faction, expected, 0, 1e-6)


def test_an_agent_keeps_its_drawn_value_while_a_period_moves_the_cuts():
    periods = {"p": {"start": 1, "duration": 2, "x2": 1.5}}
    result = dtrt.mean_field(
        k=4, a="uniform(0, 4)", f_h=0.4, t_max=6, record=TIMES, periods=periods
    )
    middles = (np.arange(24) + 0.5) / 6  # Every cut is at a multiple of 1/6.
    slope = well_mixed(np.full(24, 1 / 24), [{"a": a} for a in middles])
    expected = piece_by_piece(slope, [0.4] * 24, periods, TIMES).mean(axis=1)
    np.testing.assert_allclose(result.f, expected, 0, 1e-6)


def on_regular_graph(approximation, degree, f_h, a):
    """Gleeson's equations as printed: the slope, the start, and what gives f and active links."""
    m = np.arange(degree + 1)

    def rates(s, i, up, down, links):
        return links @ (up * s) / (links @ s), links @ (down * i) / (links @ i)

    def master(y, **changes):
        s, i = y.reshape(2, -1)
        up, down = norm(degree, **{"a": a} | changes)

        def moved(x, links):
            beta, gamma = rates(s, i, up, down, links)
            rising, falling = beta * (degree - m) * x, gamma * m * x
            return np.roll(rising, 1) - rising + np.roll(falling, -1) - falling

        flips = down * i - up * s
        return np.concatenate([moved(s, degree - m) + flips, moved(i, m) - flips])

    def pair(y, **changes):
        f, active = y
        up, down = norm(degree, **{"a": a} | changes)
        s = (1 - f) * binomial(degree, active / 2 / (1 - f))
        i = f * binomial(degree, 1 - active / 2 / f)
        flips = up * s - down * i
        return [flips.sum(), 2 * flips @ (degree - 2 * m) / degree]

    def by_degree(y, **changes):
        up, down = norm(degree, **{"a": a} | changes) @ binomial(degree, y[0])
        return (1 - y) * up - y * down

    if approximation == "master":
        start = np.outer([1 - f_h, f_h], binomial(degree, f_h)).ravel()
        return master, start, lambda y: (y[degree + 1 :].sum(), 2 * m @ y[: degree + 1] / degree)
    if approximation == "pair":
        return pair, [f_h, 2 * f_h * (1 - f_h)], tuple
    return by_degree, [f_h], lambda y: (y[0], 2 * y[0] * (1 - y[0]))


@pytest.mark.parametrize("approximation", ["master", "pair", "degree"])
@pytest.mark.parametrize(
    ("a", "periods"),
    [(1, PERIODS["several"]), (1, PERIODS["repeating"]), (5, {"p": {"start": 2, "a": 8}})],
    ids=["several", "repeating", "two cascades"],
)
def test_on_a_network(approximation, a, periods):
    model = {"degrees": {5: 1}, "a": a, "f_h": 0.3, "t_max": 6, "record": TIMES, "periods": periods}
    result = dtrt.mean_field(**model, approximation=approximation, measures="active_links")
    slope, start, observe = on_regular_graph(approximation, 5, 0.3, a)
    expected = [observe(state) for state in piece_by_piece(slope, start, periods, TIMES)]
    np.testing.assert_allclose(np.transpose([result.f, result.active_links]), expected, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"k": 5, "educated": [0, 0.1]},
        {"k": 5, "a_width": 2},
        {"k": 5, "rule": "majority", "w": None},
        {"degrees": {3: 9, 40: 1}, "placement": "hubs"},
    ],
    ids=str,
)
def test_a_period_that_changes_nothing(model):
    model = {"w": 0.3, "f_h": [0, 0.1, 0.5, 1], "t_max": [3, 20], "record": [2, 10]} | model
    plain = dtrt.mean_field(**model)
    result = dtrt.mean_field(**model, periods={"p": {"start": 1, "duration": 12, "noise": 0}})
    for name in plain:
        np.testing.assert_allclose(result[name], plain[name], 0, 2e-6, err_msg=name)


KINDS = pytest.mark.parametrize("kinds", [{}, {"factions": {"some": 0.5}}], ids=["one", "kinds"])


@KINDS
def test_each_point_has_its_own_times_and_the_limit_is_that_after_the_last_switch(kinds):
    axes = {"start": [1, 1e9], "duration": [0, 0.2, 4], "enforcement": [0.01, 0.3]}
    result = dtrt.mean_field(k=4, a=1, f_h=0, t_max=3, **kinds, periods={"p": axes})
    for values in itertools.product(*axes.values()):
        period = dict(zip(axes, values, strict=True))
        point = result.sel({f"p_{key}": value for key, value in period.items()})
        ((f,),) = piece_by_piece(well_mixed(np.ones(1), [{}]), [0], {"p": period}, [3])
        lasts = values[1:] == (4, 0.3)
        assert point.f_final == pytest.approx(f, abs=1e-6)
        assert point.f_limit == lasts and point.phase == (Phase.HIGH if lasts else Phase.LOW)


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize("bias", [-1, 1])
def test_a_minority_of_1e_18_grows_back(kinds, bias):
    def biased_voter(high, disagree, size, bias):
        return disagree / size * (1 + np.where(high, -bias, bias)) / 2

    model = {"k": 1, "rule": biased_voter, "rule_params": {"bias": bias}, "f_h": 0.3} | kinds
    result = dtrt.mean_field(**model, t_max=83, periods={"p": {"start": 41, "bias": -bias}})
    assert result.f_final == pytest.approx(expit(logit(0.3) - bias), abs=1e-6)
    assert result.f_limit == (bias < 0)


@KINDS
def test_ten_thousand_turns_reach_their_cycle_and_have_no_limit(kinds):
    periods = {"p": {"duration": 1, "every": 2} | PUSH}
    model = {"k": 4, "a": 1, "noise": 0.6, "f_h": 0, "periods": periods} | kinds
    result = dtrt.mean_field(**model, t_max=20_001, record=[10_000.5, 20_001])
    slope = well_mixed(np.ones(1), [{"noise": 0.6}])
    np.testing.assert_allclose(
        result.f, piece_by_piece(slope, [0], periods, [40.5, 41])[:, 0], 0, 1e-6
    )
    assert result.f_limit.isnull() and result.phase == Phase.FLUCTUATING


@pytest.mark.parametrize("kinds", [{}, {"factions": {"some": 0.5}}, {"degrees": {3: 1}}], ids=str)
def test_a_period_wakes_a_frozen_society(kinds):
    periods = {"p": {"start": 5, "duration": 2, "enforcement": 0.5}}
    result = dtrt.mean_field(k=3, a=100, f_h=0.2, **kinds, periods=periods, record=[5, 7, 100])
    np.testing.assert_allclose(result.f, 1 - 0.8 * np.exp([0, -1, -1]), 0, 1e-7)
    assert result.phase == Phase.COEXISTENCE


def test_fixed_agents_get_their_warning_if_any_setting_needs_it():
    model = {"degrees": {4: 1}, "a": 5, "f_h": 0.2, "educated": 0.1, "t_max": 2}
    dtrt.mean_field(**model, periods={"p": {"start": 1, "a": 6}})
    with pytest.warns(UserWarning, match="some agents are fixed"):
        dtrt.mean_field(**model, periods={"p": {"start": 1, "a": 0}})


def test_too_many_switches_are_refused():
    periods = {"p": {"duration": 0.005, "every": 0.01} | PUSH}
    with pytest.raises(ValueError, match="200,000 times, and mean_field is limited to 100,000"):
        dtrt.mean_field(k=4, a=1, f_h=0, t_max=1000, periods=periods)


@KINDS
def test_with_no_limit_the_phase_and_the_critical_value_are_those_at_t_max(kinds):
    periods = {"p": {"duration": [0, 4], "every": 8} | PUSH}
    result = dtrt.mean_field(k=4, a=1, f_h=0, t_max=30, **kinds, periods=periods)
    assert result.phase.values.tolist() == [Phase.LOW, Phase.HIGH]
    assert dtrt.critical_fraction(result, along="p_duration") == 4


def test_the_limit_on_equations_counts_the_cuts_of_every_setting():
    model = {"degrees": {100: 1}, "a": "uniform(0, 50)", "f_h": 0.5, "t_max": 0}
    ramp = {f"p{i}": {"start": i, "duration": 1, "x2": 2 + i / 37} for i in range(1, 80)}
    dtrt.mean_field(**model)
    with pytest.raises(ValueError, match="equations at one point"):
        dtrt.mean_field(**model, periods=ramp)
