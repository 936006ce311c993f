"""The least enforcement, and the least educated share, that convert an all-low society."""

from common import REALIZATIONS, axis, panels, save

import dtrt_jax as dtrt
from dtrt_jax import plotting

figure, axes = panels(1, 2)
for ax, (name, most) in zip(axes, {"enforcement": 0.3, "educated": 1}.items(), strict=True):
    grid = {"w": axis(0, 2.5, 201), "f_h": 0, name: axis(0, most, 151)}
    for k in (3, 10, 100):
        result = dtrt.simulate(k=k, **grid, realizations=REALIZATIONS)
        plotting.critical_line(result, ax, along=name, label=f"k = {k}")
    ax.set_title(r"$N$ = 1000, $f_h$ = 0, $t_\mathrm{max}$ = 100")
    ax.set_ylim(bottom=0)
save(figure, axes, "figure_interventions.png")
