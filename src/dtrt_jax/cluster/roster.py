"""Who the workers of a cluster are, and how those on one machine divide it.

Each worker tells the client its `Place`. With every task it gets the places of its neighbours, and
works out which cores and GPUs are its to use.
"""

import os
import socket
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from ..support.machine import allowed_cores

Card = TypeVar("Card")
# If one of these differs, two processes on a machine may mean different cards by one number.
_NAMING_CARDS = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "SLURM_JOB_ID")


class Place(NamedTuple):
    """A worker's process. Those with equal `cores`, or equal `cards`, have to divide them."""

    host: str
    pid: int
    cores: int  # A hash of those that it may run on.
    cards: str  # What decides which GPUs it sees.

    @classmethod
    def here(cls) -> "Place":
        cards = " ".join(os.environ.get(name, "") for name in _NAMING_CARDS)
        return cls(socket.gethostname(), os.getpid(), hash(tuple(allowed_cores())), cards)


class Seat(NamedTuple):
    """A worker's standing on its machine. Each count includes the worker itself."""

    n_on_machine: int
    n_on_cores: int
    n_on_cards: int
    rank: int  # Among those who see its cards, from 0.
    is_listed: bool  # Otherwise it is new, and the counts may include a worker that it replaces.

    @classmethod
    def of(cls, place: Place, places: Sequence[Place]) -> "Seat":
        neighbours = [
            other for other in dict.fromkeys([*places, place]) if other.host == place.host
        ]
        on_cores = [other for other in neighbours if other.cores == place.cores]
        on_cards = [other for other in neighbours if other.cards == place.cards]
        rank = on_cards.index(place)
        return cls(len(neighbours), len(on_cores), len(on_cards), rank, place in places)

    def cards(self, visible: Sequence[Card]) -> list[Card]:
        """Its share of the cards: the second of two workers takes cards 1 and 3 of four."""
        return list(visible[self.rank % len(visible) :: self.n_on_cards])

    def require_a_card_each(self, n_cards: int) -> None:
        """Workers that see a single card pass, since a launcher may show each a different one."""
        if self.is_listed and 1 < n_cards < self.n_on_cards:
            raise ValueError(
                f"{self.n_on_cards} workers on {socket.gethostname()} share {n_cards} GPUs; start "
                f"one for each GPU, as dask-cuda or LocalCluster(n_workers={n_cards}) does, or "
                "show each its card with CUDA_VISIBLE_DEVICES"
            )


class Roster:
    """The client's list of the workers that it has heard from, all of which give equal numbers.

    One that has left keeps its line until a newcomer like it takes that over. So no other worker's
    rank changes, and the newcomer gets the card that is free.
    """

    def __init__(self, software: Mapping[str, str]):
        self._client = {"worker": "this process", "traits": software}
        self.first: Mapping[str, Any] | None = None  # It sets the backend and the arithmetic.
        self.present: dict[str, Place] = {}  # By name. The one heard from last comes last.
        self._lines: list[Place] = []

    def admit(self, answer: Mapping[str, Any]) -> None:
        """Note the worker that gave this answer, or raise if it could give other numbers."""
        _require_alike(answer, self.first or self._client)
        self.first = self.first or answer
        place = Place(*answer["place"])
        self.remove(answer["worker"])
        self.present[answer["worker"]] = place
        if place in self._lines:
            return
        for line, other in enumerate(self._lines):
            if other._replace(pid=place.pid) == place and other not in self.present.values():
                self._lines[line] = place
                return
        self._lines.append(place)

    def remove(self, name: str) -> None:
        self.present.pop(name, None)

    def places(self, name: object) -> list[tuple[Any, ...]]:
        """Those on the machine of the worker with this name, or all if there is no such worker."""
        place = self.present.get(str(name))
        return [tuple(other) for other in self._lines if not place or other.host == place.host]


def _require_alike(answer: Mapping[str, Any], other: Mapping[str, Any]) -> None:
    for name, expected in other["traits"].items():
        if (found := answer["traits"].get(name)) != expected:
            raise ValueError(
                f"worker {answer['worker']} is refused: its {name} is {found}, and that of "
                f"{other['worker']} is {expected}, so it could give other numbers"
            )
