import gzip
import itertools
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from reference import (
    assert_within_errors,
    final_counts,
    fits_distribution_p,
    network_distribution,
)

import dtrt_jax as dtrt
from dtrt_jax.engines import adjacency
from dtrt_jax.model.network_input import read_network
from dtrt_jax.sweep import worker

EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (0, 5), (1, 2), (2, 3), (5, 6)]
IRREGULAR = nx.Graph(EDGES)
IRREGULAR.add_node(7)
DIRECTED = nx.DiGraph([*EDGES, (1, 0), (3, 1), (6, 0), (6, 4), (7, 6)])
RUNS = 60_000
SMALL = {"f_h": 3 / 8, "t_max": 2, "realizations": RUNS, "keep_runs": True}


@pytest.mark.parametrize("widest_row", [32, 2], ids=["whole rows", "linked rows"])
@pytest.mark.parametrize(
    ("graph", "model"),
    [
        (IRREGULAR, {"a": 0.25}),
        (IRREGULAR, {"w": 0.25}),
        (IRREGULAR, {"w": 0.375, "k": 3}),
        (IRREGULAR, {"a": 1, "k": 2, "replace": True}),
        (IRREGULAR, {"w": 0.25, "educated": 1 / 8, "enforcement": 0.05, "noise": 0.2}),
        (DIRECTED, {"w": 0.25}),
    ],
)
def test_a_small_graph_matches_the_chain_over_all_states(graph, model, widest_row, monkeypatch):
    monkeypatch.setattr(adjacency, "_WIDEST_ROW", widest_row)
    result = dtrt.simulate(network=graph, **model, **SMALL)
    rule = {name: value for name, value in model.items() if name != "educated"}
    expected = network_distribution(
        graph, n_high=3, updates=16, n_educated="educated" in model, **rule
    )
    assert fits_distribution_p(final_counts(result), expected) > 1e-4


def test_spread_adamancy_on_a_graph():
    # On 0..2, thresholds change only at multiples of 1/2, so four values stand for the spread.
    graph = nx.Graph([(0, 1), (0, 2), (0, 3), (1, 2)])
    expected = np.mean(
        [
            network_distribution(graph, n_high=1, updates=8, a=1, offsets=offsets)
            for offsets in itertools.product((-0.75, -0.25, 0.25, 0.75), repeat=4)
        ],
        axis=0,
    )
    result = dtrt.simulate(network=graph, a=1, a_width=2, **SMALL | {"f_h": 0.25})
    assert fits_distribution_p(final_counts(result), expected) > 1e-4


@pytest.mark.parametrize("groups", [{"k": 4}, {"k": 3, "k_dist": "square"}, {"k": None}])
def test_a_complete_graph_is_well_mixed(groups):
    model = {"w": 0.125, "f_h": [0.2, 0.3], "t_max": 5, "noise": [0, 0.05], **groups}
    result = dtrt.simulate(network=nx.complete_graph(40), **model, realizations=4000)
    assert_within_errors(result, dtrt.solve(n_agents=40, **model | {"k": groups["k"] or 39}), 4000)


@pytest.mark.parametrize("model", [{}, {"k": 3}, {"a_width": 1, "educated": 0.1}])
def test_skipping_deadlocks_changes_no_run(model, monkeypatch):
    monkeypatch.setattr(adjacency, "_WIDEST_ROW", 2)
    graph = nx.barabasi_albert_graph(60, 2, seed=0)
    graph.add_node(60)
    model = {"w": "0:1.5:7", "f_h": "0:1:6", "enforcement": [0, 0.001], "t_max": 40, **model}
    results = []
    for patience in (0, np.inf):
        monkeypatch.setattr(worker, "_PATIENCE", patience)
        results.append(
            dtrt.simulate(network=graph, **model, record=[1, 2, 9], realizations=20, keep_runs=True)
        )
    xr.testing.assert_identical(*results)


def test_a_deadlocked_run_need_not_make_its_updates():
    # Only a lone low agent gives way, so a ring settles early. 10^11 updates would take days.
    result = dtrt.simulate(network=nx.cycle_graph(100), a=2, f_h=0.5, t_max=1e9, realizations=1000)
    lone = 0.5 * (50 / 99) * (49 / 98)
    assert result.t_final == 1e9
    assert abs(result.f_final - 0.5 - lone) < 4 * result.f_final_se


