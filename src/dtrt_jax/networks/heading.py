"""The heading of an edge list: what its first lines say about the rest."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

from . import doubts
from .columns import (
    is_commented_header,
    is_header,
    lists_contacts,
    lists_nodes,
    node_columns,
    text_columns,
)
from .directions import direction_column
from .lines import Dialect, Row, bad_line, is_numeric
from .listing import MISSING

NO_EDGES = "has no edges; write one per line, as 'source target'"
NO_MATRIX = "looks like a matrix, but its rows and columns are not the same nodes"


@dataclass(frozen=True)
class Heading:
    """The layout of an edge list, as its comments, header and first rows give it."""

    dialect: Dialect
    preamble: str  # The comments above.
    first: Row  # The first edge.
    names: tuple[str, ...] = ()  # Of the columns, if there is a header.
    line: int = 0  # Of the header.
    texts: frozenset[int] = frozenset()  # The columns with no name that hold words or dates.
    may_list_neighbours: bool = False  # No node begins two of the first lines.
    known: frozenset[str] = frozenset()  # The fields that stand on several of the first lines.

    @classmethod
    def of(cls, dialect: Dialect, lines: list[str], sample: list[Row]) -> "Heading":
        number, first = sample[0]
        others = [fields for _, fields in sample[1:]]
        heading = cls(dialect, "\n".join(lines[: number - 1]), sample[0])
        if is_header(first, others):
            if not others:
                raise ValueError(f"{dialect.path}: {NO_EDGES}")
            names = ["", *first] if _has_row_names(first, others) else first
            heading = replace(heading, first=sample[1], names=tuple(names), line=number)
            sample = sample[1:]
        elif remarks := heading.preamble.rstrip():
            remark = remarks.rpartition("\n")[2].lstrip("#% \t").replace('"', "")
            names = Dialect.of(dialect.path, [remark]).fields(0, remark)
            if is_commented_header(names, len(first)):
                heading = replace(heading, names=tuple(names), line=remarks.count("\n") + 1)
        if not heading.is_settled and lists_contacts([first, *others]):
            heading = replace(heading, names=("t", "i", "j", "Ci", "Cj"))
        labels = {name for name in heading.names[1:] if not is_numeric([name])}
        if len(labels) > 2 and len(labels & {fields[0] for _, fields in sample}) > 2:
            raise ValueError(f"{dialect.path}: {NO_MATRIX}")
        keys = [fields[: heading.columns[0] + 1][-1] for _, fields in sample]
        if lists_nodes(heading.names) and len(set(keys)) == len(keys):
            raise ValueError(
                f"{dialect.path}: lists nodes, not edges, to judge by its header. Give the table "
                "of edges, or name two columns 'source' and 'target'"
            )
        if heading.names and not first[0]:
            doubts.check_unnamed_column(dialect.path, (number, first), others)
        if not heading.is_settled:
            doubts.check_first_column(
                dialect.path, sample, (dialect.separator or " ").replace("\t", " ")
            )
        rows = [fields for _, fields in sample]
        counts = Counter(field for fields in rows for field in set(fields))
        return replace(
            heading,
            texts=frozenset() if heading.names else text_columns(rows, dialect.separator is None),
            may_list_neighbours=len({fields[0] for fields in rows}) == len(rows),
            known=frozenset(field for field, count in counts.items() if count > 1),
        )

    def says(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.preamble, re.IGNORECASE | re.MULTILINE))

    @property
    def is_settled(self) -> bool:
        """Whether the file states its columns, by a header or by KONECT's first line."""
        return bool(self.names) or self.says(r"^%\s*(a?sym|bip)\b")

    @cached_property
    def columns(self) -> tuple[int, int]:
        return node_columns(self.names)

    @cached_property
    def direction_column(self) -> int | None:
        return direction_column(self.names, self.columns)

    @cached_property
    def used(self) -> set[int | None]:
        """The columns that hold nothing to warn of. A first one with no name numbers the rows."""
        return {*self.columns, self.direction_column, 0 if self.names[:1] == ("",) else None}

    def ends(self, row: Row) -> list[str]:
        """The two nodes of a line, which is refused if it is no edge."""
        fields = row[1]
        ends = [fields[column] for column in self.columns if column < len(fields)]
        if len(ends) < 2 or not all(ends):
            raise self._no_edge(row, "an edge needs two nodes")
        unnamed = {i: x for i, x in enumerate(fields) if x and i >= max(2, len(self.names))}
        if not is_numeric(
            [x for i, x in unnamed.items() if i not in self.texts and x not in MISSING]
        ):
            problem = (
                "it is not clear which two are the nodes; quote a name that holds a space, or name "
                "the columns in a header"
            )
            raise self._no_edge(row, problem)
        if len(unnamed) > 2 and not self.names:
            raise self._no_edge(row, "too many columns for an edge list; add a header")
        return ends

    def _no_edge(self, row: Row, problem: str) -> ValueError:
        """The refusal of a line. As an adjacency list, a title's words would become nodes."""
        fields = row[1]
        if self.may_list_neighbours and 2 * sum(x in self.known for x in fields) > len(fields):
            advice = "If the file is an adjacency list, name it *.adjlist"
        else:
            advice = "If the line is a title, a total or a note, start it with #"
        return bad_line(self.dialect.path, row, f"{problem}. {advice}")


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether each row begins with a number that the header has no name for, as R writes it."""
    names = [
        fields[0] for fields in rows if len(fields) == len(header) + 1 and fields[0].isdecimal()
    ]
    if len(set(names)) < len(rows):
        return False
    return not all(is_numeric(fields[-1:]) for fields in rows) or (
        len(rows) > 1 and names == [str(i + 1) for i in range(len(rows))]
    )
