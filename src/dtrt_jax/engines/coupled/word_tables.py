"""The host's side of bundles with a bit for each member: their tables and shapes."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...model.behaviour import all_parts, distinct_tables, educated_counts, exit_counts
from ...model.rules import HIGH, LOW
from ...model.societies import POLLING, Societies
from ..adjacency import cells_for, lay_out, links_of
from ..agents.engine import by_faction_of, cohorts_of
from ..agents.population import ByFaction
from ..base import Engine, Tile, setting_size
from ..padding import familiar, padded, power_of_two, power_within
from ..primitives import operand
from ..shapes import Shape, Workload
from . import words
from .bundles import WORD, by_member

_MOST_LEVELS = 8  # Past so many distinct chances for a degree, bisection is faster.
_STEP_COST = 30  # In neighbour reads.
_COPIES = 6  # Of a bundle's cells: in the queue, in its lane, and while it is measured.
_PATIENCE = 3  # A deadlock test waits until still bundles have cost this many times as much.


def _begins_word(societies: Societies) -> np.ndarray:
    """Which columns begin a word. Those that differ only in their placement can share one."""
    if not societies[0].placement:
        return np.ones(len(societies), bool)
    _, table_of_column = distinct_tables(societies)
    return np.diff(table_of_column, prepend=-1) != 0


def n_words_for(societies: Societies, n_rows: int | np.ndarray) -> int:
    """The words that so many f_h of each column fill: two columns of 40 take four."""
    lengths = np.broadcast_to(n_rows, len(societies))
    together = np.add.reduceat(lengths, np.flatnonzero(_begins_word(societies)))
    return int((-(-together // WORD)).sum())


def _bundles(
    begins_word: np.ndarray, lengths: np.ndarray, size: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Fill bundles of `size` members with columns of these lengths, in turn.

    For each bundle it gives the columns, and the first member of each. Three columns of 40 points
    fill bundles of 128 as (0:2, [0, 64]) and (2:3, [0]).
    """
    firsts: list[int] = []
    n_used = 0
    for column, length in enumerate(lengths.tolist()):
        if begins_word[column]:
            n_used += -n_used % WORD
        if n_used + length > size:
            yield slice(column - len(firsts), column), np.array(firsts)
            firsts = []
            n_used = 0
        firsts.append(n_used)
        n_used += length
    yield slice(len(lengths) - len(firsts), len(lengths)), np.array(firsts)


class _Entries(NamedTuple):
    """The chances of a block, as `words.Tables` describes them."""

    chances: np.ndarray  # [opinion, entry, word]
    repeats: np.ndarray | None
    sizes: np.ndarray  # [rank of a degree]: its entries.
    n_levels: int


def _entries_of(by_degree: list[np.ndarray], n_degrees: int) -> _Entries:
    """Join each degree's rising chances, of [opinion, entry, word], in an array for `n_degrees`."""
    n_words = by_degree[0].shape[-1]
    levels = [(np.diff(x, axis=1, prepend=x[:, :1]) > 0).cumsum(axis=1) for x in by_degree]
    n_levels = max(2, *(int(level.max()) + 1 for level in levels))
    if n_levels > _MOST_LEVELS:
        sizes = np.array([x.shape[1] for x in by_degree])
        n_entries = int(sizes.sum())
        chances = np.zeros((2, padded("entries", n_entries, n_entries), n_words), np.float32)
        chances[:, :n_entries] = np.concatenate(by_degree, axis=1)
        return _Entries(chances, None, sizes, n_levels=0)
    chances = np.zeros((2, n_degrees * n_levels, n_words), np.float32)
    repeats = np.zeros(chances.shape, np.int32)
    opinion, _, word = np.indices(chances.shape, sparse=True)
    for rank, (values, level) in enumerate(zip(by_degree, levels, strict=True)):
        entry = rank * n_levels + level
        chances[opinion, entry, word] = values
        np.add.at(repeats, (opinion, entry, word), 1)
    return _Entries(chances, repeats, np.full(len(by_degree), n_levels), n_levels)


