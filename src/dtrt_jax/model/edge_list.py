"""Parse an edge list as people have them."""

import csv
import re
import warnings
from pathlib import Path

from .network import warn_dropped
from .text import composed, read_text

Label = int | str

_HEADING = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|start|end|head|tail|ego|alter|sender|"
    r"receiver|origin|node|vertex|agent|user|person|name|id|v)"
    r"([ _.-]?(node|id|name|[012ab]))*"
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
    first = _first_column(path, header)
    has_more = False
    for number, fields in rows:
        ends, rest = fields[first : first + 2], fields[first + 2 :]
        if len(ends) < 2 or not all(ends):
            raise _bad_line(path, number, fields, "an edge needs two nodes")
        if header is None and not all(_NUMBER.fullmatch(field) for field in rest if field):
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
        warn_dropped(path.name, "the weights, and any other columns after the two nodes")
    edges = [(_label(fields[first]), _label(fields[first + 1])) for _, fields in rows]
    if header is None:
        _warn_of_possible_header(path, edges)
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


def _first_column(path: Path, header: list[str] | None) -> int:
    """Where the two nodes begin: after an index column, if the header shows one."""
    names = [name.lower() for name in header or ["?"]]
    for source, target in (("source", "target"), ("from", "to")):
        if source in names and target in names:
            if names.index(target) != names.index(source) + 1:
                raise ValueError(f"{path}: put the {target} column straight after {source}")
            return names.index(source)
    return 0 if names[0] else 1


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
