"""Readers of the first format, which laid out the measures of its time in one fixed order."""

import json
from collections.abc import Mapping

import numpy as np

from ..engines.schedule import schedule_of
from ..engines.shapes import Shape
from ..measures.layout import Layout
from ..measures.sums import Sums
from ..request.runs import Runs
from .parts import integers
from .snapshots import Snapshot, window_of

_FINAL = ("p_high", "p_low", "flips", "f_final", "t_final")
_SAMPLED = ("f_mean", "m_abs", "m2", "m4")
_SHAPE_FIELDS = (
    *("width", "capacity", "scan_length", "unroll", "table_entries", "round_cost"),
    *("shortest_round", "longest_round", "updates_per_step", "patience", "interleave"),
)


def _sums(layout: Layout, runs: Runs, found: Mapping[str, np.ndarray]) -> Sums:
    sums = Sums.merged(layout, runs)
    for name in found.keys() & sums.arrays.keys():
        sums.arrays[name][...] = found[name].reshape(sums.arrays[name].shape)
    return sums


def read_part(layout: Layout, part: Mapping[str, np.ndarray]) -> Sums:
    """`totals` and `squares` are [graph and quantity, range], and `kept` is [quantity, run]."""
    request = layout.request
    runs = Runs(*part["ranges"].T).cut(request.realizations)
    shape = (len(runs.starts), request.n_graphs, -1)
    totals, squares = (integers(part[name]).T.reshape(shape) for name in ("totals", "squares"))
    where: dict[str, int | slice] = {name: i for i, name in enumerate(_FINAL)}
    where |= {"f": slice(5, 5 + len(request.record))} | {x: i - 5 for i, x in enumerate(_SAMPLED)}
    found = {name: totals[..., i] for name, i in where.items()}
    found |= {f"{name}*{name}": squares[..., i] for name, i in where.items()}
    found |= {"m_abs*m2": totals[..., -1], "m2*m4": squares[..., -1]}
    if request.by_agent:
        # It pooled the graphs, so the first gets all, and no run counts as kept apart.
        highs = part["highs"].reshape(len(runs.starts), 1, -1)
        found["f_agent"] = np.pad(highs, ((0, 0), (0, request.n_graphs - 1), (0, 0)))
    if len(kept := part["kept"]):
        found |= {"f_final_runs": kept[0], "t_final_runs": kept[1], "f_runs": kept[2:].T}
    return _sums(layout, runs, found)


def read_snapshot(layout: Layout, stored: Mapping[str, np.ndarray]) -> Snapshot:
    """Its arrays were the states, the lanes, the next pause, and the device's sums."""
    (workload, _), (shape, n_ranges, n_sums, *_), _ = json.loads(stored["facts"].item())
    *arrays, pause, flat = (stored[f"arr_{i}"] for i in range(len(stored) - 3))
    n_of_lanes = 6 if arrays[-2].dtype == np.float32 else 5
    request = layout.request
    runs = Runs(*stored["ranges"])
    found = {}
    if n_times := len(request.record):  # Until the end, only recorded times were summed.
        column = runs.starts[0] // request.realizations // request.grid.column_height
        society = request.grid.societies[column]
        times = schedule_of(request, society.n_agents, society.t_max).numbers
        rows = len(runs.starts) * request.n_graphs
        flat = flat[rows * (14 if request.burn_in is None else 57) :]
        recorded = flat[: 2 * n_times * rows].reshape(n_times, rows, 2)[times].T * (times >= 0)
        found = {"f": recorded[0], "f*f": recorded[1]}
        if request.keep_runs:
            n_highs = len(runs.starts) * request.grid.values["n_agents"][0] * request.by_agent
            kept = flat[2 * n_times * rows + n_highs + 2 * runs.size :][: n_times * runs.size]
            found["f_runs"] = kept.reshape(n_times, -1)[times].T * (times >= 0)
    platform, memory, runs_per_worker, *_ = workload
    workload = {"platform": platform, "memory": memory, "runs_per_worker": runs_per_worker}
    shape = dict(zip(_SHAPE_FIELDS, shape, strict=False))
    del shape["table_entries"]
    return Snapshot(
        sums=_sums(layout, runs, found),
        window=window_of(request, stored["columns"], None),
        workload=workload | {"has_scalar_loops": False},
        shape=Shape(**shape, n_ranges=n_ranges, n_sums=n_sums),
        signature=None,
        arrays=[*arrays[:-n_of_lanes], pause],
    )
