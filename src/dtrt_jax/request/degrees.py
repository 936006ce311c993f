"""The reader of `degrees`, which stand in for a network in the mean field."""

import warnings
from collections import Counter
from collections.abc import Mapping, ValuesView
from typing import Any

import numpy as np

from ..model.distributions import Custom
from ..networks.objects import is_view
from ..support.errors import ParameterError
from ..support.limits import MAX_GROUP
from .k_dist import read_weights
from .values import whole

_EXPECTED = (
    "must be {degree: share}, as text 3:0.5,6:0.5, or a list of every node's degree. A 6-regular "
    "graph is 6:1"
)


def read_degrees(arguments: Mapping[str, Any]) -> Custom | None:
    """The degrees and their weights, if they stand in for a network."""
    value = arguments.get("degrees")
    if value is None:
        return None
    if arguments.get("network") is not None:
        raise ValueError("give one of network and degrees, not both")
    return read_weights("degrees", _by_degree(value), "degree", "share")


def _by_degree(value: Any) -> Any:
    """The weight of each degree, as a mapping or text, from any way of giving `degrees`.

    A mapping may be {degree: weight} or {node: degree}. If both readings fit, it warns.
    """
    if is_view(value) and "Degree" in type(value).__name__:
        return Counter(degree for _, degree in value)
    if isinstance(value, list | tuple | ValuesView) or _is_array(value):
        return _counted(list(value))
    if isinstance(value, str) and ":" in value:
        return value
    if not hasattr(value, "items") or hasattr(value, "columns"):
        raise ParameterError("degrees", value, _EXPECTED)
    pairs = list(value.items())
    is_counted = isinstance(value, Counter) or getattr(value, "name", None) == "count"
    if is_counted or not _may_be_of_nodes([amount for _, amount in pairs]):
        return value
    if not all(str(key).strip().removesuffix(".0").isdecimal() for key, _ in pairs):
        return Counter(degree for _, degree in pairs)  # The keys can only be nodes.
    keys, amounts = np.array(pairs, float).T
    warnings.warn(
        f"degrees: read as {{degree: count}}, with a mean degree of "
        f"{np.average(keys, weights=amounts):.4g}. As {{node: degree}}, the mean is "
        f"{amounts.mean():.4g}: for that, give G.degree, or the values as a list. For counts, give "
        "a Counter, or shares that sum to 1",
        stacklevel=2,
    )
    return value


def _is_array(value: object) -> bool:
    return hasattr(value, "__array__") and not hasattr(value, "items") and np.ndim(value) == 1


def _may_be_of_nodes(amounts: list[Any]) -> bool:
    """Whether a mapping's values could be the degrees of a graph with a node for each of them.

    Values that are all 0 or 1 are taken for weights.
    """
    try:
        degrees = [whole("degrees", amount, 0, len(amounts) - 1) for amount in amounts]
    except ValueError:
        return False
    # A short table of weights often fits by chance, but an edge has two ends.
    return max(degrees, default=0) > 1 and (len(degrees) >= 10 or sum(degrees) % 2 == 0)


def _counted(sequence: list[Any]) -> Counter[int]:
    """The number of nodes of each degree, from each node's degree or its (node, degree)."""
    are_pairs = all(isinstance(item, tuple) and len(item) == 2 for item in sequence)
    degrees = [degree for _, degree in sequence] if are_pairs else sequence
    counts = Counter(whole("degrees", degree, 0, MAX_GROUP) for degree in degrees)
    histogram = "for counts by degree, give Counter(dict(enumerate(counts)))"
    if not counts or max(counts) >= len(degrees):
        problem = f"cannot be the degrees of {len(degrees):,} nodes, and is no axis. It {_EXPECTED}"
        raise ParameterError("degrees", sequence, f"{problem}; {histogram}")
    # The counts of a graph with hubs are mostly 0, and end on the one largest hub.
    if not are_pairs and 4 * counts[0] > len(degrees) and degrees[-1] == 1:
        read = f"read the list as the degrees of {len(degrees):,} nodes, {counts[0]:,} with no edge"
        warnings.warn(f"degrees: {read}; {histogram}", stacklevel=2)
    return counts
