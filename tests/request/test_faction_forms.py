"""The forms in which factions and values for each agent are given, stored, reused and drawn."""

import json

import igraph
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dtrt_jax as dtrt
from dtrt_jax import plotting
from dtrt_jax.model.identity import identities
from dtrt_jax.model.society import MEMBERSHIP
from dtrt_jax.request.request import Request

CLUB = nx.karate_club_graph()
for *_, data in CLUB.edges(data=True):
    data.clear()
SIDES = nx.get_node_attributes(CLUB, "club")
ON_CLUB = {"network": CLUB, "w": 0.3, "f_h": 0.5}
MIXED = {"n_agents": 40, "k": 3, "a": 1, "f_h": 0.5}


def built(method="simulate", **arguments):
    return Request.build(method, arguments)


def sides_of(**arguments):
    grid = built(**ON_CLUB | arguments).grid
    numbers = grid.network.by_node[MEMBERSHIP].astype(int)
    return {
        x: grid.factions.each[i].name for x, i in zip(grid.network.labels, numbers, strict=True)
    }


@pytest.mark.parametrize(
    "factions",
    [
        "club",
        SIDES,
        pd.Series(SIDES).sample(frac=1, random_state=0),
        pd.Series(SIDES, dtype="category"),
        pd.Series(SIDES).reset_index(),
        {side: {x for x in CLUB if SIDES[x] == side} for side in ("Mr. Hi", "Officer")},
        [f"{side}={[x for x in CLUB if SIDES[x] == side]}" for side in ("Mr. Hi", "Officer")],
    ],
    ids=["attribute", "dict", "Series", "categories", "table", "sets", "flags"],
)
def test_the_forms_of_factions_agree(factions):
    assert sides_of(factions=factions) == SIDES


@pytest.mark.parametrize("file_type", ["graphml", "gml", "gexf", "igraph"])
def test_an_attribute_is_read_from_a_file(file_type, tmp_path):
    shuffled = nx.Graph()
    shuffled.add_nodes_from(reversed(list(CLUB.nodes(data=True))))
    shuffled.add_edges_from(CLUB.edges)
    source = tmp_path / f"club.{file_type}"
    if file_type == "igraph":
        source = igraph.Graph.from_networkx(shuffled)
    else:
        getattr(nx, f"write_{file_type}")(shuffled, source)
    assert sides_of(network=source, factions="club") == SIDES


def test_a_node_with_no_value_has_the_default_or_is_in_the_rest(tmp_path):
    graph = nx.path_graph(3)
    graph.nodes[0]["side"] = "left"
    assert sides_of(network=graph, factions="side") == {0: "left", 1: "rest", 2: "rest"}
    graph.graph["node_default"] = {"side": "right"}
    nx.write_graphml(graph, tmp_path / "g.graphml")
    assert sides_of(network=tmp_path / "g.graphml", factions="side")[2] == "right"


ROWS = [f"{node},{side}" for node, side in SIDES.items()]


