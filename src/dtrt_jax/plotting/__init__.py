"""Figures of results. Each function takes a Dataset and returns the Axes that it drew on."""

from ._graph import network
from ._lines import critical_line, curves, histogram, trajectories
from ._maps import heatmap, phase_diagram

__all__ = [
    "critical_line",
    "curves",
    "heatmap",
    "histogram",
    "network",
    "phase_diagram",
    "trajectories",
]
