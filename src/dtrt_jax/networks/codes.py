"""The integer codes that stand for an edge list's nodes while it is read."""

import numpy as np

from .listing import label_of, looks_rounded

_LARGEST = 2**61
_LEAST = -(2**53)  # Below it, `label_of` leaves a number as text.


def are_own_codes(ends: np.ndarray) -> bool:
    """Whether a column holds only numbers whose codes are their doubles."""
    return bool(ends.dtype.kind == "i" and _LEAST < ends.min() <= ends.max() < _LARGEST)


class Codes(dict[str, int]):
    """The integer code of each node, by its text.

    A node's code is twice its number, or one more than twice its name's index.
    """

    def __init__(self) -> None:
        self.names: dict[int | str, int] = {}
        self.rounded: str | None = None  # The first number that may have lost digits.

    def __missing__(self, text: str) -> int:
        label = label_of(text.strip())
        if not text.isdecimal() and self.rounded is None and looks_rounded(text):
            self.rounded = text
        if isinstance(label, int) and abs(label) < _LARGEST:
            return 2 * label
        return self.setdefault(text, 2 * self.names.setdefault(label, len(self.names)) + 1)

    def of_many(self, texts: list[str]) -> np.ndarray:
        """The codes of many texts. Most names are their own label, and need only one look-up."""
        names = self.names
        codes = [
            2 * names.setdefault(text, len(names)) + 1
            if text[0].isalpha() and text.isascii()
            else self[text]
            for text in texts
        ]
        return np.array(codes, np.int64)
