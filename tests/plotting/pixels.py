"""What a figure shows, read from its rendered pixels and its legend."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def new_axes():
    return Figure(layout="constrained").add_subplot()


def colours_at(ax, points, transform=None):
    """The colours of the rendered pixels at these (x, y), from 0 to 1. By default of the data."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    columns, rows = (transform or ax.transData).transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[-1 - rows, columns, :3] / 255


def legend_of(ax):
    legend = ax.get_legend()
    return [text.get_text() for text in legend.get_texts()] if legend else []
