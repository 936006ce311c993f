"""Periods and stops give the same runs under `reuse`, `precision`, checkpoints and executors."""

import networkx as nx
import pytest
import xarray as xr

import dtrt_jax as dtrt

pytestmark = pytest.mark.slow
CAMPAIGN = {"start": 1, "duration": [1, 2, 3], "enforcement": [0.1, 0.2]}
MODEL = {"n_agents": 50, "k": 10, "w": 0.3, "f_h": 0, "t_max": 20, "stop_high": 0.8}
MAP = MODEL | {"periods": {"campaign": CAMPAIGN}}


def test_reuse_takes_only_the_same_campaign(computed):
    one = {"another name": CAMPAIGN | {"duration": 2, "enforcement": 0.2}}
    earlier = dtrt.simulate(**MODEL, periods=one, realizations=60)
    fresh = dtrt.simulate(**MAP)
    computed.clear()
    xr.testing.assert_equal(dtrt.simulate(**MAP, reuse=earlier), fresh)
    assert sum(computed) == 6 * 100 - 60
    for other in (MAP | {"stop_high": 0.7}, MODEL, MODEL | {"periods": {"p": CAMPAIGN | {"a": 1}}}):
        with pytest.warns(UserWarning, match="shares no point"):
            dtrt.simulate(**other, reuse=fresh)


def test_precision_is_met_along_a_campaign():
    result = dtrt.simulate(**MAP, precision=0.01)
    assert (result["p_high_se"] <= 0.01).all()
    assert result["n_runs"].min() < result["n_runs"].max()
    assert (abs(result["p_high"] - dtrt.solve(**MAP)["p_high"]) < 0.045).all()


def test_a_checkpoint_of_another_campaign_is_not_taken(tmp_path):
    dtrt.simulate(**MAP, checkpoint=tmp_path)
    other = MODEL | {"periods": {"campaign": CAMPAIGN | {"start": 2}}}
    with pytest.warns(UserWarning, match="parts of another request"):
        result = dtrt.simulate(**other, checkpoint=tmp_path)
    xr.testing.assert_equal(result, dtrt.simulate(**other))


def test_dask_gives_the_numbers_of_one_process():
    from distributed import Client

    on_graph = MAP | {"network": nx.cycle_graph(50), "k": None, "w": 0, "realizations": 6}
    on_graph |= {"keep_agents": True, "record": [2, 5], "measures": "survival"}
    coupled = on_graph | {"engine": "coupled", "stop_high": None, "f_h": "0:1:5"}
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    where["scheduler_kwargs"] = {"dashboard": False}
    with Client(n_workers=1, threads_per_worker=2, **where) as client:
        for model in (MAP, on_graph, coupled):
            expected = dtrt.simulate(**model)
            xr.testing.assert_identical(dtrt.simulate(**model, executor=client), expected)