def test_a_scale_free_graph_of_100_000_nodes_takes_memory_by_its_edges():
    graph = nx.to_scipy_sparse_array(nx.barabasi_albert_graph(100_000, 2, seed=0))
    tracemalloc.start()
    result = dtrt.simulate(network=graph, w=0.1, f_h=0.4, t_max=1, realizations=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.4 < result.f_final < 1
    assert peak < 100_000 * graph.sum(axis=1).max()  # Less than one byte for each padded entry.


def fingerprint(source, directed=None):
    return read_network(source, directed).fingerprint


def test_graphs_matrices_and_any_labels_are_one_network():
    named = nx.relabel_nodes(IRREGULAR, lambda node: ("node", node))
    matrix = nx.to_scipy_sparse_array(DIRECTED, nodelist=range(8))
    assert fingerprint(named) == fingerprint(IRREGULAR)
    assert fingerprint(matrix) == fingerprint(DIRECTED) != fingerprint(matrix.T)
    assert read_network(nx.Graph([(1, "a"), ("a", (2, 3)), (0.5, 1)]), None).n_nodes == 4


def lines(pattern, label=str):
    return "".join(pattern.format(label(u), label(v)) + "\n" for u, v in EDGES)


FILES = {
    "spaces": lines("  {}   {} ").encode(),
    "tabs": lines("{}\t{}").encode(),
    "commas and a header": ("Source,Target\n" + lines("{},{}")).encode(),
    "columns in another order": ("to,,from\n" + lines("{1},,{0}")).encode(),
    "a stray byte": b"# caf\xe9\n" + lines("{} {}", lambda node: f"é{node}").encode(),
    "semicolons": ("von;nach\n" + lines("{}; {};")).encode(),
    "comments": ("# one\n% two\n\n" + lines("{} {} # why")).encode(),
    "gaps": lines("{} {}", lambda node: 7 * node + 3).encode(),
    "floats": lines("{} {}", lambda node: f"{node:.18e}").encode(),
    "names": lines('"{}","{}"', lambda node: f"Zoë, {node}").encode(),
    "networkx": lines("{} {} {{}}").encode(),
    "gzip": gzip.compress(lines("{} {}").encode()),
    "bom and crlf": lines("{} {}\r").encode("utf-8-sig"),
    "utf-16": lines("{}\t{}").encode("utf-16"),
    "code page": lines("{};{}", lambda node: f"é{node}").encode("cp1252"),
}


@pytest.mark.parametrize("name", FILES)
def test_edge_lists_as_people_have_them(name, tmp_path):
    (tmp_path / "edges").write_bytes(FILES[name])
    assert fingerprint(tmp_path / "edges") == fingerprint(nx.Graph(EDGES))
    assert fingerprint(tmp_path / "edges", True) == fingerprint(nx.DiGraph(EDGES))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (lines("{} {}") + "3 3\n", "1 self-loop"),
        (lines("{} {}") + "1 0\n", "1 repeated edge"),
        (lines("{} {} 0.5"), "weights"),
    ],
)
def test_what_is_dropped_is_warned_of(text, warning, tmp_path):
    (tmp_path / "edges").write_text(text)
    with pytest.warns(UserWarning, match=warning):
        assert fingerprint(tmp_path / "edges") == fingerprint(nx.Graph(EDGES))


def test_names_that_nearly_match_are_warned_of(tmp_path):
    (tmp_path / "edges").write_text("Ann Bob\nBob Cy\nCy ann\n")
    with pytest.warns(UserWarning, match="'Ann' and 'ann' as two"):
        assert read_network(tmp_path / "edges", None).n_nodes == 4


def test_text_among_numbers_is_warned_of(tmp_path):
    (tmp_path / "edges").write_text("1,2\n2,3\n3,1# note\n")
    with pytest.warns(UserWarning, match="line 3: read '1# note' as a node"):
        read_network(tmp_path / "edges", None)


def test_a_header_picks_the_nodes_from_other_columns(tmp_path):
    (tmp_path / "edges").write_text("time,Sender ID,Receiver ID\n" + lines("100,{},{}"))
    with pytest.warns(UserWarning, match="but 'Sender ID' and 'Receiver ID'"):
        assert fingerprint(tmp_path / "edges") == fingerprint(nx.Graph(EDGES))


def test_weights_of_a_graph_are_warned_of():
    with pytest.warns(UserWarning, match="weights"):
        read_network(nx.karate_club_graph(), None)


@pytest.mark.parametrize(
    ("text", "message"),
    [("0 1\n# c\n2\n", "line 3"), ("0 1\n1 2 x y\n", "line 2"), ("# nothing\n", "no edges")],
)
def test_a_bad_line_is_named(text, message, tmp_path):
    (tmp_path / "edges").write_text(text)
    with pytest.raises(ValueError, match=message):
        dtrt.simulate(network=tmp_path / "edges", a=0, f_h=0.5)


@pytest.mark.parametrize(
    ("method", "extra", "message"),
    [
        (dtrt.solve, {}, "use simulate"),
        (dtrt.mean_field, {}, "use simulate"),
        (dtrt.simulate, {"engine": "counts"}, "use agents"),
        (dtrt.simulate, {"n_agents": 9}, "network sets it to 8"),
    ],
)
def test_what_a_network_rules_out(method, extra, message):
    with pytest.raises(ValueError, match=message):
        method(network=IRREGULAR, a=0, f_h=0.5, **extra)


def test_a_result_holds_its_graph(dtrt_command, tmp_path):
    (tmp_path / "friends.csv").write_text(lines("{},{}"))
    assert (
        dtrt_command("simulate --network friends.csv --directed --w 0.2 --f-h 0.4 --out a.nc")[0]
        == 0
    )
    (tmp_path / "friends.csv").unlink()
    assert dtrt_command("run a.nc --out b.nc")[0] == 0
    result = dtrt.load("a.nc")
    assert result.attrs["network"] == "friends.csv"
    assert result.attrs["network_sha256"] == fingerprint(nx.DiGraph(EDGES))
    xr.testing.assert_identical(dtrt.load("b.nc"), result)
