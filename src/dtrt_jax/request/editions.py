"""What a stored request says of the code that computed it, where that decides its numbers.

An *edition* is a choice that `engine="auto"` makes. In the first, `counts` served no spread of
adamancy. Stored work keeps its edition, and so its numbers.

A *correction* is a mended fault. A request that the fault would have touched is marked as
corrected. So checkpoints from before have another fingerprint, and `reuse` can tell a result with
the wrong numbers by its lack of the mark.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.behaviour import RULE
from ..model.classes import shaping
from ..model.societies import Societies
from ..model.society import Society
from ..model.spreads import Drawn, is_discrete

NEWEST = 2
CORRECTED = "corrected"  # The key of the mark. Its value counts the corrections so far.


def with_edition(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored request with its edition, which is the first if it states none."""
    return {"edition": 1, **stored}


def to_plain(edition: int, engine: str, societies: Societies) -> dict[str, int]:
    """The marks of a stored request. It has none unless earlier code gave other numbers."""
    marks = {}
    matters = engine == "auto" and not societies[0].network and any(societies.values["a_width"])
    if matters and edition > 1:
        marks["edition"] = edition
    if corrected_columns(societies).any():
        marks[CORRECTED] = 1
    return marks


def may_choose(edition: int, engine: str, societies: Societies) -> np.ndarray:
    """Which columns `auto` may give to this engine."""
    if edition == 1 and engine == "counts":
        return ~societies.mapped("a_width", bool)
    return np.ones(len(societies), bool)


def corrected_columns(societies: Societies) -> np.ndarray:
    """In which columns the classes of a drawn value came out wrong before the correction."""
    is_corrected = np.zeros(len(societies), bool)
    for alike in societies.parts:  # The columns, as each set of factions that act alike sees them.
        if alike.spread_names:
            is_corrected |= alike.each(_had_other_classes, *shaping(alike), *RULE)
    return is_corrected


def _had_other_classes(society: Society) -> bool:
    """Whether the code before the correction cut this column's drawn value into other classes."""
    drawn = society.spread
    if not isinstance(drawn, Drawn):
        return False
    _, most = drawn.distribution.support()
    if most < np.inf or not is_discrete(drawn.distribution):  # Else a search that ends is right.
        most = np.fmin(most, drawn.distribution.isf(1e-18))
    earlier = replace(society)  # A copy, whose cached `spread` can be set.
    vars(earlier)["spread"] = _Uncorrected(drawn.text, drawn.least, float(most), drawn.distribution)
    return any(society.classes(poll) != earlier.classes(poll) for poll in society.polls)


class _Uncorrected(Drawn):
    """A drawn value as it was before the correction, which took SciPy's `cdf` on trust."""

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.distribution.cdf(values))
