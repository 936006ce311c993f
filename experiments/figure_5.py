"""The paper's Fig. 5: mean-field diagrams for k=3, in each regime of x2."""

from itertools import groupby

import matplotlib.pyplot as plt
import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import plotting

REGIMES = {
    1.25: r"$1 < x_2 < 1.5$",
    1.6: r"$1.5 < x_2 < 2$",
    2.5: r"$2 < x_2 < 3$",
    4: r"$x_2 > 3$",
}
figure, axes = plt.subplots(2, 2, figsize=(8.8, 7.6), layout="constrained")
for (x2, regime), ax in zip(REGIMES.items(), axes.flat, strict=True):
    result = dtrt.mean_field(
        k=3, x2=x2, a=np.linspace(0, 3.5 * x2, 701), f_h=np.linspace(0, 1, 500)
    )
    plotting.phase_diagram(result, ax).set_title(f"{regime}, drawn at $x_2$ = {x2}")
    # No group of three reaches a threshold above 3, so all of those act alike.
    columns = groupby(
        result.a.values, lambda a, x2=x2: [min(n, 4) for n in dtrt.thresholds(k=3, a=a, x2=x2)]
    )
    for pair, values in columns:
        a = list(values)
        ax.axvline(a[0], color="0.3", linewidth=0.5)
        label = "({}, {})".format(*(n if n < 4 else "–" for n in pair))
        ax.text(
            np.mean(a), 0.7, label, rotation=90, ha="center", va="center_baseline", fontsize="small"
        )

legend = {}  # One below the panels, in the place of theirs.
for letter, ax in zip("abcd", axes.flat, strict=True):
    ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
    legend |= {handle.get_label(): handle for handle in ax.get_legend().legend_handles}
    ax.get_legend().remove()
columns = len(legend) if len(legend) <= 5 else 3
figure.legend(handles=legend.values(), loc="outside lower center", ncols=columns, frameon=False)
figure.savefig("figure_5.png", dpi=170)