class Words(Engine):
    """Bundles with 32 starts in a word, for a rule whose chance never falls as more disagree."""

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        network = self.network
        assert network is not None
        self._network = network
        self._n_cells = cells_for(self.n_agents)
        self._degrees = network.distinct_degrees
        self._adjacency = lay_out(network, self._n_cells, _STEP_COST)
        self._links = links_of(network) if "disagreeing" in self.needs else None
        self._cohorts_of = cache(
            lambda factions: cohorts_of(factions, network, self.n_agents, self._n_cells)
        )
        self.kernel = words.PLAIN if self.variant else words.SKIPPING_DEADLOCKS

    def tiles(self, societies: Societies, starts: np.ndarray, workload: Workload) -> Iterator[Tile]:
        n_wanted = n_words_for(societies, (starts >= 0).sum(axis=1))
        n_members = WORD * self.n_words(n_wanted, societies.n_settings, workload)
        begins_word = _begins_word(societies)
        height = starts.shape[1]
        for first_row in range(0, height, n_members):
            rows = slice(first_row, min(first_row + n_members, height))
            is_needed = starts[:, rows] >= 0
            for columns, firsts in _bundles(begins_word, is_needed.sum(axis=1), n_members):
                # A column's first member is its first point that is needed.
                firsts -= is_needed[columns].argmax(axis=1)
                slots = firsts[:, None] + np.arange(is_needed.shape[1])
                yield Tile(columns, rows, slots, n_members)

    def pack(
        self, societies: Societies, starts: np.ndarray, tile: Tile, workload: Workload
    ) -> words.Tables:
        """The tables of a bundle. A word that is to spare repeats the first column."""
        assert tile.bundle_size is not None
        n_words = tile.bundle_size // WORD
        is_needed = starts >= 0
        columns, _ = is_needed.nonzero()
        members = tile.slots[is_needed]
        column_of_word = np.zeros(n_words, int)
        column_of_word[members // WORD] = columns
        high_counts = np.zeros(tile.bundle_size, int)
        high_counts[members] = starts[is_needed]

        # On an axis of placements, the host places the listed nodes, and the device draws the rest.
        given = None
        if self.has_placements:
            given = np.zeros((len(self._network.graphs), self._n_cells, n_words), np.uint32)
            graphs = np.arange(len(given))[:, None]
            orders = [society.network.order if society.network else None for society in societies]
            for column, member in zip(columns.tolist(), members.tolist(), strict=True):
                order = orders[column]
                if order is not None:
                    nodes = order[:, : high_counts[member]]
                    word, bit = divmod(member, WORD)
                    given[graphs, nodes, word] |= np.uint32(1 << bit)
                    high_counts[member] -= nodes.shape[1]
        return self._tables(societies.take(column_of_word), high_counts.reshape(-1, WORD), given)

    def n_words(self, wanted: int, n_settings: int, workload: Workload) -> int:
        """The words of a bundle, if so many are to be computed: 1, or a power of two from 8 up."""
        most_cells = min(workload.memory // (4 * _COPIES), 2**23 if workload.is_cpu else 2**28)
        per_word = (self.n_agents // 64 + 1) * 64 + n_settings * int((self._degrees + 1).sum())
        most = min(64 if workload.is_cpu else 2048, power_within(most_cells // per_word))
        return min(most, max(8, power_of_two(wanted)) if wanted > 1 else 1)

    def _sorted_chances(self, part: Societies) -> list[np.ndarray]:
        """The flip chances in rising order: for each degree, [opinion, entry, word]."""
        ends = (self._degrees + 1).cumsum()
        found = np.empty((2, ends[-1], len(part)), np.float32)
        for indices, alike in part.split(*POLLING):
            found[..., indices] = self.rates.row(alike, alike[0].polls).transpose(1, 2, 0)
        return [np.sort(chances, axis=1) for chances in np.split(found, ends[:-1], axis=1)]

    def _factions(self, societies: Societies) -> words.Factions | None:
        if not societies.factions:
            return None
        n_parts = len(societies.parts)
        facts = by_faction_of(societies, np.ones((n_parts, len(societies)), int))
        by_word = ByFaction(*(by_member(x, np.arange(len(societies))) for x in facts))
        n_degrees = operand(len(self._degrees), np.int32) if n_parts > 1 else None
        return words.Factions(self._cohorts_of(societies.factions), by_word, n_degrees)

    def _n_planes(self) -> int:
        """The bits of a count of neighbours, with enough for a larger hub in the next graph."""
        largest = int(self._degrees[-1])
        least = wanted = most = (largest + 1).bit_length()
        if self._adjacency.is_linked:
            spare = largest - int(self._network.degrees.mean())
            wanted = (largest + spare + 1).bit_length()
            most = wanted + 1
        return familiar("planes", lambda n_planes: least <= n_planes <= most, wanted)

    def _tables(
        self, societies: Societies, high_counts: np.ndarray, given: np.ndarray | None
    ) -> words.Tables:
        """The tables, from the column of each word, and each member's start as [word, bit]."""
        by_degree = []
        for part in all_parts(societies):
            by_degree += self._sorted_chances(part)
        of_setting = np.tile(self._degrees, len(societies.parts))
        degrees = np.tile(of_setting, societies.n_settings)
        n_degrees = padded("degrees", len(degrees), spare=max(len(degrees) // 2, 16))
        chances, repeats, sizes, n_levels = _entries_of(by_degree, n_degrees)
        n_educated = educated_counts(societies)
        exits = exit_counts(societies)
        low_exit, high_exit = exits
        return words.Tables(
            chances=(operand(chances[LOW]), operand(chances[HIGH])),
            repeats=None if repeats is None else (operand(repeats[LOW]), operand(repeats[HIGH])),
            degrees=operand(np.resize(degrees, n_degrees), np.int32),
            begins=operand(np.resize(sizes.cumsum() - sizes, n_degrees), np.int32),
            degrees_per_setting=setting_size(societies, len(of_setting)),
            high_counts=operand(np.maximum(high_counts.T, n_educated), np.int32),
            n_educated=operand(n_educated, np.int32),
            low_exit=operand(low_exit, np.int32),
            high_exit=operand(high_exit, np.int32),
            n_agents=operand(self.n_agents, np.int32),
            adjacency=self._adjacency,
            factions=self._factions(societies),
            given=None if given is None else operand(given),
            links=self._links,
            n_levels=n_levels,
            n_planes=self._n_planes(),
            can_end=bool((exits >= 0).any()),
        )

    def shape(self, workload: Workload, n_items: int, bundle_size: int | None) -> Shape:
        assert bundle_size is not None
        n_words = bundle_size // WORD
        bundle_cells = self._n_cells * (n_words + 1)  # In 32 bits each, with the ranks.
        most_cells = min(workload.memory // (4 * _COPIES), 2**24 if workload.is_cpu else 2**29)
        n_fitting = max(1, most_cells // bundle_cells)
        if self.has_scalar_loops:  # One at a time, with its words side by side, stays in the cache.
            widest = 1
        else:
            most_words = 2**10 if workload.is_cpu else 2**20
            widest = min(n_fitting, max(1, most_words // n_words))
        n_turns = -(-n_items // widest)
        width = -(-n_items // n_turns)  # Bundles take about as long as each other.
        depth = max(1, min(n_turns, max(4, 2**18 // (bundle_cells * width)), n_fitting // width))
        # A round copies the cells, but a deadlock is found only at its end.
        round_length = 7 * max(self._n_cells, 256)
        return Shape(
            width,
            width * depth,
            shortest_round=round_length // WORD,
            longest_round=round_length,
            updates_per_step=WORD,
            patience=_PATIENCE * self._adjacency.typical_rows / WORD,
            step_size=n_words,
        )
