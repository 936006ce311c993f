"""The checks that the groups which agents poll fit the population.

The memory that a result needs, estimated before anything is computed.

The checks of what `solve` and `mean_field` can state, and hold.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..model.classes import by_faction, has_spread, require_few_classes, shaping
from ..model.distributions import Custom
from ..model.societies import POLLING, Societies
from ..model.society import MEMBERSHIP, Society
from ..model.spreads import Spread
from ..networks.by_node import graphs_of
from ..networks.placement import placement_word
from ..support import limits
from ..support.errors import ParameterError
from ..support.machine import require_memory
from .grid import Grid
from .k_dist import checked_largest_size


def check_groups(grid: Grid, infinite: bool) -> None:
    values = grid.values
    n_agents = min([*values["n_agents"], *(graph.n_nodes for graph in grid.networks.values())])
    must_fit = not (infinite or grid.network or all(values["replace"]))
    for distribution in values["k_dist"]:
        implied = distribution.mean if isinstance(distribution, Custom) else None
        for k in values.get("k") or [implied]:
            if k is None:
                _check_polling_everyone(grid, distribution)
                continue
            largest = checked_largest_size(k, distribution, n_agents)
            culprit: tuple[str, object]
            culprit = ("k", k) if "k" in values else ("k_dist", str(distribution))
            if must_fit and largest >= n_agents:
                raise ParameterError(
                    *culprit,
                    f"a group of {largest} is too large: with n_agents={n_agents} there are "
                    f"only {n_agents - 1} other agents to draw",
                )
            if largest > limits.MAX_GROUP:
                raise ParameterError(*culprit, f"groups are limited to {limits.MAX_GROUP:,}")


def _check_polling_everyone(grid: Grid, distribution: str) -> None:
    if grid.is_well_mixed:
        raise ValueError("k is missing: give the group size, or its mean")
    if distribution != "fixed":
        raise ParameterError("k_dist", distribution, "needs k, the mean group size")
    if any(grid.values["replace"]):
        raise ParameterError("replace", True, "needs k; without it all neighbours are polled")


# Peak bytes while a result is built and written: sums, variables, and the file's image.
_BYTES_PER_POINT = 400
_BYTES_PER_RECORD = 100
_BYTES_PER_KEPT_VALUE = 32
_BYTES_PER_AXIS_VALUE = 400
_NOT_OF_THE_GRID = ("record", "realizations", "graphs", "agents", "moments", "measured values")


def memory_for(sizes: Mapping[str, int]) -> int:
    """Estimated peak bytes of a result."""
    axes = [size for name, size in sizes.items() if name not in _NOT_OF_THE_GRID]
    n_times, kept, n_graphs, n_agents, *others = (sizes.get(x, 0) for x in _NOT_OF_THE_GRID)
    records = n_times + sum(others) * max(n_graphs, 1)
    values = kept * (2 + n_times) + n_graphs * (5 + n_times) * (n_graphs > 1)
    values += n_agents * (2 + n_graphs // 2)  # A share, its error, and each graph's bare sum.
    per_point = _BYTES_PER_POINT + records * _BYTES_PER_RECORD + values * _BYTES_PER_KEPT_VALUE
    return math.prod(axes) * per_point + (n_times + sum(axes)) * _BYTES_PER_AXIS_VALUE


def require_room(sizes: Mapping[str, int]) -> None:
    shape = " × ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
    remedy = "use fewer values" + (", or drop keep_runs" if sizes["realizations"] else "")
    require_memory(memory_for(sizes), f"a result of {shape or 'one point'}", remedy)


_INSTEAD = "use simulate, or give degrees= without the largest"
_NO_NODES = "the theory knows degrees, and no chosen nodes"


def require_one_class(grid: Grid, problem: str) -> None:
    if width := max(grid.values["a_width"]):
        raise ParameterError("a_width", width, problem)
    for name, values in grid.values.items():
        for value in values if name != "f_h" else ():
            if isinstance(value, Spread):
                raise ParameterError(name, str(value), problem)


def require_chain(grid: Grid) -> None:
    """Raise unless the high count alone is a chain of births and deaths."""
    problem = "solve needs well-mixed agents of one adamancy; use simulate"
    if grid.network:
        raise ParameterError("network", grid.network.name, problem)
    require_one_class(grid, problem)
    if (n_agents := max(grid.values["n_agents"])) > limits.MAX_SOLVE_AGENTS:
        problem = f"solve is limited to {limits.MAX_SOLVE_AGENTS:,} agents; use simulate"
        raise ParameterError("n_agents", n_agents, problem)
    if not grid.factions:
        return
    moving = [faction for faction in grid.factions.each if faction.rule]
    if len(grid.factions.leaders) > 1 or (len(moving) > 1 and any("f_h" in x.axes for x in moving)):
        problem = "solve needs all who are not fixed to act and start alike; use simulate"
        raise ParameterError("factions", [faction.name for faction in moving], problem)
    for faction in grid.factions.shown:
        if not faction.rule and "f_h" not in faction.axes:
            problem = "solve needs a fixed faction to have an f_h of its own; or use simulate"
            raise ParameterError("factions", faction.name, problem)


def require_no_chosen_nodes(placement: object) -> None:
    if not placement_word(placement):
        problem = f"{_NO_NODES}; give one of random and hubs, or simulate"
        raise ParameterError("placement", placement, problem)


def require_statable(grid: Grid) -> None:
    """Raise unless the mean field can state the model, within its limits."""
    for graph in graphs_of(grid.networks.values()):
        for name in graph.by_node:
            fix = "shares" if name == MEMBERSHIP else "a distribution"
            raise ValueError(f"{name}: {_NO_NODES}; give {fix}, or simulate")
        if not graph.is_symmetric():
            problem = "is directed, and the theory needs edges that go both ways; use simulate"
            raise ParameterError("network", graph.name, problem)
    societies = grid.societies
    if not grid.is_well_mixed:
        _require_no_large_hubs(societies)
    elif not grid.factions and not has_spread(societies).any():
        return
    require_few_classes(societies)
    counts = most_equations(societies)
    if counts.max() > limits.MAX_THEORY_EQUATIONS:
        narrow = "narrow the spread, " * bool(has_spread(societies).any())
        problem = (
            f"needs up to {counts.max():,} equations at one point, and the theory is limited to "
            f"{limits.MAX_THEORY_EQUATIONS:,}; {narrow}"
        )
        problem += "poll fewer, or simulate" if grid.is_well_mixed else _INSTEAD
        raise ParameterError(*_culprit(societies[int(counts.argmax())]), problem)


def _culprit(society: Society) -> tuple[str, object]:
    if society.network:
        return "network", society.network.name
    return ("degrees", str(society.degrees)) if society.degrees else ("k", society.k)


def _require_no_large_hubs(societies: Societies) -> None:
    for society in societies.take(societies.distinct("network")[0]):
        if (largest := society.degree_shares[-1][0]) > limits.MAX_THEORY_DEGREE:
            problem = (
                f"has a degree of {largest:,}, and the theory is limited to "
                f"{limits.MAX_THEORY_DEGREE:,}; {_INSTEAD}"
            )
            raise ParameterError(*_culprit(society), problem)


def most_equations(societies: Societies) -> np.ndarray:
    """A quick upper bound on each column's master equations: 2·(degree + 1) for each kind."""

    def of_one_kind(society: Society) -> int:
        return sum(2 * (poll.pool + 1) for poll, _ in society.infinite_polls)

    def of_all_classes(society: Society) -> int:
        polls = (poll for poll, _ in society.infinite_polls)
        return sum(2 * (poll.pool + 1) * society.most_classes(poll) for poll in polls)

    one_kind = societies.each(of_one_kind, *POLLING)
    classes = by_faction(societies, lambda part: part.each(of_all_classes, *shaping(part)))
    with_educated = np.maximum(classes, one_kind) + one_kind * societies.mapped("educated", bool)
    return np.asarray(with_educated.sum(axis=0))
