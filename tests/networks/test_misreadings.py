"""Inputs that could pass for another graph give the right one, a warning or a refusal.

A graph is written as its edges: `a-b` goes both ways, and `a>b` one way.
"""

import re
import tarfile
import warnings
import zipfile
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from dtrt_jax.networks.edge_layout import SAMPLE_SIZE
from dtrt_jax.networks.sources import read_networks

BIG = 10**18
PATH = nx.path_graph(3)
ARCS = nx.DiGraph(PATH.edges)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, directed=False):
    """The edges, then any isolated nodes; and the warnings. Text with a newline is a file's."""
    if isinstance(source, str) and "\n" in source:
        name = "g.adjlist" if "adjlist" in source else "g"
        Path(name).write_text(source)
        source = name
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        network = read_networks(source, directed)[None]
    arcs = sorted(map(tuple, network.edges().tolist()))
    labels = network.labels
    edges = [
        f"{labels[u]}{'-' if (v, u) in arcs else '>'}{labels[v]}"
        for u, v in arcs
        if u < v or (v, u) not in arcs
    ]
    isolated = [str(label) for i, label in enumerate(labels) if i not in np.ravel(arcs)]
    return " ".join(edges + isolated), " ".join(str(warning.message) for warning in said)


def check(source, graph, warning="", directed=False):
    found, said = read(source, directed)
    assert found == graph
    assert re.search(warning, said) if warning else not said


def frame(source, target, **more):
    return pd.DataFrame({"source": source, "target": target, **more})


def graphml(default, second, keys="", first=""):
    return (
        f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}'
        f'<graph edgedefault="{default}"><node id="a"/><node id="b"/><node id="c"/>'
        f'<edge source="a" target="b">{first}</edge><edge source="b" {second}/></graph></graphml>\n'
    )


def gexf(default, second, namespace="http://www.gexf.net/1.2draft"):
    return (
        f'<gexf xmlns="{namespace}"><graph defaultedgetype="{default}">'
        '<nodes><node id="a"/><node id="b"/><node id="c"/></nodes><edges>'
        f'<edge source="a" target="b"/><edge source="b" {second}/></edges></graph></gexf>\n'
    )


def name_of(value):
    return re.sub(r"\s+", " ", value)[:24] if isinstance(value, str) else type(value).__name__


@pytest.mark.parametrize(
    "source",
    [
        '"ann","bob"\n"cy",NA\n"dee",NA\n',
        '"","from","to"\n"1","NA","bob"\n"2",NA,"bob"\n',
        '"from" "to"\n"1" "ann" "bob"\n"2" "bob" NA\n',
        "1 2\n2 NA\n",
        "1,2\nnan,2\n",
        "1\t2\n2\tNULL\n",
        "ann,bob\nbob,#N/A\n",
        "1,2\n#REF!,3\n",
        "ann\tbob\nbob\t\\N\n",
        "# adjlist\n1 2 3\n2 1 NA\n",
        '*Vertices 2\n1 "a"\n2 "<NA>"\n*Edges\n1 2\n',
        graphml("directed", ""),
        gexf("directed", 'target=""'),
        frame([1, 2], [2, None]),
        frame([1, 2], pd.array([2, None], "Int64")),
        frame(pd.to_datetime(["2020", "2021"]), pd.to_datetime(["2021", None])),
        [(1, 2), (2, "nan")],
        nx.Graph([("a", "b"), ("b", np.nan)]),
        nx.Graph([("a", pd.NA)]),
        igraph.Graph.TupleList([("a", "b"), ("b", np.nan)]),
        np.ma.masked_equal([[1, 2], [2, 9], [3, 1]], 9),
        pd.DataFrame([[0, 1], [1, 0]], ["a", np.nan], ["a", np.nan]),
        {"a": ["b"], "b": ["a", np.nan]},
        {"a": ["b"], "b": ["a", None]},
    ],
    ids=name_of,
)
def test_a_missing_value_is_no_node(source):
    with pytest.raises(ValueError, match="missing"):
        read(source)


