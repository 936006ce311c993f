"""Read `rule` and `rule_params`, and turn a user's function into a table."""

import base64
import inspect
import itertools
import math
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..model.rules import NORM, OwnRule, Params, TableRule, outcomes
from ..support.errors import ParameterError, suggestion
from ..support.machine import require_memory
from .parameters import RULES, Parameter, is_taken
from .values import choice, exact

OWN = "function"
_ARGUMENTS = ("high", "disagree", "size", "params")  # Of a function.
_MAY_BE_MISSING = ("quorum",)


def rule_name(rule: object) -> str:
    if callable(rule) or isinstance(rule, Mapping):
        return OWN
    return "norm" if rule is None else choice("rule", rule, list(RULES))


def rule_parameters(
    rule: str, given: Mapping[str, object], option: str, with_defaults: bool = True
) -> dict[str, tuple[Parameter, object]]:
    """The rule's parameters that have a value, each with it. `option` is where they were given."""
    given = {name: value for name, value in given.items() if value is not None}
    if rule == OWN:
        for name in given:
            if not name.isidentifier() or is_taken(name) or name in _ARGUMENTS:
                raise ParameterError(option, name, "cannot name a coordinate; choose another")
        return {name: (Parameter(name, "", exact), value) for name, value in given.items()}
    given = {name.lower(): value for name, value in given.items()}
    for name in given.keys() - RULES[rule].keys():
        fix = suggestion(name, RULES[rule]) if RULES[rule] else f"it takes none in {option}"
        raise ParameterError(option, name, f"is not a parameter of the rule {rule}; {fix}")
    defaults = {name: own.default if with_defaults else None for name, own in RULES[rule].items()}
    values = (defaults | given).items()
    return {name: (RULES[rule][name], value) for name, value in values if value is not None}


def require_parameters(rule: str, names: Collection[str], where: str) -> None:
    """Raise unless these are all that the rule needs. `where` says where to give one."""
    if rule == "norm" and "a" not in names and "w" not in names:
        raise ValueError(
            f"the adamancy is missing: give exactly one of a and w{where} (w is a / k)"
        )
    for name in RULES.get(rule, {}):
        if name not in names and name not in _MAY_BE_MISSING:
            raise ValueError(
                f"{name} is missing: the rule {rule} needs it{where or ' in rule_params'}"
            )


def build_rule(
    rule: Any, values: Mapping[str, tuple[Any, ...]], sizes: Callable[[], np.ndarray]
) -> TableRule:
    """`values` are those of its parameters, and `sizes` gives the groups that can be polled."""
    if (name := rule_name(rule)) != OWN:
        return NORM if name == "norm" else TableRule(name, tuple(values))
    polled = sizes()
    shape = (math.prod(map(len, values.values())), 2, int((polled + 1).sum()))
    require_memory(40 * math.prod(shape), "the rule's table", "use fewer values or smaller groups")
    combinations = itertools.product(*values.values())
    rows = [tuple(zip(values, chosen, strict=True)) for chosen in combinations]
    if callable(rule):
        title = getattr(rule, "__name__", OWN)
        table = np.array([_called(rule, title, params, polled) for params in rows])
    else:
        title, table = _stored(rule, shape)
    places = {params: row for row, params in enumerate(rows)}
    return OwnRule(OWN, tuple(values), title=title, sizes=polled, rows=places, table=table)


def _called(
    function: Callable[..., Any], title: str, params: Params, sizes: np.ndarray
) -> np.ndarray:
    disagree, size = (np.tile(values, 2) for values in outcomes(sizes.tolist()))
    high = np.arange(len(size)) >= len(size) // 2
    keywords = {name: np.float64(x) for name, x in params}
    given = "".join(f", {name}={value:g}" for name, value in keywords.items())
    try:
        inspect.signature(function).bind(high, disagree, size, **keywords)
    except TypeError as error:
        call = f"{title}(high, disagree, size{given})"
        raise ValueError(f"rule {call} cannot be called: {error}") from None
    arrays = {"high": high, "disagree": disagree, "size": size}
    names = list(inspect.signature(function).parameters)[:3]
    order = (
        names if set(names) == arrays.keys() else list(arrays)
    )  # These names mean what they say.
    with np.errstate(all="ignore"):
        try:
            returned = np.asarray(function(*(arrays[name].copy() for name in order), **keywords))
        except Exception as error:
            inputs = f"arrays of high, disagree and size{given}"
            raise ValueError(f"rule {title} failed on {inputs}: {error!r}") from error
    if returned.shape not in ((), size.shape) or returned.dtype.kind not in "biuf":
        raise ValueError(
            f"rule {title} returned {returned.dtype} of shape {returned.shape} for high, disagree "
            f"and size of shape {size.shape}{given}; it must give a chance for each"
        )
    chances = np.broadcast_to(returned, size.shape) + 0.0  # No −0: equal tables, equal bytes.
    for i in np.flatnonzero(~((chances >= 0) & (chances <= 1))):
        at = f"high={high[i]}, disagree={disagree[i]}, size={size[i]}{given}"
        raise ValueError(f"rule {title} returned {chances[i]} at {at}; a chance is between 0 and 1")
    return np.asarray(chances, float).reshape(2, -1)


def to_plain(rule: TableRule, with_parameters: bool = False) -> object:
    """The rule's name, or its table. A faction's also tells which parameters that runs over."""
    if not isinstance(rule, OwnRule):
        return rule.name
    packed = zlib.compress(rule.table.astype("<f8").tobytes(), 1)
    stored: dict[str, object] = {"name": rule.title, "table": base64.b64encode(packed).decode()}
    return stored | ({"parameters": list(rule.parameters)} if with_parameters else {})


def _stored(stored: Mapping[str, Any], shape: tuple[int, int, int]) -> tuple[str, np.ndarray]:
    try:
        packed = base64.b64decode(stored["table"])
        data = zlib.decompressobj().decompress(packed, 8 * math.prod(shape) + 8)
        table = np.frombuffer(data, "<f8").reshape(shape)
        if not ((table >= 0) & (table <= 1)).all():
            raise ValueError
        return str(stored["name"]), table
    except (KeyError, TypeError, ValueError, zlib.error):
        raise ValueError("rule: the stored table is damaged, or is not of this request") from None
