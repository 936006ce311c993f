"""Each run's sums over the whole times after the burn-in, in exact integers on the device.

With M = 2·count − N, they are of the count, |M|, M² and M⁴. The last passes 64 bits, and products
of them far more, so all are added up over runs as digits.
"""

from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array

DIGIT = 20  # Bits.
N_WORDS = 5  # Of a run. M⁴ takes two: its lowest two digits, and the rest.
DIGITS = (2, 2, 3, 5)  # Of each sum, at the limits of N and N·t_max.
PRODUCTS = ((0, 0), (1, 1), (2, 2), (3, 3), (1, 2), (2, 3))  # Those that the errors need.
LENGTHS = (*DIGITS, *(DIGITS[i] + DIGITS[j] - 1 for i, j in PRODUCTS))


def _digits(value: Array, count: int) -> list[Array]:
    return [value >> DIGIT * place & (1 << DIGIT) - 1 for place in range(count)]


def sampled(words: Array, count: Array, n_agents: Array) -> Array:
    """[..., word], with one more sample."""
    count = count.astype(np.int64)
    distance = abs(2 * count - n_agents)
    lower, upper = _digits(distance * distance, 2)
    rest = words[..., 3] + lower * lower + (upper * lower << DIGIT + 1)
    carried = rest >> 2 * DIGIT
    more = count, distance, distance * distance, rest - (carried << 2 * DIGIT) - words[..., 3]
    return words + jnp.stack([*more, upper * upper + carried], axis=-1)


def entries(words: Array) -> list[Array]:
    """What a run adds to its stratum: the digits of its sums and products, as `LENGTHS` counts."""
    numbers = [_digits(words[..., i], n) for i, n in enumerate(DIGITS[:3])]
    numbers.append(_digits(words[..., 3], 2) + _digits(words[..., 4], 3))
    found = [digit for number in numbers for digit in number]
    for first, second in ((numbers[i], numbers[j]) for i, j in PRODUCTS):
        for place in range(len(first) + len(second) - 1):
            pairs = (
                x * y for i, x in enumerate(first) for j, y in enumerate(second) if i + j == place
            )
            found.append(reduce(add, pairs))
    return found


def joined(digits: np.ndarray) -> np.ndarray:
    """On the host: from [stratum, entry] to Python's integers as [stratum, 2, quantity].

    Four quantities are the sums with their squares. The fifth holds the two mixed products.
    """
    parts = np.split(digits.astype(object), np.cumsum(LENGTHS)[:-1], axis=1)
    whole = [sum(part[:, i] << DIGIT * i for i in range(part.shape[1])) for part in parts]
    return np.array([[*whole[:4], whole[8]], [*whole[4:8], whole[9]]]).transpose(2, 0, 1)
