"""Every form of `placement` starts the nodes high that it names, or is refused with the cause."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from dtrt_jax.request.request import Request

PATH = nx.path_graph(5)
NAMED = nx.path_graph("abcde")
GRID = nx.grid_2d_graph(2, 3)


def request(placement, network=PATH, **more):
    return Request.build("simulate", {"network": network, "a": 0, "placement": placement} | more)


def high_nodes(request):
    """For each graph, the labels of those who start high."""
    found = []
    for network in request.grid.networks.values():
        (count,) = request.grid.initial_counts(request.grid.societies[0])
        for number, graph in enumerate(network.graphs):
            order = network.order[number] if count else []
            assert len(order) == count
            found.append([str(graph.labels[index]) for index in order])
    return found


@pytest.mark.parametrize(
    ("placement", "network", "high"),
    [
        ({0: 1, 1: 0, 2: 0}, PATH, ["0"]),
        ({4: True, 1: np.True_, 2: False, 3: 0.0}, PATH, ["1", "4"]),
        ({"3": 1, "0": 0}, PATH, ["3"]),
        (pd.Series([0, 0, 1, 0, 1]), PATH, ["2", "4"]),
        (pd.Series({"e": True, "a": False}), NAMED, ["e"]),
        (pd.Series({"b": 1, "a": 0}, dtype="Int64"), NAMED, ["b"]),
        (dict.fromkeys(PATH, 0), PATH, []),
        (dict.fromkeys("ab", 1), NAMED, ["a", "b"]),
        ({(1, 2): 1, (0, 0): 0}, GRID, ["(1, 2)"]),
        ({"d", "a", "c"}, NAMED, ["a", "c", "d"]),
        (set(), PATH, []),
        ([1, 0], PATH, ["1", "0"]),
        (pd.Series([4, 1]), PATH, ["4", "1"]),
        (pd.Series(["d", "b"]), NAMED, ["d", "b"]),
        (PATH[2], PATH, ["1", "3"]),
        (PATH.subgraph([3]).nodes, PATH, ["3"]),
        ((3, 1), PATH, ["3", "1"]),
        ((1, 1), GRID, ["(1, 1)"]),
        ("(1,1)", GRID, ["(1, 1)"]),
        ("(1,2), ( 0, 1 )", GRID, ["(1, 2)", "(0, 1)"]),
        ([[1, 2], [0, 1]], GRID, ["(1, 2)", "(0, 1)"]),
        (np.array([[1, 2]]), GRID, ["(1, 2)"]),
        ((1, 1), nx.relabel_nodes(GRID, str), ["(1, 1)"]),
        ("((0,1),2)", nx.Graph([(((0, 1), 2), 5)]), ["((0, 1), 2)"]),
    ],
)
def test_who_starts_high_also_once_stored(placement, network, high):
    first = request(placement, network)
    stored = json.loads(first.to_json())
    again = Request.build("simulate", stored["model"] | stored["run"])
    assert high_nodes(first) == high_nodes(again) == [high]
    assert again.to_json() == first.to_json()
    assert again.grid.network.identity == first.grid.network.identity


def test_an_iterator_is_read_once():
    assert high_nodes(request(PATH.neighbors(2))) == [["1", "3"]]


def test_marks_on_an_axis_of_ensembles():
    networks = {"one": NAMED, "two": [nx.path_graph("bcdez"), nx.cycle_graph("abcde")]}
    assert high_nodes(request({"e": 1, "z": 0, "b": 1}, networks)) == [["b", "e"]] * 3
    assert high_nodes(request({0: 0}, {"short": PATH, "long": nx.path_graph(9)})) == [[], []]


def test_all_the_marked_may_be_educated():
    assert high_nodes(request({1: 1, 3: 1}, educated=[0, 0.4])) == [["1", "3"]]


@pytest.mark.parametrize(
    ("placement", "network", "high", "warning"),
    [
        (pd.Series([0, 1], [3, 4]), PATH, ["4"], "if it holds labels"),
        ((0, 1), nx.Graph([(0, 1), (1, (0, 1))]), ["0", "1"], "put it in a list"),
    ],
)
def test_what_can_mean_two_things_is_warned_of(placement, network, high, warning):
    with pytest.warns(UserWarning, match=warning):
        assert high_nodes(request(placement, network)) == [high]


@pytest.mark.parametrize(
    ("placement", "more", "message"),
    [
        ({0: 1, 1: 0}, {"f_h": 0.2}, "leave f_h out"),
        ({0: 0}, {"f_h": 0}, "leave f_h out"),
        ({0, 1}, {"f_h": 0.2}, "no order"),
        ({0, 1}, {"educated": 0.2}, "who is educated"),
        ({0: 1}, {"educated": 0.4}, "who is educated"),
        ({0: 1, 1: 2}, {}, "=1: is marked 2"),
        ({0: "high"}, {}, "is marked 'high'"),
        (pd.Series([1, 0, None]), {}, "=2: is marked nan"),
        (pd.Series([True, False], [2, 2]), {}, "twice"),
        ({1: 1, 5: 0}, {}, "=5: is not a node"),
        ({"plan a": [0], "plan b": 1}, {}, "could be a node or a count"),
        ({"plan a": "hubs"}, {}, "'plan a' does not say how many"),
        ({0: 1}, {"network": {"short": PATH, "long": nx.path_graph(9)}}, "each size"),
        ({0: 0}, {"network": None, "k": 1}, "needs a network"),
        ([True, False], {}, "is a mask"),
        (np.arange(5) > 2, {}, "is a mask"),
        ([0, 1, 1, 0, 0], {"network": NAMED}, "is a mask"),
        ("0,1,1,0,0", {}, "is a mask"),
        (pd.DataFrame({0: [3], 1: [1]}), {}, "must be"),
        (PATH.nodes(data=True), {}, "must be"),
    ],
)
def test_a_refusal_names_the_cause(placement, more, message):
    with pytest.raises(ValueError, match=message):
        request(placement, **more)
