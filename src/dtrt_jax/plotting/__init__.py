"""Figures of results. Each function takes a Dataset, and all but `movie` return their Axes."""

from ._graph import movie, network
from ._lines import critical_line, curves, histogram, trajectories
from ._maps import heatmap, phase_diagram

__all__ = [
    "critical_line",
    "curves",
    "heatmap",
    "histogram",
    "movie",
    "network",
    "phase_diagram",
    "trajectories",
]
