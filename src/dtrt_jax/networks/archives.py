"""The unpacking of compressed files and archives, within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ..support import limits

# How to open a compressed stream, by a pattern for its first bytes.
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh\\d1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# The members of an archive that hold no graph.
_PROSE = re.compile(
    r"(^|/)(__MACOSX/.*|\.[^/]*|(read[ _-]?me|licen[cs]e|copying|citation|meta\.)[^/]*"
    r"|[^/]*\.(md|rst|html?|pdf|bib))$",
    re.IGNORECASE,
)
# The tables that Netzschleuder and Gephi write for one graph.
_TABLE = re.compile(r"(?:.*[^a-z])?(edges|nodes|gprops)\]?\.[ct]sv", re.IGNORECASE)
_DEEPEST = 3  # Layers of packing. A .tar.gz has two.
_FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class Unpacked(NamedTuple):
    """The one graph in a file."""

    name: str  # In lower case.
    data: bytes
    node_table: bytes | None = None  # The table of nodes beside an edge list.


def unpacked(path: Path) -> Unpacked:
    """The innermost file that holds the graph. A `.npz` stays packed."""
    node_table = None
    name = path.name.lower()
    try:
        with path.open("rb") as file:
            data = _read(path, file)
        for _ in range(_DEEPEST + 1):
            if opener := _stream_opener(data):
                name = re.sub(r"\.(gz|bz2|xz)$", "", name)
                data = _read(path, opener(io.BytesIO(data)))
            elif is_zip(data):
                archive = zipfile.ZipFile(io.BytesIO(data))
                names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
                if "[Content_Types].xml" in names or "mimetype" in names:
                    raise ValueError(f"{path}: is an Excel or other office file; save it as CSV")
                if names and all(entry.endswith(".npy") for entry in names):
                    _require_within(path, sum(entry.file_size for entry in archive.infolist()))
                    return Unpacked(name, data)
                name, table_name = _the_graph(path, names)
                _require_within(path, archive.getinfo(name).file_size)
                data = _read(path, archive.open(name))
                node_table = _read(path, archive.open(table_name)) if table_name else None
            elif _is_tar(data):
                with tarfile.open(fileobj=io.BytesIO(data)) as tar:
                    names = [entry.name for entry in tar if entry.isfile()]
                    name, table_name = _the_graph(path, names)
                    data = _read(path, tar.extractfile(name))
                    node_table = _read(path, tar.extractfile(table_name)) if table_name else None
            else:
                return Unpacked(PurePosixPath(name).name.lower(), data, node_table)
    except (*_FAULTS, RuntimeError) as error:  # The last is a password, or an unknown method.
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"{path}: cannot be read: {reason}") from None
    raise ValueError(f"{path}: is packed more than {_DEEPEST} times over; unpack it")


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _is_tar(data: bytes) -> bool:
    """Whether it has tar's mark, after a name that is padded with zeros as no text is."""
    return data[257:262] == b"ustar" and b"\0" in data[:257]


def _stream_opener(data: bytes) -> Callable[[IO[bytes]], Any] | None:
    for pattern, opener in _STREAMS.items():
        if re.match(pattern, data):
            return opener
    return None


def _require_within(path: Path, size: int) -> None:
    if size > limits.MAX_NETWORK_BYTES:
        most = f"{limits.MAX_NETWORK_BYTES / 1e6:,.0f} MB"
        raise ValueError(f"{path}: is past the limit of {most} for a network's file, unpacked")


def _read(path: Path, stream: Any) -> bytes:
    """All of a stream. One that is too long is refused before it fills the memory."""
    whole = io.BytesIO()
    while chunk := stream.read(2**22):
        _require_within(path, whole.tell() + len(chunk))
        whole.write(chunk)
    return whole.getvalue()


def _the_graph(path: Path, names: list[str]) -> tuple[str, str | None]:
    """The name of the member with the edges, and that of its table of nodes if it has one."""
    members = [name for name in names if not _PROSE.search(name)]
    tables = {match[1].lower(): name for name in members if (match := _TABLE.fullmatch(name))}
    if len(tables) == len(members) and "edges" in tables:
        return tables["edges"], tables.get("nodes")
    if len(members) != 1:
        listed = ", ".join(members[:6]) or "no graph"
        raise ValueError(f"{path}: holds {listed}; unpack it, and give the one file with the edges")
    return members[0], None