@pytest.mark.parametrize(
    "data",
    [
        "\n".join(ROWS).encode(),
        "\n".join(f",{row}" for row in ROWS).encode(),
        "\r\n".join(["node;club", *(row.replace(",", ";") for row in ROWS)]).encode("utf-16"),
        "\n".join(["# who", "id\tname", "", *(row.replace(",", "\t") for row in ROWS)]).encode(),
        "\n".join(f'{node}.0 "{side}"' for node, side in SIDES.items()).encode("utf-8-sig"),
        pd.Series(SIDES).to_csv().encode(),
        pd.Series(SIDES).reset_index().to_csv(quoting=1).encode(),
        "\n".join(["club,node", *(f"{side},{node}" for node, side in SIDES.items())]).encode(),
    ],
    ids=["bare", "empty column", "excel", "tabs", "spaces", "Series", "R", "swapped"],
)
def test_a_table_is_read_however_it_was_saved(data, tmp_path):
    (tmp_path / "sides.csv").write_bytes(data)
    assert sides_of(factions=str(tmp_path / "sides.csv")) == SIDES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,a\n0,b", "node 0 is in both 'a' and 'b'"),
        ("34,a\n1,b", "34: is not a node"),
        ("0 Mr. Hi\n1 Officer", "line 1.*3 columns"),
        ("0\n1", "holds no table"),
        ("a,0\nb,1\na,2", "'b': is not a node"),
    ],
)
def test_a_bad_table_is_refused(text, message, tmp_path):
    (tmp_path / "sides.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        sides_of(factions=tmp_path / "sides.csv")


def with_z(size=0.1, **settings):
    return {"factions": {"z": size}, "faction_params": {"z": settings}}


NO_F_H = {"network": CLUB, "w": 0.3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (ON_CLUB | {"factions": {"x": [1, 2], "y": [2]}}, "node 2 is in both 'x' and 'y'"),
        (ON_CLUB | {"factions": {"x": [34]}}, "34: is not a node"),
        (ON_CLUB | {"factions": {"x": [0.1, 0.2]}}, "axis of shares on a network is written as"),
        (ON_CLUB | {"factions": {"x": [True, False]}}, "is a mask"),
        (ON_CLUB | {"factions": {"x": "1,2,3"}}, "put nodes in a list"),
        (ON_CLUB | {"factions": {"x": range(30), "y": 0.2}}, "only 4 of the 34 nodes"),
        (ON_CLUB | {"factions": "clubs"}, "neither a file nor an attribute.*has club"),
        (MIXED | {"factions": {"x": 0.6, "y": [0.1, 0.5]}}, "sum to 1.1"),
        (MIXED | {"factions": {"x": [3, 4]}}, "nodes need a network"),
        (MIXED | {"factions": "club"}, "needs a network"),
        (MIXED | {"factions": {"rest": 0.1}}, "whoever is left over"),
        (MIXED | {"factions": {str(i): 0.001 for i in range(128)}}, "the limit is 127"),
        (MIXED | {"faction_params": {"z": {"a": 1}}}, "needs factions"),
        (MIXED | with_z() | {"faction_params": {"y": {}}}, "'y': is no faction"),
        (MIXED | with_z(k=2), "'k': is no setting of a faction"),
        (MIXED | with_z(rule=np.add, share=0.9), "'share': is no setting of a faction"),
        (MIXED | with_z(rule="threshold", threshold="normal(30, 5)"), "nearly always above 1"),
        (MIXED | with_z(a=1, w=1), "only one of a and w"),
        (MIXED | with_z(fixed=True, noise=0.1), "never changes its opinion"),
        (MIXED | with_z(rule="ising"), "temperature is missing.*faction z"),
        (MIXED | with_z(rule="majority", w=1), "belongs to the rule norm"),
        (MIXED | with_z(f_h=2), "z_f_h=2"),
        (MIXED | with_z(a=1) | {"a": None}, "adamancy is missing.*faction rest"),
        (MIXED | with_z(f_h=1) | {"f_h": None}, "f_h is missing.*36 agent"),
        (NO_F_H | with_z(f_h=0) | {"placement": [1]}, "drawn anew in each run"),
        (NO_F_H | with_z([1], f_h=0) | {"placement": [1]}, "is in z, which starts by its own"),
        (NO_F_H | {"placement": {"a": [1], "b": "hubs"}}, "f_h is missing"),
        (ON_CLUB | {"w": {0: 1}}, "33 node.s. of .* have no value, such as 1"),
        (ON_CLUB | {"w": pd.Series(0.3, range(1, 35))}, "34: is not a node"),
        (ON_CLUB | {"w": dict.fromkeys(CLUB, -1)}, "must be 0 or more"),
        (ON_CLUB | {"w": [dict.fromkeys(CLUB, 1)]}, "cannot stand on an axis"),
        (MIXED | {"a": {0: 1}}, "need a network"),
        (MIXED | {"a": "normal(1)"}, "needs two numbers"),
        (MIXED | {"a": "uniform(2, 1)"}, "has no width"),
        (MIXED | {"a": "ttest_ind(1, 2)"}, "is not known"),
        (MIXED | {"a": "beta(2)"}, "takes the parameters a, b, loc, scale"),
        (MIXED | {"a": stats.norm}, "only a frozen distribution"),
        (MIXED | {"a": "normal(1, 1)", "a_width": 1}, "differs already"),
        (MIXED | {"bins": 10}, "needs histogram"),
        (MIXED | {"measures": "histogram", "bins": 4097}, "from 1 to 4,096"),
        (MIXED | {"method": "solve", "a": "normal(1, 1)"}, "one adamancy"),
        (MIXED | {"method": "solve"} | with_z(a=2), "act and start alike"),
        (MIXED | {"method": "solve"} | with_z(fixed=True), "f_h of its own"),
        (MIXED | {"method": "mean-field", "measures": "histogram"}, "finite population"),
        (ON_CLUB | {"method": "mean-field", "factions": "club"}, "no chosen nodes"),
        (ON_CLUB | {"method": "mean-field", "w": dict.fromkeys(CLUB, 1)}, "no chosen nodes"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        built(**arguments)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (stats.norm(0.18, 0.05), "normal(0.18, 0.05)"),
        (stats.norm(scale=2), "normal(0, 2)"),
        (" Normal( 0.18,0.05 )", "normal(0.18, 0.05)"),
        (stats.uniform(0.2, 0.3), "uniform(0.2, 0.5)"),
        ("uniform(0.2, 0.5)", "uniform(0.2, 0.5)"),
        (stats.beta(2, b=5), "beta(a=2, b=5, loc=0, scale=1)"),
        (stats.uniform(0.123456, 0.7654321), "uniform(0.123456, 0.8888881)"),
        (stats.norm(0.18, 0.02**0.5), "normal(0.18, 0.14142135623731)"),
        (stats.truncnorm(-1, np.inf, loc=0.2), "truncnorm(a=-1, b=inf, loc=0.2, scale=1)"),
        (stats.poisson(2), "poisson(mu=2, loc=0)"),
    ],
)
def test_a_distribution_has_one_text(given, text):
    for value in (given, text):
        (spread,) = built(**MIXED | {"a": value}).grid.values["a"]
        assert str(spread) == text
        assert isinstance(given, str) or spread.distribution.cdf(0.3) == pytest.approx(
            given.cdf(0.3)
        )


def test_values_by_node_in_any_form_are_one_model():
    values = {node: (node % 5) / 10 for node in CLUB}
    forms = values, pd.Series(values)[::-1], pd.Series(values, dtype="f4")
    forms += ({str(node): f"{node % 5}/10" for node in CLUB},)
    assert len({built(**ON_CLUB | {"w": w}).grid.network.identity for w in forms}) == 1


def test_an_axis_as_long_as_the_nodes_gets_a_warning():
    with pytest.warns(UserWarning, match=r"w has as many values as .* \{node: value\}"):
        built(**ON_CLUB | {"w": np.linspace(0, 1, 34)})
    with pytest.warns(UserWarning, match="read the Series as an axis"):
        assert built(**ON_CLUB | {"w": pd.Series(np.linspace(0, 1, 21))}).grid.sizes == {"w": 21}
    assert built(**ON_CLUB | {"w": "0:1:34"}).grid.sizes == {"w": 34}
    assert built(**ON_CLUB | {"w": pd.Series([0.1, 0.2])}).grid.sizes == {"w": 2}


def test_a_rules_parameter_keeps_a_name_that_is_not_in_use():
    model = {"k": 3, "f_h": 0.5, "rule": lambda *_, **more: 0.5}
    model["rule_params"] = {"bins": 1, "degrees": 1, "histogram": 1}
    assert built(**model).grid.rule.parameters == ("bins", "degrees", "histogram")
    with pytest.raises(ValueError, match="histogram cannot name a coordinate"):
        built(**model, measures="histogram")


def sticky(high, disagree, size, power, scale=1):
    return scale * (disagree / np.maximum(size, 1)) ** power


STORED = {
    "nodes": ON_CLUB | {"factions": "club", "faction_params": {"Officer": {"w": [0.1, 1]}}},
    "no pool": NO_F_H | {"factions": "club"}
    | {"faction_params": {"Mr. Hi": {"f_h": 1}, "Officer": {"f_h": 0, "rule": "majority"}}},
    "share axis": ON_CLUB | {"factions": {"z": "0:0.2:3", "y": [1]}, "w": dict.fromkeys(CLUB, 0.2)},
    "family": ON_CLUB | {"network": "watts-strogatz", "n_agents": 9, "graphs": 1}
    | {"network_params": {"degree": 4, "rewiring": np.logspace(-3, 0, 10)}},
    "plans": NO_F_H | {"placement": {3: [3], 1: [], 2: [2, 0]}, "w": "normal(0.3,0.1),0.3"},
    "functions": {"k": 3, "f_h": 0.5, "rule": sticky, "rule_params": {"power": [1, 2], "scale": 1}}
    | {"factions": {"x": 0.2, "y": 0.2}}
    | {"faction_params": {"x": {"scale": 0.5}, "y": {"rule": "norm", "a": stats.expon()}}},
}  # fmt: skip


@pytest.mark.parametrize("name", STORED)
def test_a_stored_request_reads_back_as_itself(name):
    request = built(**STORED[name], measures="histogram", bins=7)
    stored = json.loads(request.to_json())
    again = built(**stored["model"], **stored["run"])
    assert json.loads(again.to_json()) == stored
    assert identities(again.grid.societies) == identities(request.grid.societies)


def test_values_by_node_stay_with_their_factions():
    params = {name: {"w": dict.fromkeys(CLUB, w)} for name, w in (("l", 0), ("r", 5))}
    shares = {"l": 0.1, "r": 0.8}, {"r": 0.1, "l": 0.8}
    grids = (built(**ON_CLUB, factions=x, faction_params=params).grid for x in shares)
    assert len({identities(grid.societies)[0] for grid in grids}) == 2


def test_a_name_with_a_space_survives_saving(tmp_path):
    result = dtrt.solve(**MIXED, factions={"Mr. Hi": 0.1})
    dtrt.save(result, tmp_path / "r.nc")
    xr.testing.assert_identical(dtrt.load(tmp_path / "r.nc"), result)


def test_a_rules_arguments_may_come_in_any_order_under_their_names():
    rules = (
        (lambda high, disagree, size: disagree / size),
        lambda size, high, disagree: disagree / size,
    )
    first, second = (built(k=3, f_h=1, rule=rule).grid.rule.table for rule in rules)
    np.testing.assert_array_equal(first, second)


def test_names_that_differ_only_in_spelling_get_a_warning():
    with pytest.warns(UserWarning, match=r"'Left' and 'left\.' are read as two"):
        sides_of(factions={0: "Left", 1: "left."})


def test_an_f_h_that_acts_on_nobody_gets_a_warning():
    with pytest.warns(UserWarning, match="f_h has no effect"):
        built(**MIXED, **with_z(1, f_h=0.2))


STUDY = MIXED | with_z([0, 0.1], f_h=1, fixed=True)
STUDY |= {"noise": 0.1, "t_max": [3, 6], "record": [0, 2, 5], "burn_in": 1, "bins": 8}
STUDY |= {"measures": ["histogram", "active_links"]}
STUDY |= {"realizations": 60}  # Then 35 of them, and the other 25, need no other program.


@pytest.fixture(scope="module")
def study():
    return dtrt.simulate(**STUDY)


def test_the_variables_and_their_gaps(study):
    assert study.f_faction.dims == ("z_share", "t_max", "time", "faction")
    np.testing.assert_allclose(study.f_bin, (np.arange(8) + 0.5) / 8)
    assert study.f_faction_final.sel(faction="z", t_max=6).fillna(-1).values.tolist() == [-1, 1]
    assert (
        study.f_faction.sel(time=5, faction="rest").isnull().values.tolist() == [[True, False]] * 2
    )
    assert study.n_pooled.sel(t_max=3).values.tolist() == [40, 36]


def test_reuse_and_checkpoints_keep_every_measure(study, tmp_path, computed):
    fewer = dtrt.simulate(**STUDY | {"realizations": 35})
    computed.clear()
    xr.testing.assert_allclose(dtrt.simulate(**STUDY, reuse=fewer), study, atol=1e-12)
    assert sum(computed) == 4 * 25
    dtrt.simulate(**STUDY, checkpoint=tmp_path)
    computed.clear()
    xr.testing.assert_identical(dtrt.simulate(**STUDY, checkpoint=tmp_path), study)
    assert not computed
    # The warning is an error here, and so comes before a program for 4 bins is compiled.
    with pytest.raises(UserWarning, match="histogram has 8 bins, not 4"):
        dtrt.simulate(**STUDY | {"bins": 4, "t_max": 5}, reuse=fewer)


def test_flags_and_experiment_files_give_the_same(study, dtrt_command, tmp_path):
    flags = (
        "--n-agents 40 --k 3 --a 1 --f-h 0.5 --noise 0.1 --t-max [3,6] --record 0,2,5 --burn-in 1"
    )
    flags += " --factions z=0.0,0.1 --faction-params z.f_h=1 --faction-params z.fixed=true"
    flags += " --measures histogram --measures active-links --bins 8 --realizations 60"
    assert dtrt_command(f"simulate {flags} --out flags.nc")[0] == 0
    (tmp_path / "study.toml").write_text(
        """[model]
        n_agents = 40\nk = 3\na = 1\nf_h = 0.5\nnoise = 0.1\nt_max = [3, 6]
        factions = {z = [0, 0.1]}
        faction_params.z = {f-h = 1, fixed = true}
        [run]
        realizations = 60
        record = [0, 2, 5]\nburn_in = 1\nbins = 8\nmeasures = ["histogram", "active_links"]"""
    )
    assert dtrt_command("run study.toml --out file.nc")[0] == 0
    assert dtrt_command("run file.nc --out again.nc")[0] == 0
    for name in ("flags", "file", "again"):
        xr.testing.assert_identical(dtrt.load(tmp_path / f"{name}.nc"), study)
    assert dtrt_command("plot file.nc --out h.png --kind histogram")[0] == 0
    assert dtrt_command("run file.nc --out table.csv")[0] == 0
    assert len(pd.read_csv(tmp_path / "table.csv")) == 2 * 2 * 3 * 2 * 8


def test_placements_by_flag_are_an_axis(dtrt_command, tmp_path):
    nx.write_graphml(CLUB, tmp_path / "club.graphml")
    flags = "--network club.graphml --w 'uniform(0, 1)' --factions club --f-h 0.1 --dry-run"
    status, printed, _ = dtrt_command(f"simulate {flags} --placement a=0,33 --placement b=hubs")
    assert (status, "2 (2 placement)" in printed) == (0, True)


def test_plots_by_faction_and_of_the_histogram(study):
    one = study.sel(t_max=6, z_share=0.1)
    ax = plotting.trajectories(one)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["z", "rest"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), one.f_faction.sel(faction="rest"))
    assert "share of z" in plotting.curves(study.sel(t_max=6), "f_faction_mean").get_xlabel()
    assert "links" in plotting.trajectories(one, variable="active_links").get_ylabel()
    flat = {"k": 1, "a": 0, "noise": "2/101", "f_h": 0.5, "t_max": "inf", "measures": "histogram"}
    for bins in (7, 30, 200):  # This noise makes every count as likely.
        steps = (
            plotting.histogram(dtrt.solve(**flat, n_agents=100, bins=bins)).patches[0].get_data()
        )
        np.testing.assert_allclose(steps.values, 100 / 101)
    plt.close("all")


def test_one_graph_of_an_ensemble_can_be_drawn():
    graphs = [nx.cycle_graph(9), nx.star_graph(8)]
    result = dtrt.simulate(network=graphs, w=0.3, f_h=0.5, by_agent=True, t_max=1)
    drawn = (plotting.network(result, graph=i).collections[0].get_segments() for i in range(2))
    assert list(map(len, drawn)) == [9, 8]
    with pytest.raises(ValueError, match="graph=2"):
        plotting.network(result, graph=2)
    plt.close("all")
