"""The paper's Fig. 4: four distributions of the group size, all with a mean of 10."""

from common import REALIZATIONS, axis, panels, save, share_legend

import dtrt_jax as dtrt
from dtrt_jax import plotting

result = dtrt.simulate(
    k=10,
    k_dist=["exponential", "fixed", "square", "power-law"],
    w=axis(0, 5, 201),
    f_h=axis(0, 1, 201),
    realizations=REALIZATIONS,
)
figure, axes = panels(2, 2)
for k_dist, ax in zip(result.k_dist, axes, strict=True):
    plotting.phase_diagram(result.sel(k_dist=k_dist), ax).set_title(f"{k_dist.item()} $k$, mean 10")
share_legend(figure, axes)
save(figure, axes, "figure_4.png")
