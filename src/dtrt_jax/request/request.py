"""A checked request: everything that decides a result's numbers."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..model.society import Factions
from ..support import limits
from ..support.errors import ParameterError, show
from . import editions
from .checks import require_chain, require_no_chosen_nodes, require_room, require_statable
from .grid import Grid
from .grid_reader import GridReader
from .parameters import DEFAULT, MEASURES, PARAMETERS, SAMPLING, is_taken, read_option
from .precision import most_runs, stages_for
from .stored import plain, plain_model
from .values import Axis, non_negative, whole

METHODS = ("simulate", "solve", "mean-field")
_MOST_BINS_UNASKED = 101


@dataclass(frozen=True)
class Request:
    """What a user asked for, with every value checked and exact."""

    method: str
    grid: Grid
    record: tuple[Fraction, ...]
    realizations: int
    seed: int
    engine: str
    keep_runs: bool
    by_agent: bool
    burn_in: Fraction | None
    measures: tuple[str, ...]
    bins: int | None
    approximation: str
    precision: tuple[tuple[str, Fraction], ...]  # The largest standard error of some variables.
    edition: int = editions.NEWEST

    @classmethod
    def build(cls, method: str, arguments: Mapping[str, object]) -> "Request":
        """Check every argument, with absent or None ones at their defaults."""
        options = {name: read_option(name, arguments) for name in SAMPLING}
        options |= {name: read_option(name, arguments) for name in ("approximation", "precision")}
        if options["precision"]:
            options["realizations"] = most_runs(arguments)
            arguments = {**arguments, "realizations": options["realizations"]}
        if method == "mean-field":
            require_no_chosen_nodes(read_option("placement", arguments))
        elif (degrees := arguments.get("degrees")) is not None:
            raise ParameterError("degrees", degrees, f"is for the mean field, and not for {method}")
        reader = GridReader(arguments, infinite=method == "mean-field")
        times = read_option("record", arguments) or Axis(0, True, [])
        options |= {name: read_option(name, arguments) for name in MEASURES}
        if "edition" in arguments:  # Only a stored request has one.
            options["edition"] = whole("edition", arguments["edition"], 1, editions.NEWEST)
        for name in ("batch_size", "devices", "progress"):  # Not of the request, but as cheap.
            read_option(name, arguments)
        n_kept = options["realizations"] * options["keep_runs"]
        kept = {"record": times.length, "realizations": n_kept}
        require_room(reader.calls_lengths | kept)
        record = times.cleaned("record", non_negative)
        is_well_mixed = arguments.get("network") is None and arguments.get("degrees") is None
        t_maxes = reader.calls_values["t_max"]
        _check_times(method, is_well_mixed, t_maxes, record, options["burn_in"])
        _check_measures(method, is_well_mixed, options["measures"], options["bins"])
        # From here on the networks are needed, which may take minutes to read or make.
        require_room(reader.lengths | kept)
        request = cls(method, reader.grid(), record, **options)
        request._check_updates()
        request._check_method()
        request._check_names()
        request._check_agents()
        require_room(request.sizes)
        return request

    @property
    def is_network_theory(self) -> bool:
        return self.method == "mean-field" and not self.grid.is_well_mixed

    @property
    def factions(self) -> Factions | None:
        return self.grid.factions

    @property
    def n_bins(self) -> int:
        """Of the histogram, or 0 if there is none."""
        sizes = [own.n_nodes for own in self.grid.networks.values()] or self.grid.values["n_agents"]
        n_bins = self.bins or min(min(sizes) + 1, _MOST_BINS_UNASKED)
        return n_bins if "histogram" in self.measures else 0

    @property
    def shares_draws(self) -> bool:
        """Whether the points of one realization are computed together, from the same draws."""
        return self.engine == "coupled"

    @cached_property
    def stages(self) -> np.ndarray:
        """The numbers of runs after which a point may stop, rising to `realizations`."""
        return stages_for(dict(self.precision), self.realizations)

    @property
    def n_runs(self) -> int:
        """With `precision`, the most that there can be."""
        return self.grid.n_points * self.realizations

    @cached_property
    def n_graphs(self) -> int:
        """The most graphs that one point's runs fall on."""
        most = max((len(network.graphs) for network in self.grid.networks.values()), default=1)
        return min(self.realizations, most)

    @property
    def sizes(self) -> dict[str, int]:
        """Of all that the result's memory grows with."""
        n_shares = (len(self.factions.shown) if self.factions else 0) + len(self.measures)
        return self.grid.sizes | {
            "measured values": n_shares * (2 + len(self.record)) + self.n_bins,
            "record": len(self.record),
            "realizations": self.realizations * self.keep_runs,
            "graphs": self.n_graphs,
            "moments": 0 if self.burn_in is None else 10,
            "agents": self.grid.values["n_agents"][0] * self.by_agent * len(self.grid.networks),
        }

    def _check_agents(self) -> None:
        if self.by_agent and not self.grid.network:
            raise ParameterError("by_agent", True, "needs a network")
        for network in self.grid.networks.values() if self.by_agent else ():
            labels = network.graphs[0].plain_labels
            if any(graph.plain_labels != labels for graph in network.graphs):
                problem = "needs the same nodes in every graph of an ensemble"
                raise ParameterError("by_agent", True, problem)
            if len(set(labels)) < len(labels):
                raise ParameterError("by_agent", True, "needs node labels that differ as text")

    def _check_updates(self) -> None:
        n_agents = max(self.grid.values["n_agents"])
        longest = max({*self.grid.values["t_max"], *self.record} - {math.inf}, default=0)
        if longest * n_agents > limits.MAX_UPDATES:
            problem = f"with n_agents={n_agents}, n_agents·t_max is past the limit of 10^12 updates"
            raise ParameterError("t_max", longest, problem)

    def _check_names(self) -> None:
        asked = (*self.measures, *["factions"] * bool(self.factions))
        for name in self.grid.values.keys() - {*PARAMETERS, "placement"}:
            if is_taken(name, asked):
                raise ValueError(f"{name} cannot name a coordinate beside {' and '.join(asked)}")

    def _check_method(self) -> None:
        if self.method == "solve":
            require_chain(self.grid)
        if self.method == "mean-field":
            require_statable(self.grid)
        if not self.is_network_theory and self.approximation != DEFAULT["approximation"]:
            problem = "is for the mean field with a network or degrees"
            raise ParameterError("approximation", self.approximation, problem)

    def to_json(self) -> str:
        return json.dumps(self.to_plain())

    def to_plain(self) -> dict[str, Any]:
        """The request as keyword arguments, with fractions as text so that they stay exact."""
        model = plain_model(self.grid, self.by_agent)
        names = list(SAMPLING) if self.method == "simulate" else []
        names += [x for x in ("approximation", *MEASURES) if getattr(self, x) != DEFAULT[x]]
        run = {name: plain(getattr(self, name)) for name in names}
        if self.precision:
            run["precision"] = {name: plain(error) for name, error in self.precision}
        if self.record:
            run["record"] = [plain(time) for time in self.record]
        edition = editions.to_plain(self.edition, self.engine, self.grid.societies)
        return {"method": self.method, "model": model, "run": run, **edition}


