"""One graph gives one checksum, whatever wrote it; and no file is misread in silence."""

import bz2
import gzip
import lzma
import pickle
import subprocess
import sys
import tarfile
import warnings
import zipfile
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from dtrt_jax.networks.edge_list import read_table
from dtrt_jax.networks.sources import read_network
from dtrt_jax.support import limits

NUMBERED = nx.connected_watts_strogatz_graph(13, 4, 0.5, seed=1)
GRAPHS = {
    "numbers": NUMBERED,
    "names": nx.relabel_nodes(NUMBERED, lambda i: f"né{chr(97 + 5 * i % 13)}"),
}


def fingerprint(source, directed=None):
    return read_network(source, directed).fingerprint


def quietly(source, directed=None):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return read_network(source, directed), " ".join(str(warning.message) for warning in said)


def matrix(graph):
    return nx.to_scipy_sparse_array(graph, sorted(graph))


def frame(graph, names=("source", "target")):
    return pd.DataFrame(list(graph.edges), columns=names)


def by_igraph(graph):
    return igraph.Graph.from_networkx(graph, vertex_attr_hashable="name")


# These keep isolated nodes.
WHOLE = {
    "g.graphml": nx.write_graphml,
    "g.gml": nx.write_gml,
    "g.gexf": nx.write_gexf,
    "g.net": nx.write_pajek,
    "g.adjlist": nx.write_adjlist,
    "adjacency.txt": nx.write_multiline_adjlist,
    "g.mtx": lambda g, p: scipy.io.mmwrite(p, matrix(g)),
    "dense.mtx": lambda g, p: scipy.io.mmwrite(p, matrix(g).toarray()),
    "g.npz": lambda g, p: scipy.sparse.save_npz(p, matrix(g)),
    "igraph.graphml": lambda g, p: by_igraph(g).write_graphml(str(p)),
    "igraph.gml": lambda g, p: by_igraph(g).write_gml(str(p)),
    "matrix.txt": lambda g, p: np.savetxt(p, matrix(g).toarray()),
    "matrix.csv": lambda g, p: nx.to_pandas_adjacency(g).to_csv(p),
    "columns.csv": lambda g, p: (
        nx.to_pandas_adjacency(g).to_csv(p, index=False)
        if "néa" in g
        else np.savetxt(p, matrix(g).toarray(), "%d", ",")
    ),
    "r_matrix.txt": lambda g, p: nx.to_pandas_adjacency(g).to_csv(p, sep=" ", index_label=False),
}
TABLES = {
    "nx.txt": nx.write_edgelist,
    "nx.csv": lambda g, p: nx.write_edgelist(g, p, delimiter=";"),
    "index.csv": lambda g, p: frame(g).to_csv(p),
    "unnamed.csv": lambda g, p: frame(g, None).to_csv(p),
    "r.txt": lambda g, p: (
        frame(g, ["V1", "V2"])
        .rename(lambda i: i + 1)
        .to_csv(p, sep=" ", index_label=False, quoting=1)
    ),
    "snap.txt": lambda g, p: frame(g, ["# FromNodeId", "ToNodeId"]).to_csv(
        p, sep="\t", index=False
    ),
    "timed.csv": lambda g, p: (
        frame(g, ["a", "b"]).assign(time=5)[["time", "a", "b"]].to_csv(p, index=False)
    ),
    "behind.txt": lambda g, p: (
        frame(g).assign(**{"#year": 1999}).iloc[:, ::-1].to_csv(p, sep=" ", index=False)
    ),
}


@pytest.mark.parametrize("labels", GRAPHS)
@pytest.mark.parametrize("name", WHOLE | TABLES)
def test_one_graph_one_checksum(name, labels, tmp_path):
    graph = GRAPHS[labels].copy()
    if name in WHOLE:
        graph.add_node({"numbers": 13, "names": "néz"}[labels])
    (WHOLE | TABLES)[name](graph, tmp_path / name)
    network, said = quietly(tmp_path / name)
    assert network.fingerprint == fingerprint(graph)
    assert ("but" in said) if name in ("timed.csv", "behind.txt") else not said


@pytest.mark.parametrize(
    "name", ["g.graphml", "g.gml", "g.gexf", "g.net", "g.mtx", "g.npz", "matrix.csv"]
)
def test_a_directed_file_says_so(name, tmp_path):
    graph = nx.DiGraph(list(NUMBERED.edges))
    WHOLE[name](graph, tmp_path / name)
    assert fingerprint(tmp_path / name, True) == fingerprint(graph)
    with pytest.warns(UserWarning, match="is directed"):
        assert fingerprint(tmp_path / name) == fingerprint(NUMBERED)