@pytest.mark.parametrize(
    ("source", "graph", "warning"),
    [
        ('"EU","NA"\n"NA","SA"\n', "EU-NA NA-SA", ""),
        ('from,to,note\n"EU","NA",NA\n"NA","SA",NA\n', "EU-NA NA-SA", "^[^;]*columns[^;]*$"),
        ("EU,SA\nNA,SA\n", "EU-SA NA-SA", "line 2: read 'NA' as a node"),
        ("a,b\nb,-\n", "--b a-b", "read '-' as a node"),
        ("Na,Nan\nNan,none\n", "Na-Nan Nan-none", ""),
        ("a,b,NA\nb,c,2\nc,d,3\n", "a-b b-c c-d", "columns"),
        (nx.Graph([("EU", "NA")]), "EU-NA", "missing value"),
        ([("a", "b"), ("b", "")], "-b a-b", "missing value"),
    ],
    ids=name_of,
)
def test_a_word_for_missing_may_be_a_name(source, graph, warning):
    check(source, graph, warning)


@pytest.mark.parametrize(
    ("source", "graph", "warning"),
    [
        (frame([BIG + 1, BIG + 2], [1.0, 2.0]), f"1-{BIG + 1} 2-{BIG + 2}", ""),
        (
            frame([BIG + 1, 1], np.array([1, 10 * BIG + 1], "u8")),
            f"1-{BIG + 1} 1-{10 * BIG + 1}",
            "",
        ),
        (frame(pd.array([BIG + 1, BIG + 2]), [1.0, 1.0]), f"1-{BIG + 1} 1-{BIG + 2}", ""),
        (f"{BIG + 1},1.0\n{BIG + 2},1.0\n", f"1-{BIG + 1} 1-{BIG + 2}", ""),
        ("1e+05,1\n1,2\n", "1-2 1-100000", ""),
        ("1.23457E+11,1\n1,2\n", "1-2 1-123457000000", "lost digits"),
        (f"a,b\nb,{BIG}.0\n", f"{BIG}.0-b a-b", "lost digits"),
        (nx.Graph([(1e18, 1)]), "1-1e+18", "lost digits"),
        (frame([1, 2], ["2", "x"]), "1-2 2-x", "2 and '2' as two"),
    ],
    ids=name_of,
)
def test_labels_keep_their_digits(source, graph, warning):
    check(source, graph, warning)


@pytest.mark.parametrize(
    "source",
    [
        frame([1, 2], [1e18, 3]),
        frame([1, 2], np.array([2**24 + 1, 3], "f4")),
        np.array([[1, 1e18], [1, 2], [2, 3]]),
        [(1, 1e18), (1, 2)],
    ],
    ids=name_of,
)
def test_floats_that_lost_digits_are_refused(source):
    with pytest.raises(ValueError, match="lost digits"):
        read(source)


@pytest.mark.parametrize(
    ("header", "line", "last_line", "graph", "warning"),
    [
        ("", f"1 -{BIG}", f"2 -{BIG}", f"1--{BIG} 2--{BIG}", "repeated"),
        ("source,target,weight", "a,b,", "b,c,5", "a-b b-c", "weights"),
        ("", "a b {}", "b c {'value': 2}", "a-b b-c", "weights"),
        ("", "a,b,friend", "b,c,old foe", "a-b b-c", "columns"),
        ("from,to,type", "a,b,Undirected", "b,c,7", "a-b b-c", "weights"),
        ("", "a,b", "b,NA", "NA-b a-b", "line 13: read 'NA'"),
    ],
    ids=name_of,
)
def test_what_comes_only_after_the_first_lines(header, line, last_line, graph, warning):
    comment = "#" + " " * SAMPLE_SIZE  # The sample ends with it.
    lines = [header, *[line] * 7, comment, *[line] * 3, last_line]
    check("\n".join(lines) + "\n", graph, warning)


TWO_MODES = '*Vertices 4 2\n1 "a"\n2 "b"\n3 "x"\n4 "y"\n'


