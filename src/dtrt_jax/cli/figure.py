"""Choose a figure for a result, and write it with no display."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from .. import _atomic, plotting
from ..plotting._layout import MAPPED
from ..plotting._maps import is_paper
from ..request.k_dist import clean_distribution
from ..request.values import ParameterError, choice, exact, suggestion, switch
from ..results.files import FIGURE_SUFFIXES
from .outputs import load_input, require_free

KINDS = ("auto", "phase", "heatmap", "curves", "trajectories", "network")
_MOST_PANELS = 12
_LEAST_MAP_SIDE = 5


def require_format(path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise ValueError(f"{path}: a figure's name must end in one of {', '.join(FIGURE_SUFFIXES)}")


def choose_kind(sizes: Mapping[Any, int], has_time: bool) -> str:
    """The figure that suits a grid's axes. Raises if there is none."""
    lengths = sorted(size for size in sizes.values() if size > 1)
    if has_time and (len(lengths) < 2 or (len(lengths) == 2 and lengths[0] < _LEAST_MAP_SIDE)):
        return "trajectories"
    if len(lengths) == 1:
        return "curves"
    if len(lengths) == 2 or (len(lengths) == 3 and lengths[0] <= _MOST_PANELS):
        return "phase"
    axes = ", ".join(f"{name} ({size})" for name, size in sizes.items() if size > 1) or "none"
    raise ValueError(
        f"a figure needs recorded times, one or two axes, or a third of at most {_MOST_PANELS} "
        f"values; the axes here are {axes}. From a saved result, dtrt plot --select cuts an axis"
    )


def draw(
    result: xr.Dataset,
    path: Path,
    kind: str = "auto",
    variable: str | None = None,
    style: str = "color",
    lines: Sequence[xr.Dataset] = (),
) -> None:
    sizes = {
        d: n for d, n in result.sizes.items() if n > 1 and d not in ("time", "realization", "agent")
    }
    if kind == "auto" and "f_agent" in result and not sizes and variable in (None, "f_agent"):
        kind = "network"
    if kind == "auto":
        kind = choose_kind(sizes, "time" in result.dims and variable in (None, "f"))
        kind = "heatmap" if kind == "phase" and variable not in (None, "phase") else kind
    is_map = kind in ("phase", "heatmap")
    for flag, unused in (
        (
            "--variable",
            variable
            not in (
                None,
                {"phase": "phase", "trajectories": "f", "network": "f_agent"}.get(kind, variable),
            ),
        ),
        ("--style", is_paper(style) and kind != "phase"),
        ("--line", bool(lines) and not is_map),
    ):
        if unused:
            raise ValueError(f"{flag} does not apply to a figure of kind {kind}")
    panels = [result]
    few = [dim for dim, size in sizes.items() if size <= _MOST_PANELS]
    if is_map and len(sizes) == 3 and few:
        dim = min(few, key=lambda dim: (dim == "f_h", dim in ("a", "w"), sizes[dim]))
        panels = [result.isel({dim: i}) for i in range(sizes[dim])]
    columns = min(len(panels), 2 if len(panels) <= 4 else 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=((6.8 if is_map else 5.8) * columns, 4.4 * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        ax = figure.add_subplot(rows, columns, number)
        if kind == "phase":
            plotting.phase_diagram(panel, ax, style=style)
        elif kind == "network":
            plotting.network(panel, ax)
        elif kind == "trajectories":
            plotting.trajectories(panel, ax)
        else:
            (plotting.heatmap if is_map else plotting.curves)(panel, variable, ax)
        for line in lines:
            shared = {d: panel[d] for d in line.dims if d in panel.coords and d not in panel.dims}
            line = _select(line, {str(d): str(v.item()) for d, v in shared.items()})
            plotting.critical_line(line, ax, along=str(MAPPED[ax][1]))
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=200)
    _atomic.write_bytes(path, image.getbuffer())


def _select(result: xr.Dataset, choices: Mapping[str, str]) -> xr.Dataset:
    for name, text in choices.items():
        if name not in result.dims:
            known = suggestion(name, map(str, result.dims))
            raise ParameterError("select", name, f"is not an axis of this result; {known}")
        values = result[name].values
        value: Any
        if name == "k_dist":
            value = str(clean_distribution(name, text))
        elif values.dtype.kind in "OUT":
            value = text
        else:
            value = switch(name, text) if name == "replace" else float(exact(name, text))
        if value not in values:
            near = (
                values
                if isinstance(value, str)
                else sorted(values, key=lambda v: abs(float(v) - float(value)))[:2]
            )
            problem = f"is not on that axis; try {' or '.join(map(str, near))}"
            raise ParameterError(name, text, problem)
        result = result.sel({name: value})
    return result


def plot_file(
    source: Path,
    out: Path,
    kind: str,
    variable: str | None,
    style: str,
    selections: list[str],
    lines: list[Path],
    overwrite: bool,
) -> None:
    require_format(out)
    require_free([out], [source, *lines], overwrite)
    choices = {}
    for selection in selections:
        name, equals, value = selection.partition("=")
        name = name.strip().lower().replace("-", "_")
        if not equals or name in choices:
            raise ParameterError("select", selection, "write NAME=VALUE, once for each axis")
        choices[name] = value
    result = _select(load_input(source), choices)
    overlays = [load_input(path) for path in lines]
    draw(result, out, choice("kind", kind, KINDS), variable, style, overlays)
