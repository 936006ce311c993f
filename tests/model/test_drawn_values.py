"""The classes of a drawn value hold the shares that its distribution gives them."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import dtrt_jax as dtrt
from dtrt_jax.request.request import Request

THREE_VALUES = "discrete(1: 0.7, 10: 0.2, 30: 0.1)"
THREE_FACTIONS = {
    "a": 1,
    "factions": {"firm": 0.2, "firmer": 0.1},
    "faction_params": {"firm": {"a": 10}, "firmer": {"a": 30}},
}


def as_factions(distribution, values):
    """The same agents, with a faction for each value and the rest for those above them all."""
    return {
        "a": 1000,
        "factions": {f"a{value}": distribution.pmf(value) * (1 - 1e-11) for value in values},
        "faction_params": {f"a{value}": {"a": value} for value in values},
    }


def test_chances_that_sum_to_just_under_1_keep_their_largest_values():
    model = {"k": 20, "f_h": 0.25, "t_max": 20}
    drawn = dtrt.mean_field(a=THREE_VALUES, **model).f_final.item()
    assert drawn == pytest.approx(0.07527, abs=1e-5)
    assert dtrt.mean_field(**THREE_FACTIONS, **model).f_final == pytest.approx(drawn, abs=1e-6)
    runs = dtrt.simulate(a=THREE_VALUES, n_agents=20_000, realizations=20, **model)
    assert abs(runs.f_final - drawn) < 4 * runs.f_final_se + 1e-3


@pytest.mark.parametrize(
    "distribution", [stats.hypergeom(30, 12, 6), stats.yulesimon(2), stats.zipf(1.01)]
)
def test_a_distribution_of_integers_acts_as_a_faction_for_each_value(distribution):
    model = {"k": 4, "f_h": 0.2, "t_max": 5}
    expected = dtrt.mean_field(**as_factions(distribution, range(9)), **model).f_final.item()
    assert dtrt.mean_field(a=distribution, **model).f_final == pytest.approx(expected, abs=2e-6)


def test_a_sum_that_would_exhaust_the_memory_is_refused():
    with pytest.raises(ValueError, match=r"zipf.* one by one up to 19,999,999,999"):
        dtrt.mean_field(a="zipf(2)", k=20, x2=1e9, f_h=0.3)


def test_an_array_for_a_parameter_is_refused():
    with pytest.raises(ValueError, match="not one number"):
        dtrt.mean_field(a=stats.norm([1, 2], 1), k=4, f_h=0.3)


FAMILIES = [
    (name, shapes)
    for name, shapes in distdiscrete + distcont
    if isinstance(name, str) and not any(map(np.ndim, shapes))
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shapes"), FAMILIES)
def test_every_distribution_of_scipy_is_cut_where_its_cdf_says(name, shapes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's own, of integrals and overflows.
        distribution = getattr(stats, name)(*shapes, loc=1)
        is_discrete = hasattr(distribution, "pmf")

        def share_up_to(value, is_inclusive):
            if is_discrete:
                integers = np.arange(-200, 200)
                is_in = integers <= value if is_inclusive else integers < value
                return distribution.pmf(integers[is_in]).sum()
            return min(distribution.cdf(float(value)), 1)

        def share_of_classes_below(model, value):
            society = Request.build("simulate", {"k": 6, "f_h": 0, **model}).grid.societies[0]
            later = [x for x in society.classes(society.polls[0]) if x.value >= value]
            return later[0].share_below if later else 1

        # At k=6 and x2=2, one more must disagree at each of these adamancies.
        for cut in (Fraction(3, 2), 3, 6, 9, 12):
            found = share_of_classes_below({"a": distribution}, cut)
            assert found == pytest.approx(share_up_to(cut, False), abs=1e-7), cut
        if share_up_to(1, True) > 0.01:
            model = {"rule": "threshold", "rule_params": {"threshold": distribution}}
            for needed in range(1, 7):
                found = share_of_classes_below(model, Fraction(needed + 1, 6))
                assert found == pytest.approx(share_up_to(Fraction(needed, 6), True), abs=1e-7)


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ("expon(0.2)", r"expon\(scale=0.2\).*expon\(loc=0.2\)"),
        (stats.expon(0.2), r"expon\(scale=0.2\)"),
        ("gamma(2, 0.5)", r"gamma\(2, scale=0.5\)"),
    ],
)
def test_a_lone_number_that_is_only_a_shift_gets_a_warning(given, advice):
    with pytest.warns(UserWarning, match=advice):
        dtrt.mean_field(a=given, k=4, f_h=0.3, t_max=1)


def test_a_shift_or_a_scale_that_is_plain_gets_no_warning():
    plain = ["expon(loc=0.2)", "expon(scale=0.2)", "expon(0.2, 1)", "beta(2, 5)", "poisson(2, 1)"]
    assert dtrt.mean_field(a=plain, k=4, f_h=0.3, t_max=1).sizes["a"] == 4


@pytest.mark.parametrize("other", [{"rule": "majority"}, {"rule": "norm", "w": 0.3}])
def test_a_drawn_threshold_leaves_a_faction_of_another_rule_alone(other):
    model = {"k": 4, "f_h": 0.3, "t_max": 5, "rule": "threshold"}
    drawn = dtrt.mean_field(
        **model,
        rule_params={"threshold": "discrete(0.25: 0.5, 0.75: 0.5)"},
        factions={"others": 0.4},
        faction_params={"others": other},
    )
    by_hand = dtrt.mean_field(
        **model,
        rule_params={"threshold": 0.25},
        factions={"others": 0.4, "firm": 0.3},
        faction_params={"others": other, "firm": {"threshold": 0.75}},
    )
    assert drawn.f_final.item() == pytest.approx(by_hand.f_final.item(), abs=2e-6)
