import csv
import json
import os
from functools import partial

import numpy as np
import pytest
import xarray as xr
from programs import IN_LANES
from reference import DATA

import dtrt_jax as dtrt
from dtrt_jax import Phase

ONE_CORE = {"realizations": 600, "devices": 1}


@pytest.fixture(scope="module")
def result():
    return dtrt.simulate(
        n_agents=20, k=2, k_dist=["square", {1: 1, 3: 1}], a="1/3", f_h=[0.5, 0.25], t_max=3,
        replace=[False, True], record=[0, 1], realizations=4, seed=2**64 - 1, keep_runs=True,
    )  # fmt: skip


@pytest.mark.parametrize(
    "method", [partial(dtrt.simulate, **IN_LANES, **ONE_CORE), dtrt.solve], ids=["runs", "exact"]
)
@pytest.mark.parametrize(
    ("point", "phase"),
    [
        ({"k": 100, "w": 0.1, "f_h": 0.6}, Phase.HIGH),
        ({"k": 100, "w": 0.1, "f_h": 0.1}, Phase.LOW),
        ({"k": 100, "w": 0.25, "f_h": 0.28}, Phase.TRANSITION),
        ({"k": 100, "w": 1.99, "f_h": 0.01}, Phase.COEXISTENCE),
        ({"k": 100, "w": 2, "f_h": 0.5}, Phase.FROZEN),
        ({"k": 100, "w": 2, "f_h": 1}, Phase.HIGH),
        ({"k": 1, "w": 0.3, "f_h": 0.5}, Phase.FLUCTUATING),
        ({"k": 100, "w": 2, "f_h": 0.5, "noise": 0.001}, Phase.COEXISTENCE),
        ({"k": 100, "w": 0.1, "f_h": 1, "noise": 0.1}, Phase.FLUCTUATING),
    ],
)
def test_phases(method, point, phase):
    assert method(**point).phase == phase


def test_a_spread_thaws_the_least_adamant():
    result = dtrt.simulate(k=1, a=[2, 2.1], a_width=0.2, f_h=0.01, **IN_LANES, **ONE_CORE)
    assert result.phase.values.tolist() == [Phase.COEXISTENCE, Phase.FROZEN]


def test_critical_fraction_is_where_p_high_stays_above_the_level():
    p_high = [[1, 0.6, 0.4, 0.5], [1, 0.6, 0.7, 0.9], [0.2, 1, 1, 1]]
    made = xr.Dataset({"p_high": (("w", "f_h"), p_high)}, {"w": [0, 1, 2], "f_h": [1, 0, 0.3, 0.6]})
    np.testing.assert_array_equal(dtrt.critical_fraction(made), [0.6, 0, np.nan])
    np.testing.assert_array_equal(dtrt.critical_fraction(made, level=0.8), [1, 0.6, np.nan])
    np.testing.assert_array_equal(dtrt.critical_fraction(made, along="w"), [np.nan, 0, 1, 0])
    with pytest.raises(ValueError, match=r"along='noise'.*w, f_h"):
        dtrt.critical_fraction(made, along="noise")
    with pytest.raises(ValueError, match="level=50"):
        dtrt.critical_fraction(made, level=50)


def test_critical_fractions_of_the_paper():
    exact = dtrt.solve(k=100, a=[28, 30, 100, 150], f_h="0:1:1001")
    assert dtrt.critical_fraction(exact).values.tolist() == [0.275, 0.28, 0.505, 0.699]
    assert dtrt.critical_fraction(dtrt.mean_field(k=3, a=0, f_h="0:1:1001")) == 0.233


def test_least_enforcement_of_a_frozen_society():
    # Each low agent escapes inspection for 100 updates with chance e^(−100·enforcement).
    exact = dtrt.solve(k=1, w=3, f_h=0, enforcement="0:0.1:21")
    assert (
        dtrt.critical_fraction(exact, along="enforcement") == 0.075
    )  # ln(1000 / ln 2) / 100 = 0.0727


def test_a_result_comes_back_whole(result, tmp_path):
    dtrt.save(result, tmp_path / "r.nc")
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), result)
    with xr.open_dataset(tmp_path / "r.nc") as plain:
        xr.testing.assert_identical(plain, result)
        assert plain.phase.flag_meanings.split()[Phase.FROZEN] == "frozen"
    dtrt.save(dtrt.load(tmp_path / "r.nc").isel(f_h=0, k_dist=1), tmp_path / "r.nc")
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), result.isel(f_h=0, k_dist=1))


def test_the_stored_request_gives_the_result_again(result):
    request = json.loads(result.attrs["request"])
    xr.testing.assert_identical(dtrt.simulate(**request["model"], **request["run"]), result)


def test_a_version_1_file_opens_whole():
    stored = dtrt.load(DATA / "version-1.nc")
    assert stored.attrs["format_version"] == 1
    assert stored.f_runs.sizes == {"k_dist": 2, "f_h": 2, "replace": 2, "realization": 4, "time": 2}
    assert stored.k_dist.values.tolist() == ["square", "{1: 1/2, 3: 1/2}"]
    assert stored.a == 1 / 3
    assert json.loads(stored.attrs["request"])["run"]["seed"] == 2**64 - 1
    np.testing.assert_allclose(stored.t_final, stored.t_final_runs.mean("realization"))


def test_the_random_streams_are_those_of_the_stored_result(result):
    """If this has to change, raise STREAM_VERSION with it."""
    stored = dtrt.load(DATA / "version-1.nc")
    xr.testing.assert_equal(result[list(stored.data_vars)], stored)


def test_load_names_what_is_wrong(result, tmp_path):
    path = tmp_path / "r.nc"
    dtrt.save(result, path)
    whole = path.read_bytes()
    for content, message in [
        (whole[: len(whole) // 2], "truncated"),
        (whole[:-10], "truncated"),
        (b"", "truncated"),
        (b"w,f_h\n1,2\n", "not a dtrt-jax result"),
        (xr.Dataset({"x": 1}).to_netcdf(engine="h5netcdf"), "not a dtrt-jax result"),
        (result.assign_attrs(format_version=2).to_netcdf(engine="h5netcdf"), "version 2.*upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"r\.nc.*{message}"):
            dtrt.load(path)


def test_csv_is_tidy_and_keeps_text_as_text(result, tmp_path):
    dtrt.save(result.assign_attrs(network="=cmd()"), tmp_path / "r.csv")
    with (tmp_path / "r.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["f_runs"]) for row in rows] == result.f_runs.values.ravel().tolist()
    assert rows[-1]["k_dist"] == "{1: 1/2, 3: 1/2}"
    assert rows[0]["phase"] == Phase(result.phase.values.flat[0]).name.lower()
    assert rows[0]["network"] == "'=cmd()"


def test_csv_of_one_point(tmp_path):
    dtrt.save(dtrt.solve(k=1, a=2, f_h=0.4), tmp_path / "r.csv")
    with (tmp_path / "r.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["f_h"], row["f_final"], row["phase"]) == ("0.4", "0.4", "frozen")


def test_a_failed_write_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.nc").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*r\.nc"):
        dtrt.save(result, tmp_path / "r.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
