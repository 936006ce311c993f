from pathlib import Path

import pytest
import xarray as xr

import dtrt_jax as dtrt

CLEAN = """# Un café
[model]
n_agents = 1000
k = 3
k_dist = "power-law"
w = "0:1:3"
f_h = [0.1, 0.25]
t_max = 1
replace = true

[run]
method = "simulate"
realizations = 200
seed = 7

[output]
data = "r.nc"
"""
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "upper case": CLEAN.upper().replace("R.NC", "r.nc").encode(),
    "dashes": CLEAN.replace("_", "-").replace("power-law", "Power_Law").encode(),
    "quoted": CLEAN.replace("200", '"200"')
    .replace("0.25", '" 1/4"')
    .replace("true", '"Yes"')
    .encode(),
    "no checkpoint": CLEAN.replace("seed", 'checkpoint = "no"\nseed').encode(),
    "exponents": CLEAN.replace("1000", "1e3").replace("200", '"2e2"').encode(),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0").encode(),
}


@pytest.fixture(scope="module")
def expected():
    return dtrt.simulate(
        k=3, k_dist="power-law", w=[0, 0.5, 1], f_h=[0.1, 0.25], t_max=1, replace=True,
        realizations=200, seed=7,
    )  # fmt: skip


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(dtrt_command, expected, name):
    Path("study").mkdir()
    Path("study/e.toml").write_bytes(SAVED[name])
    assert dtrt_command("run study/e.toml") == (0, "", "dtrt: wrote study/r.nc\n")
    xr.testing.assert_identical(dtrt.load("study/r.nc"), expected)


@pytest.mark.parametrize(
    ("old", "new", "phrases"),
    [
        ("t_max = 1", "t_max = 1,5", ("line 8", "t_max", "point (0.5)")),
        ("t_max = 1", 't_max = "1,5"', ("t_max", "point (0.5)")),
        ("1000", '"1,000"', ("n_agents", "(1000)")),
        ("[0.1, 0.25]", "[0,1, 0,25]", ("f_h", "point (0.5)")),
        ('"0:1:3"', '"0:2,5:3"', ("w=", "point (0.5)")),
        ('"0:1:3"', "0:1:3", ("line 6", "in quotes")),
        ('"power-law"', "“power-law”", ("k_dist", "straight quotes")),
        ("realizations", "realisations", ("realisations", "did you mean 'realizations'")),
        ("[run]", "[runs]", ("[runs]", "did you mean 'run'")),
        ("[run]", "", ("method belongs under [run]",)),
        ("[model]", "", ("n_agents belongs under [model]",)),
        ("k = 3", "k = 3\nK = 4", ("K is given twice",)),
        ("k = 3", "k = 3\nk = 4", ("line 5", "twice")),
        ('"simulate"', '"simulat"', ("method", "did you mean 'simulate'")),
        ('"r.nc"', r'"out\r.nc"', ("data", "backslash")),
        ('"r.nc"', r'"C:\data\r.nc"', ("data", "single quotes")),
        ("0.25", "25", ("f_h=25", "between 0 and 1")),
    ],
)
def test_what_is_ambiguous_names_the_file_the_key_and_the_fix(dtrt_command, old, new, phrases):
    Path("e.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    status, _, err = dtrt_command("run e.toml")
    assert status == 2
    assert all(phrase in err for phrase in ("e.toml", *phrases)), err


def test_settings_that_a_method_does_not_use_are_pointed_out(dtrt_command):
    Path("e.toml").write_text(CLEAN.replace("simulate", "Mean Field"), encoding="utf-8")
    status, _, err = dtrt_command("run e.toml")
    assert status == 0
    assert "mean-field does not use realizations, seed" in err
    assert "f_limit" in dtrt.load("r.nc")


def test_a_wrapped_list_is_no_decimal_comma(dtrt_command):
    Path("e.toml").write_text(CLEAN.replace("k = 3", "k = [2,3,\n     4,5]"), encoding="utf-8")
    assert "24 (4 k" in dtrt_command("run e.toml --dry-run")[1]


def test_a_dry_run_gives_the_size_and_writes_nothing(dtrt_command):
    Path("e.toml").write_bytes(SAVED["clean"])
    status, out, _ = dtrt_command("run e.toml --dry-run")
    facts = dict(line.split()[:2] for line in out.splitlines())
    assert (status, facts["points"], facts["runs"], facts["engine"]) == (0, "6", "1,200", "counts")
    assert "MB" in out
    assert list(Path().iterdir()) == [Path("e.toml")]


def test_a_saved_result_runs_again(dtrt_command, expected):
    dtrt.save(expected, "r.nc")
    assert dtrt_command("run r.nc --out again.nc")[0] == 0
    xr.testing.assert_identical(dtrt.load("again.nc"), expected)


def test_an_output_never_replaces_the_experiment(dtrt_command):
    Path("e.toml").write_text(CLEAN.replace("r.nc", "e.toml"), encoding="utf-8")
    assert dtrt_command("run e.toml --overwrite")[0] == 2
