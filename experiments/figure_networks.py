"""Phase diagrams with six partners on average: well mixed, and on three kinds of network."""

import networkx as nx
from common import REALIZATIONS, axis, panels, save, share_legend

import dtrt_jax as dtrt
from dtrt_jax import plotting

SOCIETIES = {
    "well mixed, $k$ = 6": {"k": 6},
    "triangular lattice": {"network": nx.triangular_lattice_graph(40, 50, periodic=True)},
    "small world": {"network": nx.watts_strogatz_graph(1000, 6, 0.1, seed=0)},
    "scale-free": {"network": nx.barabasi_albert_graph(1000, 3, seed=0)},
}
figure, axes = panels(2, 2)
for (name, society), ax in zip(SOCIETIES.items(), axes, strict=True):
    result = dtrt.simulate(
        **society, w=axis(0, 2.5, 76), f_h=axis(0, 1, 76), realizations=REALIZATIONS
    )
    plotting.phase_diagram(result, ax).set_title(f"{name}, $N$ = {result.n_agents.item()}")
share_legend(figure, axes)
save(figure, axes, "figure_networks.png")
