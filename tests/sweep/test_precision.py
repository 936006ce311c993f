"""With `precision`, each point stops at the first stage at which its own runs are enough."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dtrt_jax as dtrt
from dtrt_jax.request.checks import memory_for
from dtrt_jax.request.precision import most_runs
from dtrt_jax.request.request import Request
from dtrt_jax.request.runs import Runs
from dtrt_jax.sweep import driver, stages
from dtrt_jax.sweep.worker import Worker

MODEL = {"n_agents": 40, "k": 5, "w": [0, 0.3], "f_h": [0.05, 0.2, 0.3], "t_max": 20, "record": [1]}
STAGES = np.rint(32 * 2 ** (np.arange(40) / 4)).astype(int)


@pytest.fixture(scope="module")
def result():
    return dtrt.simulate(**MODEL, precision=0.02)


def test_each_point_stops_at_its_first_precise_stage_with_the_runs_of_a_plain_call(result):
    finals = dtrt.simulate(**MODEL, realizations=626, keep_runs=True).f_final_runs.values
    for index in np.ndindex(result.n_runs.shape):
        for n in [*STAGES[STAGES < 626], 626]:
            runs = finals[index][:n]
            shrunk = ((runs == 1).sum() + 2) / (n + 4)
            variances = shrunk * (1 - shrunk), (runs == 1).var(ddof=1), runs.var(ddof=1)
            if max(variances) / n <= 0.02**2:
                break
        assert result.n_runs.values[index] == n
        assert result.f_final.values[index] == pytest.approx(runs.mean())
    assert result.n_runs.min() == 76
    assert result.n_runs.max() > 500
    assert max(result.p_high_se.max(), result.f_final_se.max()) <= 0.02


def test_looking_ahead_changes_nothing(result, monkeypatch, computed):
    next_runs = stages.Stages.next_runs
    monkeypatch.setattr(
        stages.Stages, "next_runs", lambda self, _: next_runs(self, driver._RUNS_FOR_A_GPU)
    )
    xr.testing.assert_identical(dtrt.simulate(**MODEL, precision=0.02), result)
    assert sum(computed) == 6 * 626


def test_a_finer_precision_costs_only_what_is_new(result, computed):
    coarse = dtrt.simulate(**MODEL, precision=0.04)
    computed.clear()
    xr.testing.assert_allclose(dtrt.simulate(**MODEL, precision=0.02, reuse=coarse), result, 1e-12)
    assert sum(computed) <= 1.2 * (result.n_runs - coarse.n_runs).sum()
    computed.clear()
    plain = dtrt.simulate(**MODEL, realizations=700, reuse=result)
    assert sum(computed) == 6 * 700 - result.n_runs.sum()
    xr.testing.assert_allclose(plain, dtrt.simulate(**MODEL, realizations=700), 1e-12)


def test_an_interrupted_call_goes_on(result, tmp_path, monkeypatch, computed):
    run = Worker.run

    def fail_soon(worker, batch):
        if len(computed) > 1:
            raise KeyboardInterrupt
        return run(worker, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Worker, "run", fail_soon)
        dtrt.simulate(**MODEL, precision=0.02, checkpoint=tmp_path, devices=1)
    computed.clear()
    xr.testing.assert_identical(dtrt.simulate(**MODEL, precision=0.02, checkpoint=tmp_path), result)
    assert sum(computed) < result.n_runs.sum() - 6 * 76 + 1


def test_shards_leave_nothing_to_compute(result, dtrt_command, computed, tmp_path):
    line = "simulate --n-agents 40 --k 5 --w 0.0,0.3 --f-h 0.05,0.2,0.3 --t-max 20 --record 1:1:1"
    line += " --precision 0.02 --out r.nc"
    assert "456 to 3,756 (76 to 626 at each point)" in dtrt_command(f"{line} --dry-run")[1]
    assert [dtrt_command(f"{line} --shard {i}/4")[0] for i in range(1, 5)] == [0] * 4
    computed.clear()
    assert (dtrt_command(line)[0], computed) == (0, [])
    assert dtrt_command("run r.nc --out again.nc") == (0, "", "dtrt: wrote again.nc\n")
    for name in ("r.nc", "again.nc"):
        xr.testing.assert_identical(dtrt.load(tmp_path / name), result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:precision. .* not as precise")
def test_the_stages_of_an_ensemble_stay_within_the_estimate_of_memory():
    model = {"network": "regular", "network_params": {"degree": 4}, "n_agents": 100, "graphs": 32}
    model |= {"w": "0:0.5:4", "f_h": "0:1:101", "t_max": 1, "measures": ["histogram"]}
    model |= {"precision": {"f_final": 0.0012}, "realizations": 2048, "devices": 1}
    few = dtrt.simulate(**model | {"f_h": [0.1, 0.4]})  # Their stages all fit at once.
    tracemalloc.start()
    try:
        result = dtrt.simulate(**model)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < memory_for(Request.build("simulate", model).sizes)
    xr.testing.assert_equal(result.sel(f_h=few.f_h), few)


@pytest.mark.parametrize(
    ("precision", "most"),
    [
        (0.02, 626),
        ({"f_mean": 0.02, "p_low": 0.1}, 626),
        ({"t_final": 0.5}, 100_000),
        ({"p_high": 0.02, "flips": 1}, 100_000),
        ({"binder": 0.001}, 250_001),
    ],
)
def test_the_default_cap(precision, most):
    assert most_runs({"precision": precision}) == most


def test_a_mean_waits_for_a_run_25_deviations_out():
    result = dtrt.simulate(**MODEL, precision={"t_final": 0.5})
    times = dtrt.simulate(**MODEL, realizations=626, keep_runs=True).t_final_runs.values
    for index in np.ndindex(result.n_runs.shape):
        for n in STAGES[STAGES < 626]:
            runs = times[index][:n]
            error = runs.std(ddof=1) * np.sqrt(1 / n + (25 / n) ** 2)
            if max(error, runs.mean() * (runs == 20).mean() / n) <= 0.5:
                break
        assert result.n_runs.values[index] == n
    assert result.n_runs.max() > 100


def test_equal_runs_do_not_stop_flips():
    result = dtrt.simulate(**MODEL | {"f_h": 0}, precision={"flips": 0.001})
    assert (result.flips_se == 0).all()
    assert (result.n_runs == 108).all()  # The first stage past 4 / (40 · 0.001).


@pytest.mark.filterwarnings("ignore:precision. . point")
def test_work_that_stopped_too_early_goes_on(dtrt_command, computed, tmp_path):
    model = MODEL | {"precision": {"t_final": 0.5}}
    fresh = dtrt.simulate(**model)
    early = dtrt.simulate(**model, realizations=32)  # The cap that releases gave this call.
    xr.testing.assert_allclose(dtrt.simulate(**model, reuse=early), fresh, 1e-12)
    line = "simulate --n-agents 40 --k 5 --w 0.0,0.3 --f-h 0.05,0.2,0.3 --t-max 20 --record 1:1:1"
    line += " --precision t_final=0.5 --out r.nc"
    assert dtrt_command(f"{line} --realizations 32 --shard 1/1")[0] == 0
    computed.clear()
    assert dtrt_command(line) == (0, "", "dtrt: wrote r.nc\n")
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), fresh)
    resumed = sum(computed)
    computed.clear()
    dtrt.simulate(**model)
    assert resumed == sum(computed) - 6 * 32
    assert not (tmp_path / "r.nc.checkpoint").exists()


def test_named_variables_and_the_cap():
    model = {"n_agents": 40, "k": 1, "a": 0, "noise": [0.02, 0.5], "f_h": 0.5, "burn_in": 5}
    with pytest.warns(UserWarning, match=r"precision: 1 point.s. .* after 300 runs .*: m2 0.0"):
        result = dtrt.simulate(**model, precision={"m2": 0.002}, realizations=300)
    assert (result.m2_se <= 0.002).values.tolist() == [False, True]
    assert result.n_runs[1] < result.n_runs[0] == 300


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["agents", "coupled"])
def test_on_an_ensemble(engine):
    model = {"network": "regular", "network_params": {"degree": 4}, "n_agents": 40, "graphs": 30}
    model |= {"w": 0.3, "f_h": [0, 0.3, 0.35], "engine": engine, "by_agent": True}
    result = dtrt.simulate(**model, precision=0.04, realizations=500)
    coarse = dtrt.simulate(**model, precision=0.08, realizations=500)
    again = dtrt.simulate(**model, precision=0.04, realizations=500, reuse=coarse)
    xr.testing.assert_identical(again, result)
    for f_h, n_runs in zip(model["f_h"], result.n_runs.values, strict=True):
        plain = dtrt.simulate(**model | {"f_h": f_h}, realizations=n_runs)
        xr.testing.assert_allclose(result.sel(f_h=f_h).drop_vars("is_sequential"), plain)


@pytest.mark.slow
def test_late_stages_of_the_coupled_engine_pack_only_the_points_that_are_left():
    model = {"network": "regular", "network_params": {"degree": 4}, "n_agents": 60, "graphs": 1}
    model |= {"w": [0, 0.1, 0.3, 0.6], "noise": [0, 0.01], "f_h": "0:1:121", "t_max": 10}
    result = dtrt.simulate(**model, engine="coupled", precision=0.04)
    assert result.n_runs.min() < 100 < result.n_runs.max()
    for n_runs in (result.n_runs.min(), result.n_runs.max()):
        plain = dtrt.simulate(**model, engine="coupled", realizations=n_runs)
        xr.testing.assert_equal(*(x.flips.where(result.n_runs == n_runs) for x in (result, plain)))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"precision": 0}, "greater than 0"),
        ({"precision": 1e-6}, "past the limit; give realizations"),
        ({"precision": {"binder": 0.1}}, "'binder': is no variable of this result"),
        ({"precision": {"f_final_std": 0.1}}, "with a standard error"),
        ({"precision": 0.1, "keep_runs": True}, "cannot go with precision"),
    ],
)
def test_bad_input(more, message):
    with pytest.raises(ValueError, match=message):
        dtrt.simulate(**MODEL, **more)


@given(st.sets(st.integers(0, 39), min_size=1), st.sets(st.integers(1, 9)))
def test_ranges_are_cut_at_each_stage(numbers, marks):
    starts = np.array(sorted(numbers))
    runs = Runs(starts, starts + 1).joined().cut_at_stages(np.array([*sorted(marks), 10]))
    assert runs.numbers().tolist() == sorted(numbers)
    expected = [x for x in sorted(numbers) if x - 1 not in numbers or x % 10 in {0, *marks}]
    assert runs.starts.tolist() == expected
