"""A grid as JSON values: the keyword arguments that make it again. Fractions go as text."""

import math
from fractions import Fraction
from typing import Any

from ..model.distributions import Custom
from ..model.network import is_integer
from ..model.rules import NORM
from ..model.society import REST, Faction
from ..model.spreads import BY_NODE, Spread
from ..networks import sources as networks
from ..networks.placement import Placement
from . import rules
from .grid import Grid
from .starts import STORED_AXIS


def plain(value: object) -> object:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Fraction) and value.denominator == 1:
        return value.numerator
    is_text = isinstance(value, Fraction | Custom | Spread) or value == math.inf
    return str(value) if is_text else value


def plain_model(grid: Grid, with_labels: bool) -> dict[str, Any]:
    """The model's arguments. Graphs keep their nodes' labels if asked to, or if they need them."""
    model: dict[str, Any] = {
        name: [plain(v) for v in values] if name in grid.dims else plain(values[0])
        for name, values in grid.stated.items()
    }
    if grid.rule is not NORM:
        model["rule"] = rules.to_plain(grid.rule)
        model["rule_params"] = {name: model.pop(name) for name in grid.rule.parameters}
    if grid.network:
        named = with_labels or bool(grid.plans) or not isinstance(grid.placement, str)
        stored = {label: networks.to_plain(own, named) for label, own in grid.networks.items()}
        model["network"] = stored.get(None, stored)
        if None not in stored or grid.family:
            del model["n_agents"]
    if family := grid.family:  # Its graphs are stored, so that no generator has to repeat them.
        values = family.values.items()
        model["network_params"] = {
            x: list(own) if x in family.dims else own[0] for x, own in values
        }
    if grid.degrees:
        model["degrees"] = plain(grid.degrees)
    if grid.plans:
        model["placement"] = {STORED_AXIS: [[x.label, _nodes(x.nodes)] for x in grid.plans]}
    elif grid.placement != "random":
        model["placement"] = _nodes(grid.placement)
    if grid.factions:
        settings = {x.name: _settings(grid, x, model) for x in grid.factions.shown}
        model["factions"] = {
            name: {"share": own.pop("share")} if "share" in own else {"nodes": BY_NODE}
            for name, own in settings.items()
            if name != REST
        }
        model["faction_params"] = {name: own for name, own in settings.items() if own}
    return model


def _settings(grid: Grid, faction: Faction, model: dict[str, Any]) -> dict[str, Any]:
    """A faction's own settings, which are taken out of the model's."""
    own = {name: model.pop(axis) for name, axis in faction.axes.items()}
    if faction.rule is None:
        return own | {"fixed": True}
    if faction.rule is grid.rule:
        return own
    return own | {"rule": rules.to_plain(faction.rule, with_parameters=True)}


def _nodes(placement: Placement) -> object:
    if isinstance(placement, str):
        return placement
    return [int(str(label)) if is_integer(label) else str(label) for label in placement]
