"""Sums are exact at any size, and merge in any order."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dtrt_jax.engines.view import View
from dtrt_jax.measures import digits
from dtrt_jax.measures.layout import Layout
from dtrt_jax.measures.sums import Sums
from dtrt_jax.request.request import Request
from dtrt_jax.request.runs import Runs

MODEL = {"k": 3, "a": 1, "f_h": [0.1, 0.2, 0.3]}


@given(st.integers(0, 2**60 - 1), st.integers(0, 2**40 - 1))
def test_digits_multiply_as_pythons_integers(x, y):
    product = digits.product(digits.split(np.array([x]), 3), digits.split(np.array([y]), 2))
    assert digits.joined(np.array(product), object).tolist() == [x * y]


def test_sums_are_exact_at_the_limits():
    n, n_samples, count = 10**6, 10**6, 3
    limits = {"n_agents": n, "t_max": n_samples, "burn_in": 0, "realizations": 1}
    layout = Layout(Request.build("simulate", MODEL | limits))
    m = n - 2 * count
    exact = {"f_mean": count, "m_abs": m, "m2": m**2, "m4": m**4}
    before = [value * (n_samples - 1) for value in exact.values()]
    exact = {name: value * n_samples for name, value in exact.items()}
    exact |= {"p_high": 0, "p_low": 0, "f_final": count, "t_final": 10**12, "flips": 10**12 - 1}
    exact |= {"first_m_abs": n, "runs_with_first_m_abs": 1}
    outcome, long_time = layout.measures
    with jax.enable_x64():
        run = View(*jax.numpy.array([[count], [10**12], [10**12 - 1]]))
        run = run._replace(has_ended=np.array([False]), has_ended_high=np.array([False]))
        memory = jax.numpy.array([[*before[:3], before[3] % 2**40, before[3] >> 40, n + 1]])
        observed = long_time.observe(run, n, long_time.remember(run, n, memory))
        (section,) = layout.sections
        flat = np.concatenate(layout.row(section, observed | outcome.observe(run, n, [])))
    found = layout.unpacked(flat, 1, 1, np.zeros(0, int))
    assert {"m4*m4", "m_abs*m2", "m2*m4", "flips*flips"} < found.keys()
    for name, value in found.items():
        assert value.item() == np.prod([exact[x] for x in name.split("*")], dtype=object), name


@given(st.permutations(range(12)), st.integers(1, 11))
def test_single_runs_merge_to_the_same_sums_in_any_order_and_grouping(order, cut):
    more = {"realizations": 4, "record": [1, 2], "keep_runs": True}
    layout = Layout(Request.build("simulate", MODEL | more))

    def single(run):
        sums = Sums.merged(layout, Runs.between(run, run + 1))
        for array in sums.arrays.values():
            array += 2**run
        return sums

    def of(runs):
        starts = np.sort(runs)
        return Sums.merged(layout, Runs(starts, starts + 1), map(single, runs))

    whole = Sums.merged(layout, Runs.between(0, 12), [of(order[:cut]), of(order[cut:])])
    assert whole.arrays["f*f"][:, 0].tolist() == [[15, 15], [240, 240], [3840, 3840]]
    assert whole.arrays["t_final_runs"].ravel().tolist() == [2**run for run in range(12)]
