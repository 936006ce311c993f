"""What the theory on networks takes, refuses, stores and draws."""

import json
import subprocess
import sys
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.request.request import Request
from dtrt_jax.theory.kinds import grid

POINT = {"w": 0.2, "f_h": 0.3, "t_max": 3}
RING, STAR = nx.cycle_graph(6), nx.star_graph(5)


def test_a_network_counts_by_its_pooled_degrees():
    result = dtrt.mean_field(network={"ring": RING, "both": [RING, STAR]}, **POINT)
    pooled = [dtrt.mean_field(degrees=d, **POINT).f_final for d in ("2:1", {1: 5, 2: 6, 5: 1})]
    assert result.f_final.values.tolist() == pooled
    assert pooled[0] != pooled[1]


def test_equal_tables_are_integrated_once(monkeypatch):
    sizes, integrate = [], grid.integrate
    monkeypatch.setattr(grid, "integrate", lambda *a: sizes.append(len(a[1])) or integrate(*a))
    rings = {"short": RING, "long": nx.cycle_graph(9)}
    result = dtrt.mean_field(network=rings, w="0:0.4:9", f_h=[0.2, 0.3], t_max=[1, 2], record=[2])
    assert sizes == [2]
    assert result.f.sel(t_max=1).isnull().all()
    assert (result.f.sel(t_max=2, time=2) == result.f_final.sel(t_max=2)).all()


@pytest.mark.filterwarnings("ignore:mean_field.* some agents are fixed")
def test_a_point_does_not_depend_on_the_rest_of_the_grid():
    model = {"degrees": {3: 1, 30: 0.1}, "t_max": 6}
    axes = {"w": [0, 0.3, 0.7], "educated": [0, 0.1], "f_h": [0.1, 0.5]}
    request = Request.build("mean-field", model | axes)
    at_once = grid.AtOnce(equations=200, table_entries=200)
    whole = grid.integrate_kinds(request, request.grid.societies, Mock(), at_once)
    by_point = whole["f_final"].reshape(3, 2, 2)
    for w, found in zip((0.3, 0.7), by_point[1:, -1, -1], strict=True):
        alone = dtrt.mean_field(**model, w=w, f_h=0.5, educated=0.1).f_final.item()
        assert found == pytest.approx(alone, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"network": nx.DiGraph([(0, 1), (1, 2)])}, "is directed.*use simulate"),
        ({"network": [(0, 1), (1, 2)], "directed": True}, "is directed"),
        ({"network": RING, "placement": [0, 1]}, "no chosen nodes"),
        ({"degrees": "2:1", "placement": {0: 1}}, "no chosen nodes"),
        ({"network": RING, "degrees": {2: 1}}, "one of network and degrees"),
        ({"degrees": 6}, "degrees=6.*6:1"),
        ({"degrees": {2.5: 1}}, "degree=2.5.*whole"),
        ({"degrees": {2: -1}}, "share=-1"),
        ({"degrees": {}}, "at least one degree"),
        ({"network": nx.star_graph(5001)}, "degree of 5,001.*limited to 5,000; use simulate"),
        ({"degrees": dict.fromkeys(range(800), 1)}, "640,800 equations.*500,000"),
        ({"degrees": {4000: 1}, "a_width": 500}, "narrow the spread"),
        ({"degrees": {2: 1}, "t_max": "inf"}, "give a long time"),
        ({"degrees": {2: 1}, "approximation": "pairs"}, "did you mean 'pair'"),
        ({"k": 2, "approximation": "pair"}, "with a network or degrees"),
        ({"k": 2, "placement": "hubs"}, "needs a network"),
        ({"k": 2, "measures": ["active_link"]}, "did you mean 'active_links'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        dtrt.mean_field(**POINT | arguments)


def test_well_mixed_every_pair_is_a_link():
    result = dtrt.mean_field(k=3, **POINT, record=[0, 3], measures="active_links")
    assert result.active_links[0] == pytest.approx(0.42)
    assert result.active_links_final == 2 * result.f_final * (1 - result.f_final)
    plain = dtrt.mean_field(k=3, **POINT, measures=[])
    assert "active_links_final" not in plain
    assert json.loads(plain.request)["run"] == {}


def test_f_final_stands_for_p_high():
    result = dtrt.mean_field(degrees={6: 1}, w=[0.3, 2], f_h="0:1:21", approximation="master")
    assert dtrt.critical_fraction(result, 0.87).values.tolist() == [0.2, 0.9]
    assert dtrt.crossing(result, level=0.87).value.sel(w=2) == pytest.approx(0.87)
    ax = plotting.critical_line(result, plotting.phase_diagram(result))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), dtrt.critical_fraction(result))
    assert ax.lines[0].get_label() == "approximate master equations"
    assert "approximate master equations" in ax.get_title()
    with pytest.raises(ValueError, match="must be a Dataset from"):
        dtrt.critical_fraction(dtrt.solve(k=1, a=0, f_h=[0, 1], n_agents=5)[["f_final"]])


@pytest.mark.parametrize("source", ["--network star.txt", "--degrees 1:0.7123456789,5:0.1"])
def test_a_saved_result_runs_again(source, dtrt_command, tmp_path):
    nx.write_edgelist(STAR, tmp_path / "star.txt", data=False)
    flags = "--approximation pair --placement hubs --measures active_links --record 0,1,2"
    line = f"mean-field {source} {flags} --w 0.1 --a-width 1 --f-h 0.1,0.2 --t-max 2 --out a.nc"
    assert dtrt_command(line)[0] == 0
    (tmp_path / "star.txt").unlink()
    assert dtrt_command("run a.nc --out b.nc --plot b.png")[0] == 0
    first = dtrt.load(tmp_path / "a.nc")
    xr.testing.assert_identical(first, dtrt.load(tmp_path / "b.nc"))
    assert first.engine == "pair approximation"
    assert first.active_links.dims == ("f_h", "time")
    assert "changed" not in dtrt_command("info a.nc")[1]


def test_an_experiment_file(dtrt_command, tmp_path):
    text = """
        [model]
        degrees = {3 = 0.5, 6 = 0.5}
        w = 0.2
        f_h = 0.3
        t_max = 3
        [run]
        method = "mean-field"
        approximation = "degree"
        measures = ["active_links"]
    """
    (tmp_path / "theory.toml").write_text(text)
    assert dtrt_command("run theory.toml --out a.nc")[0] == 0
    options = {"approximation": "degree", "measures": ["active_links"]}
    expected = dtrt.mean_field(degrees={3: 1, 6: 1}, **POINT, **options)
    xr.testing.assert_identical(dtrt.load(tmp_path / "a.nc"), expected)
    (tmp_path / "runs.toml").write_text(text.replace("mean-field", "simulate"))
    status, _, error = dtrt_command("run runs.toml")
    assert status == 2
    assert "is for the mean field" in error


def test_the_bar_counts_every_point(capsys):
    dtrt.mean_field(degrees={3: 1}, w=[0, 1], f_h=np.linspace(0, 1, 5), progress=True)
    assert "10/10 points" in capsys.readouterr().err


@pytest.mark.slow
def test_it_loads_no_jax():
    code = "import sys, dtrt_jax; dtrt_jax.mean_field(degrees={3: 1}, w=0, f_h=0.3); "
    subprocess.run([sys.executable, "-c", code + "assert 'jax' not in sys.modules"], check=True)
