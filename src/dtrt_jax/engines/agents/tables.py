"""The host's side of a population: the arrays of `population.Tables`, made from a block's columns.

A *part* is the factions that act alike (`model/classes.py`). With no factions there is one.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.behaviour import distinct_tables
from ...model.classes import classes_by_poll
from ...model.factions import MEMBERSHIP, Factions
from ...model.network import Network
from ...model.norm import HIGH, LOW
from ...model.rates import Rates
from ...model.societies import POLLING, Societies
from ...model.society import Society
from ...model.spreads import ByNode
from ..adjacency import ranks_of
from ..base import by_table
from ..primitives import operand
from .population import FIRST_CLASS, OUTSIDE, POOLED, ByFaction, Cohorts, Quantiles, Ranking


class Chances(NamedTuple):
    """The tables of a block's columns. Columns that differ only in how they start share one.

    A table has the chances to flip as [class, poll, opinion], after zeros for those who never flip.
    Then come the cumulative shares of the classes, as [degree, class].
    """

    entries: np.ndarray  # float32: the tables, end to end.
    chances_at: np.ndarray  # [column]: where its table begins,
    bounds_at: np.ndarray  # and where the shares in it begin.
    n_classes: np.ndarray  # [part, column]
    n_polls: int


def chances_of(societies: Societies, rates: Rates) -> Chances:
    """The tables of columns that share their network and N."""
    firsts, table_of_column = distinct_tables(societies)
    parts = societies.take(firsts).parts

    # Find every class first, since their numbers decide where each table begins.
    n_classes = np.ones((len(parts), len(firsts)), int)
    found = []
    for part_number, part in enumerate(parts):
        for indices, polling_alike in part.split(*POLLING):
            for degree_rank, offset, classes in classes_by_poll(polling_alike, rates):
                table = indices[classes.column]
                np.maximum.at(n_classes[part_number], table, classes.rank + 1)
                found.append((part_number, table, degree_rank, offset, classes))

    by_degree = societies[0].polls
    n_polls = sum(poll.pool + 1 for poll in by_degree)
    first_class = n_classes.cumsum(axis=0) - n_classes
    all_classes = n_classes.sum(axis=0)
    n_chances = 2 * (1 + all_classes) * n_polls
    n_bounds = len(by_degree) * all_classes
    sizes = n_chances + n_bounds + n_bounds % 2  # Even, so that an index's parity is the opinion.
    chances_at = sizes.cumsum() - sizes
    bounds_at = chances_at + n_chances

    entries = np.zeros(sizes.sum(), np.float32)
    for begin, count in zip(bounds_at.tolist(), n_bounds.tolist(), strict=True):
        entries[begin : begin + count] = 2  # For classes that a degree lacks. No draw reaches 2.
    for part_number, table, degree_rank, offset, classes in found:
        class_number = first_class[part_number, table] + classes.rank
        chances = classes.chances.transpose(0, 2, 1).reshape(len(table), -1)
        begins = chances_at[table] + (FIRST_CLASS + 2 * class_number) * n_polls + 2 * offset
        sliding_window_view(entries, chances.shape[1], writeable=True)[begins] = chances
        bound = bounds_at[table] + degree_rank * all_classes[table] + class_number
        entries[bound] = classes.share_below
    return Chances(
        entries=entries,
        chances_at=chances_at[table_of_column],
        bounds_at=bounds_at[table_of_column],
        n_classes=n_classes[:, table_of_column],
        n_polls=n_polls,
    )


class _CohortList(NamedTuple):
    """The cohorts of a grid, sorted by their set of nodes. Each field is [cohort]."""

    # The faction that lists the nodes which it is drawn from. For one with a share, it is the rest.
    node_set: np.ndarray
    faction: np.ndarray
    start: np.ndarray  # LOW, HIGH or POOLED


def _list_cohorts(factions: Factions) -> _CohortList:
    rest = len(factions.each) - 1
    cohorts = []
    for number, faction in enumerate(factions.each):
        node_set = rest if "share" in faction.axes else number
        if factions.is_pooled[number]:
            cohorts.append((node_set, number, POOLED))
        else:
            cohorts += [(node_set, number, LOW), (node_set, number, HIGH)]
    return _CohortList(*np.array(sorted(cohorts)).T)


def cohorts_of(factions: Factions, network: Network | None, n_agents: int, n_cells: int) -> Cohorts:
    """The cohorts of a grid, and the nodes that each is drawn from."""
    cohorts = _list_cohorts(factions)
    n_graphs = len(network.graphs) if network else 1
    set_of_node = np.full((n_graphs, n_cells), len(factions.each) - 1)
    if network and MEMBERSHIP in network.graphs[0].by_node:
        set_of_node[:, :n_agents] = network.values_of(MEMBERSHIP)
    n_left = np.ones((n_graphs, n_cells), np.int32)
    for graph, sets in enumerate(set_of_node[:, :n_agents]):
        nodes = np.argsort(sets, kind="stable")
        n_left[graph, nodes] = np.bincount(sets).cumsum()[sets[nodes]] - np.arange(n_agents)
    has_draws = len(set(cohorts.node_set)) < len(cohorts.node_set)
    return Cohorts(
        faction=operand(cohorts.faction, np.uint8),
        start=None if all(factions.is_pooled) else operand(cohorts.start, np.uint8),
        last=operand(cohorts.node_set.searchsorted(cohorts.node_set, "right") - 1, np.uint8),
        last_of_node=operand(cohorts.node_set.searchsorted(set_of_node, "right") - 1, np.uint8),
        n_left=operand(n_left) if has_draws else None,
        n_shown=len(factions.shown),
    )


def _cohort_ends(factions: Factions, society: Society) -> np.ndarray:
    """`ByFaction.ends` of one column. It holds on any graph of an ensemble."""
    node_set, faction, start = _list_cohorts(factions)
    faction_sizes = society.faction_sizes[0].astype(int)[faction]
    highs = np.array(society.own_highs)[faction]
    sizes = np.where(start == HIGH, highs, faction_sizes - highs)
    before = sizes.cumsum() - sizes
    ends = sizes + before - before[node_set.searchsorted(node_set)]
    is_last = np.append(node_set[1:] != node_set[:-1], True)
    return np.where(is_last, OUTSIDE, ends)


def by_faction_of(societies: Societies, n_classes: np.ndarray) -> ByFaction:
    """The facts of the factions as [column, ...], from each part's classes as [part, column]."""
    factions = societies.factions
    assert factions is not None

    def of_factions(by_part: np.ndarray) -> np.ndarray:
        with_fixed = np.pad(by_part, ((0, 1), (0, 0)))  # A fixed faction's leader is −1.
        return with_fixed[factions.leader_of].T

    ends = societies.each(lambda society: _cohort_ends(factions, society), *societies.starting)
    return ByFaction(
        ends=operand(ends, np.int32),
        first_class=operand(of_factions(n_classes.cumsum(axis=0) - n_classes), np.int32),
        n_classes=operand(of_factions(n_classes), np.int32),
    )


