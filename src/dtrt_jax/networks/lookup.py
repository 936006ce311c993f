"""The search for a node by its label, as a person types it or a file stores it."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from ..model.network import Network
from ..support.errors import ParameterError
from .listing import label_of


class Lookup:
    """The nodes of one graph, by any spelling of their labels: 7 or "7", (1, 1) or "(1,1)"."""

    def __init__(self, labels: Sequence[Hashable]):
        self.labels = labels
        self._indices = {label: i for i, label in enumerate(labels)}

    @cached_property
    def _spellings(self) -> dict[Hashable, int]:
        if all(type(label) is int and label >= 0 for label in self.labels):
            return self._indices  # `label_of` finds these from their text.
        return {str(label): i for i, label in enumerate(self.labels)} | self._indices

    @cached_property
    def _tuples(self) -> dict[str, int | None]:
        """Tuples by their text without spaces. None stands for two that then read alike."""
        found: dict[str, int | None] = {}
        for index, label in enumerate(self.labels):
            if (text := str(label).replace(" ", "")).startswith("("):
                found[text] = None if text in found else index
        return found

    def index(self, label: Hashable) -> int | None:
        """The index of the node with this label, or None if there is none."""
        if label in self._indices:
            return self._indices[label]
        text = str(label)
        for spelling in (text, label_of(text)):
            if (index := self._spellings.get(spelling)) is not None:
                return index
        return self._tuples.get(text.replace(" ", "")) if text.startswith("(") else None


def located(
    name: str, graphs: Iterable[Network], labels: Sequence[Hashable]
) -> dict[Network, np.ndarray]:
    """Each label's index in each graph, or −1. `name` is the parameter that gave the labels.

    A label that is in no graph shows a slip, such as an index that starts at 0 and not 1.
    """
    found = {}
    for graph in graphs:
        indices = map(Lookup(graph.labels).index, labels)
        found[graph] = own = np.array([-1 if index is None else index for index in indices], int)
        if len(repeated := np.flatnonzero(np.bincount(own[own >= 0]) > 1)):
            raise ParameterError(name, graph.labels[repeated[0]], "is listed twice")
    for unknown in np.flatnonzero(np.max(list(found.values()), axis=0) < 0)[:1]:
        raise ParameterError(name, labels[unknown], f"is not a node of {next(iter(found)).name}")
    return found


def graphs_of(networks: Iterable[Network]) -> list[Network]:
    return [graph for network in networks for graph in network.graphs]
