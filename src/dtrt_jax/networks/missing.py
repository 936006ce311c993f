"""The check for missing values among the nodes of an edge list, such as the NA that R writes."""

import re
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path

from .heading import Heading
from .lines import Row, bad_line, is_comment, is_numeric
from .listing import MISSING, are_numbers, is_surely_missing, warn

_QUOTE = "\x01"  # It marks a field that was in quotes. No text file holds it.
_SAMPLE = 2**15  # Characters.


def check_missing(
    heading: Heading, text: str, names: Collection[Hashable], labels: Sequence[Hashable]
) -> None:
    """Refuse or warn of nodes that stand for a missing value. In quotes, any word is a name."""
    path = heading.dialect.path
    for word in sorted(word for word in MISSING if word in names):
        if (row := _first_bare(heading, text, word)) is None:
            continue
        if is_surely_missing(word, are_numbers(labels) or _quotes_names(heading, text)):
            raise missing_node(path, row, word)
        warn(
            f"{path.name}, line {row[0]}",
            f"read {word!r} as a node; if it means missing, remove such lines, or else quote it",
        )


def missing_node(path: Path, row: Row, word: str) -> ValueError:
    """The refusal of a line on which this word stands for a node."""
    problem = f"{word} is a missing node; remove such lines, or quote it if it is a name"
    return bad_line(path, row, problem)


def _ends(heading: Heading, number: int, line: str) -> list[str]:
    """The nodes of a line, if it is an edge. Those in quotes begin with `_QUOTE`."""
    if number == heading.line or is_comment(line):
        return []
    fields = heading.dialect.fields(number, re.sub(r'"((?:[^"]|"")*)"', rf'"{_QUOTE}\1"', line))
    return [fields[column] for column in heading.columns if column < len(fields)]


def _first_bare(heading: Heading, text: str, word: str) -> Row | None:
    """The first line on which a word is a node, outside quotes."""
    number = 1
    counted = 0
    # The word comes first in the pattern, which makes the search fast.
    escaped = re.escape(word)
    for match in re.finditer(rf"{escaped}(?<![^\s,;|]{escaped})(?![^\s,;|])", text):
        number += text.count("\n", counted, match.start())
        counted = match.start()
        end = text.find("\n", counted) + 1 or len(text)
        line = text[text.rfind("\n", 0, counted) + 1 : end].rstrip("\n")
        if word in _ends(heading, number, line):
            return number, heading.dialect.fields(number, line)
    return None


def _quotes_names(heading: Heading, text: str) -> bool:
    """Whether the first lines put every name in quotes, as R does."""
    lines = text[: text.find("\n", _SAMPLE) + 1 or len(text)].split("\n")
    ends = {end for row in enumerate(lines, 1) for end in _ends(heading, *row)} - MISSING
    names = [end for end in ends if not is_numeric([end])]
    return bool(names) and all(name.startswith(_QUOTE) for name in names)
