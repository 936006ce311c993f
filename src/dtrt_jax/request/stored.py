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
    """A checked value as JSON: Fraction(2) is 2, Fraction(1, 3) is "1/3", and a tuple is a list."""
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, Fraction) and value.denominator == 1:
        return value.numerator
    is_text = isinstance(value, Fraction | Custom | Spread) or value == math.inf
    return str(value) if is_text else value


def plain_model(grid: Grid, with_labels: bool) -> dict[str, Any]:
    """The model's arguments. Graphs keep their nodes' labels if asked to, or if they need them."""
    model: dict[str, Any] = {
        name: plain(values if name in grid.dims else values[0])
        for name, values in grid.stated.items()
    }
    if grid.rule is not NORM:
        model["rule"] = rules.to_plain(grid.rule)
        model["rule_params"] = {name: model.pop(name) for name in grid.rule.parameters}
    if grid.network:
        keeps_labels = with_labels or bool(grid.plans) or not isinstance(grid.placement, str)
        by_label = {
            label: networks.to_plain(network, keeps_labels)
            for label, network in grid.networks.items()
        }
        model["network"] = by_label.get(None, by_label)
        if None not in by_label or grid.family:
            del model["n_agents"]
    if family := grid.family:  # Its graphs are stored, so that no generator has to repeat them.
        model["network_params"] = {
            name: list(values) if name in family.dims else values[0]
            for name, values in family.values.items()
        }
    if grid.degrees:
        model["degrees"] = plain(grid.degrees)
    if grid.plans:
        pairs = [[plan.label, _plain_placement(plan.nodes)] for plan in grid.plans]
        model["placement"] = {STORED_AXIS: pairs}
    elif grid.placement != "random":
        model["placement"] = _plain_placement(grid.placement)
    if grid.factions:
        model["factions"] = {}
        model["faction_params"] = {}
        for faction in grid.factions.shown:
            _move_faction(faction, grid, model)
    if grid.periods:
        model["periods"] = {}
        for name, given in grid.periods.each:
            model["periods"][name] = {
                key: model.pop(value) if isinstance(value, str) else plain(value)
                for key, value in given.items()
            }
    return model


def _move_faction(faction: Faction, grid: Grid, model: dict[str, Any]) -> None:
    """Move a faction's axes, such as `zealots_f_h`, under "factions" and "faction_params"."""
    settings = {name: model.pop(axis) for name, axis in faction.axes.items()}
    if "share" in settings:
        model["factions"][faction.name] = {"share": settings.pop("share")}
    elif faction.name != REST:
        model["factions"][faction.name] = {"nodes": BY_NODE}
    if faction.rule is None:
        settings["fixed"] = True
    elif faction.rule is not grid.rule:
        settings["rule"] = rules.to_plain(faction.rule, with_parameters=True)
    if settings:
        model["faction_params"][faction.name] = settings


def _plain_placement(placement: Placement) -> object:
    if isinstance(placement, str):
        return placement
    return [int(str(label)) if is_integer(label) else str(label) for label in placement]
