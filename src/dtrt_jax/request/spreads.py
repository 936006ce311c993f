"""The readers of `a`, `w` and `threshold`, which may differ from agent to agent.

Such a value is a *spread*. Either each node has a value, which its network then holds, or each
agent draws one from a distribution. A distribution is given as text or by `scipy.stats`. It has one
standard text, such as "normal(0.18, 0.05)", which results store, and from which it is always made.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..model.network import Network, Networks
from ..model.rationals import simplest_fraction
from ..model.spreads import BY_NODE, ByNode, Drawn, is_discrete
from ..networks.by_node import graphs_of, is_by_node, is_series, with_node_values
from ..support.errors import ParameterError
from .parameters import Given, Parameter
from .values import Axis, Cleaner, rounded, share

_CALL = re.compile(r"\s*(?P<family>[A-Za-z]\w*)\s*\((?P<items>.*)\)\s*")
# It splits at the commas outside brackets: "normal(1, 2),3" has two items.
_AXIS_ITEM = re.compile(r"[^,()]+\([^()]*\)\s*(?=,|$)|[^,]+")
_EXAMPLES = "write normal(mean, deviation), uniform(least, most), or a name of scipy.stats"


@dataclass(frozen=True, eq=False)
class NodeValues:
    """A value for each node, from when it is given until the networks are read."""

    values: Any  # A mapping or a Series. None: the network is a stored one, and holds them.
    clean: Cleaner


def read_spreadable(
    name: str, parameter: Parameter, value: Any, networks: Callable[[], Networks]
) -> Given:
    """The axis of a parameter whose values may be numbers, distributions, or values by node.

    It calls `networks` only for a Series, whose index tells whether it is by node or an axis.
    """
    if isinstance(value, str) and value == BY_NODE:
        axis = Axis.single(NodeValues(None, parameter.clean))
    elif isinstance(value, Mapping) or (is_series(value) and is_by_node(name, value, networks())):
        axis = Axis.single(NodeValues(value, parameter.clean))
    elif isinstance(value, str) and "(" in value:
        items = _AXIS_ITEM.findall(value.strip().strip("[]"))
        axis = Axis(len(items), len(items) > 1, items)
    else:
        axis = Axis.read(name, value)
    return Given(parameter._replace(clean=partial(_clean_spreadable, parameter.clean)), axis)


def _clean_spreadable(clean_number: Cleaner, name: str, value: object) -> Any:
    if isinstance(value, NodeValues):
        return value
    if isinstance(value, Mapping) or is_series(value):
        raise ValueError(f"{name}: values by node cannot stand on an axis; make one call for each")
    is_distribution = hasattr(value, "cdf") or (isinstance(value, str) and "(" in value)
    if not is_distribution:
        return clean_number(name, value)
    drawn = read_drawn(name, value)
    if clean_number is share and drawn.cdf(np.ones(1))[0] < 0.01:
        raise ParameterError(name, drawn.text, "is nearly always above 1, but it is a share")
    return drawn


def read_node_values(
    name: str, given: NodeValues, networks: Networks, needs_value: Callable[[Network], np.ndarray]
) -> tuple[ByNode, Networks]:
    """The spread, and the networks with its values. `needs_value` marks who must have one."""
    if not networks:
        raise ValueError(f"{name}: values by node need a network; without one, give a distribution")
    if given.values is not None:
        networks = with_node_values(networks, name, given.values, given.clean)
    extremes = []
    for graph in graphs_of(networks.values()):
        if name not in graph.by_node:
            raise ParameterError(name, BY_NODE, "give the values as {node: value}")
        values = graph.by_node[name]
        if len(lacking := np.flatnonzero(np.isnan(values) & needs_value(graph))):
            first = graph.labels[lacking[0]]
            raise ValueError(
                f"{name}: {len(lacking):,} node(s) of {graph.name} have no value, such as "
                f"{first!r}; as {{node: value}} or a Series, it needs one for each"
            )
        extremes += [np.fmin.reduce(values), np.fmax.reduce(values)]
    least = simplest_fraction(float(np.fmin.reduce(extremes)))
    return ByNode(BY_NODE, least, float(np.fmax.reduce(extremes)), name), networks


def read_drawn(name: str, value: Any) -> Drawn:
    """A distribution with its standard text, from any text or from `scipy.stats`."""
    from scipy import stats

    text = value if isinstance(value, str) else _text_of(name, value)
    if not (call := _CALL.fullmatch(text)):
        raise ParameterError(name, text, f"is no distribution; {_EXAMPLES}")
    items = [item.strip() for item in call["items"].split(",") if item.strip()]
    family_name = call["family"].lower()
    if family_name == "discrete":
        return _read_discrete(name, text, items)
    if family_name == "normal":
        family_name = "norm"
    family = getattr(stats, family_name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ParameterError(name, text, f"{call['family']} is not known; {_EXAMPLES}")

    numbers = _read_numbers(name, text, family, items)
    n_positional = sum("=" not in item for item in items)
    has_keywords = n_positional < len(items)
    if family_name in ("norm", "uniform") and not has_keywords and len(items) != 2:
        raise ParameterError(name, text, f"needs two numbers; {_EXAMPLES}")
    if family_name == "uniform":  # Our text gives the upper end, and SciPy's keywords the width.
        least = numbers["loc"]
        most = _number(name, least + numbers["scale"]) if has_keywords else numbers["scale"]
        numbers["scale"] = most - least
        standard_text = f"uniform({least}, {most})"
    elif family_name == "norm":
        standard_text = f"normal({numbers['loc']}, {numbers['scale']})"
    else:
        standard_text = _call_text(family_name, numbers)

    frozen = family(**{key: float(number) for key, number in numbers.items()})
    if not _is_proper(frozen):
        raise ParameterError(name, text, "has no width, or a parameter that is out of its range")
    if isinstance(value, str):
        _warn_of_a_lone_shift(name, frozen, n_positional, len(items))
    else:
        _warn_of_a_lone_shift(name, frozen, len(value.args), len(value.args) + len(value.kwds))
    return Drawn.of(standard_text, frozen)


def _text_of(name: str, frozen: Any) -> str:
    """A distribution of `scipy.stats` as text."""
    from scipy import stats

    family: Any = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk") and not getattr(frozen, "args", 0) and not getattr(frozen, "kwds", 0):
        return _discrete_text(zip(family.xk.tolist(), family.pk.tolist(), strict=True))
    known: Any = getattr(stats, str(getattr(family, "name", "")), None)
    if family is frozen or type(known) is not type(family):
        raise ValueError(
            f"{name}: a result can store only a frozen distribution that scipy.stats has by name, "
            "such as stats.beta(2, 5), or rv_discrete(values=...)"
        )
    positions = [*_shape_names(family), "loc", "scale"]
    keywords = {"loc": 0} | dict(zip(positions, frozen.args, strict=False)) | frozen.kwds
    for key, value in keywords.items():
        if np.ndim(value):
            problem = "is not one number; for an axis, give a list of distributions"
            raise ParameterError(f"{name}: {family.name}'s {key}", value, problem)
    return _call_text(family.name, keywords)


def _read_discrete(name: str, text: str, items: list[str]) -> Drawn:
    """The distribution of items such as "0.1: 0.5", each a value and its chance."""
    from scipy import stats

    problem = "write discrete(value: chance, ...), with chances that sum to 1"
    pairs = [[_number(name, number) for number in item.split(":")] for item in items]
    if any(len(pair) != 2 for pair in pairs):
        raise ParameterError(name, text, problem)
    chances = {value: chance for value, chance in sorted(pairs) if chance >= 0}
    if len(chances) < len(pairs) or not math.isclose(sum(chances.values()), 1):
        raise ParameterError(name, text, problem)
    columns = [list(map(float, chances)), list(map(float, chances.values()))]
    return Drawn.of(_discrete_text(chances.items()), stats.rv_discrete(values=columns))


def _read_numbers(name: str, text: str, family: Any, items: list[str]) -> dict[str, Any]:
    """Every parameter of the family in SciPy's order, from items such as "2" and "scale=3"."""
    defaults: dict[str, Any] = dict.fromkeys(_shape_names(family))
    defaults |= {"loc": 0} if is_discrete(family) else {"loc": 0, "scale": 1}
    given = {}
    for item, key_by_position in zip(items, defaults, strict=False):
        key, _, number = item.rpartition("=")
        given[key.strip() or key_by_position] = number
    numbers = defaults | given
    if len(given) < len(items) or len(numbers) > len(defaults) or None in numbers.values():
        raise ParameterError(name, text, f"takes the parameters {', '.join(defaults)}")
    return {key: _number(f"{name}: {key}", number) for key, number in numbers.items()}


