"""The reader of a grid: from the model's arguments to its checked values, networks and factions."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..model.behaviour import faction_sizes
from ..model.network import Networks
from ..model.rules import TableRule
from ..model.society import Faction, Factions
from ..model.spreads import Spread
from ..networks.node_table import GivenNodes
from ..networks.placement import placement_word
from ..networks.sources import NodeInputs, read_networks
from ..support.errors import ParameterError, show
from . import factions
from .checks import check_groups
from .degrees import read_degrees
from .factions import Roster, factions_of_graph, read_roster
from .families import FamilyAxes, family_axes, read_family
from .grid import Grid
from .parameters import NORM_ONLY, PARAMETERS, Given, is_taken, read_option
from .rules import OWN, build_rule, require_parameters, rule_name, rule_parameters
from .spreads import NodeValues, by_node, read_given
from .starts import MISSING_F_H, Pool, read_start
from .values import Axis, named_items


class GridReader:
    """The steps of reading a grid, the cheap ones first.

    Axes are measured before their values are made, so that a huge one fails fast. The call's own
    come before the factions', which need the networks, and those may take minutes to read or make.
    In an `infinite` population any group size fits, and no share is rounded.
    """

    def __init__(self, arguments: Mapping[str, Any], *, infinite: bool):
        self._arguments = arguments
        self._infinite = infinite
        self._rule = rule_name(arguments.get("rule"))
        self._rule_parameters: tuple[str, ...] = ()
        self._family_axes = family_axes(arguments)
        self._family: FamilyAxes | None = None
        self._has_factions = _is_given(arguments.get("factions"))
        if not self._has_factions and _is_given(given := arguments.get("faction_params")):
            raise ParameterError("faction_params", given, "needs factions")
        self._calls_axes = self._read_calls_axes()

    @property
    def calls_lengths(self) -> dict[str, int]:
        """Of the axes but the factions'."""
        return {x: given.axis.length for x, given in (self._family_axes | self._calls_axes).items()}

    @cached_property
    def calls_values(self) -> dict[str, tuple[Any, ...]]:
        """The checked values of the parameters but the factions'."""
        values = {name: given.cleaned(name) for name, given in self._calls_axes.items()}
        if min(values["x2"]) < max(values["x1"]):
            problem = f"must be at least x1={show(max(values['x1']))}"
            raise ParameterError("x2", min(values["x2"]), problem)
        is_implied = self._has_factions or any(values["educated"])
        is_unplaced = placement_word(read_option("placement", self._arguments))
        if values["f_h"] == (None,) and is_unplaced and not is_implied:
            raise ValueError(MISSING_F_H)
        return values

    @property
    def lengths(self) -> dict[str, int]:
        return self.calls_lengths | {name: given.axis.length for name, given in self.axes.items()}

    @cached_property
    def _roster(self) -> Roster:
        arguments = self._arguments
        who = arguments.get("factions")
        table = None if arguments.get("nodes") is None else GivenNodes(arguments["nodes"])
        inputs = NodeInputs(table, factions_of_graph(who))
        if arguments.get("network_params") is None:
            is_directed = read_option("directed", arguments)
            networks = read_networks(arguments.get("network"), is_directed, inputs)
        else:
            self._family, networks = read_family(arguments, self._family_axes, inputs)
        return read_roster(who, networks) if self._has_factions else Roster({}, networks)

    def _networks(self) -> Networks:
        return self._roster.networks

    @cached_property
    def _settings(self) -> list[factions.Settings]:
        return factions.read_settings(self._roster, self._arguments) if self._has_factions else []

    def _read_calls_axes(self) -> dict[str, Given]:
        arguments = self._arguments
        axes: dict[str, Given] = {}
        for name, parameter in PARAMETERS.items():
            value = parameter.default if arguments.get(name) is None else arguments[name]
            if name == "f_h":
                axes |= self._read_rules_axes()
            if value is not None:
                axes[name] = read_given(parameter, name, name, value, self._networks)
            elif name == "f_h":  # A placement may tell it.
                axes[name] = Given(parameter._replace(clean=lambda *_: None), Axis.single(None))
        if "a" in axes and "w" in axes:
            both = f"a={show(arguments['a'])} and w={show(arguments['w'])}"
            raise ValueError(f"{both}: give exactly one of a and w (w is a / k)")
        if not self._has_factions:
            self._refuse_unused({self._rule})
            require_parameters(self._rule, axes, "")
        return axes

    def _read_rules_axes(self) -> dict[str, Given]:
        given = named_items("rule_params", self._arguments.get("rule_params"))
        axes = {}
        for name, (parameter, value) in rule_parameters(self._rule, given, "rule_params").items():
            kind = "" if self._rule == OWN else name
            axes[name] = read_given(parameter, kind, name, value, self._networks)
        self._rule_parameters = tuple(axes)
        return axes

    def _refuse_unused(self, rules: set[str]) -> None:
        """Refuse the parameters of the rule norm, unless it is among these."""
        for name in NORM_ONLY if "norm" not in rules else ():
            given = self._arguments.get(name)
            if given is not None and not (type(given) is int and given == PARAMETERS[name].default):
                problem = f"belongs to the rule norm, and the rule here is {self._rule}"
                raise ParameterError(name, given, problem)

    @cached_property
    def axes(self) -> dict[str, Given]:
        """Each parameter's axis, in the order of a result's dimensions."""
        calls = list(self._calls_axes.items())
        place = list(self._calls_axes).index("f_h")
        axes = dict(calls[:place])
        for own in self._settings:
            for name, axis in own.axes.items():
                if axis in axes or is_taken(axis):
                    problem = f"would have a coordinate {axis}, which is taken; rename it"
                    raise ParameterError("factions", own.name, problem)
                axes[axis] = own.given[name]
        axes.update(calls[place:])
        if self._has_factions:
            self._refuse_unused({self._rule, *(rule_name(own.rule) for own in self._settings)})
        for name in axes.keys() & self._family_axes.keys() - {"n_agents"}:
            raise ParameterError("network_params", name, "names another coordinate too; rename it")
        return axes

    def grid(self) -> Grid:
        values = {x: self.calls_values.get(x) or given.cleaned(x) for x, given in self.axes.items()}
        degrees = read_degrees(self._arguments)
        networks = self._with_node_values(values)
        if networks:
            values["n_agents"] = (self._size_of(networks, values["n_agents"]),)
        dims = [name for name, given in self.axes.items() if given.axis.is_sequence]
        if self._family or (networks and None not in networks):
            own = self._family.dims if self._family else ("network",)
            dims = [*own, *(name for name in dims if name != "n_agents")]
        parameters = {name: given.parameter for name, given in self.axes.items()}
        each = tuple(own.unruled for own in self._settings)
        unruled = Factions(each, each, self._infinite) if each else None
        grid = Grid(values, parameters, tuple(dims), networks, degrees=degrees)
        grid = replace(grid, factions=unruled, family=self._family)
        check_groups(grid, self._infinite)
        if unruled:
            factions.require_room(self._settings, grid.societies, networks)
        return self._with_start(self._with_rules(grid))

    def _with_node_values(self, values: dict[str, tuple[Any, ...]]) -> Networks:
        """The networks with any values by node, whose spreads take their places in `values`."""
        networks = self._networks()
        numbers = {x: i for i, own in enumerate(self._settings) for x in own.axes.values()}
        for name, (value, *_) in values.items():
            if isinstance(value, NodeValues):
                needs = (
                    factions.may_be_in(self._settings, numbers[name]) if name in numbers else None
                )
                spread, networks = by_node(
                    name, value, networks, needs or (lambda _: np.ones(1, bool))
                )
                values[name] = (spread,)
        return networks

    def _size_of(self, networks: Networks, n_agents: tuple[int, ...]) -> int:
        """N, which is the largest on an axis of networks."""
        sizes = sorted({network.n_nodes for network in networks.values()})
        given = None if self._family else self._arguments.get("n_agents")
        if given is not None and (len(sizes) > 1 or list(n_agents) != sizes):
            problem = f"the network sets it to {' and '.join(map(str, sizes))}; leave n_agents out"
            raise ParameterError("n_agents", given, problem)
        is_stored = "edition" in self._arguments
        for name, (_, axis) in self.axes.items():
            if axis.is_listed and axis.length in sizes and name != "n_agents" and not is_stored:
                warnings.warn(
                    f"{name} has as many values as the network has nodes, {axis.length:,}, and is "
                    "read as an axis. For one value each, give a, w or threshold as "
                    "{node: value}, the start as placement={node: 0 or 1}, and others by factions",
                    stacklevel=2,
                )
        return sizes[-1]

    def _with_rules(self, grid: Grid) -> Grid:
        sizes = cache(grid.polled_sizes)
        made: dict[object, TableRule] = {}

        def rule_of(given: Any, axes: Mapping[str, str]) -> TableRule:
            """One object for all who share a rule, so that they can share tables too."""
            kind = rule_name(given)
            table = given.get("table") if isinstance(given, Mapping) else id(given)
            key = (str(table), *axes.items()) if kind == OWN else (kind, *axes)
            if key not in made:
                values = {name: grid.values[axis] for name, axis in axes.items()}
                made[key] = build_rule(given, values, sizes)
            return made[key]

        rule = rule_of(self._arguments.get("rule"), {x: x for x in self._rule_parameters})
        if not self._settings:
            _require_one_spread(grid, ("a", "w"))
            return replace(grid, rule=rule)
        rest = self._settings[-1]
        is_set = rest.given or rest.is_fixed or not rest.has_calls_rule
        has_rest = bool(is_set or faction_sizes(grid.societies)[:, -1].any())
        each = []
        for own in self._settings:
            if own.is_fixed or (own is rest and not has_rest):
                each.append(own.unruled)
                continue
            axes = factions.rule_axes(own, self._rule_parameters)
            adamancy = [own.axes[x] for x in ("a", "w") if x in own.axes] or ["a", "w"]
            known = [*axes, *own.axes, *(x for x in ("a", "w") if x in grid.values)]
            require_parameters(rule_name(own.rule), known, f" for the faction {own.name}")
            _require_one_spread(grid, adamancy if rule_name(own.rule) == "norm" else ())
            each.append(Faction(own.name, own.axes, rule_of(own.rule, axes)))
        shown = each if has_rest else each[:-1]
        return replace(
            grid, rule=rule, factions=Factions(tuple(each), tuple(shown), self._infinite)
        )

    def _with_start(self, grid: Grid) -> Grid:
        who = read_option("placement", self._arguments)
        societies = grid.societies
        sizes = np.unique(societies.each(lambda s: s.n_pooled, *societies.starting)).tolist()
        has_f_h = grid.values["f_h"] != (None,)
        if has_f_h and not sizes[-1] and "edition" not in self._arguments:
            warnings.warn("f_h has no effect, since every faction has its own", stacklevel=2)
        pool = Pool(sizes, grid.factions, grid.values["educated"], has_f_h)
        start = read_start("random" if grid.degrees else who, grid.networks, pool)
        values = dict(grid.values)
        dims = grid.dims
        if start.f_h is not None:
            values["f_h"] = (start.f_h,)
        if start.plans:
            values["placement"] = start.plans
            first = len(grid.network_dims)
            dims = (*dims[:first], "placement", *dims[first:])
        placement = (grid.degrees and placement_word(who)) or start.placement
        return replace(grid, values=values, dims=dims, networks=start.networks, placement=placement)


def _is_given(value: object) -> bool:
    return value is not None and not (isinstance(value, dict | list | tuple) and not value)


def _require_one_spread(grid: Grid, adamancies: Any) -> None:
    for name in adamancies if any(grid.values["a_width"]) else ():
        for value in grid.values.get(name, ()):
            if isinstance(value, Spread):
                problem = f"spreads one value, and {name} differs already ({value}); leave it out"
                raise ParameterError("a_width", max(grid.values["a_width"]), problem)
