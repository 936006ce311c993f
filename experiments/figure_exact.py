"""A simulated diagram beside the exact one, both at 1001×1001."""

import matplotlib.pyplot as plt
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

grid = {"k": 100, "w": np.linspace(0, 2.5, 1001), "f_h": np.linspace(0, 1, 1001)}
results = {
    "simulated, 100 realizations": dtrt.simulate(**grid, realizations=100),
    "exact": dtrt.solve(**grid),
}
figure, axes = plt.subplots(1, 2, figsize=(8.8, 4), layout="constrained")
for (name, result), ax in zip(results.items(), axes, strict=True):
    plotting.phase_diagram(result, ax).set_title(f"$k$ = 100, {name}")
plotting.critical_line(dtrt.mean_field(**grid, t_max=0), axes[1])

legend = {}  # One below the panels, in the place of theirs.
for letter, ax in zip("ab", axes, strict=True):
    ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
    legend |= {handle.get_label(): handle for handle in ax.get_legend().legend_handles}
    ax.get_legend().remove()
columns = len(legend) if len(legend) <= 5 else 3
figure.legend(handles=legend.values(), loc="outside lower center", ncols=columns, frameon=False)
figure.savefig("figure_exact.png", dpi=170)
