"""Take from earlier results the runs that a request shares with them.

Points match by what names their random streams, so their runs are the very same. A point with all
its realizations is copied. For one with fewer, the sums are worked back out of its means.
"""

import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..engines.choice import assign
from ..model.identity import identities
from ..request.request import Request
from ..results.dataset import VARIABLES, agent_places
from ..results.files import load
from ..results.integrity import alteration, stored_arguments
from .recovery import tally_from
from .runs import NO_RUNS, Runs
from .tally import Tally, n_watched

Values = dict[str, np.ndarray]


class _Unfit(Exception):
    pass


def _results(sources: Any) -> Iterator[tuple[str, xr.Dataset]]:
    is_one = isinstance(sources, xr.Dataset | xr.DataArray | str | os.PathLike) or not isinstance(
        sources, Iterable
    )
    for number, source in enumerate([sources] if is_one else sources, 1):
        if isinstance(source, xr.Dataset):
            yield "the result" if is_one else f"result {number}", source
        elif not isinstance(source, str | os.PathLike):
            raise ValueError(
                f"reuse is of type {type(source).__name__}: give results or their paths"
            )
        else:
            try:
                yield os.fspath(source), load(source)
            except OSError as error:
                raise ValueError(f"reuse {source}: cannot be read: {error.strerror}") from None


def _engines(request: Request) -> np.ndarray:
    names = np.empty(request.grid.n_columns, object)
    for name, places in assign(request, request.grid.societies).items():
        names[places] = name
    return names


def _places(wanted: Iterable[object], held: Iterable[object]) -> np.ndarray:
    """Where each stands among those held, or −1."""
    places = {item: place for place, item in enumerate(held)}
    return np.array([places.get(item, -1) for item in wanted], int)


class Reuse:
    def __init__(self, request: Request, sources: object, platform: str):
        self._request, self._platform = request, platform
        self.whole_points, self.tallies = NO_RUNS, list[Tally]()
        self._copies: list[tuple[np.ndarray, Values]] = []
        found = []
        for name, result in _results(sources) if sources is not None else ():
            try:
                found.append(self._match(name, result))
            except _Unfit as reason:
                warnings.warn(f"reuse: {name} is left out, since {reason}", stacklevel=2)
        if not found:
            return
        is_open, n = np.ones(request.grid.n_points, bool), request.realizations
        for held, points, values in sorted(found, key=lambda match: -match[0]):
            values = {k: v[is_open[points]] for k, v in values.items()}
            points = points[is_open[points]]
            is_open[points] = False
            if held == n:
                self.whole_points = self.whole_points.joined(Runs(points * n, (points + 1) * n))
                self._copies.append((points, values))
            elif len(points):
                self.tallies.append(tally_from(request, points, held, values))

    def completed(self, variables: Values) -> Values:
        """With the points that are copied."""
        for points, values in self._copies:
            for name, own in variables.items():
                own[points] = values[name]
        return variables

    def _earlier_request(self, result: xr.Dataset) -> Request:
        request = self._request
        try:
            arguments = stored_arguments(result)
            earlier = Request.build(arguments["method"], arguments)
        except ValueError as error:
            raise _Unfit(f"it {error}" if str(error).startswith("holds") else error) from None
        if earlier.method != "simulate":
            raise _Unfit(f"it is from {earlier.method}, and holds no runs")
        if change := alteration(result, earlier):
            raise _Unfit(f"it was sliced or edited: {change}")
        for what, theirs, own in (
            ("seed", earlier.seed, request.seed),
            ("backend", result.attrs.get("backend"), self._platform),
            ("rule", earlier.grid.rule.name, request.grid.rule.name),
            (
                "burn_in",
                earlier.burn_in,
                earlier.burn_in if request.burn_in is None else request.burn_in,
            ),
        ):
            if theirs != own:
                raise _Unfit(f"its {what} is {theirs}, not {own}")
        for option in ("keep_runs", "by_agent"):
            if getattr(request, option) and not getattr(earlier, option):
                raise _Unfit(f"it was made without {option}")
        if not set(request.record) <= set(earlier.record):
            raise _Unfit("it lacks some of the times to record")
        if earlier.realizations > request.realizations:
            raise _Unfit(
                f"its means are over {earlier.realizations:,} realizations, more than are wanted"
            )
        return earlier

    def _match(self, name: str, result: xr.Dataset) -> tuple[int, np.ndarray, Values]:
        """Its realizations, the points that it holds, and its variables at them."""
        request, earlier = self._request, self._earlier_request(result)
        grid, theirs = request.grid, earlier.grid
        columns = _places(identities(grid.societies), identities(theirs.societies))
        rows = _places(grid.values["f_h"], theirs.values["f_h"])
        if (columns < 0).all() or (rows < 0).all():
            raise _Unfit(
                "it shares no point with this request: a parameter, the rule or the network differs"
            )
        engines = _engines(earlier)[columns]
        obstacles = {f"its engine is {result.attrs.get('engine')}": engines != _engines(request)}
        if earlier.realizations < request.realizations:
            is_ensemble = grid.societies.mapped("network", lambda g: bool(g and g.members))
            obstacles["an ensemble's errors cannot be extended to more realizations"] = is_ensemble
        for reason, is_barred in obstacles.items():
            is_lost, columns = is_barred & (columns >= 0), np.where(is_barred, -1, columns)
            if (columns < 0).all():
                raise _Unfit(reason)
            if is_lost.any():
                warnings.warn(f"reuse: part of {name} is left out, since {reason}", stacklevel=2)
        points = np.flatnonzero(np.outer(columns >= 0, rows >= 0))
        held = np.add.outer(columns * theirs.column_height, rows).ravel()[points]
        values, times = {}, _places(request.record, earlier.record)
        for variable, (_, dims) in VARIABLES.items():
            if variable in result:
                own = theirs.by_point(result[variable].transpose(*theirs.dims, *dims).values)[held]
                values[variable] = own[..., times] if "time" in dims else own
        if request.by_agent:
            by_label, places = values["f_agent"], agent_places(theirs)[1]
            values["f_agent"] = np.zeros((len(held), n_watched(request)))
            for number, where in enumerate(places):
                if (on_it := held // (theirs.n_points // len(places)) == number).any():
                    values["f_agent"][on_it, : len(where)] = by_label[on_it][:, where]
        return earlier.realizations, points, values
