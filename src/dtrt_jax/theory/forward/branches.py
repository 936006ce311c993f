"""The journey of many columns through their legs, in which they share all that they can.

Columns whose settings have been the same so far are one *branch*, with one distribution for each
start. A branch splits where they part. So the time before a campaign is passed once, and all its
durations lie along one branch. Branches that wait for the same setting go through it together.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..legs import NO_MARK, Leg
from .passages import Passages, Unit


class Route(NamedTuple):
    """The way of one column."""

    legs: Sequence[Leg]
    settings: Sequence[int]  # The number that `Passages` has for each of the column's settings.


class Arrival(NamedTuple):
    """Some routes at a mark. They have come the same way."""

    marks: list[tuple[int, int]]  # The index of each route, and that of its mark.
    chances: np.ndarray  # [start, state]
    totals: np.ndarray  # [start, total]


class _Place:
    """How far one route has come: `n_left` of `unit` remain of its leg, which ends at `mark`."""

    def __init__(self, index: int, route: Route):
        self.index = index
        self._settings = route.settings
        self._legs = iter(route.legs)
        self.begin_leg()

    def begin_leg(self) -> bool:
        """Go on to the next leg, and tell whether there is one."""
        leg = next(self._legs, None)
        if leg is None:
            return False
        settings = tuple(self._settings[number] for number in leg.settings)
        is_round = len(settings) > 1
        self.unit = Unit(settings, leg.lengths if is_round else (1,))
        self.n_left = leg.turns if is_round else leg.lengths[0]
        self.mark = leg.mark
        return True


class _Branch(NamedTuple):
    """The routes that have had the same settings so far, and so share one distribution."""

    places: list[_Place]  # All have the same unit next.
    now: int  # In updates.
    chances: np.ndarray
    totals: np.ndarray


class Journey:
    """The runs from the states `starts`, along some routes.

    Samples are taken at the whole times after update `burn_in`, at which every route ends a leg.
    """

    def __init__(self, passages: Passages, starts: np.ndarray, n_agents: int, burn_in: int | None):
        self._passages = passages
        self._starts = starts
        self._n_agents = n_agents
        self._burn_in = burn_in
        self._waiting: dict[Unit, list[_Branch]] = defaultdict(list)

    def arrivals(self, routes: Sequence[Route]) -> Iterator[Arrival]:
        """The distributions at every mark of every route, in no certain order."""
        chances = np.zeros((len(self._starts), self._passages.n_states))
        chances[np.arange(len(self._starts)), self._starts] = 1
        totals = np.zeros((len(self._starts), self._passages.n_totals))
        places = [_Place(index, route) for index, route in enumerate(routes)]
        self._split(_Branch(places, 0, chances, totals))
        while self._waiting:
            # One setting is seen through before the next, so that its matrices need not stay.
            unit = next(iter(self._waiting))
            while branches := self._waiting.pop(unit, None):
                together = defaultdict(list)
                for branch in branches:
                    count = min(place.n_left for place in branch.places)
                    together[count, self._phase(branch.now)].append(branch)
                for (count, phase), alike in together.items():
                    yield from self._advance(alike, unit, count, phase)

    def _phase(self, now: int) -> int | None:
        if self._burn_in is None or now < self._burn_in:
            return None
        return now % self._n_agents

    def _split(self, branch: _Branch) -> None:
        """Let the branch wait, in one piece for each unit that its routes take next."""
        by_unit = defaultdict(list)
        for place in branch.places:
            by_unit[place.unit].append(place)
        for unit, places in by_unit.items():
            self._waiting[unit].append(branch._replace(places=places))

    def _advance(
        self, branches: list[_Branch], unit: Unit, count: int, phase: int | None
    ) -> Iterator[Arrival]:
        """Carry these branches through so many of the unit."""
        chances = np.concatenate([branch.chances for branch in branches])
        totals = np.concatenate([branch.totals for branch in branches])
        if count:
            ends = {place.n_left for place in branches[0].places}
            n_uses = min(len(ends), max(ends) // count)
            self._passages.carry(unit, count, phase, chances, totals, n_uses)

        n_starts = len(self._starts)
        for number, branch in enumerate(branches):
            marks = []
            going_on = []
            for place in branch.places:
                place.n_left -= count
                if not place.n_left and place.mark != NO_MARK:
                    marks.append((place.index, place.mark))
                if place.n_left or place.begin_leg():
                    going_on.append(place)
            rows = slice(number * n_starts, (number + 1) * n_starts)
            if marks:
                yield Arrival(marks, chances[rows], totals[rows])
            # With a view, one branch that waits would keep the arrays of all.
            now = branch.now + count * sum(unit.lengths)
            self._split(_Branch(going_on, now, chances[rows].copy(), totals[rows].copy()))