def _check_times(
    method: str,
    is_well_mixed: bool,
    t_maxes: tuple[Any, ...],
    record: tuple[Fraction, ...],
    burn_in: Fraction | None,
) -> None:
    t_max = max(t_maxes)
    if t_max == math.inf and method != "solve":
        fix = "f_limit holds the limit" if method == "mean-field" else "solve takes inf"
        fix = fix if is_well_mixed else "on a network, give a long time"
        raise ParameterError("t_max", t_max, f"must be a finite number here; {fix}")
    if burn_in is not None and method == "mean-field":
        raise ParameterError("burn_in", burn_in, _needs_finite(is_well_mixed))
    if burn_in is not None and math.floor(burn_in) + 1 > min(t_maxes):
        problem = f"leaves no whole time up to t_max={show(min(t_maxes))}"
        raise ParameterError("burn_in", burn_in, problem)
    if record and max(record) > t_max:
        raise ParameterError("record", max(record), f"must be at most t_max={show(t_max)}")


def _check_measures(
    method: str, is_well_mixed: bool, measures: tuple[str, ...], bins: int | None
) -> None:
    if bins is not None and "histogram" not in measures:
        raise ParameterError("bins", bins, "needs histogram among the measures")
    if "histogram" in measures and method == "mean-field":
        raise ParameterError("measures", "histogram", _needs_finite(is_well_mixed))


def _needs_finite(is_well_mixed: bool) -> str:
    return f"needs a finite population; use {'solve' if is_well_mixed else 'simulate'}"
