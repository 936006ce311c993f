"""Lists of different lengths, laid end to end in one array."""

import numpy as np


def counted(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items of these sizes laid end to end: each element's item, and its index within it.

    For the sizes [2, 3], those are [0, 0, 1, 1, 1] and [0, 1, 0, 1, 2].
    """
    item = np.repeat(np.arange(len(sizes)), sizes)
    return item, np.arange(len(item)) - (sizes.cumsum() - sizes)[item]
