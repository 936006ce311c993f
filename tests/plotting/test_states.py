"""Figures and movies of the agents on a graph."""

import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image, ImageSequence
from pixels import colours_at, legend_of, new_axes

import dtrt_jax as dtrt
from dtrt_jax import Phase, plotting
from dtrt_jax.plotting._maps import LOOKS

OPINION_COLOURS = np.array([to_rgb(LOOKS[phase].colour) for phase in (Phase.LOW, Phase.HIGH)])
VOTERS = {"k": 1, "a": 0, "f_h": 0.5, "t_max": 3, "record": [2, 0, 1], "realizations": 3}
VOTERS |= {"keep_agents": True, "by_agent": True}
SQUARE = {"network": "lattice", "network_params": {"side": 5}}
CENTRES = [(column, row) for row in range(5) for column in range(5)]


@pytest.fixture(scope="module")
def runs():
    return dtrt.simulate(**SQUARE, **VOTERS)


def drawn(result, **options):
    return plotting.network(result, new_axes(), **options)


def frames_of(path):
    with Image.open(path) as movie:
        return [np.asarray(frame.convert("RGB")) / 255 for frame in ImageSequence.Iterator(movie)]


def test_one_realization_is_drawn_as_its_state(runs):
    run = runs.sel(realization=2)
    assert (run.high_final_agents != run.high_agents.sel(time=1)).any()
    for result, state, captions in (
        (run, run.high_final_agents, []),
        (runs.isel(realization=[2]), run.high_final_agents, []),
        (run.sel(time=1), run.high_agents.sel(time=1), ["t = 1"]),
    ):
        ax = drawn(result)
        np.testing.assert_allclose(colours_at(ax, CENTRES), OPINION_COLOURS[state], atol=0.01)
        assert ax.get_title().endswith("realization 2")
        assert legend_of(ax) == ["high", "low"]
        assert [text.get_text() for text in ax.texts] == captions


def test_the_means_of_a_lattice_are_an_image_unless_places_are_given(runs):
    for ax in (drawn(runs), drawn(runs.sel(realization=0, time=1), variable="f_agent")):
        np.testing.assert_array_equal(ax.images[0].get_array(), runs.f_agent.values.reshape(5, 5))
        assert ax.get_title().endswith("3 realizations")
        assert not ax.texts
    ax = drawn(runs, pos={node: (node, 0) for node in range(25)})
    assert not ax.images
    np.testing.assert_array_equal(ax.collections[1].get_array(), runs.f_agent)


@pytest.mark.parametrize("number", [int, np.int64])
def test_pairs_of_whole_numbers_are_rows_and_columns(number):
    graph = nx.Graph()
    graph.add_nodes_from([(1, 3), (0, 0)])  # Out of order.
    graph.update(nx.grid_2d_graph(3, 4))
    graph.remove_node((2, 1))
    labels = {(i, j): (number(i - 1), number(j + 10)) for i, j in graph}
    run = dtrt.simulate(network=nx.relabel_nodes(graph, labels), **VOTERS).sel(realization=0)
    run["rank"] = run.f_agent.copy(data=np.arange(11.0))
    expected = np.full((3, 4), np.nan)
    for node, label in labels.items():
        expected[node] = run["rank"].sel(agent=str(label))
    image = drawn(run, variable="rank").images[0].get_array()
    np.testing.assert_array_equal(image.filled(np.nan), expected)


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph([(0, 0), (0, 1), (10**9, 10**9)]),
        nx.path_graph([(0, 0), (0, 1), (0.5, 1)]),
        nx.circulant_graph(25, [1, 2]),
    ],
)
@pytest.mark.slow
def test_other_graphs_are_nodes_and_edges(graph):
    graph.name = "lattice"
    run = dtrt.simulate(network=graph, **VOTERS).sel(realization=0)
    edges, nodes = drawn(run).collections
    assert len(edges.get_segments()) == len(graph.edges)
    np.testing.assert_array_equal(nodes.get_array(), run.high_final_agents)


@pytest.mark.slow
def test_a_run_is_drawn_on_the_graph_that_it_ran_on():
    graphs = {"nine": [nx.cycle_graph(9), nx.star_graph(8)], "four": nx.path_graph(4)}
    result = dtrt.simulate(network=graphs, **VOTERS)
    nine = result.sel(network="nine")
    edges = [drawn(nine.sel(realization=r)).collections[0].get_segments() for r in range(3)]
    assert list(map(len, edges)) == [9, 8, 9]
    with pytest.raises(ValueError, match="realization 1 ran on graph 1"):
        drawn(nine.sel(realization=1), graph=0)
    with pytest.raises(ValueError, match="ensemble"):
        drawn(nine.sel(realization=1, drop=True))
    four = result.sel(network="four", realization=0)
    assert drawn(four).collections[1].get_array().tolist() == list(four.high_final_agents[:4])


