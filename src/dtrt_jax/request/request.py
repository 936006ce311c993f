"""A checked request: everything that decides a result's numbers."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from ..engines import EDITION
from ..model.distributions import Custom
from . import limits
from .grid import Grid, read_axes
from .machine import require_memory
from .parameters import SAMPLING, read_option
from .values import Axis, ParameterError, non_negative, show, whole

METHODS = ("simulate", "solve", "mean-field")

# Peak bytes while a result is built and written: sums, variables, and the file's image.
_BYTES_PER_POINT = 400
_BYTES_PER_RECORD = 100
_BYTES_PER_KEPT_VALUE = 32
_BYTES_PER_AXIS_VALUE = 400


@dataclass(frozen=True)
class Request:
    method: str
    grid: Grid
    record: tuple[Fraction, ...]
    realizations: int
    seed: int
    engine: str
    keep_runs: bool
    memory: int  # Estimated peak bytes of the result.
    edition: int = EDITION  # Of the choice that `auto` makes.

    @classmethod
    def build(cls, method: str, arguments: Mapping[str, object]) -> "Request":
        """Check every argument, with absent or None ones at their defaults."""
        realizations, seed, engine, keep_runs = (read_option(name, arguments) for name in SAMPLING)
        axes = read_axes(arguments)
        times = read_option("record", arguments) or Axis(0, True, [])
        memory = _require_room(axes, times.length, realizations if keep_runs else 0)
        grid = Grid.build(axes, arguments, infinite=method == "mean-field")
        record = times.cleaned("record", non_negative)
        request = cls(method, grid, record, realizations, seed, engine, keep_runs, memory)
        if "edition" in arguments:  # Only a stored request has one.
            request = replace(request, edition=whole("edition", arguments["edition"], 1, EDITION))
        request._check_times()
        request._check_method()
        return request

    @property
    def n_runs(self) -> int:
        return self.grid.n_points * self.realizations

    def _check_times(self) -> None:
        t_max, n_agents = max(self.grid.values["t_max"]), max(self.grid.values["n_agents"])
        if t_max * n_agents > limits.MAX_UPDATES:
            raise ParameterError(
                "t_max",
                t_max,
                f"with n_agents={n_agents}, n_agents·t_max is past the limit of 10^12 updates",
            )
        if self.record and max(self.record) > t_max:
            raise ParameterError("record", max(self.record), f"must be at most t_max={show(t_max)}")

    def _check_method(self) -> None:
        values, network = self.grid.values, self.grid.network
        width = max(values["a_width"])
        if (width or network) and self.method != "simulate":
            problem = f"{self.method} needs well-mixed agents of one adamancy; use simulate"
            if network:
                raise ParameterError("network", network.name, problem)
            raise ParameterError("a_width", width, problem)
        if self.method == "solve" and max(values["n_agents"]) > limits.MAX_SOLVE_AGENTS:
            problem = f"solve is limited to {limits.MAX_SOLVE_AGENTS:,} agents; use simulate"
            raise ParameterError("n_agents", max(values["n_agents"]), problem)

    def to_json(self) -> str:
        """The request as keyword arguments, with fractions as text so that they stay exact."""
        grid = self.grid
        model: dict[str, Any] = {
            name: [_plain(v) for v in values] if name in grid.dims else _plain(values[0])
            for name, values in grid.values.items()
        }
        if grid.network:
            model["network"] = grid.network.to_mapping()
        run: dict[str, Any] = {}
        if self.method == "simulate":
            run = {name: getattr(self, name) for name in SAMPLING}
        if self.record:
            run["record"] = [_plain(time) for time in self.record]
        stored: dict[str, Any] = {"method": self.method, "model": model, "run": run}
        if (
            self.edition > 1
            and self.engine == "auto"
            and not grid.network
            and any(grid.values["a_width"])
        ):
            stored["edition"] = self.edition
        return json.dumps(stored)


def _plain(value: object) -> object:
    if isinstance(value, Fraction) and value.denominator == 1:
        return value.numerator
    return str(value) if isinstance(value, Fraction | Custom) else value


def _require_room(axes: Mapping[str, Axis], n_times: int, kept_runs: int) -> int:
    n_points = math.prod(axis.length for axis in axes.values())
    per_point = (
        _BYTES_PER_POINT
        + n_times * _BYTES_PER_RECORD
        + kept_runs * (2 + n_times) * _BYTES_PER_KEPT_VALUE
    )
    axis_values = n_times + sum(axis.length for axis in axes.values())
    memory = n_points * per_point + axis_values * _BYTES_PER_AXIS_VALUE
    sizes = {name: axis.length for name, axis in axes.items()}
    sizes |= {"record": n_times, "realizations": kept_runs}
    shape = " × ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
    remedy = "use fewer values" + (", or drop keep_runs" if kept_runs else "")
    require_memory(memory, f"a result of {shape or 'one point'}", remedy)
    return memory