def _is_proper(frozen: Any) -> bool:
    """Whether the distribution has a width, and all its parameters are in their ranges."""
    if not is_discrete(frozen):
        return frozen.kwds["scale"] > 0 and math.isfinite(frozen.median())
    # The search for a discrete median may sum more terms than memory holds.
    return all(map(math.isfinite, frozen.kwds.values())) and not math.isnan(frozen.support()[0])


def _warn_of_a_lone_shift(name: str, frozen: Any, n_by_position: int, n_given: int) -> None:
    """SciPy takes the number after the shapes for `loc`, where most users mean the scale."""
    family = frozen.dist
    if is_discrete(frozen) or not n_by_position == n_given == family.numargs + 1:
        return
    *shapes, shift, _ = (f"{number:g}" for number in frozen.kwds.values())
    if shift == "0":
        return
    start = f"{family.name}({''.join(f'{shape}, ' for shape in shapes)}"
    warnings.warn(
        f"{name}: {start}{shift}) shifts the distribution by {shift}, and leaves its scale at 1. "
        f"For a scale, write {start}scale={shift}); for a shift, {start}loc={shift})",
        stacklevel=2,
    )


def _number(name: str, value: object) -> float:
    is_infinite = str(value).strip().lstrip("+-") == "inf"
    return float(str(value)) if is_infinite else rounded(name, value, 15)


def _shape_names(family: Any) -> list[str]:
    """The parameters that come before loc and scale, such as a and b of `stats.beta`."""
    return re.findall(r"\w+", family.shapes or "")


def _call_text(family_name: str, keywords: Mapping[str, object]) -> str:
    return f"{family_name}({', '.join(f'{key}={value}' for key, value in keywords.items())})"


def _discrete_text(pairs: Iterable[tuple[float, float]]) -> str:
    return f"discrete({', '.join(f'{value}: {chance}' for value, chance in pairs)})"