@pytest.mark.parametrize(
    ("text", "graph", "warning"),
    [
        (TWO_MODES + "*Matrix\n0 1\n1 0\n", "a-y b-x", ""),
        (TWO_MODES + "*Edges\n1 4\n2 3\n", "a-y b-x", ""),
        (TWO_MODES + "*Matrix\n0 0 0 1\n0 0 1 0\n0 1 0 0\n1 0 0 0\n", "a-y b-x", ""),
        ("*Vertices 5 2\n*Matrix\n1 0 2.5\n0 1 0\n", "1-3 1-5 2-4", "weights"),
        ("*Vertices 2\n*Matrix\n0.000 1.000\n1.000 0.000\n", "1-2", ""),
        ("*Vertices 3\n*Matrix\n0 0\n1\n0 0\n0\n1 0\n0\n", "1-3 2", ""),
        ("*Vertices 3\n*Matrix\n0\n1 0\n0 1 0\n", "1-2 2-3", "is directed"),
        ("*Vertices 3\n*Edgelist\n1 2 3\n", "1-2 1-3", ""),
        ("*Vertices 2\n*Links\n1 2\n", "1 2", r"section \*links"),
    ],
    ids=name_of,
)
def test_pajek(text, graph, warning):
    check(text, graph, warning)


def test_a_square_table_of_two_modes_is_warned_of():
    check(pd.DataFrame(1 - np.eye(3), [*"abc"], [*"xyz"]), "x-y x-z y-z", "two kinds of node")


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("code", "before", "after"), [("", "", ""), (" 001", "", " 7"), (" 10", "7 ", "")]
)
def test_the_metis_file_of_a_regular_graph_is_refused(degree, code, before, after):
    graph = nx.random_regular_graph(degree, 8, seed=0)
    lines = [before + " ".join(f"{v + 1}{after}" for v in graph[u]) for u in range(8)]
    with pytest.raises(ValueError, match="METIS"):
        read(f"% made up\n8 {4 * degree}{code}\n% nodes\n" + "\n".join(lines) + "\n\n\n")


def test_an_edge_list_with_the_counts_of_a_metis_file_is_read():
    check("4 4\n1 2\n2 3\n3 4\n4 1\n", "1-2 1-4 2-3 3-4", "counts of nodes")


GML = 'graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 id 7 label "x" %s ] ]\n'
KEY = '<key id="k" for="edge" attr.name="strength" %s</key>'


@pytest.mark.parametrize(
    ("source", "is_weighted"),
    [
        (GML % "value 3", True),
        (GML % "value 1", False),
        (graphml("undirected", 'target="c"', KEY % ">", '<data key="k">0.5</data>'), True),
        (graphml("undirected", 'target="c"', KEY % 'attr.type="int"><default>2</default>'), True),
        (gexf("undirected", 'target="c" weight="2"'), True),
        (gexf("undirected", 'target="c" id="5" weight="1.0"'), False),
        ("a b {'value': 3}\nb c {}\n", True),
        ("source,target,\na,b,3\nb,c,4\n", True),
        ("source,target,type\na,b,3\nb,c,4\n", True),
        (nx.Graph([(1, 2, {"Weight": 2})]), True),
        (nx.Graph([(1, 2, {"colour": "red", "weight": 1.0})]), False),
        (nx.Graph([(1, 2, {"count": 2})]).edges, True),
        (nx.Graph([(1, 2, {"count": 2})]).adj, True),
        (igraph.Graph([(0, 1)], edge_attrs={"value": [2]}), True),
        ({"a": {"b": 2}, "b": {"a": 2}}, True),
    ],
    ids=name_of,
)
def test_weights_under_any_name_are_warned_of(source, is_weighted):
    said = read(source)[1]
    assert "weights" in said if is_weighted else not said


