"""Parse an edge list as people have them."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path

from ..request.text import composed, read_text
from .network import warn_dropped

Label = int | str

_HEADING = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|start|end|head|tail|ego|alter|sender|"
    r"receiver|origin|node|vertex|agent|user|person|name|id|v)"
    r"([ _.-]?(node|id|name|[012ab]))*"
)
_COLUMN_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("sender", "receiver"),
    ("ego", "alter"),
    ("node1", "node2"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d+(\.0*)?|\d(\.\d+)?e\+?\d\d?", re.IGNORECASE)
_ATTRIBUTES = re.compile(r"\s+\{.*\}$")  # What networkx writes after each edge.


def read_edge_list(path: Path) -> list[tuple[Label, Label]]:
    """The (source, target) pairs of a file. A bad line raises, named by its number."""
    lines = _content_lines(path, read_text(path).content)
    separator = _separator([line for _, line in lines[:50]])
    rows = [(number, _fields(path, number, line, separator)) for number, line in lines]
    rows = [(number, fields) for number, fields in rows if fields]
    header = rows.pop(0)[1] if rows and _has_header(rows) else None
    if not rows:
        raise ValueError(f"{path}: has no edges; write one per line, as 'source target'")
    columns = _node_columns(header)
    has_more = False
    for number, fields in rows:
        ends = [fields[column] for column in columns if column < len(fields)]
        rest = [field for column, field in enumerate(fields) if field and column not in columns]
        if len(ends) < 2 or not all(ends):
            raise _bad_line(path, number, fields, "an edge needs two nodes")
        if header is None and not all(_NUMBER.fullmatch(field) for field in rest):
            raise _bad_line(
                path,
                number,
                fields,
                "only numbers may follow the two nodes; quote a name that holds a space, "
                "or name further columns in a header",
            )
        if len(rest) > 2 and header is None:
            problem = "too many columns for an edge list (an adjacency matrix or list?)"
            raise _bad_line(path, number, fields, problem)
        has_more = has_more or bool(rest)
    if has_more:
        kept = [repr(header[c]) if header else str(c + 1) for c in columns]
        warn_dropped(path.name, f"all columns (weights too) but {kept[0]} and {kept[1]}, the nodes")
    edges = [(_label(fields[columns[0]]), _label(fields[columns[1]])) for _, fields in rows]
    if header is None:
        _warn_of_possible_header(path, edges)
    _warn_of_near_names(path, edges)
    _warn_of_stray_text(path, [number for number, _ in rows], edges)
    return edges


def _bad_line(path: Path, number: int, fields: list[str], problem: str) -> ValueError:
    return ValueError(f"{path}, line {number}: {' '.join(fields)[:80]!r}: {problem}")


def _content_lines(path: Path, content: str) -> list[tuple[int, str]]:
    if content.lower().startswith("%%matrixmarket"):
        raise ValueError(f"{path}: is a Matrix Market file; pass scipy.io.mmread(path) as network")
    lines = []
    for number, line in enumerate(content.split("\n"), start=1):
        bare = line.strip()
        if not bare or bare[0] in "#%" or bare.lower().startswith("sep="):
            continue
        if "#" in line or "%" in line:
            # A comment begins after a space and outside quotes: C# and "a #1" are names.
            line = re.sub(r'("[^"]*")|\s[#%].*', lambda match: match[1] or "", line)
        if line.rstrip().endswith("}"):
            line = _ATTRIBUTES.sub(lambda match: " 1" * ("weight" in match[0]), line.rstrip())
        lines.append((number, line))
    return lines


def _separator(sample: list[str]) -> str | None:
    """The separator that most lines hold outside quotes, or None for white space."""
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip() for line in sample]
    for separator in ("\t", ";", ",", "|"):
        if 2 * sum(separator in line for line in unquoted) > len(unquoted):
            # In "1 2 0,5" the comma belongs to the weight.
            if all(re.fullmatch(r"[^\s,]+ +[^\s,]+ +\d+(,\d+)?", line) for line in unquoted):
                return None
            return separator
    return None


def _fields(path: Path, number: int, line: str, separator: str | None) -> list[str]:
    if separator is None or (separator == "\t" and "\t" not in line):
        separator, line = " ", " ".join(line.split())
    if '"' in line:
        try:
            (fields,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
        except csv.Error as error:
            raise _bad_line(path, number, [line], str(error)) from None
        if line.count('"') % 2:
            raise _bad_line(path, number, [line], "a quote is never closed")
    else:
        fields = line.split(separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _has_header(rows: list[tuple[int, list[str]]]) -> bool:
    first, others = rows[0][1], [fields for _, fields in rows[1:]]
    if _named_columns(first):
        return True
    names = first[1:3] if not first[0] else first[:2]
    if len(names) < 2:
        return False

    def numeric(fields: list[str]) -> bool:
        return all(_NUMBER.fullmatch(field) for field in fields)

    if not first[0] and len(first) > 2 and not numeric(names):
        return True
    if others and not any(numeric([name]) for name in names):
        if all(numeric(fields[:2]) for fields in others[:20]):
            return True
        if len(first) > 2 and not numeric(first[2:3]) and numeric(others[0][2:3] or [""]):
            return True
    return all(_HEADING.fullmatch(name.lower()) for name in names) and not any(
        name in fields[:2] for fields in others for name in names
    )


def _named_columns(header: list[str]) -> tuple[int, int] | None:
    names = [re.sub("[ _]|id$", "", name.lower()) for name in header]
    for source, target in _COLUMN_NAMES:
        if source in names and target in names:
            return names.index(source), names.index(target)
    return None


def _node_columns(header: list[str] | None) -> tuple[int, int]:
    """Those that the header names, or else the first two after any unnamed index column."""
    if header is None:
        return 0, 1
    return _named_columns(header) or ((0, 1) if header[0] else (1, 2))


def _label(field: str) -> Label:
    """Whole numbers name the same node however they are written: 7, 07, 7.0 or 7.0e+00."""
    if field.isdecimal():
        return int(field)
    if _WHOLE.fullmatch(field) and float(field).is_integer() and abs(float(field)) < 2**53:
        return int(float(field))
    return composed(field)


def _warn_of_possible_header(path: Path, edges: list[tuple[Label, Label]]) -> None:
    first = edges[0]
    if len(edges) > 1 and all(isinstance(node, str) for node in first):
        others = {node for edge in edges[1:] for node in edge}
        if others.isdisjoint(first):
            warnings.warn(
                f"network {path.name}: read the first line as an edge between {first[0]!r} and "
                f"{first[1]!r}, who appear nowhere else; if it is a header, start it with #",
                stacklevel=2,
            )


def _warn_of_near_names(path: Path, edges: list[tuple[Label, Label]]) -> None:
    seen: dict[str, str] = {}
    for name in sorted({node for edge in edges for node in edge if isinstance(node, str)}):
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            message = f"network {path.name}: read {other!r} and {name!r} as two different nodes"
            warnings.warn(message, stacklevel=2)
            return


def _warn_of_stray_text(path: Path, numbers: list[int], edges: list[tuple[Label, Label]]) -> None:
    words = [
        (number, node)
        for number, edge in zip(numbers, edges, strict=True)
        for node in edge
        if isinstance(node, str)
    ]
    if 0 < len(words) < len(edges):  # Less than half of all ends.
        number, word = words[0]
        message = f"network {path.name}, line {number}: read {word!r} as a node, among numbers"
        warnings.warn(message, stacklevel=2)
