"""What the rule makes of many societies at once: responses, and what follows from them.

A response says what a poll does to an agent of each opinion, as [column, opinion, group size]:
the least number who must disagree, or the size + 1 if no number does.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from .rationals import Ratios
from .rule import needed
from .societies import POLLING, Societies, numbered, numbered_rows
from .society import Poll

RULE = ("a", "w", "x1", "x2")
_ENTRIES_AT_ONCE = 2**20


def responses(
    societies: Societies, poll: Poll, adamancies: Sequence[Fraction] | None = None
) -> np.ndarray:
    """For columns that share the poll. Without `adamancies`, of their least adamant agents."""
    if adamancies is None:
        a = _least_adamancy(societies, poll)
    else:
        a = Ratios(*np.array([value.as_integer_ratio() for value in adamancies], object).T)
    sizes, values = np.array(poll.sizes), [a, societies.ratios("x1"), societies.ratios("x2")]
    bound = 2 * (int(sizes[-1]) + 2)
    for value in values:
        bound *= max(value.top.max(), value.bottom.max())
    exact = np.int64 if bound < 2**63 else object
    a, x1, x2 = (Ratios(*(part.astype(exact)[:, None] for part in value)) for value in values)
    both = [needed(a, own, other, sizes.astype(exact)) for own, other in ((x1, x2), (x2, x1))]
    return np.minimum(np.stack(both, axis=1), sizes + 1).astype(np.int64)


def _least_adamancy(societies: Societies, poll: Poll) -> Ratios:
    if "a" in societies.values:
        top, bottom = societies.ratios("a")
    else:
        top, bottom = societies.ratios("w")
        top, bottom = top * poll.own_size.numerator, bottom * poll.own_size.denominator
    if any(societies.values["a_width"]):
        width = societies.ratios("a_width")
        top = np.maximum(2 * top * width.bottom - width.top * bottom, 0)
        bottom = 2 * bottom * width.bottom
    return Ratios(top, bottom)


def _parts(societies: Societies) -> Iterator[tuple[np.ndarray, Societies, list[Poll]]]:
    """Places and columns that share their polls, few enough to hold their responses at once."""
    for places, alike in societies.split(*POLLING):
        polls = alike[0].polls
        step = max(1, _ENTRIES_AT_ONCE // max(len(poll.sizes) for poll in polls))
        for first in range(0, len(places), step):
            yield places[first : first + step], alike.take(slice(first, first + step)), polls


def behaviours(societies: Societies, *also: str) -> tuple[np.ndarray, np.ndarray]:
    """Number the columns so that those of one number act alike, and agree in `also`.

    Gives the first place of each number, and each column's number.
    """
    firsts, rules = societies.distinct(*POLLING, *RULE, "a_width")
    numbers, used = np.empty(len(firsts), int), 0
    for places, alike, polls in _parts(societies.take(firsts)):
        # A spread of adamancy has shares that any change of the rule's parameters moves.
        keys = [alike.mapped("a_width", bool) * np.arange(1, len(alike) + 1)]
        keys += [numbered_rows(responses(alike, poll))[1] for poll in polls]
        numbers[places] = used + numbered(*keys)[1]
        used += len(places)
    outside = societies.distinct("educated", "enforcement", "noise", *also)[1]
    return numbered(numbers[rules], outside)


def frozen(societies: Societies) -> np.ndarray:
    """No poll can convince any agent, and nothing else changes an opinion."""
    firsts, rules = societies.distinct(*POLLING, *RULE, "a_width")
    unmoved = np.ones(len(firsts), bool)
    for places, alike, polls in _parts(societies.take(firsts)):
        for poll in polls:
            unmoved[places] &= (responses(alike, poll) > poll.sizes).all(axis=(1, 2))
    disturbed = societies.mapped("noise", bool) | societies.mapped("enforcement", bool)
    return unmoved[rules] & ~disturbed


def educated_counts(societies: Societies) -> np.ndarray:
    return societies.each(lambda society: society.n_educated, "network", "n_agents", "educated")


def absorbing_counts(societies: Societies) -> np.ndarray:
    """[low or high, column]: the high count at that consensus, or −1 if it can be left."""
    n_agents = societies.each(lambda society: society.n_agents, "network", "n_agents")
    quiet = ~societies.mapped("noise", bool)
    low = quiet & ~societies.mapped("enforcement", bool)
    high = quiet | societies.mapped("enforcement", lambda chance: chance == 1)
    high |= educated_counts(societies) == n_agents
    return np.stack([np.where(low, 0, -1), np.where(high, n_agents, -1)])
