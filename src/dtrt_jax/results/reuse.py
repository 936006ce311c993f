"""Find in earlier results the runs that a request shares with them.

Points match by what names their random streams, so their runs are the very same.
"""

import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..engines.base import assign
from ..measures import measures_of
from ..measures.estimates import by_network
from ..measures.layout import Layout
from ..model.identity import identities
from ..request.editions import CORRECTED, corrected_columns
from ..request.request import Request
from ..sweep.reuse import Held
from .dataset import VARIABLES
from .files import load
from .integrity import stored_arguments, stored_request
from .packed import CHECKSUMS, unpacked
from .slices import Unfit, contents_of


def _results(sources: Any) -> Iterator[tuple[str, xr.Dataset]]:
    kinds = xr.Dataset | xr.DataArray | str | os.PathLike
    is_one = isinstance(sources, kinds) or not isinstance(sources, Iterable)
    for number, source in enumerate([sources] if is_one else sources, 1):
        if isinstance(source, xr.Dataset):
            yield "the result" if is_one else f"result {number}", source.compute()
        elif not isinstance(source, str | os.PathLike):
            kind = type(source).__name__
            raise ValueError(f"reuse is of type {kind}: give results or their paths")
        else:
            try:
                yield os.fspath(source), load(source)
            except OSError as error:
                raise ValueError(f"reuse {source}: cannot be read: {error.strerror}") from None


def _engines(request: Request) -> np.ndarray:
    names = np.empty(request.grid.n_columns, object)
    for name, indices in assign(request, request.grid.societies).items():
        names[indices] = name
    return names


def _indices(wanted: Iterable[object], held: Iterable[object]) -> np.ndarray:
    """Where each stands among those held, or −1."""
    index = {item: i for i, item in enumerate(held)}
    return np.array([index.get(item, -1) for item in wanted], int)


def held_runs(sources: object, request: Request, platform: str) -> Iterator[Held]:
    """What results or their paths hold of a request. One that cannot serve gets a warning."""
    for name, result in _results(sources) if sources is not None else ():
        try:
            yield from _match(request, _earlier_request(request, platform, result), name, result)
        except Unfit as reason:
            warnings.warn(f"reuse: {name} is left out, since {reason}", stacklevel=2)


def _earlier_request(request: Request, platform: str, result: xr.Dataset) -> Request:
    try:
        arguments = stored_arguments(result)
        earlier = Request.build(arguments["method"], arguments)
    except ValueError as error:
        raise Unfit(f"it {error}" if str(error).startswith("holds") else error) from None
    if earlier.method != "simulate":
        raise Unfit(f"it is from {earlier.method}, and holds no runs")
    for what, theirs, own in (
        ("seed", earlier.seed, request.seed),
        ("backend", result.attrs.get("backend"), platform),
        ("rule", earlier.grid.rule.name, request.grid.rule.name),
    ):
        if theirs != own:
            raise Unfit(f"its {what} is {theirs}, not {own}")
    if reasons := list(filter(None, (own.obstacle(earlier) for own in measures_of(request)))):
        raise Unfit(", and ".join(reasons))
    return earlier


def _shared_points(request: Request, earlier: Request, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The points of the request that the earlier one has too, and their numbers there."""
    grid = request.grid
    theirs = earlier.grid
    columns = _indices(identities(grid.societies), identities(theirs.societies))
    rows = _indices(grid.values["f_h"], theirs.values["f_h"])
    if (columns < 0).all() or (rows < 0).all():
        raise Unfit(
            "it shares no point with this request: a parameter, the rule, "
            "a graph or the number of graphs differs"
        )
    engines = _engines(earlier)[columns]
    is_other = (engines != _engines(request))[columns >= 0]
    if is_other.any():
        reason = f"its engine is {engines[columns >= 0][is_other][0]}"
        columns[columns >= 0] = np.where(
            _without(is_other, name, reason), columns[columns >= 0], -1
        )
    points = np.flatnonzero(np.outer(columns >= 0, rows >= 0))
    return points, np.add.outer(columns * theirs.column_height, rows).ravel()[points]


def _without(is_barred: np.ndarray, name: str, reason: str) -> np.ndarray:
    """A mask of the others. Raises if there is none."""
    if is_barred.all():
        raise Unfit(reason)
    if is_barred.any():
        warnings.warn(f"reuse: part of {name} is left out, since {reason}", stacklevel=2)
    return ~is_barred


def _match(request: Request, earlier: Request, name: str, result: xr.Dataset) -> Iterator[Held]:
    grid = request.grid
    contents = contents_of(result, earlier)
    points, theirs = _shared_points(request, earlier, name)
    is_held = np.isin(theirs, contents.points)
    if not is_held.any():
        raise Unfit("this slice of it shares no point with the request")
    points, theirs = points[is_held], theirs[is_held]
    if CORRECTED not in stored_request(result):
        is_wrong = corrected_columns(grid.societies)[points // grid.column_height]
        reason = "its release drew values from this distribution wrongly"
        is_right = _without(is_wrong, name, reason)
        points, theirs = points[is_right], theirs[is_right]
    n_runs = contents.n_runs[contents.points.searchsorted(theirs)]
    sums = {key: own for key, own in unpacked(result).items() if key != CHECKSUMS}
    too_many = f"its means are over {n_runs.max():,} realizations, more than are wanted"
    is_kept = _without(n_runs > request.realizations, name, too_many)
    if not sums:
        societies = grid.societies.take(points // grid.column_height)
        is_ensemble = societies.mapped("network", lambda own: bool(own and own.members))
        needs_sums = is_ensemble & ((n_runs < request.realizations) | bool(request.precision))
        reason = "it lacks the sums of each graph, so its ensemble cannot be extended"
        is_kept[is_kept] = _without(needs_sums[is_kept], name, reason)
    points, theirs, n_runs = (x[is_kept] for x in (points, theirs, n_runs))
    times = _indices(request.record, earlier.record)
    recorded = {x for x, own in Layout(earlier).sums.items() if own.factors[0].is_recorded}
    pairs = [(measure, type(measure)(earlier)) for measure in measures_of(request)]
    for part, alike in by_network(grid, points, n_runs):
        rows = contents.points.searchsorted(theirs[part])
        values = {}
        for variable, own in contents.values.items():
            dims = VARIABLES[variable].dims
            values[variable] = (
                own[rows].take(times, 1 + dims.index("time")) if "time" in dims else own[rows]
            )
        for ours, other in pairs:
            values = ours.adopted(other, values, theirs[part], alike.numbers)
        by_graph = {key: own[theirs[part]] for key, own in sums.items()}
        by_graph |= {key: by_graph[key].take(times, 2) for key in recorded & by_graph.keys()}
        yield Held(alike.ensemble.n_runs, alike.numbers, values, by_graph)
