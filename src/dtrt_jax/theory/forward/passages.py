"""Passages of time, and the choice of how to carry distributions through each.

A *passage* is one update, or two passages in a row. So 1,000 updates are 512 and 488, and 512 are
twice 256. The same holds for the turns of a period that repeats. Passages that are equal are one
object, whichever stretches and points they are part of.

Distributions go through a passage part by part, until that has cost as much as the product of the
parts' matrices would. From then on the passage has a matrix of its own. So a short stretch is
stepped through, and a long one, or a round that repeats often, is squared. The costs are counted
and not timed, so a call always gives the same numbers.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import inversion
from .strips import Matrix, Strip, row_ranges

# A run's totals: its updates until it ends, its flips, and the inversions that it has been through.
# The sum of each sampled function, over the whole times after the burn-in, follows them.
UPDATES, FLIPS, INVERSIONS, FIRST_SAMPLED = range(4)
_DENSE_MATRICES_HELD = 16
_LEAST_HELD = 2**22
_CYCLE_TOLERANCE = 1e-10  # Of each chance, relative to it, over all the laps that are skipped.

# From the number of a setting to each state's chances to rise and to fall in one update.
Moves = Callable[[int], tuple[np.ndarray, np.ndarray]]


class Unit(NamedTuple):
    """What a leg repeats: the stretches of a round, or else one update of one setting."""

    settings: tuple[int, ...]
    lengths: tuple[int, ...]


class Budget(NamedTuple):
    """What matrices may cost. Past it, the rest of a stretch is inverted, which is less exact."""

    nanoseconds: float = 4e9  # For one stretch and strip, or if that is more:
    inversions: float = 10  # so many times the cost of inverting.
    entries: int = 2**26  # Of all the matrices that are held. One may have half of them.


@dataclass(eq=False, slots=True)
class Passage:
    """Some updates in a row."""

    n_updates: int
    setting: int | None  # None if it has several.
    parts: "tuple[Passage, Passage] | None" = None  # None if it is one update.
    is_sampled: bool = False  # Of one update: it ends at a whole time after the burn-in.
    matrix: Matrix | None = None
    price: float | None = None  # Of making the matrix, once that is known.
    lost: float = 0  # What the matrix would have saved so far.
    n_drops: int = 0  # How often the matrix has had to make way for others.


class Passages:
    """The passages of chains that share their states.

    `sampled` has the functions that are summed after the burn-in, as [state, function]. A *phase*
    is the number of updates since the last whole time, or None where nothing is sampled.
    """

    def __init__(
        self,
        moves: Moves,
        is_running: np.ndarray,
        sampled: np.ndarray,
        n_agents: int,
        floor: float,
        budget: Budget,
    ):
        self._moves = moves
        self._is_running = is_running
        self._sampled = sampled
        self._n_agents = n_agents
        self.floor = floor
        self._budget = budget
        self.n_states = len(is_running)
        self.n_totals = FIRST_SAMPLED + sampled.shape[1]
        self._updates: dict[tuple[int, bool], Passage] = {}
        self._pairs: dict[tuple[Passage, Passage], Passage] = {}
        self._held: OrderedDict[Passage, int] = OrderedDict()  # The entries, the oldest use first.
        self._n_held = 0
        dense = self.n_states * (self.n_states + self.n_totals)
        self._most_held = min(max(_DENSE_MATRICES_HELD * dense, _LEAST_HELD), budget.entries)
        self._spent = 0.0

    def carry(
        self,
        unit: Unit,
        count: int,
        phase: int | None,
        chances: np.ndarray,
        totals: np.ndarray,
        n_uses: int,
    ) -> None:
        """Move distributions, [row, state], and their totals, [row, total], on in place.

        They go through `count` of the unit: at least one. `n_uses` is how often the caller expects
        to ask for as many, this time included.
        """
        strips = list(row_ranges(len(chances)))
        for number, rows in enumerate(strips):
            strip = Strip.of(chances[rows], self.floor)
            uses_left = n_uses * len(strips) - number
            if len(unit.settings) == 1:
                stretch = self._stretch(unit.settings[0], count, phase)
                strip = self._through(stretch, phase, strip, totals[rows], uses_left)
            else:
                strip = self._turns(unit, count, phase, strip, totals[rows], uses_left)
            chances[rows] = strip.spread_over(self.n_states)

    def _turns(
        self,
        unit: Unit,
        turns: int,
        phase: int | None,
        strip: Strip,
        totals: np.ndarray,
        n_uses: int,
    ) -> Strip:
        """The strip after so many turns of a round.

        The turns go in laps that double in length. If one leaves the distributions as it found
        them, they have reached their cycle, and further laps would only add to the totals.
        """
        distinct = self._distinct_turns(unit, turns, phase)
        n_laps, n_last = divmod(turns, len(distinct))
        lap = self._in_a_row(distinct)
        while n_laps:
            # One lap or two, so that an even number is left.
            for _ in range(2 - n_laps % 2):
                before = strip
                gained = np.zeros(totals.shape)
                strip = self._through(lap, phase, before, gained, n_uses * n_laps)
                totals += gained
                n_laps -= 1
            if n_laps and strip.is_close_to(before, _CYCLE_TOLERANCE / n_laps, self.floor):
                totals += n_laps * gained
                break
            lap = self._pair(lap, lap)
            n_laps //= 2
        if n_last:
            strip = self._through(self._in_a_row(distinct[:n_last]), phase, strip, totals, n_uses)
        return strip

    def _distinct_turns(self, unit: Unit, turns: int, phase: int | None) -> list[Passage]:
        """The first turns of a round, until the samples fall on the same updates of it again."""
        n_distinct = 1
        if phase is not None:
            n_distinct = self._n_agents // math.gcd(self._n_agents, sum(unit.lengths))
        distinct = []
        for _ in range(min(n_distinct, turns)):
            stretches = []
            for setting, length in zip(*unit, strict=True):
                stretches.append(self._stretch(setting, length, phase))
                phase = self._later(phase, length)
            distinct.append(self._in_a_row(stretches))
        return distinct

    def _stretch(self, setting: int, n_updates: int, phase: int | None) -> Passage:
        """So many updates under one setting: at least one."""
        plain = self._update(setting, is_sampled=False)
        if phase is None or phase + n_updates < self._n_agents:
            return self._in_a_row(self._repeated(plain, n_updates))
        sampled = self._update(setting, is_sampled=True)
        whole_time = self._in_a_row([*self._repeated(plain, self._n_agents - 1), sampled])
        n_samples, n_last = divmod(phase + n_updates, self._n_agents)
        first_time = self._in_a_row([*self._repeated(plain, self._n_agents - 1 - phase), sampled])
        later_times = self._repeated(whole_time, n_samples - 1)
        return self._in_a_row([first_time, *later_times, *self._repeated(plain, n_last)])

    def _later(self, phase: int | None, n_updates: int) -> int | None:
        return None if phase is None else (phase + n_updates) % self._n_agents

    def _update(self, setting: int, is_sampled: bool) -> Passage:
        update = Passage(1, setting, is_sampled=is_sampled)
        return self._updates.setdefault((setting, is_sampled), update)

    def _pair(self, first: Passage, second: Passage) -> Passage:
        parts = first, second
        if parts not in self._pairs:
            setting = first.setting if first.setting == second.setting else None
            self._pairs[parts] = Passage(first.n_updates + second.n_updates, setting, parts)
        return self._pairs[parts]

    def _repeated(self, passage: Passage, n_times: int) -> list[Passage]:
        """The powers of two of a passage that make up so many of it, the longest first."""
        powers = []
        for bit in range(n_times.bit_length()):
            if n_times >> bit & 1:
                powers.append(passage)
            passage = self._pair(passage, passage)
        return powers[::-1]

    def _in_a_row(self, passages: list[Passage]) -> Passage:
        if len(passages) == 1:
            return passages[0]
        half = len(passages) // 2
        return self._pair(self._in_a_row(passages[:half]), self._in_a_row(passages[half:]))

    def _through(
        self, passage: Passage, phase: int | None, strip: Strip, totals: np.ndarray, n_uses: int
    ) -> Strip:
        """The strip after any passage."""
        if passage.setting is not None:
            price = inversion.cost(len(totals), self.n_states)
            allowed = max(self._budget.nanoseconds, self._budget.inversions * price)
            strip, n_done = self._by_matrices(passage, strip, totals, n_uses, self._spent + allowed)
            if n_left := passage.n_updates - n_done:
                phase = self._later(phase, n_done)
                strip = self._inverted(passage.setting, n_left, phase, strip, totals)
            return strip
        if matrix := self._matrix(passage, strip, n_uses):
            return matrix.carry(strip, totals, self.floor)
        for part, uses in _parts(passage, n_uses):
            strip = self._through(part, phase, strip, totals, uses)
            phase = self._later(phase, part.n_updates)
        return strip

    def _by_matrices(
        self, passage: Passage, strip: Strip, totals: np.ndarray, n_uses: int, most_spent: float
    ) -> tuple[Strip, int]:
        """The strip after as much of one setting's passage as is affordable, and its updates."""
        if self._spent >= most_spent:
            return strip, 0
        if matrix := self._matrix(passage, strip, n_uses):
            self._spent += matrix.cost(strip)
            return matrix.carry(strip, totals, self.floor), passage.n_updates
        n_done = 0
        for part, uses in _parts(passage, n_uses):
            strip, n_updates = self._by_matrices(part, strip, totals, uses, most_spent)
            n_done += n_updates
        return strip, n_done

    def _inverted(
        self, setting: int, n_updates: int, phase: int | None, strip: Strip, totals: np.ndarray
    ) -> Strip:
        up, down = self._moves(setting)
        chances = strip.spread_over(self.n_states)
        totals[:, :INVERSIONS] += inversion.gained(
            up, down, chances, self._gains(up, down), n_updates
        )
        totals[:, INVERSIONS] += 1
        if phase is not None:
            times = range(self._n_agents - phase, n_updates + 1, self._n_agents)
            sums = inversion.summed_over(up, down, chances, times)
            totals[:, FIRST_SAMPLED:] += np.einsum("rs,sf->rf", sums, self._sampled)
        return Strip.of(inversion.after(up, down, chances, n_updates), self.floor)

    def _gains(self, up: np.ndarray, down: np.ndarray) -> np.ndarray:
        """What one update adds to the totals `UPDATES` and `FLIPS`, as [state, total]."""
        return np.column_stack([self._is_running, up + down])

    def _matrix(self, passage: Passage, strip: Strip, n_uses: int) -> Matrix | None:
        """The passage's matrix, if it has one, or if that pays with so many more such strips."""
        if passage.matrix:
            self._held.move_to_end(passage)
            return passage.matrix
        if passage.parts is None:
            return self._hold(passage, self._matrix_of_update(passage))
        first, second = (part.matrix for part in passage.parts)
        if not first or not second:
            return None
        if passage.price is None:
            fits = first.most_entries_with(second) <= self._budget.entries // 2
            passage.price = sum(map(second.cost, first.strips)) if fits else math.inf
        saving = min(first.cost(strip), second.cost(strip))
        passage.lost += saving
        # A dropped one must prove its worth, or matrices would oust each other for ever.
        expected = 0 if passage.n_drops else (n_uses - 1) * saving
        if passage.lost + expected < passage.price * (1 + passage.n_drops):
            return None
        self._spent += passage.price
        return self._hold(passage, first.then(second, self.floor))

    def _matrix_of_update(self, update: Passage) -> Matrix:
        assert update.setting is not None
        up, down = self._moves(update.setting)
        matrix = Matrix.of_update(up, down, self._gains(up, down), self.floor)
        if not update.is_sampled:
            return matrix
        gains = np.pad(matrix.gains, ((0, 0), (0, self.n_totals - INVERSIONS)))
        for strip, rows in zip(matrix.strips, row_ranges(self.n_states), strict=True):
            strip.add_means(self._sampled, gains[rows, FIRST_SAMPLED:])
        return Matrix(matrix.strips, gains)

    def _hold(self, passage: Passage, matrix: Matrix) -> Matrix:
        """Give the passage its matrix, and drop those that have not been used for longest."""
        while self._held and self._n_held + matrix.n_entries > self._most_held:
            dropped, n_entries = self._held.popitem(last=False)
            self._n_held -= n_entries
            dropped.matrix = None
            dropped.lost = 0
            dropped.n_drops += 1
        passage.matrix = matrix
        self._held[passage] = matrix.n_entries
        self._n_held += matrix.n_entries
        return matrix


def _parts(passage: Passage, n_uses: int) -> list[tuple[Passage, int]]:
    """The two parts of a passage, each with the uses that lie ahead of it."""
    assert passage.parts is not None
    first, second = passage.parts
    if first is second:
        return [(first, 2 * n_uses), (second, 2 * n_uses - 1)]
    return [(first, n_uses), (second, n_uses)]
