"""The reader of `placement`, and what it says of `f_h`."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..model.network import Network, Networks, Plan, is_integer
from ..model.rationals import nearest
from ..model.society import MEMBERSHIP, Factions
from ..networks.placement import Asked, Placement, Placer, is_axis, placement_word
from ..support.errors import ParameterError

STORED_AXIS = "axis of placements"  # Its pairs of label and nodes, since JSON's keys are text.
MISSING_F_H = "f_h is missing: give the initial high share, between 0 and 1"


class Pool(NamedTuple):
    """The agents on whom `f_h`, `educated` and `placement` act."""

    sizes: list[int]  # Every one that the grid has, rising.
    factions: Factions | None
    educated: Sequence[Fraction]
    has_f_h: bool


class Start(NamedTuple):
    """Who starts high: one placement with its networks, or an axis of plans."""

    placement: Placement
    networks: Networks
    f_h: Fraction | None = None  # The share that it makes up, if the call gives none.
    plans: tuple[Plan, ...] = ()


def read_start(value: Any, networks: Networks, pool: Pool) -> Start:
    placer = Placer(networks.values())

    def plan_of(label: str | int, who: Any) -> Plan:
        asked = placer.read(who, may_be_empty=is_axis(value))
        placed = {network: placer.place(network, asked.placement) for network in networks.values()}
        for network in placed.values() if asked.form != "word" else ():
            _require_in_pool(network, pool.factions)
        return Plan(label, asked.placement, placed, _implied_f_h(asked, pool))

    if is_axis(value):
        if not networks:
            raise ParameterError("placement", value, "needs a network")
        for label, who in (labelled := _labelled(value)).items():
            if placement_word(who) and not pool.has_f_h and not any(pool.educated):
                raise ValueError(f"{MISSING_F_H}; the placement {label!r} does not say how many")
            if not np.iterable(who):
                problem = f"is {who!r}, which could be a node or a count; give a list of nodes"
                raise ParameterError("placement", label, problem)
        return Start("random", networks, plans=tuple(plan_of(*x) for x in labelled.items()))
    plan = plan_of("", value)
    placed = {label: plan.placed[network] for label, network in networks.items()}
    return Start(plan.nodes or "random", placed, plan.f_h)  # If nobody is marked, f_h=0 says it.


def _labelled(value: Mapping[Any, Any]) -> dict[str | int, Any]:
    """The placements by their labels: integers if all are, and otherwise text."""
    pairs = value[STORED_AXIS] if list(value) == [STORED_AXIS] else list(value.items())
    spelt = int if all(is_integer(label) for label, _ in pairs) else str
    labelled: dict[str | int, Any] = {spelt(label): who for label, who in pairs}
    if len(labelled) < len(pairs):
        raise ParameterError("placement", value, "has a label twice")
    return labelled


def _require_in_pool(network: Network, factions: Factions | None) -> None:
    if not factions or network.order is None:
        return
    for graph, order in zip(network.graphs, network.order, strict=True):
        everyone = graph.by_node.get(MEMBERSHIP, np.full(graph.n_nodes, len(factions.each) - 1))
        for node, number in zip(order, everyone[order].astype(int), strict=True):
            if not factions.is_pooled[number]:
                problem = f"is in {factions.each[number].name}, which starts by its own f_h"
                raise ParameterError("placement", graph.labels[node], problem)


def _implied_f_h(asked: Asked, pool: Pool) -> Fraction | None:
    """The share that starts high, if the placement has to say so. Raises if it cannot."""
    count = len(asked.placement)
    if pool.has_f_h:
        if asked.form in ("set", "marks"):
            is_set = asked.form == "set"
            cause = "a set has no order" if is_set else "its 0s and 1s say exactly who starts high"
            raise ValueError(f"placement: {cause}; leave f_h out, or give a list of nodes in order")
        return None
    if asked.form == "word":
        if pool.sizes[-1] and any(pool.educated):
            return Fraction(0)  # Only the educated start high.
        if pool.sizes[-1]:
            why = f". Up to {pool.sizes[-1]:,} agent(s) are in no faction with an f_h of its own"
            raise ValueError(MISSING_F_H + why * bool(pool.factions))
        return None
    for faction in pool.factions.each if pool.factions and count else ():
        if "share" in faction.axes and "f_h" in faction.axes:
            raise ValueError(
                f"placement: the members of {faction.name} are drawn anew in each run, and may be "
                "these very nodes; give the faction nodes of its own, or give a list and f_h"
            )
    if len(pool.sizes) > 1 and asked.form == "list" and count:
        raise ValueError("f_h is missing: the listed nodes are not the same share of every network")
    if len(pool.sizes) > 1 and count:
        raise ValueError(
            "placement: these nodes are not the same share of every network, and a result has one "
            "f_h for all; make one call for each size"
        )
    for share in pool.educated if asked.form != "list" else ():
        if nearest(share, pool.sizes[-1]) not in (0, count):
            problem = "placement does not say who is educated; give a list, with the educated first"
            raise ParameterError("educated", share, problem)
    return Fraction(count, pool.sizes[-1] or 1)
