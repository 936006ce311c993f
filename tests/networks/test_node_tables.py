"""Tables of nodes: as `nodes=`, in archives, and as tables of factions."""

import gzip
import json
import re
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import igraph
import networkx as nx
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dtrt_jax as dtrt
from dtrt_jax.model.society import MEMBERSHIP
from dtrt_jax.request.request import Request

MODEL = {"w": 0.3, "f_h": 0.5, "t_max": 2}
EDGES = [(1, 2), (2, 3), (3, 5)]
PARTIES = {1: "green", 2: "left", 3: "green", 4: "right", 5: "left"}  # Node 4 has no edge.
FRAME = pd.DataFrame({"id": PARTIES.keys(), "floor": [2, 3, 1, 5, 4], "party": PARTIES.values()})
WHOLE = nx.Graph(EDGES)
WHOLE.add_nodes_from((node, {"party": party}) for node, party in PARTIES.items())
NAMED = nx.path_graph(["ann", "bob", "cy"])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def built(**arguments):
    return Request.build("simulate", MODEL | arguments)


def factions_of(**arguments):
    grid = built(**arguments).grid
    numbers = grid.network.graphs[0].by_node[MEMBERSHIP].astype(int)
    names = [grid.factions.each[number].name for number in numbers]
    return dict(zip(grid.network.labels, names, strict=True))


def file_of(text, name="table.csv"):
    Path(name).write_text(text, "utf-8")
    return name


def lines(header, row):
    return header + "".join(row.format(*pair) + "\n" for pair in PARTIES.items())


