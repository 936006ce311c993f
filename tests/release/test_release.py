"""What was written or stored with the release at commit 57567f0 keeps working."""

import json
import shutil
from pathlib import Path

import jaxlib
import pytest
import xarray as xr
from make_fixtures import EXPERIMENTS, RESULTS
from surface import public_surface

import dtrt_jax as dtrt
from dtrt_jax.request.request import Request

FIXTURES = Path(__file__).with_name("fixtures")
RELEASE = json.loads((FIXTURES / "release.json").read_text())


def assert_same_result(result, name):
    """Simulations agree to the bit, and the solvers to their stated accuracy."""
    stored = dtrt.load(FIXTURES / f"{name}.nc")
    result = result[list(stored.data_vars)]
    if stored.attrs["method"] == "simulate":
        xr.testing.assert_equal(result, stored)
    else:
        xr.testing.assert_allclose(result, stored, rtol=1e-8, atol=1e-8)
    for key in stored.attrs.keys() - {"versions", "format_version"}:
        assert result.attrs[key] == stored.attrs[key]


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole(name):
    with xr.open_dataset(FIXTURES / f"{name}.nc") as plain:
        assert {"phase", "f_final"} < set(plain)
        xr.testing.assert_identical(dtrt.load(FIXTURES / f"{name}.nc"), plain)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_runs_again_to_its_numbers(name, dtrt_command):
    assert dtrt_command(f"run '{FIXTURES / name}.nc' --out again.nc")[0] == 0
    assert_same_result(dtrt.load("again.nc"), name)


@pytest.mark.parametrize("name", RESULTS)
def test_the_call_that_made_a_result_gives_it_again(name, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    method, arguments = RESULTS[name]
    if name in ("a_width", "keep_runs"):  # `auto` has since become free to count classes.
        monkeypatch.setattr(Request.__init__, "__defaults__", (1,))
    assert_same_result(method(**arguments), name)


def test_an_experiment_file_gives_its_numbers(dtrt_command):
    shutil.copy(FIXTURES / "unfinished.toml", ".")
    assert dtrt_command("run unfinished.toml")[0] == 0
    assert_same_result(dtrt.load("unfinished.nc"), "unfinished")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_checkpoint_resumes_with_its_missing_third(name, dtrt_command, computed, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", RELEASE["jaxlib"])
    shutil.copy(FIXTURES / f"{name}.toml", ".")
    shutil.copytree(FIXTURES / f"{name}.parts", f"{name}.nc.checkpoint")
    assert dtrt_command(f"run {name}.toml") == (0, "", f"dtrt: wrote {name}.nc\n")
    assert sum(computed) == 133  # Of 400.
    assert_same_result(dtrt.load(f"{name}.nc"), name)


def test_no_public_name_keyword_or_flag_has_gone():
    assert sorted(set(RELEASE["surface"]) - set(public_surface())) == []
