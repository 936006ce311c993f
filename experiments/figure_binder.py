"""Binder cumulants of the Ising model on square lattices, which cross at its critical point."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

LATTICES = {f"{side} × {side}": nx.grid_2d_graph(side, side, periodic=True) for side in (8, 16, 24)}

result = dtrt.simulate(
    network=LATTICES,
    rule="ising",
    rule_params={"temperature": np.linspace(2.15, 2.43, 8)},
    f_h=1,
    burn_in=2000,
    t_max=8000,
    realizations=100,
    engine="coupled",
)
figure, ax = plt.subplots(figsize=(5.4, 4), layout="constrained")
plotting.curves(result, "binder", ax, x="temperature")
ax.plot(2.269185, 0.61069, "k+", markersize=13, label="critical point of an infinite lattice")
ax.legend(frameon=False, fontsize="small")
figure.savefig("figure_binder.png", dpi=170)