@pytest.mark.parametrize(
    ("source", "graph", "warning"),
    [
        ("# Undirected graph\na b\nb c\n", "a-b b-c", "is undirected"),
        ("# undirected, no loops\na b\nb c\n", "a-b b-c", "is undirected"),
        ("# directed: false\na b\nb c\n", "a-b b-c", "is undirected"),
        ("# It is not directed.\na b\nb c\n", "a-b b-c", "is undirected"),
        ("# directed, no loops\na b\nb c\n", "a>b b>c", ""),
        ("# an undirected graph, made directed\na b\nb c\n", "a>b b>c", "both"),
        ("# undirected adjlist\na b\nb c\n", "a-b b-c", "is undirected"),
        ("# undirected\n0 1 0\n0 0 1\n0 0 0\n", "0-1 1-2", "is undirected"),
        ("source,target,directed\na,b,1\nb,c,0\n", "a>b b-c", ""),
        ("source,target,type,directed\na,b,x,yes\nb,c,y,no\n", "a>b b-c", "columns"),
        (frame([*"ab"], [*"bc"], Type=["Directed", "Undirected"]), "a>b b-c", ""),
        (frame([*"ab"], [*"bc"], directed=False), "a-b b-c", "is undirected"),
        (graphml("directed", 'target="c" directed="0"'), "a>b b-c", ""),
        (graphml("directed", 'target="c" directed="false"'), "a>b b-c", ""),
        (graphml("undirected", 'target="c" directed="1"'), "a-b b>c", ""),
        (gexf("directed", 'target="c" type="undirected"'), "a>b b-c", ""),
        (gexf("mutual", 'target="c" type="directed"'), "a-b b>c", ""),
        (gexf("directed", 'target="c"', "http://gexf.net/1.3"), "a>b b>c", ""),
        (ARCS.edges, "0>1 1>2", ""),
        (ARCS.adj, "0>1 1>2", ""),
        (PATH.edges, "0-1 1-2", "is undirected"),
    ],
    ids=name_of,
)
def test_stated_directions_hold_when_directed_is_set(source, graph, warning):
    check(source, graph, warning, directed=True)


def test_gexf_with_times_and_types_that_networkx_lacks():
    text = gexf("undirected", 'target="c" start="1"', "http://gexf.net/1.3").replace(
        '<nodes><node id="a"/>',
        '<attributes class="node" mode="dynamic"><attribute id="0" title="n" type="listinteger"/>'
        '</attributes><nodes><node id="a"><spells><spell timestamp="1"/></spells>'
        '<attvalues><attvalue for="0" value="[1, 2]" timestamp="1"/></attvalues></node>',
    )
    check(text, "a-b b-c")


@pytest.mark.parametrize(
    ("source", "graph", "warning"),
    [
        (PATH.edges, "0-1 1-2", ""),
        (PATH.edges(), "0-1 1-2", ""),
        (nx.MultiGraph(PATH).edges, "0-1 1-2", ""),
        (nx.MultiGraph(PATH).edges(keys=True), "0-1 1-2", ""),
        (ARCS.edges(data=True), "0-1 1-2", "is directed"),
        (PATH.adj, "0-1 1-2", ""),
        (nx.MultiGraph(PATH).adj, "0-1 1-2", ""),
        (dict(PATH.adjacency()), "0-1 1-2", ""),
        (nx.to_dict_of_lists(PATH) | {3: []}, "0-1 1-2 3", ""),
        ({"a": ["b", "c"], "b": ["a"], "c": ["a"]}, "a-b a-c", ""),
        ({"a": {"b"}, "b": ("c",)}, "a-b b-c", "is directed"),
        ({0: np.array([1, 2])}, "0-1 0-2", "is directed"),
        (nx.to_dict_of_lists(nx.grid_2d_graph(1, 2)), "(0, 0)-(0, 1)", ""),
        (nx.to_pandas_adjacency(PATH).to_dict(), "0-1 1-2", ""),
        ([PATH.edges], "0-1 1-2", ""),
    ],
    ids=name_of,
)
def test_views_and_dicts_of_neighbours(source, graph, warning):
    check(source, graph, warning)


@pytest.mark.parametrize(
    "axis",
    [
        {"a": ["b"], "b": ["a"]},
        {"x": PATH.edges, "y": PATH.adj},
        {1: PATH.adj, 2: PATH.adj},
        {1: [(0, 1), (1, 2)], 2: [[0, 1], [0, 2]]},
        {1: nx.to_dict_of_lists(PATH), 2: nx.to_dict_of_lists(PATH)},
        {1: nx.to_dict_of_dicts(PATH), 5: nx.to_dict_of_dicts(PATH)},
    ],
)
def test_a_dict_of_networks_is_still_an_axis(axis):
    for name in "ab":
        Path(name).write_text("0 1\n1 2\n")
    networks = read_networks(axis, False)
    assert {label: net.n_nodes for label, net in networks.items()} == {str(x): 3 for x in axis}


