"""The paper's Fig. 1: phase diagrams for groups of 1 and 100."""

from common import REALIZATIONS, axis, panels, save, share_legend

import dtrt_jax as dtrt
from dtrt_jax import plotting

result = dtrt.simulate(
    k=[1, 100], w=axis(0, 2.5, 201), f_h=axis(0, 1, 201), realizations=REALIZATIONS
)
figure, axes = panels(1, 2)
for k, ax in zip(result.k, axes, strict=True):
    plotting.phase_diagram(result.sel(k=k), ax)
share_legend(figure, axes)
save(figure, axes, "figure_1.png")
