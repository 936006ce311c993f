"""A simulated diagram beside the exact one, both at 1001×1001."""

from common import REALIZATIONS, axis, panels, save, share_legend

import dtrt_jax as dtrt
from dtrt_jax import plotting

grid = {"k": 100, "w": axis(0, 2.5, 1001), "f_h": axis(0, 1, 1001)}
results = {
    f"simulated, {REALIZATIONS} realizations": dtrt.simulate(**grid, realizations=REALIZATIONS),
    "exact": dtrt.solve(**grid),
}
figure, axes = panels(1, 2)
for (name, result), ax in zip(results.items(), axes, strict=True):
    plotting.phase_diagram(result, ax).set_title(f"$k$ = 100, {name}")
plotting.critical_line(dtrt.mean_field(**grid, t_max=0), axes[1])
share_legend(figure, axes)
save(figure, axes, "figure_exact.png")
