"""The paper's Fig. 3: the time to consensus, and how the transition moves with the time allowed."""

import matplotlib.pyplot as plt
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

figure, axes = plt.subplots(1, 2, figsize=(8.8, 4), layout="constrained")
for ax, a, t_max in zip(axes, (25, 100), (100, [10, 100, 10_000]), strict=True):
    result = dtrt.simulate(
        k=100, a=a, t_max=t_max, f_h=np.linspace(0.002, 0.998, 499), realizations=100
    )
    plotting.curves(result, "t_final", ax).set_yscale("log")
    exact = dtrt.solve(k=100, a=a, t_max=t_max, f_h=np.linspace(0, 1, 1001))
    critical = dtrt.critical_fraction(exact)
    heights = exact.t_final.sel(f_h=critical)
    for point in zip(np.ravel(critical), np.ravel(heights), strict=True):
        style = {"textcoords": "offset points", "fontsize": "small", "va": "center"}
        ax.annotate(f"{point[0]:.3f}", point, (18, 3), arrowprops={"arrowstyle": "->"}, **style)
    ax.set_ylim(1, 2.5 * np.max(t_max))
axes[1].legend(loc="lower left", frameon=False, fontsize="small", ncols=2, columnspacing=0.8)

exact = dtrt.solve(
    k=100, a=100, t_max=np.round(10 ** np.linspace(1, 6, 11)), f_h=np.linspace(0, 1, 1001)
)
inset = axes[1].inset_axes((0.7, 0.6, 0.27, 0.26))
inset.loglog(exact.t_max, dtrt.critical_fraction(exact), "k.-", linewidth=1)
inset.set_yticks([0.4, 0.5, 0.6], ["0.4", "0.5", "0.6"])
inset.set_xticks([1e1, 1e3, 1e5])
inset.minorticks_off()
inset.tick_params(labelsize="x-small")
inset.set_xlabel(r"$t_\mathrm{max}$", fontsize="small", labelpad=0)
inset.set_ylabel("critical $f_h$", fontsize="small", labelpad=1)

for letter, ax in zip("ab", axes, strict=True):
    ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
figure.savefig("figure_3.png", dpi=170)
