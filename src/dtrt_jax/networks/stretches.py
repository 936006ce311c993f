"""Read many plain lines at once, with pandas."""

import io
from typing import Any

import numpy as np
import pandas as pd

_MOST_BYTES = 2**28


def frame_of(stretch: str, separator: str | None, text_columns: list[int]) -> Any:
    """The text columns are bytes of one width. None if the lines do not make a table."""
    data = stretch.encode()
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    width = (int(np.diff(ends, prepend=-1, append=len(data)).max()) + 7) // 8 * 8
    if len(text_columns) * len(ends) * width > _MOST_BYTES:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(data), sep=separator or r"\s+", header=None, skipinitialspace=True,
            dtype=dict.fromkeys(text_columns, f"S{width}"), na_filter=False, low_memory=False,
        )  # fmt: skip
    except ValueError:
        return None
    # An open quote would swallow the lines that follow.
    n_lines = stretch.count("\n") + (not stretch.endswith("\n"))
    return frame if '"' not in stretch or len(frame) == n_lines else None


def numbered(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and distinct values. A node ends several edges, and a small table stays in cache."""
    places, distinct = pd.factorize(ends, size_hint=len(ends) // 6)
    return places, distinct


def distinct_texts(columns: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the stripped texts, as [row, column]. Only those become strings."""
    cells = np.column_stack([np.asarray(column, bytes) for column in columns])
    cells = cells.astype(f"S{(cells.itemsize + 7) // 8 * 8}", copy=False)
    words = cells.view(np.uint64).reshape(cells.size, -1).T
    places = numbered(words[0])[0]
    for word in words[1:]:
        if not word.any():
            break
        places = numbered(places << 32 | numbered(word)[0])[0]
    some = np.empty(places.max() + 1, int)
    some[places] = np.arange(len(places))
    texts = [text.decode().strip() for text in cells.ravel()[some].tolist()]
    return places.reshape(cells.shape), texts