@pytest.mark.parametrize(
    ("source", "graph", "warning"),
    [
        ("a,b,friend\nb,c,foe\n", "a-b b-c", "but 1 and 2"),
        ("a,b,\nb,c,friend\nc,d,foe\n", "a-b b-c c-d", "but 1 and 2"),
        ("1 2 friend\n2 3 foe\n", "1-2 2-3", "but 1 and 2"),
        ("1;2;31.01.2020\n3;2;01.02.2020\n", "1-2 2-3", "but 1 and 2"),
        ("a b 2020-01-01 10:00:00\nb c 2020-01-02 11:30:00\n", "a-b b-c", "but 1 and 2"),
        (",2,5\n2,3,4\n7,2,4\n", "2-4 3-4", "edge with a missing node"),
        ("source,weight\n1,5\n2,5\n", "1-5 2-5", "'weight' as nodes"),
        (pd.DataFrame({"source": [*"abc"], "weight": 2}), "2-a 2-b 2-c", "'weight' as nodes"),
        ("a,b\nb,c\nTotal,2\n", "2-Total a-b b-c", "if it is a total"),
        ("from,to\na,b\nfrom,to\nb,c\n", "a-b b-c from-to", "repeated header"),
    ],
    ids=name_of,
)
def test_edge_lists_with_more_in_them(source, graph, warning):
    check(source, graph, warning)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Friends of class five\na,b\nb,c\n", "line 1.*a title.*with #$"),
        ("Friends of class five\na b\nb c\n", "line 1.*a title.*with #$"),
        ("1,2\n2,3\nTotal\n", "line 3.*a total.*with #$"),
        ("1 2\n2 3\nTotal: 2 edges\n", "line 3.*a total.*with #$"),
        ("a b c\nb a\nc a\n", r"\*\.adjlist"),
        ("a b c\nb a c\nc a b\n", r"\*\.adjlist"),
        ("ann knows bob\nann knows cy\n", "which two are the nodes"),
        ("Ann Lee Bob Ray\nCy Dee Eve Fox\n", "quote a name"),
        ("2020-01-01,1,2\n2020-01-02,2,3\n", "first column may be a time"),
        ("*Vertices 4\n*Matrix\n0 1\n1 0\n", "4 rows of 4 numbers"),
        ({"one": ["ring.gml"], "two": ["star.gml"]}, "ring.gml: cannot be read"),
        ({"ring.gml": ["ring.gml"], "star.gml": ["star.gml"]}, "ring.gml: cannot be read"),
        ({"source": ["a", "b"], "target": ["b", "c"]}, "DataFrame"),
        (PATH.adjacency(), "pair of node labels"),
    ],
    ids=name_of,
)
def test_a_refusal_gives_the_advice_that_fits(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("nodes", "graph", "warning"),
    [
        ('# index, name, _pos\n0,a,"[1, 2]"\n1,"b \\"B\\",\n5",\n2,c,\n3,d,\n', "0-2 2-3 1", ""),
        ("Id;Label\n3;d\n2;c\n0;a\n7;e\n", "0-2 2-3 7", ""),
        ("name,index\na,0\nb,2\nc,3\n", "0-2 2-3", "left out its table of nodes"),
    ],
    ids=name_of,
)
def test_an_archive_of_edges_and_nodes(nodes, graph, warning):
    members = {
        "edges.csv": "# source, target\n0,2\n2,3\n",
        "nodes.csv": nodes,
        "gprops.csv": "# prop_name, value\nname,made up\n",
    }
    with zipfile.ZipFile("g.csv.zip", "w") as archive, tarfile.open("g.tar", "w") as tar:
        for name, text in members.items():
            Path(name).write_text(text)
            archive.write(name)
            tar.add(name, f"data/{name}")
    check("g.csv.zip", graph, warning)
    check("g.tar", graph, warning)
