"""Families of graphs, each made from a seed and a few numbers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..support import limits
from ..support.errors import ParameterError


class Family(NamedTuple):
    """A family of graphs, such as the lattices or the regular graphs."""

    parameters: dict[str, Any]  # With their defaults, or None for one that must be given.
    # From n_agents and the parameters to N, which a lattice sets itself. It raises on bad values.
    check: Callable[..., int]
    edges: Callable[..., np.ndarray]  # From a seed, N and the parameters to [edge, its two nodes].
    is_random: bool = True
    degree_label: str = "mean degree"


def _require(holds: bool, name: str, value: object, problem: str) -> None:
    if not holds:
        raise ParameterError(name, value, problem)


def _is_whole(value: Any, least: int) -> bool:
    return isinstance(value, int) and value >= least


def _check_lattice(n_agents: int, side: Any, dimensions: Any) -> int:
    _require(_is_whole(side, 3), "side", side, "must be a whole number, at least 3")
    _require(_is_whole(dimensions, 1), "dimensions", dimensions, "must be a whole number above 0")
    fits = dimensions * math.log(side) < math.log(limits.MAX_AGENTS + 0.5)
    _require(
        fits, "side", side, f"in {dimensions} dimension(s), is past {limits.MAX_AGENTS:,} nodes"
    )
    return int(side**dimensions)


def _lattice(seed: int, n_agents: int, side: int, dimensions: int) -> np.ndarray:
    """The edges of a periodic lattice: from each node to the next along each axis."""
    nodes = np.arange(n_agents, dtype=np.int32).reshape([side] * dimensions)
    pairs = [np.stack([nodes, np.roll(nodes, -1, axis)], axis=-1) for axis in range(dimensions)]
    return np.concatenate(pairs, axis=None).reshape(-1, 2)


def _check_mean_degree(n_agents: int, degree: Any) -> int:
    is_possible = not isinstance(degree, str) and 0 <= degree < n_agents
    _require(is_possible, "degree", degree, f"must be from 0 to n_agents − 1 = {n_agents - 1}")
    problem = f"with n_agents={n_agents}, is past the limit of {limits.MAX_EDGES:,} edges"
    _require(n_agents * degree <= 2 * limits.MAX_EDGES, "degree", degree, problem)
    return n_agents


def _erdos_renyi(seed: int, n_agents: int, degree: float) -> np.ndarray:
    rng = np.random.default_rng(seed)
    n_pairs = n_agents * (n_agents - 1) // 2
    pairs = rng.choice(
        n_pairs, rng.binomial(n_pairs, min(degree / (n_agents - 1), 1)), replace=False
    )
    # Put the nodes on a ring. Pair number p joins node p mod N with the one that is p // N + 1
    # places on, at most half way round. So with N=5, pair 7 is (2, 4), and each pair comes once.
    step, source = np.divmod(pairs, n_agents)
    return np.column_stack([source, (source + step + 1) % n_agents])


def _check_regular(n_agents: int, degree: Any) -> int:
    _require(_is_whole(degree, 0), "degree", degree, "must be a whole number in a regular graph")
    problem = f"with n_agents={n_agents}, leaves half an edge over; make one of the two even"
    _require(n_agents * degree % 2 == 0, "degree", degree, problem)
    return _check_mean_degree(n_agents, degree)


def _check_even(n_agents: int, degree: Any, rewiring: Any = 0) -> int:
    problem = "must be even and at least 2, since each node brings half that many edges"
    _require(_is_whole(degree, 2) and degree % 2 == 0, "degree", degree, problem)
    is_chance = not isinstance(rewiring, str) and 0 <= rewiring <= 1
    _require(is_chance, "rewiring", rewiring, "must be between 0 and 1")
    return _check_mean_degree(n_agents, degree)


def _of_networkx(generator: str, *arguments: Any, seed: int) -> np.ndarray:
    import networkx as nx

    return np.array(list(getattr(nx, generator)(*arguments, seed=seed).edges), int)


def _regular(seed: int, n_agents: int, degree: int) -> np.ndarray:
    if 2 * degree < n_agents:
        return _of_networkx("random_regular_graph", degree, n_agents, seed=seed)
    # networkx's pairing would hardly ever succeed, so draw the edges that are missing.
    is_edge = np.triu(np.ones((n_agents, n_agents), bool), 1)
    missing = np.sort(_regular(seed, n_agents, n_agents - 1 - degree).reshape(-1, 2))
    is_edge[tuple(missing.T)] = False
    return np.argwhere(is_edge)


def _barabasi_albert(seed: int, n_agents: int, degree: int) -> np.ndarray:
    """The edges of preferential attachment.

    The mean degree is degree·(1 − degree / 2N): 18 for a degree of 20 at N=100.
    """
    return _of_networkx("barabasi_albert_graph", n_agents, degree // 2, seed=seed)


def _watts_strogatz(seed: int, n_agents: int, degree: int, rewiring: float) -> np.ndarray:
    return _of_networkx("watts_strogatz_graph", n_agents, degree, rewiring, seed=seed)


FAMILIES = {
    "lattice": Family({"side": None, "dimensions": 2}, _check_lattice, _lattice, is_random=False),
    "regular": Family({"degree": None}, _check_regular, _regular),
    "erdos-renyi": Family({"degree": None}, _check_mean_degree, _erdos_renyi),
    "barabasi-albert": Family(
        {"degree": None}, _check_even, _barabasi_albert, degree_label="mean degree at large N"
    ),
    "watts-strogatz": Family({"degree": None, "rewiring": None}, _check_even, _watts_strogatz),
}
