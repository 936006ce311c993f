"""The paper's Fig. 4: four distributions of the group size, all with a mean of 10."""

import matplotlib.pyplot as plt
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

result = dtrt.simulate(
    k=10,
    k_dist=["exponential", "fixed", "square", "power-law"],
    w=np.linspace(0, 5, 201),
    f_h=np.linspace(0, 1, 201),
    realizations=100,
)
figure, axes = plt.subplots(2, 2, figsize=(8.8, 7.6), layout="constrained")
for k_dist, ax in zip(result.k_dist, axes.flat, strict=True):
    plotting.phase_diagram(result.sel(k_dist=k_dist), ax).set_title(f"{k_dist.item()} $k$, mean 10")

legend = {}  # One below the panels, in the place of theirs.
for letter, ax in zip("abcd", axes.flat, strict=True):
    ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
    legend |= {handle.get_label(): handle for handle in ax.get_legend().legend_handles}
    ax.get_legend().remove()
columns = len(legend) if len(legend) <= 5 else 3
figure.legend(handles=legend.values(), loc="outside lower center", ncols=columns, frameon=False)
figure.savefig("figure_4.png", dpi=170)
