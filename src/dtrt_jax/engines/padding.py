"""Lengths to which arrays are padded. They come from a small set, so that compilations are few.

None of them can change a result.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Size = TypeVar("Size")
used_sizes: dict[Hashable, list[Any]] = {}  # By purpose, those that this process has compiled for.


def power_of_two(size: int) -> int:
    """The least power of two that is at least `size`."""
    return 1 << (size - 1).bit_length()


def power_within(size: int) -> int:
    """The largest power of two that is at most `size`, or 1."""
    return 1 << max(size, 1).bit_length() - 1


def familiar(purpose: Hashable, serves: Callable[[Size], bool], otherwise: Size) -> Size:
    """A size that the process has used for this purpose before, if one serves; or else a new one.

    Fixed steps would not do: random graphs of one size fall on both sides of some step.
    """
    used: list[Size] = used_sizes.setdefault(purpose, [])
    for size in used:
        if serves(size):
            return size
    used.append(otherwise)
    return otherwise


def padded(purpose: str, length: int, spare: int) -> int:
    """A length for an array, with about so much to spare for the next graph: a multiple of 64."""
    roomy = -(-(length + spare) // 64) * 64
    return familiar(purpose, lambda used: length <= used <= roomy + 2 * spare, roomy)


def padded_population(n_agents: int) -> int:
    """The cells of a well-mixed population: a power of two above N, and at least 1024."""
    return max(1024, power_of_two(n_agents + 1))