class ArrowStream:
    def __init__(self, frame):
        self.table = pa.Table.from_pandas(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


class Interchange:
    def __init__(self, frame):
        self.table = pa.Table.from_pandas(frame)

    def __dataframe__(self, **options):
        return self.table.__dataframe__(**options)


LIBRARIES = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "stream": ArrowStream,
    "interchange": Interchange,
}
TABLES = {
    "Gephi": lines("Id,Label,party\n", '{0},"Flat #{0}, top",{1}'),
    "free text": lines("id,note,party\n", "{0},50 % off # 5'11\",{1}"),
    "id last": lines("PARTY;Label;Id\n", "{1};N {0};{0}"),
    "Netzschleuder": lines("# index, name, party\n", '{0},"a \\"b\\",\nc",{1}'),
    "R's row names": lines('"floor" "party"\n', '"{0}" 1 "{1}"'),
    "R's row numbers": '"id" "party"\n'
    + "".join(f'"{i}" {x} "{PARTIES[x]}"\n' for i, x in enumerate(reversed(PARTIES), 1)),
    "to_csv": FRAME.to_csv(),
    "to_csv by node": FRAME.set_index("id").rename_axis(None).to_csv(),
    "first column": lines("pupil\tparty\n", "{0}.0\t{1}"),
    "column": FRAME[["floor", "party", "id"]],
    "column, shuffled": FRAME.sample(frac=1, random_state=0),
    "named index": FRAME.set_index("id"),
    "index": FRAME.set_index("id").rename_axis(None),
    "index beside names": FRAME.set_index("id").rename_axis(None).assign(name=list("abcde")),
    "unnamed first": FRAME.rename(columns={"id": "pupil"}),
    "text": FRAME.astype(str),
    "floats": FRAME.astype({"id": float}),
    "repeated row": pd.concat([FRAME, FRAME[:1]]),
    **{name: convert(FRAME) for name, convert in LIBRARIES.items()},
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_adds_its_nodes_and_their_attributes(name):
    table = file_of(TABLES[name]) if isinstance(TABLES[name], str) else TABLES[name]
    assert factions_of(network=EDGES, nodes=table, factions="party") == PARTIES


@pytest.mark.parametrize("name", LIBRARIES)
def test_any_library_gives_edges_and_factions(name):
    edges = LIBRARIES[name](pd.DataFrame(EDGES, columns=["source", "target"]))
    sides = LIBRARIES[name](FRAME[["id", "party"]])
    found = factions_of(network=[edges, edges], nodes=FRAME, factions=sides)
    assert found == PARTIES


@given(st.sets(st.integers(0, 9), min_size=2), st.sampled_from([int, str, "n{}".format]), st.data())
def test_edges_and_nodes_are_the_whole_graph(numbers, label, data):
    nodes = [label(number) for number in data.draw(st.permutations(sorted(numbers)))]
    linked = nodes[: data.draw(st.integers(2, len(nodes)))]
    whole = nx.path_graph(linked)
    whole.add_nodes_from(nodes)
    found = built(network=nx.path_graph(linked), nodes=pd.DataFrame(index=nodes)).grid.network
    expected = built(network=whole).grid.network
    assert (list(found.labels), found.identity) == (list(expected.labels), expected.identity)


def test_tables_with_other_nodes_and_no_header():
    grid = nx.grid_2d_graph(1, 2)
    frame = pd.DataFrame({"side": list("aab")}, pd.MultiIndex.from_product([[0], range(3)]))
    expected = {(0, 0): "a", (0, 1): "a", (0, 2): "b"}
    assert factions_of(network=grid, nodes=frame, factions="side") == expected
    assert (
        factions_of(network=EDGES, nodes=file_of(lines("", "{}\t{}\tF")), factions="2") == PARTIES
    )
    listed = file_of("name\nann\nbob\ncy\nDi Wu\n")
    assert "Di Wu" in built(network=NAMED, nodes=listed).grid.network.labels
    tags = file_of("id,side\n#a,x\n# note\nb,y\n#c,y\n")
    expected = {"#a": "x", "#c": "y", "b": "y"}
    assert factions_of(network=[("#a", "b")], nodes=tags, factions="side") == expected


def test_the_default_index_serves_only_if_the_first_column_is_an_attribute():
    frame = pd.DataFrame({"floor": [0, 0, 1, 1], "party": list("aabb")})
    path = nx.path_graph(4)
    assert factions_of(network=path, nodes=frame, factions="party") == dict(enumerate("aabb"))
    with pytest.raises(ValueError, match=r"nodes in its index.*floor, party.*nodes="):
        built(network=path, factions=frame)
    frame["floor"] = [3, 2, 1, 0]
    assert factions_of(network=path, factions=frame) == dict(enumerate("bbaa"))


def test_nodes_that_the_table_lacks_are_counted():
    with pytest.warns(UserWarning, match="lacks 2 of the 4 nodes.*adds 1 with no edge, such as 4"):
        found = factions_of(network=EDGES, nodes=FRAME[2:], factions="party")
    assert found == PARTIES | {1: "rest", 2: "rest"}


def test_a_column_replaces_the_graphs_attribute_and_leaves_the_others():
    assert factions_of(network=WHOLE, nodes=FRAME[["id"]], factions="party") == PARTIES
    found = factions_of(network=WHOLE, nodes=FRAME.assign(party="x"), factions="party")
    assert set(found.values()) == {"x"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.assign(id=range(10, 15)), "names no node of edges.*'id' begins with 10"),
        (FRAME.drop(columns="id").set_axis(list("abcde")), "names no node.*its index"),
        (FRAME[["party"]], "names no node"),
        (FRAME.assign(id=[1, 2, 3, 5, 5]), "node 5 twice, with floor 5 and 4"),
        (FRAME.assign(id=[1, 2, 3, None, 5]), "missing node"),
        (pd.DataFrame({"id": [[1], [2]], "x": 1}), "holds lists"),
        (pd.DataFrame(EDGES, columns=["from", "to"]), "lists edges"),
        ([1, 2, 3], "must be a DataFrame"),
        ("id,party\n", "has no rows"),
        ("id,party\n1,a\n,b\n", "a row has no node"),
        ("id,party\n1,a\nNA,b\n", "missing node"),
        ("id,x,x\n1,a,b\n", "two columns named 'x'"),
        ("id,name,party\n1,Lee, Ann,a\n2,Bob,b\n", "line 2.*has 4 columns"),
        ("id name party\n1 Ann a\n2 b\n", "line 3.*has 2 columns"),
        ('id,name,party\n1,"Ann,a\n2,Bob,b\n', "line 2.*never closed"),
        ("Members\n\nid,party\n1,a\n2,b\n", "line 3.*looks like a header"),
        ("id,party\n1,a\nid,party\n2,b\n", "line 3.*looks like a header"),
        ("*Vertices 2\n1\n2\n", "give it as factions"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        built(network=EDGES, nodes=file_of(table) if isinstance(table, str) else table)


def test_a_total_is_not_silently_a_node():
    with pytest.warns(UserWarning, match="read 'Total' as a node"):
        built(network=EDGES, nodes=file_of(lines("id,party\n", "{},{}") + "Total,5\n"))


def test_an_archive_and_a_packed_table_are_read_alike():
    with zipfile.ZipFile("g.zip", "w") as archive:
        archive.writestr("edges.csv", "source,target\n1,2\n2,3\n3,5\n")
        archive.writestr("nodes.csv", TABLES["Netzschleuder"])
    Path("nodes.gz").write_bytes(gzip.compress(TABLES["Gephi"].encode("utf-16")))
    assert factions_of(network="g.zip", factions="party") == PARTIES
    assert factions_of(network=EDGES, nodes="nodes.gz", factions="party") == PARTIES


@pytest.mark.parametrize(
    "odd_row", ['{0},"two\nlines",{1}', "# a note\n{0},x,{1}", "\n{0},5'11\",{1},,"]
)
@pytest.mark.parametrize("odd_node", [1, 1023, 1024, 1025, 2999])
def test_a_long_table_may_have_an_odd_row_anywhere(odd_row, odd_node):
    parties = {node: "abc"[node % 3] for node in range(3000)}
    rows = [
        (odd_row if node == odd_node else '"{0}","x","{1}"').format(node, party)
        for node, party in parties.items()
    ]
    text = "\n".join(["id,note,party", *rows, ""])
    assert factions_of(network=EDGES, nodes=file_of(text), factions="party") == parties
    with pytest.raises(ValueError, match=f"line {len(text.splitlines()) + 1}.*has 4 columns"):
        built(network=EDGES, nodes=file_of(text + "3000,x,y,a\n"))


def test_it_goes_with_ensembles_axes_and_families():
    table = {"nodes": FRAME[["id"]]}
    with pytest.raises(ValueError, match="one size"):
        built(network=[EDGES, EDGES[:2]])
    assert built(network=[EDGES, EDGES[:2]], **table).grid.network.degrees.shape == (10,)
    axis = built(network={"a": EDGES, "b": EDGES[:1]}, **table).grid.networks
    assert [network.n_nodes for network in axis.values()] == [5, 5]
    function = {"network": lambda seed: EDGES, "network_params": {}, "graphs": 2}
    assert factions_of(**function, nodes=FRAME, factions="party") == PARTIES
    ring = {"network": "lattice", "network_params": {"side": 4, "dimensions": 1}}
    sides = pd.DataFrame({"id": range(5), "side": list("aabbc")})
    assert factions_of(**ring, nodes=sides, factions="side") == dict(enumerate("aabbc"))
    with pytest.raises(ValueError, match=r"n_agents=4.*has 5, with those that nodes adds"):
        built(**ring, n_agents=4, nodes=sides)
    with pytest.raises(ValueError, match="nodes needs a network"):
        built(k=3, **table)


def test_a_request_stores_the_whole_graph_and_no_table():
    stored = json.loads(built(network=nx.Graph(EDGES), nodes=FRAME, factions="party").to_json())
    assert stored == json.loads(built(network=WHOLE, factions="party").to_json())
    assert "nodes" not in stored["model"]


def test_the_mean_field_counts_the_nodes_with_no_edge():
    found = dtrt.mean_field(network=EDGES, nodes=FRAME, **MODEL)
    assert found.f_final == dtrt.mean_field(degrees={0: 0.2, 1: 0.4, 2: 0.4}, **MODEL).f_final


@pytest.fixture
def study():
    Path("study").mkdir()
    file_of("source,target\n1,2\n2,3\n3,5\n", "study/edges.csv")
    file_of(TABLES["Gephi"], "study/nodes.csv")
    settings = 'factions = "party"\nnodes = "nodes.csv"\nnetwork = "edges.csv"\n'
    file_of(f"[model]\n{settings}w = 0.3\nf_h = 0.5\nt_max = 2\n", "study/run.toml")
    return "--network study/edges.csv --nodes study/nodes.csv --w 0.3 --f-h 0.5 --t-max 2"


def test_the_command_reads_the_table_and_never_overwrites_it(study, dtrt_command):
    for line in ("run study/run.toml", f"simulate {study}"):
        assert "5 nodes, 3 edges" in dtrt_command(f"{line} --dry-run")[1]
        assert "already an input" in dtrt_command(f"{line} --out study/nodes.csv --overwrite")[2]
    assert "5 nodes, 3 edges" in dtrt_command(f"mean-field {study}")[2]


@pytest.mark.slow
def test_every_way_to_run_it_gives_the_whole_graphs_numbers(study, dtrt_command, computed):
    expected = dtrt.simulate(network=WHOLE, factions="party", **MODEL)
    call = {"network": EDGES, "nodes": FRAME, "factions": "party", **MODEL}
    with ThreadPoolExecutor(1) as executor:
        results = [dtrt.simulate(**call, executor=executor, checkpoint="saved")]
    computed.clear()
    results += [dtrt.simulate(**call, checkpoint="saved"), dtrt.simulate(**call, reuse=expected)]
    assert not computed
    assert dtrt_command(f"simulate {study} --factions party --out flags.nc")[0] == 0
    assert dtrt_command("run study/run.toml --out file.nc")[0] == 0
    Path("study/nodes.csv").unlink()
    assert dtrt_command("run file.nc --out again.nc")[0] == 0
    for result in [*results, *map(dtrt.load, ("flags.nc", "file.nc", "again.nc"))]:
        xr.testing.assert_equal(result, expected)


@pytest.mark.parametrize(
    "table",
    [
        FRAME.set_index("id")[["party"]],
        FRAME[["party", "id"]],
        FRAME[["id", "party"]].set_axis(["member", "name"], axis=1)[::-1],
        lines('"x"\n', '"{}" "{}"'),
        lines("pupil,label\n", "{},{} # a comment"),
    ],
)
def test_tables_of_node_and_faction(table):
    table = file_of(table) if isinstance(table, str) else table
    assert factions_of(network=WHOLE, factions=table) == PARTIES


@pytest.mark.parametrize("name", ["Gephi", "R's row names", "to_csv by node", "index"])
def test_a_wider_table_of_factions_points_to_nodes(name):
    table = file_of(TABLES[name]) if isinstance(TABLES[name], str) else TABLES[name]
    with pytest.raises(ValueError, match=r"(Label|floor), party\. Give the table as nodes="):
        built(network=WHOLE, factions=table)


def test_a_first_line_that_may_be_a_misspelt_node_is_quoted():
    with pytest.warns(UserWarning, match="line 1, 'anne,green', as a header"):
        built(network=NAMED, factions=file_of("anne,green\nbob,left\ncy,right\n"))
    with pytest.raises(ValueError, match=r"'anne': is not a node.*nodes="):
        built(network=NAMED, factions=file_of("anne,left\nbob,left\ncy,right\n"))
    for text in ("pupil,wing\nann,a\nbob,b\ncy,c\n", "pupil,party\nbob,b\n", "id,wing\nbob,b\n"):
        assert factions_of(network=NAMED, factions=file_of(text))["bob"] == "b"


def test_shares_under_numbers_get_both_readings():
    both = re.escape("node 1 is in a faction named '0.1'. If a faction 1 with the share 0.1")
    for shares in ({1: 0.1, 2: 0.3}, pd.Series({1: 0.1, 2: 0.3})):
        with pytest.warns(UserWarning, match=both):
            built(network=WHOLE, factions=shares)
    assert built(network=NAMED, factions={1: 0.1, 2: 0.3}).grid.values["2_share"][0] * 10 == 3
    assert factions_of(network=WHOLE, factions={1: 0, 2: 1})[2] == "1"


def test_communities_are_numbered_in_their_order():
    graph = nx.relabel_nodes(nx.barbell_graph(3, 0), dict(enumerate("fedcba")))
    expected = dict(zip("fedcba", "000111", strict=True))
    clustering = igraph.VertexClustering(igraph.Graph.from_networkx(graph), [0, 0, 0, 1, 1, 1])
    sets = [set("fed"), frozenset("cba")]
    for found in (sets, iter(sets), next(nx.community.girvan_newman(graph)), clustering):
        assert factions_of(network=graph, factions=found) == expected
    with pytest.raises(ValueError, match="'a' is in both"):
        built(network=graph, factions=[{"a", "b"}, {"a"}])
    with pytest.raises(ValueError, match="needs a network"):
        built(k=3, factions=sets)


def test_a_partition_goes_by_the_numbers_of_the_vertices():
    net = file_of('*Vertices 3\n1 "cy"\n2 "ann"\n3 "bob"\n*Edges\n1 2\n2 3\n', "g.net")
    clu = file_of("% made up\n*Vertices 3\n7\n0\n2\n", "g.clu")
    for network in (net, nx.read_pajek(net), igraph.Graph.Read_Pajek(net)):
        assert factions_of(network=network, factions=clu) == {"cy": "7", "ann": "0", "bob": "2"}
    assert factions_of(network=[(3, 2), (2, 1)], factions=clu) == {1: "7", 2: "0", 3: "2"}
    for network, message in ((NAMED, "nodes of graph have none"), (WHOLE, "has 3 vertices")):
        with pytest.raises(ValueError, match=message):
            built(network=network, factions=clu)
    with pytest.raises(ValueError, match="Pajek partition"):
        built(network=net, factions=net)
