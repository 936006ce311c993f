"""Phase diagrams with six partners on average: well mixed, and on three kinds of network."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

SOCIETIES = {
    "well mixed, $k$ = 6": {"k": 6},
    "triangular lattice": {"network": nx.triangular_lattice_graph(40, 50, periodic=True)},
    "small world": {"network": nx.watts_strogatz_graph(1000, 6, 0.1, seed=0)},
    "scale-free": {"network": nx.barabasi_albert_graph(1000, 3, seed=0)},
}
figure, axes = plt.subplots(2, 2, figsize=(8.8, 7.6), layout="constrained")
for (name, society), ax in zip(SOCIETIES.items(), axes.flat, strict=True):
    grid = {"w": np.linspace(0, 2.5, 101), "f_h": np.linspace(0, 1, 101)}
    engine = "coupled" if "network" in society else "auto"
    result = dtrt.simulate(**society, **grid, realizations=100, engine=engine)
    plotting.phase_diagram(result, ax).set_title(f"{name}, $N$ = {result.n_agents.item()}")

legend = {}  # One below the panels, in the place of theirs.
for letter, ax in zip("abcd", axes.flat, strict=True):
    ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
    legend |= {handle.get_label(): handle for handle in ax.get_legend().legend_handles}
    ax.get_legend().remove()
columns = len(legend) if len(legend) <= 5 else 3
figure.legend(handles=legend.values(), loc="outside lower center", ncols=columns, frameon=False)
figure.savefig("figure_networks.png", dpi=170)