@pytest.mark.parametrize("name", ["g.graphml", "nx.txt", "g.npz"])
def test_archives(name, tmp_path):
    (WHOLE | TABLES)[name](NUMBERED, tmp_path / name)
    (tmp_path / "README").write_text("1 2\n")
    for module in (gzip, bz2, lzma):
        (tmp_path / "packed").write_bytes(module.compress((tmp_path / name).read_bytes()))
        assert fingerprint(tmp_path / "packed") == fingerprint(NUMBERED)
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w") as archive,
        tarfile.open(tmp_path / "a.tgz", "w:gz") as tar,
    ):
        for member in ("README", name):
            archive.write(tmp_path / member, f"data/{member}")
            tar.add(tmp_path / member, member)
    assert (
        fingerprint(tmp_path / "a.zip") == fingerprint(tmp_path / "a.tgz") == fingerprint(NUMBERED)
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("other.txt", "1 2\n")
    with pytest.raises(ValueError, match=r"holds .*other\.txt"):
        fingerprint(tmp_path / "a.zip")


@pytest.mark.parametrize("labels", GRAPHS)
def test_python_objects(labels):
    graph = GRAPHS[labels]
    edges = list(graph.edges)
    sources = [
        matrix(graph).toarray(),
        matrix(graph).toarray().tolist(),
        nx.to_pandas_adjacency(graph),
    ]
    sources += [edges, graph.edges, [list(edge) for edge in edges], np.array(edges), frame(graph)]
    sources += [
        matrix(graph).todok(),
        frame(graph, None),
        by_igraph(graph),
        [graph],
        list(graph.edges(data=True)),
    ]
    assert {fingerprint(source) for source in sources} == {fingerprint(graph)}
    assert (
        fingerprint(edges, True)
        == fingerprint(frame(graph), True)
        == fingerprint(nx.DiGraph(edges))
    )


@pytest.mark.parametrize(
    ("text", "nodes", "edges", "warning"),
    [
        ("% bip\n1 1\n1 2\n2 1\n", 4, 3, ""),
        ("user,movie\n1,2\n2,3\n3,1\n", 3, 3, "% bip"),
        ("% asym\n1 2\n2 3\n", 3, 2, "is directed"),
        ("# Directed graph\n1 2\n2 3\n", 3, 2, "is directed"),
        ("# Undirected graph\n1 2\n2 3\n", 3, 2, ""),
        ("Source,Target,Type\na,b,Directed\nb,c,Directed\n", 3, 2, "is directed"),
        ("a,Room #4\nb,Room #5\na,b\n", 4, 3, ""),
        ("a,b\n#x,b\na,#y\n", 4, 3, "as edges"),
        ("a,b\n#x,b\na,c\n", 3, 2, "as comments"),
        ("0,1\na,b\nb,c\n", 3, 2, ""),
        ("0,1\n1,2\n2,3\n3,1\n", 4, 4, "header from pandas"),
        ("4 3\n0 1\n1 2\n2 3\n", 5, 4, "counts of nodes"),
        ("0,4,5\n1,5,6\n2,6,7\n", 6, 3, "row's number"),
        ("1 2 3\n2 3\n3 4\n", 4, 3, "adjacency list"),
        ("31220 1558 1567 3B 3B\n31220 1560 1570 3B 5A\n31240 1567 1570 3B 5A\n", 4, 3, "'i' and"),
        ("31220 1558 1567 3B 3B\n", 2, 1, "but 'i' and 'j'"),
        ("t i j a b\n20\t1\t2\tX\tY\n40\t2\t3\tX\tX\n", 3, 2, "but 'i' and 'j'"),
        ("(0, 1) (1, 1) {}\n(1, 1) (1, 2) {}\n", 3, 2, ""),
        ("a\tb\t{'weight': 2, 'c': 'x y'}\nb\tc\t{'weight': 1}\n", 3, 2, "weights"),
        ("0 1 1\n1 0 0\n1 0 0\n", 3, 2, ""),
        ("1,2,3,4\n0,1,1,0\n1,0,0,0\n1,0,0,0\n0,0,0,0\n", 4, 2, ""),
        ("5 9 2 7 3\n0 1 0 0 1\n1 0 1 0 0\n0 1 0 0 0\n0 0 0 0 0\n1 0 0 0 0\n", 5, 3, ""),
        ("4 2 3\n1 2 7\n3 1 7\n4 3 1\n", 4, 4, "weights"),
        ("1 2 7\n2 3 7\n3 1 7\n", 3, 3, "weights"),
        ("*Vertices 5\n*Arcs\n*Edgeslist\n1 2 3 4\n", 5, 3, ""),
        ('*Vertices 3\n1 "a"\n2 "a"\n3 "b"\n*Edges\n1 3\n', 3, 1, ""),
        ("%MatrixMarket matrix coordinate pattern symmetric\n%\n\n5 5 1\n2 1\n", 5, 1, ""),
        (
            "graph [ node [ id 1 ] node [ id 2 ] " + "edge [ source 1 target 2 ] " * 2 + "]",
            2,
            1,
            "repeated",
        ),
    ],
)
def test_layouts_that_mislead(text, nodes, edges, warning, tmp_path):
    (tmp_path / "g").write_text(text)
    network, said = quietly(tmp_path / "g")
    assert (network.n_nodes, len(network.neighbours)) == (nodes, 2 * edges)
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("120 7 8\n140 8 9\n160 7 9\n180 9 6\n", "'t i j'"),
        ("Id,Label\na,Ann\nb,Bob\n", "lists nodes"),
        (",x,y,z\na,0,1,1\nb,1,0,0\n", "looks like a matrix"),
        (",a,b,c\n,kg,kg,kg\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "looks like a matrix"),
        ("c made up\np edge 2 1\ne 1 2\n", "DIMACS"),
        ("3 2\n2\n1 3\n2\n", "METIS"),
        ("# a\nb 2\n# b\nc 1\n", "LGL"),
        ('{"nodes": []}', "JSON"),
        ("digraph G {\n a -> b\n}", "DOT"),
        (
            '<!DOCTYPE g [<!ENTITY a "aa">]>\n<graphml><graph><node id="&a;"/></graph></graphml>',
            "entities",
        ),
        ("<graphml><graph", "cannot be read as GraphML"),
        ("*Vertices 2\n*Edges\n1 3\n", "outside 1 to 2"),
        ("%%MatrixMarket matrix coordinate pattern general\n9 9 99999999999\n", "limit"),
        (pickle.dumps(NUMBERED), "pickle"),
        (gzip.compress(b"1 2\n" * 99)[:-9], "cannot be read"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_what_is_not_read_is_refused_by_name(content, message, tmp_path):
    (tmp_path / "mine").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=f"mine.*{message}"):
        fingerprint(tmp_path / "mine")


def test_an_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "g.npz", format=np.array([print], object))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        fingerprint(tmp_path / "g.npz")


WORDS = st.sampled_from(
    [
        "1",
        "02",
        "3.0",
        "-4",
        "ann",
        '"b c"',
        "True",
        "1e1",
        '"NA"',
        "C#",
        "#t",
        "9" * 20,
        "0.5",
        f"-{2**53}",
    ]
)


@given(
    st.lists(
        st.tuples(WORDS, WORDS, st.sampled_from(["", "", "", "", " # why", " {}", "\n"])),
        max_size=9,
    ),
    st.sampled_from(" ,\t;"),
)
def test_pandas_reads_a_chunk_as_single_lines_do(rows, separator):
    text = f"5{separator}6\n" * 7 + "".join(f"{a}{separator}{b}{end}\n" for a, b, end in rows)

    def read(**sizes):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            listing = read_table(Path("g"), text, **sizes)
        edges = sorted(listing.edges.tolist())
        return edges, list(listing.labels), [str(warning.message) for warning in said]

    assert read(sample_size=25, chunk_size=12) == read()


def test_too_many_edges(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EDGES", 9)
    nx.write_edgelist(NUMBERED, tmp_path / "mine")
    with pytest.raises(ValueError, match=r"mine.*limit of 9 edges"):
        fingerprint(tmp_path / "mine")


@pytest.mark.skipif(sys.platform != "linux", reason="It caps the address space.")
def test_a_small_archive_of_gigabytes_is_refused_under_a_cap(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1 2\n" * 2**22) * 600)
    line = (
        f"ulimit -v 4000000; {sys.executable} -m dtrt_jax simulate --network bomb.gz --a 1 --f-h 0"
    )
    done = subprocess.run(["sh", "-c", line], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "bomb.gz: is past the limit of 500 MB" in done.stderr
