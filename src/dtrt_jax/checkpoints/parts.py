"""Parts: the sums of finished runs as the arrays of a file, or of a message from a cluster."""

from collections.abc import Mapping

import numpy as np

from ..measures.layout import Layout
from ..measures.sums import Sums
from ..request.runs import Runs


def to_arrays(sums: Sums) -> dict[str, np.ndarray]:
    """The arrays of a file. Integers past 64 bits go as text, since NumPy would pickle them."""
    arrays = {"ranges": np.column_stack([sums.runs.starts, sums.runs.stops])}
    for name, array in sums.arrays.items():
        arrays[f"sum {name}"] = array.astype(str).astype(bytes) if array.dtype == object else array
    return arrays


def from_arrays(layout: Layout, arrays: Mapping[str, np.ndarray]) -> Sums:
    sums = Sums.empty(layout, Runs(*arrays["ranges"].T))
    for name, declared in layout.sums.items():
        if f"sum {name}" in arrays or not declared.factors[0].is_optional:
            sums.arrays[name] = integers(arrays[f"sum {name}"])
    return sums


def integers(stored: np.ndarray) -> np.ndarray:
    return np.frompyfunc(int, 1, 1)(stored) if stored.dtype.kind == "S" else stored
