"""The paper's Fig. 2: the high share against time, at four points."""

from common import REALIZATIONS, axis, panels, save

import dtrt_jax as dtrt
from dtrt_jax import plotting

POINTS = [
    {"k": 1, "a": 2, "a_width": 0.2, "f_h": 0.01},
    {"k": 1, "a": 1.8, "f_h": 0.01},
    {"k": 100, "a": 150, "f_h": 0.7},
    {"k": 1, "a": 0.3, "f_h": 0.1},
]
figure, axes = panels(2, 2)
for point, ax in zip(POINTS, axes, strict=True):
    result = dtrt.simulate(
        **point, record=axis(0, 100, 401), keep_runs=True, realizations=REALIZATIONS
    )
    plotting.trajectories(result, ax).set_ylim(-0.02, 1.02)
save(figure, axes, "figure_2.png")
