"""The readers of `a`, `w` and `threshold`, which may differ from agent to agent.

Distributions from which each agent draws a value, read from text or from `scipy.stats`.

Each has one text, which results store, and from which it is always made again.
"""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..model.network import Network, Networks
from ..model.rationals import simplest_fraction
from ..model.spreads import BY_NODE, SPREADABLE, ByNode, Drawn, is_discrete
from ..networks.by_node import graphs_of, is_by_node, is_series, with_node_values
from ..support.errors import ParameterError
from .parameters import Cleaner, Given, Parameter
from .values import Axis, rounded, share

_CALL = re.compile(r"\s*([A-Za-z]\w*)\s*\((.*)\)\s*")
_EXAMPLES = "write normal(mean, deviation), uniform(least, most), or a name of scipy.stats"


def is_distribution(value: object) -> bool:
    return hasattr(value, "cdf") or (isinstance(value, str) and "(" in value)


def read_drawn(name: str, value: Any) -> Drawn:
    from scipy import stats

    text = value if isinstance(value, str) else _text_of(name, value)
    if not (call := _CALL.fullmatch(text)):
        raise ParameterError(name, text, f"is no distribution; {_EXAMPLES}")
    kind = call[1].lower()
    items = [item.strip() for item in call[2].split(",") if item.strip()]
    if kind == "discrete":
        return _discrete(name, text, items)
    kind = "norm" if kind == "normal" else kind
    family = getattr(stats, kind, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ParameterError(name, text, f"{call[1]} is not known; {_EXAMPLES}")
    numbers = _numbers(name, text, family, items)
    if kind in ("norm", "uniform") and not any("=" in item for item in items):
        if len(items) != 2:
            raise ParameterError(name, text, f"needs two numbers; {_EXAMPLES}")
    elif kind == "uniform":  # SciPy's keywords give the width, and our text the upper end.
        numbers["scale"] = _number(name, numbers["loc"] + numbers["scale"])
    shown = list(numbers.values())
    if kind == "uniform":
        numbers["scale"] -= numbers["loc"]
    frozen = family(**{key: float(number) for key, number in numbers.items()})
    if not _is_proper(frozen):
        raise ParameterError(name, text, "has no width, or a parameter that is out of its range")
    if isinstance(value, str):
        by_position = [item for item in items if "=" not in item]
        _warn_of_a_lone_shift(name, frozen, len(by_position), len(items))
    else:
        _warn_of_a_lone_shift(name, frozen, len(value.args), len(value.args) + len(value.kwds))
    if kind in ("norm", "uniform"):
        word = "normal" if kind == "norm" else kind
        return Drawn.of(f"{word}({shown[0]}, {shown[1]})", frozen)
    keywords = ", ".join(f"{key}={number}" for key, number in numbers.items())
    return Drawn.of(f"{kind}({keywords})", frozen)


def _is_proper(frozen: Any) -> bool:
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
    is_endless = str(value).strip().lstrip("+-") == "inf"
    return float(str(value)) if is_endless else rounded(name, value, 15)


def _numbers(name: str, text: str, family: Any, items: list[str]) -> dict[str, Any]:
    """Every parameter of the family, in SciPy's order."""
    defaults: dict[str, Any] = dict.fromkeys(re.findall(r"\w+", family.shapes or ""))
    defaults |= {"loc": 0} if is_discrete(family) else {"loc": 0, "scale": 1}
    given = {}
    for item, position in zip(items, [*defaults, *[""] * len(items)], strict=False):
        key, _, number = item.rpartition("=")
        given[key.strip() or position] = number
    numbers = defaults | given
    if len(given) < len(items) or len(numbers) > len(defaults) or None in numbers.values():
        raise ParameterError(name, text, f"takes the parameters {', '.join(defaults)}")
    return {key: _number(f"{name}: {key}", number) for key, number in numbers.items()}


def _discrete(name: str, text: str, items: list[str]) -> Drawn:
    from scipy import stats

    pairs = [[_number(name, part) for part in item.split(":")] for item in items]
    chances = {pair[0]: pair[1] for pair in sorted(pairs) if len(pair) == 2 and pair[1] >= 0}
    if len(chances) < len(pairs) or not math.isclose(sum(chances.values()), 1):
        problem = "write discrete(value: chance, ...), with chances that sum to 1"
        raise ParameterError(name, text, problem)
    listed = ", ".join(f"{value}: {chance}" for value, chance in chances.items())
    columns = [list(map(float, column)) for column in (chances, chances.values())]
    return Drawn.of(f"discrete({listed})", stats.rv_discrete(values=columns))


def _text_of(name: str, frozen: Any) -> str:
    """A distribution of `scipy.stats` as text."""
    from scipy import stats

    family: Any = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk") and not getattr(frozen, "args", 0) and not getattr(frozen, "kwds", 0):
        pairs = zip(family.xk.tolist(), family.pk.tolist(), strict=True)
        return f"discrete({', '.join(f'{value}: {chance}' for value, chance in pairs)})"
    known = getattr(stats, str(getattr(family, "name", "")), None)
    if family is frozen or len({type(known), type(family)}) > 1:
        raise ValueError(
            f"{name}: a result can store only a frozen distribution that scipy.stats has by name, "
            "such as stats.beta(2, 5), or rv_discrete(values=...)"
        )
    positions = [*re.findall(r"\w+", family.shapes or ""), "loc", "scale"]
    keywords = {"loc": 0} | dict(zip(positions, frozen.args, strict=False)) | frozen.kwds
    for key, value in keywords.items():
        if np.ndim(value):
            problem = "is not one number; for an axis, give a list of distributions"
            raise ParameterError(f"{name}: {family.name}'s {key}", value, problem)
    return f"{family.name}({', '.join(f'{key}={value}' for key, value in keywords.items())})"


@dataclass(frozen=True, eq=False)
class NodeValues:
    """A value for each node, as it was given. None: a stored network holds them."""

    values: Any
    clean: Cleaner


def read_given(
    parameter: Parameter, kind: str, name: str, value: Any, networks: Callable[[], Networks]
) -> Given:
    """The values of a parameter of this kind, whose axis goes by `name`."""
    if kind not in SPREADABLE:
        return Given(parameter, parameter.read(name, value))
    is_stored = isinstance(value, str) and value == BY_NODE
    is_mapping = isinstance(value, Mapping) or is_series(value)
    if is_stored or (is_mapping and (not is_series(value) or is_by_node(name, value, networks()))):
        axis = Axis.single(NodeValues(None if is_stored else value, parameter.clean))
    elif isinstance(value, str) and "(" in value:
        items = re.findall(r"[^,()]+\([^()]*\)\s*(?=,|$)|[^,]+", value.strip().strip("[]"))
        axis = Axis(len(items), len(items) > 1, items)
    else:
        axis = Axis.read(name, value)
    return Given(parameter._replace(clean=partial(_cleaned, parameter.clean)), axis)


def _cleaned(clean: Cleaner, name: str, value: object) -> Any:
    if isinstance(value, NodeValues):
        return value
    if isinstance(value, Mapping) or is_series(value):
        raise ValueError(f"{name}: values by node cannot stand on an axis; make one call for each")
    if not is_distribution(value):
        return clean(name, value)
    drawn = read_drawn(name, value)
    if clean is share and drawn.cdf(np.ones(1))[0] < 0.01:
        raise ParameterError(name, drawn.text, "is nearly always above 1, but it is a share")
    return drawn


def by_node(
    name: str, given: NodeValues, networks: Networks, needs: Callable[[Network], np.ndarray]
) -> tuple[ByNode, Networks]:
    """The spread, and the networks that hold its values. `needs` marks who must have one."""
    if not networks:
        raise ValueError(f"{name}: values by node need a network; without one, give a distribution")
    if given.values is not None:
        networks = with_node_values(networks, name, given.values, given.clean)
    ends = []
    for graph in graphs_of(networks.values()):
        if name not in graph.by_node:
            raise ParameterError(name, BY_NODE, "give the values as {node: value}")
        values = graph.by_node[name]
        if len(lacking := np.flatnonzero(np.isnan(values) & needs(graph))):
            first = graph.labels[lacking[0]]
            raise ValueError(
                f"{name}: {len(lacking):,} node(s) of {graph.name} have no value, such as "
                f"{first!r}; as {{node: value}} or a Series, it needs one for each"
            )
        ends += [np.fmin.reduce(values), np.fmax.reduce(values)]
    least = simplest_fraction(float(np.fmin.reduce(ends)))
    return ByNode(BY_NODE, least, float(np.fmax.reduce(ends)), name), networks
