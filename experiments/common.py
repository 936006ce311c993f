"""What the figure scripts share. `--small FOLDER` draws a quick, coarse figure there."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

_parser = argparse.ArgumentParser()
_parser.add_argument("--small", type=Path, metavar="FOLDER", help="draw a coarse figure there")
SMALL = _parser.parse_args().small
REALIZATIONS = 2 if SMALL else 100


def axis(start, stop, count):
    return np.linspace(start, stop, 4 if SMALL else count)


def panels(rows, columns, **options):
    size = (4.2 * columns + 0.4, 3.6 * rows + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    return figure, list(axes.flat)


def share_legend(figure, axes):
    """One legend below the panels, in the place of theirs."""
    entries = {}
    for ax in axes:
        legend = ax.get_legend()
        labels = (text.get_text() for text in legend.get_texts())
        entries |= zip(labels, legend.legend_handles, strict=True)
        legend.remove()
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=len(entries) if len(entries) <= 5 else 3,
        frameon=False,
    )


def save(figure, axes, name):
    for letter, ax in zip("abcd", axes, strict=False):
        ax.set_title(f"({letter}) {ax.get_title()}", fontsize="medium")
    figure.savefig((SMALL or Path(__file__).parents[1] / "figures") / name, dpi=170)