def ranking_of(societies: Societies, n_cells: int, n_tables: int) -> Ranking:
    """The order of placement in each column, padded to `n_tables` columns."""
    by_column = [ranks_of(society.network, n_cells) for society in societies if society.network]
    rank = np.array([ranks for ranks, _ in by_column])
    n_ranked = np.array([count for _, count in by_column])
    order = None
    if societies.factions and not all(societies.factions.is_pooled):
        order = by_table(rank.argsort(axis=2), n_tables)
    return Ranking(by_table(rank, n_tables), order, by_table(n_ranked, n_tables))


def quantiles_of(societies: Societies, network: Network, n_cells: int) -> Quantiles | None:
    """The quantiles of the parameters that are given by node, or None if there are none."""
    spreads = [part[0].spread for part in societies.parts]
    by_node = list(dict.fromkeys(spread for spread in spreads if isinstance(spread, ByNode)))
    if not by_node:
        return None
    values = np.zeros((len(by_node), len(network.graphs), n_cells), np.float32)
    values[..., : network.n_nodes] = [spread.quantiles(network) for spread in by_node]
    of_part = [by_node.index(spread) if spread in by_node else -1 for spread in spreads]
    of_part.append(-1)  # A fixed faction's leader is −1.
    leaders = societies.factions.leader_of if societies.factions else [0]
    return Quantiles(operand(values), operand(np.array(of_part)[leaders], np.int32))
