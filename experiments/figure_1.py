"""The paper's Fig. 1: phase diagrams for groups of 1 and 100."""

import matplotlib.pyplot as plt
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

result = dtrt.simulate(
    k=[1, 100], w=np.linspace(0, 2.5, 201), f_h=np.linspace(0, 1, 201), realizations=100
)
figure, axes = plt.subplots(1, 2, figsize=(8.8, 4), layout="constrained")
for k, ax in zip(result.k, axes, strict=True):
    plotting.phase_diagram(result.sel(k=k), ax)

legend = {}  # One below the panels, in the place of theirs.
for letter, ax in zip("ab", axes, strict=True):
    ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
    legend |= {handle.get_label(): handle for handle in ax.get_legend().legend_handles}
    ax.get_legend().remove()
columns = len(legend) if len(legend) <= 5 else 3
figure.legend(handles=legend.values(), loc="outside lower center", ncols=columns, frameon=False)
figure.savefig("figure_1.png", dpi=170)
