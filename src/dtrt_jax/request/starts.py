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

# A stored axis is {STORED_AXIS: [[label, nodes], ...]}, since JSON would turn whole labels to text.
STORED_AXIS = "axis of placements"
MISSING_F_H = "f_h is missing: give the initial high share, between 0 and 1"


class Pool(NamedTuple):
    """The agents on whom `f_h`, `educated` and `placement` act."""

    sizes: list[int]  # Every number of them that the grid has, rising.
    factions: Factions | None
    educated: Sequence[Fraction]
    has_f_h: bool


class Start(NamedTuple):
    """Who starts high: one placement with its networks, or an axis of plans."""

    placement: Placement
    networks: Networks
    f_h: Fraction | None = None  # The placed nodes' share of the pool, if the call gives no f_h.
    plans: tuple[Plan, ...] = ()


def read_start(value: Any, networks: Networks, pool: Pool) -> Start:
    """The start that the argument `placement` gives."""
    placer = Placer(networks.values())
    is_an_axis = is_axis(value)

    def plan_of(label: str | int, who: Any) -> Plan:
        asked = placer.read(who, may_be_empty=is_an_axis)
        placed = {network: placer.place(network, asked.placement) for network in networks.values()}
        if asked.given_as != "word" and pool.factions:
            for network in placed.values():
                _require_in_pool(network, pool.factions)
        return Plan(label, asked.placement, placed, _implied_f_h(asked, pool))

    if not is_an_axis:
        plan = plan_of("", value)
        placed = {label: plan.placed[network] for label, network in networks.items()}
        return Start(plan.nodes or "random", placed, plan.f_h)  # With no nodes, f_h is 0.
    if not networks:
        raise ParameterError("placement", value, "needs a network")
    by_label = _by_label(value)
    for label, who in by_label.items():
        if placement_word(who) and not pool.has_f_h and not any(pool.educated):
            raise ValueError(f"{MISSING_F_H}; the placement {label!r} does not say how many")
        if not np.iterable(who):
            problem = f"is {who!r}, which could be a node or a count; give a list of nodes"
            raise ParameterError("placement", label, problem)
    plans = tuple(plan_of(label, who) for label, who in by_label.items())
    return Start("random", networks, plans=plans)


def _by_label(value: Mapping[Any, Any]) -> dict[str | int, Any]:
    """The placements by their labels: integers if all are, and otherwise text."""
    pairs = value[STORED_AXIS] if list(value) == [STORED_AXIS] else list(value.items())
    label_type = int if all(is_integer(label) for label, _ in pairs) else str
    by_label: dict[str | int, Any] = {label_type(label): who for label, who in pairs}
    if len(by_label) < len(pairs):
        raise ParameterError("placement", value, "has a label twice")
    return by_label


def _require_in_pool(network: Network, factions: Factions) -> None:
    """Refuse a placed node whose faction has an f_h, and so is not in the pool."""
    if network.order is None:
        return
    rest = len(factions.each) - 1
    for graph, order in zip(network.graphs, network.order, strict=True):
        membership = graph.by_node.get(MEMBERSHIP, np.full(graph.n_nodes, rest))
        for node, number in zip(order, membership[order].astype(int), strict=True):
            if not factions.is_pooled[number]:
                problem = f"is in {factions.each[number].name}, which starts by its own f_h"
                raise ParameterError("placement", graph.labels[node], problem)


def _implied_f_h(asked: Asked, pool: Pool) -> Fraction | None:
    """The f_h that a placement implies: 3 nodes of a pool of 30 give 1/10.

    It is None if the call gives f_h, or nobody needs one. Raises if the placement contradicts a
    given f_h, or cannot tell a missing one.
    """
    largest_pool = pool.sizes[-1]
    if pool.has_f_h:
        if asked.given_as in ("set", "marks"):
            is_set = asked.given_as == "set"
            cause = "a set has no order" if is_set else "its 0s and 1s say exactly who starts high"
            raise ValueError(f"placement: {cause}; leave f_h out, or give a list of nodes in order")
        return None
    if asked.given_as == "word":
        if not largest_pool:
            return None
        if any(pool.educated):
            return Fraction(0)  # Only the educated start high.
        if pool.factions:
            cause = f"Up to {largest_pool:,} agent(s) are in no faction with an f_h of its own"
            raise ValueError(f"{MISSING_F_H}. {cause}")
        raise ValueError(MISSING_F_H)

    n_placed = len(asked.placement)
    if n_placed and pool.factions:
        for faction in pool.factions.each:
            if "share" in faction.axes and "f_h" in faction.axes:
                raise ValueError(
                    f"placement: the members of {faction.name} are drawn anew in each run, and may "
                    "be these very nodes; give the faction nodes of its own, or give a list and f_h"
                )
    if n_placed and len(pool.sizes) > 1:
        if asked.given_as == "list":
            raise ValueError(
                "f_h is missing: the listed nodes are not the same share of every network"
            )
        raise ValueError(
            "placement: these nodes are not the same share of every network, and a result has one "
            "f_h for all; make one call for each size"
        )
    if asked.given_as != "list":
        for share in pool.educated:
            if nearest(share, largest_pool) not in (0, n_placed):
                fix = "give a list, with the educated first"
                problem = f"placement does not say who is educated; {fix}"
                raise ParameterError("educated", share, problem)
    return Fraction(n_placed, largest_pool or 1)
