"""Whether runs have ended: `p_ended` and `survival`, in new results and in old files."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from passage import passage
from programs import NETWORK_KERNELS, computed_by

import dtrt_jax as dtrt

ENDED = ["p_ended", "p_ended_se"]
SMALL = {"n_agents": 10, "k": 3, "a": 0, "f_h": [0.2, 0.4], "t_max": 3, "record": [0, 1, 3]}
RUNS = {"measures": "survival", "keep_runs": True, "realizations": 400}
# Runs can end on both sides, only on the high one, and on neither.
EXITS = SMALL | {"enforcement": [0, 0.02], "noise": [0, 0.05]}


@pytest.fixture(scope="module")
def result():
    return dtrt.simulate(**EXITS, **RUNS)


def assert_matches(found, exact):
    errors = {"t_final": found.t_final_se}
    for name in ("p_ended", "survival"):
        errors[name] = np.sqrt(abs(exact[name] * (1 - exact[name])) / found.n_runs)
    for name, error in errors.items():
        allowed = 4.5 * error + 1 / found.n_runs
        assert (abs(found[name] - exact[name]) <= allowed).all(), name


@pytest.mark.parametrize("noise", EXITS["noise"])
@pytest.mark.parametrize("enforcement", EXITS["enforcement"])
def test_a_consensus_that_can_be_left_is_no_end(result, enforcement, noise):
    point = result.sel(enforcement=enforcement, noise=noise)
    assert (point.p_low > 0).all()
    assert_matches(point, passage(**SMALL, enforcement=enforcement, noise=noise))


def test_they_agree_with_each_runs_time(result):
    np.testing.assert_allclose(result.p_ended, 1 - result.survival.sel(time=3), atol=1e-15)
    xr.testing.assert_equal(result.p_ended_se, result.survival_se.sel(time=3, drop=True))
    earlier = result.sel(time=[0, 1])  # At t_max, the time of a run does not tell if it has ended.
    goes_on = (earlier.t_final_runs > earlier.time).mean("realization")
    np.testing.assert_array_equal(goes_on.transpose(*earlier.survival.dims), earlier.survival)


@pytest.mark.parametrize(
    ("stops", "high", "low", "mixed", "time"),
    [
        ({}, "high consensus", "low consensus", "no consensus", "consensus"),
        ({"stop_high": 0.6}, "upper stop", "low consensus", "no stop and no", "stop or consensus"),
        ({"stop_low": 0.1}, "high consensus", "lower stop", "no stop and no", "stop or consensus"),
        ({"stop_low": 0.2, "stop_high": 0.6}, "upper stop", "lower stop", "no stop", "a stop"),
    ],
)
def test_stops_end_runs_and_the_labels_say_so(stops, high, low, mixed, time):
    found = dtrt.simulate(**SMALL, **RUNS, **stops, noise=0.05)
    assert_matches(found, passage(**SMALL, **stops, noise=0.05))
    words = {"p_high": high, "p_low": low, "p_mixed": mixed, "t_final": time}
    words |= {"p_high_se": high, "t_final_runs": time}
    for name, expected in words.items():
        assert expected in found[name].long_name


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "way", "is_vmapped"), NETWORK_KERNELS)
def test_every_kernel_on_a_network_counts_them(engine, way, is_vmapped):
    with computed_by(way, is_vmapped):
        found = dtrt.simulate(**EXITS, **RUNS, network=nx.complete_graph(10), engine=engine)
    for enforcement, noise in ((0, 0), (0.02, 0), (0, 0.05)):
        exact = passage(**SMALL, enforcement=enforcement, noise=noise)
        assert_matches(found.sel(enforcement=enforcement, noise=noise), exact)


def loaded(result, tmp_path):
    dtrt.save(result, tmp_path / "old.nc")
    return dtrt.load(tmp_path / "old.nc")


@pytest.mark.parametrize(
    "cut",
    [
        lambda whole: whole,
        lambda whole: whole.isel(noise=0, enforcement=[1, 0], time=1),
        lambda whole: whole.isel(noise=0, enforcement=1, f_h=0),
        lambda whole: whole.transpose("f_h", ..., "enforcement"),
        lambda whole: whole.where(whole.f_h > 0.3),
    ],
    ids=["whole", "slice", "point", "transposed", "masked"],
)
def test_an_old_file_gets_p_ended(result, cut, tmp_path):
    xr.testing.assert_identical(loaded(cut(result.drop_vars(ENDED)), tmp_path), cut(result))


def test_an_old_file_of_points_that_differ_in_noise_gets_each_ones_own(result, tmp_path):
    points = [result.isel(noise=i, f_h=[i]) for i in (0, 1)]
    joined = xr.concat(points, "f_h", data_vars="all", coords="different", compat="equals")
    xr.testing.assert_identical(loaded(joined.drop_vars(ENDED), tmp_path), joined)


def test_an_old_file_of_solve_gets_p_ended(tmp_path):
    exact = dtrt.solve(**EXITS | {"t_max": [3, "inf"]})
    found = loaded(exact.drop_vars("p_ended"), tmp_path)
    xr.testing.assert_allclose(found, exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        lambda old: old.isel(noise=1, drop=True),
        lambda old: old.mean("enforcement", keep_attrs=True),
        lambda old: old.assign_coords(noise=[0.1, 0]),
        lambda old: old.assign(p_high=old.p_high / 2),
        lambda old: old.drop_vars("p_low"),
        lambda old: xr.concat([old, old], "seed", data_vars="all"),
        lambda old: old.assign_attrs(request="{}"),
    ],
    ids=["unlabelled", "averaged", "relabelled", "edited", "dropped", "joined", "no request"],
)
def test_an_old_file_gets_none_that_might_be_wrong(result, change, tmp_path):
    assert "p_ended" not in loaded(change(result.drop_vars(ENDED)), tmp_path)


def test_reuse_derives_p_ended_anew_and_the_command_notices_an_edit(result, dtrt_command, computed):
    edited = result.assign(p_ended=1 - result.p_ended)
    for earlier in (result.drop_vars(ENDED), edited):
        xr.testing.assert_identical(dtrt.simulate(**EXITS, **RUNS, reuse=earlier), result)
    assert not computed
    for name, saved in {"same": result, "edited": edited}.items():
        dtrt.save(saved, f"{name}.nc")
        assert ("changed" in dtrt_command(f"info {name}.nc")[1]) == (name == "edited")


def test_reuse_extends_survival_at_some_of_its_times(result, computed):
    more = EXITS | RUNS | {"record": [3, 1], "realizations": 500}
    extended = dtrt.simulate(**more, reuse=result)
    assert sum(computed) == 100 * result.phase.size
    xr.testing.assert_allclose(extended, dtrt.simulate(**more), rtol=1e-12)


def test_tables_have_them_last(result, dtrt_command):
    dtrt.save(result, "all.csv")
    assert list(pd.read_csv("all.csv"))[-5:] == ["n_runs", *ENDED, "survival", "survival_se"]
    _, printed, _ = dtrt_command("solve --k 3 --a 0 --f-h 0.2 --record 1 --measures survival")
    assert printed.splitlines()[0].split()[-2:] == ["p_ended", "survival"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["p_ended", "survival"])
def test_precision_takes_them(name):
    model = SMALL | {"noise": 0.05, "stop_high": [0.6, 1], "measures": "survival"}
    found = dtrt.simulate(**model, precision={name: 0.01})
    assert 0.007 < found[f"{name}_se"].max() <= 0.01
    assert len(np.unique(found.n_runs)) > 1


@pytest.mark.slow
def test_precision_waits_for_a_run_that_ends_while_all_sit_in_a_consensus():
    model = {"n_agents": 30, "k": 5, "a": 1, "f_h": 0, "enforcement": 1e-4, "t_max": 5}
    found = dtrt.simulate(**model, precision={"t_final": 0.01})
    assert (found.p_ended, found.t_final_se) == (0, 0)
    assert found.p_low > 0.95
    assert found.n_runs >= 5 / 0.01


def rule_with(name):
    def rule(high, disagree, size, **parameters):
        return parameters[name] * disagree / size

    return {"rule": rule, "rule_params": {name: [0.5, 1]}, "a": None}


@pytest.mark.parametrize("name", ["survival", "p_ended", "high_agents"])
def test_a_rules_parameter_keeps_a_name_that_variables_have(name, dtrt_command, computed):
    model = SMALL | rule_with(name)
    exact = dtrt.solve(**model)
    assert exact.p_high.dims == (name, "f_h")
    dtrt.save(exact, "exact.nc")
    xr.testing.assert_identical(dtrt.load("exact.nc"), exact)
    assert "changed" not in dtrt_command("info exact.nc")[1]
    dtrt.save(exact, "exact.csv")
    assert next(iter(pd.read_csv("exact.csv"))) == name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["survival", "p_ended"])
def test_such_a_result_serves_reuse(name, computed):
    model = SMALL | rule_with(name)
    found = dtrt.simulate(**model)
    assert "p_ended_se" not in found or name == "survival"
    computed.clear()
    xr.testing.assert_identical(dtrt.simulate(**model, reuse=found), found)
    assert not computed


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        (dtrt.simulate, {"record": None}, "measures='survival': needs record"),
        (dtrt.solve, {"record": None}, "measures='survival': needs record"),
        (dtrt.mean_field, {}, "measures='survival': needs a finite population"),
        (dtrt.solve, rule_with("survival"), "survival cannot name a coordinate"),
    ],
)
def test_refusals(method, change, message):
    with pytest.raises(ValueError, match=message):
        method(**SMALL | change, measures="survival")