def test_few_integers_get_a_legend_and_other_numbers_a_scale(runs):
    run = runs.sel(realization=0)
    spins = np.arange(25) % 3 - 1
    run["spin_final_agents"] = ("agent", spins, {"long_name": "$pin$"})
    ax = drawn(run, variable="spin_final_agents")
    assert legend_of(ax) == ["-1", "0", "1"]
    assert ax.get_legend().get_title().get_text() == r"\$pin\$"
    fills = np.array([handle.get_facecolor()[:3] for handle in ax.get_legend().legend_handles])
    np.testing.assert_allclose(colours_at(ax, CENTRES), fills[spins + 1], atol=0.01)
    for values in (np.arange(25) - 1, np.linspace(-1, 23, 25) ** 3):
        (image,) = drawn(run.assign(age=("agent", values)), variable="age").images
        np.testing.assert_array_equal(image.get_array().filled(99).ravel(), values)
        assert image.get_clim() == (-1, values[-1])
        assert image.colorbar.ax.get_ylabel() == "age"


def test_a_movie_shows_each_state_in_the_order_of_time(runs, tmp_path):
    run = runs.sel(realization=1)
    ax = new_axes()
    plotting.movie(run, ax).save(tmp_path / "run.gif", writer="pillow")
    columns, rows = ax.transData.transform(CENTRES).astype(int).T
    shown = [frame[-rows, columns] for frame in frames_of(tmp_path / "run.gif")]
    np.testing.assert_allclose(shown, OPINION_COLOURS[run.high_agents.sortby("time")], atol=0.03)


@pytest.mark.slow
def test_a_movie_keeps_one_scale_names_the_period_and_ends_with_the_run(tmp_path):
    periods = {"$5": {"start": 1, "duration": 1, "noise": 0.1}}
    result = dtrt.simulate(**SQUARE, **VOTERS | {"t_max": [1, 3]}, periods=periods)
    result["age_agents"] = result.high_agents + result.time
    for t_max, captions in (
        (3, ["t = 0", r"t = 1, during \$5", "t = 2"]),
        (1, ["t = 0", r"t = 1, during \$5"]),
    ):
        run = result.sel(t_max=t_max, realization=0)
        ax = new_axes()
        seen = []

        def look(*_, ax=ax, seen=seen):
            seen.append((ax.texts[0].get_text(), ax.images[0].get_clim()))

        animation = plotting.movie(run, ax, variable="age_agents")
        animation.save(tmp_path / "run.gif", writer="pillow", dpi=30, progress_callback=look)
        assert seen == [(caption, (0, len(captions))) for caption in captions]
    with pytest.raises(ValueError, match="ends at t_max=1"):
        drawn(run.sel(time=2))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: plotting.movie(r), r"3 realizations.*sel\(realization=0\)"),
        (lambda r: plotting.network(r.drop_vars("f_agent")), "3 realizations"),
        (lambda r: plotting.network(r.drop_dims("agent")), "by_agent=True or keep_agents=True"),
        (lambda r: plotting.network(r, variable="flips"), "no number for each node.*f_agent"),
        (lambda r: plotting.network(r.sel(realization=0), variable="high_agents"), "has time"),
        (lambda r: plotting.movie(r.drop_dims("agent")), "keep_agents=True and record"),
        (lambda r: plotting.movie(r.drop_dims("time")), "with record="),
        (lambda r: plotting.movie(r.sel(realization=0, time=1)), "time axis"),
        (lambda r: plotting.movie(r, variable="f_agent"), "time axis"),
        (lambda r: plotting.movie(r.sel(realization=0).expand_dims(run=2)), "only time and agent"),
        (lambda r: plotting.movie(r.high_agents), "plots take a Dataset"),
    ],
)
def test_what_cannot_be_drawn_says_why(runs, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(runs)


def test_the_command_saves_a_movie_and_a_state(runs, dtrt_command, tmp_path):
    dtrt.save(runs, "r.nc")
    assert dtrt_command("plot r.nc --kind movie --select realization=1 --out run.gif")[0] == 0
    states = runs.high_agents.sel(realization=1).sortby("time")
    for frame, state in zip(frames_of("run.gif"), states, strict=True):
        low, high = ((abs(frame - x).max(axis=-1) < 0.03).sum() for x in OPINION_COLOURS)
        assert high / (low + high) == pytest.approx(state.mean().item(), abs=0.01)
    assert dtrt_command("plot r.nc --select realization=1 --select time=2 --out s.svg")[0] == 0
    assert "t = 2" in (tmp_path / "s.svg").read_text("utf-8")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.nc", "run.gif", "s.svg"]
    assert "exists already" in dtrt_command("plot r.nc --select realization=0 --out run.gif")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out run.gif", "--select realization=0"),
        ("--kind movie --out run.png", "must end in .gif"),
        ("--kind network --out run.gif", "a GIF is a movie"),
        ("--out run.gif --x time", "--x does not apply"),
        ("--out run.gif --variable high_agent", "did you mean 'high_agents'"),
    ],
)
def test_the_command_says_what_a_movie_lacks(runs, dtrt_command, tmp_path, flags, message):
    dtrt.save(runs, "r.nc")
    status, _, error = dtrt_command(f"plot r.nc {flags}")
    assert (status, [path.name for path in tmp_path.iterdir()]) == (2, ["r.nc"])
    assert message in error
