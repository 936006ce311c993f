"""Where the theory says that it may be wrong, has nothing to say, or is not done yet."""

import networkx as nx
import numpy as np
import pytest

import dtrt_jax as dtrt
from dtrt_jax.request.request import Request
from dtrt_jax.theory.kinds import grid
from dtrt_jax.theory.mean_field import integrate_grid

REGULAR = {"degrees": {4: 1}, "f_h": 0.2, "t_max": 2}
ZEALOTS = {"factions": {"zealots": 0.1}, "faction_params": {"zealots": {"fixed": True}}}


@pytest.mark.parametrize(
    "model",
    [{"rule": "majority", "educated": [0, 0.16]}, {"w": 0.1, "approximation": "pair"} | ZEALOTS],
)
def test_fixed_agents_on_a_network_get_a_warning(model):
    with pytest.warns(UserWarning, match=r"at 1 point\(s\) some agents are fixed"):
        dtrt.mean_field(**REGULAR, **model)


@pytest.mark.parametrize(
    "model",
    [
        {"rule": "q-voter", "k": 1, "noise": 0.1, "degrees": {3: 1, 6: 1}},
        {"rule": "threshold", "rule_params": {"threshold": 0.3}},
        {"rule": "majority", "k": 3, "degrees": None},
    ],
    ids=["linear", "cascade", "well mixed"],
)
def test_fixed_agents_get_no_warning_where_the_theory_holds(model):
    assert dtrt.mean_field(**REGULAR | model, educated=0.1).f_final >= 0.1


@pytest.mark.parametrize("approximation", ["master", "pair", "degree"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_graph_with_no_edges_has_no_share_of_active_links(approximation, noise):
    model = {"network": nx.empty_graph(10), "w": 0.3, "f_h": 0.5, "noise": noise, "record": [1]}
    result = dtrt.mean_field(**model, measures="active_links", approximation=approximation)
    assert result.active_links_final.isnull() and result.active_links.isnull().all()
    assert result.f_final == pytest.approx(0.5)


class Bar(list):
    update = list.append


@pytest.mark.parametrize(
    "model",
    [
        {"degrees": {3: 1, 20: 1}, "w": 0.3, "noise": 0.02},
        {"degrees": {6: 1}, "w": [0.3, 0.31, 0.32]},
        {"k": 10, "w": 0.3, "a_width": [0, 2]},
    ],
)
def test_progress_is_whole_only_at_the_end(model, monkeypatch):
    request = Request.build("mean-field", model | {"f_h": "0.1:0.5:40"})
    bar, integrate, after_integrating = Bar(), grid.integrate, []

    def watched(*arguments):
        paths = integrate(*arguments)
        after_integrating.append(sum(bar))
        return paths

    monkeypatch.setattr(grid, "integrate", watched)
    integrate_grid(request, bar)
    assert 0 < max(after_integrating) < sum(bar) == request.grid.n_points
    assert np.min(bar) >= 0
