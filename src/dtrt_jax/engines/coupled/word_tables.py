"""The host's side of bundles with a bit for each member: their tables and shapes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...model.behaviour import absorbing_counts, distinct_tables, educated_counts
from ...model.rules import HIGH, LOW
from ...model.societies import POLLING, Societies
from ..adjacency import cells_for, lay_out, links_of
from ..agents.engine import by_faction_of
from ..agents.population import ByFaction, cohorts_of
from ..base import Engine, Tile
from ..padding import familiar, padded, power_of_two, power_within
from ..primitives import operand
from ..shapes import Shape, Workload
from . import words
from .bundles import WORD, by_member

_MOST_LEVELS = 8  # Past so many distinct chances for a degree, bisection is faster.
_STEP_COST = 30  # In neighbour reads.
_COPIES = 6  # Of a bundle's cells: in the queue, in its lane, and while it is measured.
_PATIENCE = 3


def _begins_word(societies: Societies) -> np.ndarray:
    """Which columns begin a word. Those that differ only in their placement can share one."""
    if not societies[0].placement:
        return np.ones(len(societies), bool)
    return np.diff(distinct_tables(societies)[1], prepend=-1) != 0


def n_words_for(societies: Societies, n_rows: int | np.ndarray) -> int:
    """The words that so many f_h of each column fill."""
    lengths = np.broadcast_to(n_rows, len(societies))
    together = np.add.reduceat(lengths, np.flatnonzero(_begins_word(societies)))
    return int((-(-together // WORD)).sum())


def _bundles(
    begins_word: np.ndarray, lengths: np.ndarray, size: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """The columns of each bundle of so many members, and the first member of each column."""
    firsts: list[int] = []
    used = 0
    for column, length in enumerate(lengths.tolist()):
        used += -used % WORD if begins_word[column] else 0
        if used + length > size:
            yield slice(column - len(firsts), column), np.array(firsts)
            firsts = []
            used = 0
        firsts.append(used)
        used += length
    yield slice(len(lengths) - len(firsts), len(lengths)), np.array(firsts)


class Words(Engine):
    """Bundles with 32 starts in a word, for a rule whose chance never falls."""

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        network = self.network
        assert network is not None
        self._network = network
        self._cells = cells_for(self.n_agents)
        self._degrees = network.distinct_degrees
        self._adjacency = lay_out(network, self._cells, _STEP_COST)
        self._links = links_of(network) if "disagreeing" in self.needs else None
        self._cohorts = cache(lambda own: cohorts_of(own, network, self.n_agents, self._cells))
        self.kernel = words.PLAIN if self.variant else words.SKIPPING_DEADLOCKS

    def tiles(self, societies: Societies, starts: np.ndarray, workload: Workload) -> Iterator[Tile]:
        n_wanted = n_words_for(societies, (starts >= 0).sum(axis=1))
        n_members = WORD * self.n_words(n_wanted, workload)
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
        members = tile.slots
        columns = np.zeros(n_words, int)
        is_needed = starts >= 0
        columns[members[is_needed] // WORD] = is_needed.nonzero()[0]
        counts = np.zeros(n_words * WORD, int)
        counts[members[is_needed]] = starts[is_needed]
        given = None
        if self.has_placements:
            given = np.zeros((len(self._network.graphs), self._cells, n_words), np.uint32)
            graphs = np.arange(len(given))[:, None]
            for society, own, is_used in zip(societies, members, is_needed, strict=True):
                order = society.network.order if society.network else None
                for member in own[is_used].tolist() if order is not None else ():
                    nodes = np.asarray(order)[:, : counts[member]]
                    given[graphs, nodes, member // WORD] |= np.uint32(1 << member % WORD)
                    counts[member] -= nodes.shape[1]
        tables = self._tables(societies.take(columns), counts.reshape(-1, WORD))
        return replace(tables, given=given if given is None else operand(given))

    def n_words(self, wanted: int, workload: Workload) -> int:
        """The size of a bundle, if so many words are to be computed."""
        most_cells = min(workload.memory // (4 * _COPIES), 2**23 if workload.is_cpu else 2**28)
        per_word = (self.n_agents // 64 + 1) * 64 + int((self._degrees + 1).sum())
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
        return words.Factions(self._cohorts(societies.factions), by_word, n_degrees)

    def _n_planes(self) -> int:
        """Bits for a count of neighbours, with room for the larger hub of the next graph."""
        largest = int(self._degrees[-1])
        is_linked = self._adjacency.is_linked
        spare = (largest - int(self._network.degrees.mean())) * is_linked
        least, roomy = ((n + 1).bit_length() for n in (largest, largest + spare))
        return familiar("planes", lambda n: least <= n <= roomy + is_linked, roomy)

    def _tables(self, societies: Societies, high_counts: np.ndarray) -> words.Tables:
        """The tables for a column in each word, and each member's start as [word, bit]."""
        chances = [own for part in societies.parts for own in self._sorted_chances(part)]
        degrees = np.tile(self._degrees, len(societies.parts))
        sizes = degrees + 1
        n_degrees = padded("degrees", len(sizes), spare=max(len(sizes) // 2, 16))
        repeats = None
        levels = [(np.diff(c, axis=1, prepend=c[:, :1]) > 0).cumsum(axis=1) for c in chances]
        n_levels = max(2, *(int(level.max()) + 1 for level in levels))
        if n_levels <= _MOST_LEVELS:
            shape = (2, n_degrees * n_levels, len(societies))
            entries = np.zeros(shape, np.float32)
            counts = np.zeros(shape, np.int32)
            opinion, _, word = np.indices(shape, sparse=True)
            for rank, (values, level) in enumerate(zip(chances, levels, strict=True)):
                entries[opinion, rank * n_levels + level, word] = values
                np.add.at(counts, (opinion, rank * n_levels + level, word), 1)
            sizes = np.full_like(sizes, n_levels)
            repeats = (operand(counts[LOW]), operand(counts[HIGH]))
        else:
            n_entries = int(sizes.sum())
            entries = np.zeros((2, padded("entries", n_entries, n_entries), len(societies)), "f4")
            entries[:, :n_entries] = np.concatenate(chances, axis=1)
            n_levels = 0
        n_educated = educated_counts(societies)
        exits = absorbing_counts(societies)
        return words.Tables(
            chances=(operand(entries[LOW]), operand(entries[HIGH])),
            repeats=repeats,
            degrees=operand(np.resize(degrees, n_degrees), np.int32),
            begins=operand(np.resize(sizes.cumsum() - sizes, n_degrees), np.int32),
            high_counts=operand(np.maximum(high_counts.T, n_educated), np.int32),
            n_educated=operand(n_educated, np.int32),
            exits=operand(exits, np.int32),
            n_agents=operand(self.n_agents, np.int32),
            adjacency=self._adjacency,
            factions=self._factions(societies),
            given=None,
            links=self._links,
            n_levels=n_levels,
            n_planes=self._n_planes(),
            can_end=bool((exits >= 0).any()),
        )

    def shape(self, workload: Workload, n_items: int, bundle_size: int | None) -> Shape:
        assert bundle_size is not None
        n_words = bundle_size // WORD
        is_cpu = workload.is_cpu
        cells = self._cells * (n_words + 1)
        fitting = max(1, min(workload.memory // (4 * _COPIES), 2**24 if is_cpu else 2**29) // cells)
        # A CPU takes one bundle at a time, with its words side by side and its cells in the cache.
        most = 2**10 if is_cpu else 2**20
        widest = 1 if self.has_scalar_loops else min(fitting, max(1, most // n_words))
        rounds = -(-n_items // widest)
        width = -(-n_items // rounds)  # Bundles take about as long as each other.
        depth = max(1, min(rounds, max(4, 2**18 // (cells * width)), fitting // width))
        # A round copies the cells, but a deadlock is found only at its end.
        round_length = 7 * max(self._cells, 256)
        return Shape(
            width,
            width * depth,
            shortest_round=round_length // WORD,
            longest_round=round_length,
            updates_per_step=WORD,
            patience=_PATIENCE * self._adjacency.typical_rows / WORD,
            step_size=n_words,
        )
