"""A checkpoint's folder. Finished work is in parts, which are written once and never changed.

A file's name begins with a fingerprint of all that decides its numbers, and a part's ends with a
random word of its writer. So different requests never mix, and writers need no locks.
"""

import contextlib
import hashlib
import io
import json
import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jaxlib
import numpy as np

from ..engines.streams import STREAM_VERSION
from ..measures.layout import Layout
from ..measures.sums import Sums
from ..request.precision import runs_for_any_share
from ..request.request import Request
from ..request.runs import NO_RUNS, Runs
from ..support import atomic
from . import format_1, parts
from .snapshots import Snapshot

Readers = dict[str, Callable[[Layout, Any], Any]]
# A file's ending tells its format. Any change to what one means needs a new ending, and a reader
# for the old.
_PART = ".sums2.npz"
_SNAPSHOT = ".snapshot2.npz"
_PARTS: Readers = {_PART: parts.from_arrays, ".part.npz": format_1.read_part}
_SNAPSHOTS: Readers = {_SNAPSHOT: Snapshot.from_arrays, ".flight.npz": format_1.read_snapshot}
_RETRY_SECONDS = (0.1, 1)


def fingerprint(request: Request, platform: str) -> str:
    """A hash of all that decides a request's numbers, and of nothing that only names things."""
    decisive = request.to_plain()
    model = decisive["model"]
    networks = request.grid.networks
    if networks:  # The graph counts, not what its file is called.
        identities = [network.identity for network in networks.values()]
        model["network"] = identities[0] if None in networks else identities
    for settings in (model, *model.get("faction_params", {}).values()):
        if isinstance(settings.get("rule"), dict):
            del settings["rule"]["name"]  # A function's table counts.
    if plans := request.grid.plans:  # Their labels of nodes may mean others in another graph.
        decisive["plans"] = [placed.identity for plan in plans for placed in plan.placed.values()]
    text = json.dumps([decisive, 1, STREAM_VERSION, platform, jaxlib.__version__])
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def as_begun(request: Request, folder: Path, platform: str) -> Request:
    """The request in the edition whose work the folder holds, if any."""
    for edition in range(request.edition, 0, -1):
        earlier = replace(request, edition=edition)
        if _has_work(folder, earlier, platform):
            return earlier
    return request


def _has_work(folder: Path, request: Request, platform: str) -> bool:
    return any(folder.glob(f"{fingerprint(request, platform)}-*"))


class Checkpoint:
    """One request's files in a folder."""

    def __init__(self, folder: Path, layout: Layout, platform: str):
        self.folder = folder
        self._layout = layout
        self._platform = platform
        self.fingerprint = fingerprint(layout.request, platform)
        self._writer = secrets.token_hex(6)
        self._written = 0
        self._pending: list[Sums] = []
        self._opened = self._flushed = time.monotonic()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            problem = f"cannot be made a folder: {error.strerror}"
            raise ValueError(f"checkpoint={str(folder)!r}: {problem}") from None
        atomic.require_writable(folder / f"{self.fingerprint}{_PART}")

    def _files(self, readers: Readers) -> Iterator[tuple[Path, bytes, Any]]:
        """This request's files, each with its bytes and what it holds: None if it is damaged."""
        for ending, reader in readers.items():
            for path in sorted(self.folder.glob(f"{self.fingerprint}-*{ending}")):
                if (data := _bytes_of(path)) is None:
                    continue
                try:
                    with np.load(io.BytesIO(data)) as arrays:  # Each member has a CRC.
                        is_ours = arrays.get("fingerprint", self.fingerprint) == self.fingerprint
                        held = reader(self._layout, arrays) if is_ours else None
                except MemoryError:
                    raise
                except Exception:  # Zip and NumPy readers raise many kinds on damaged bytes.
                    held = None
                yield path, data, held

    def finished(self) -> Iterator[Sums]:
        """Every sound part of this request. Those of different writers may overlap."""
        paths = (path for ending in _PARTS for path in self.folder.glob(f"*{ending}"))
        if any(not path.name.startswith(self.fingerprint) for path in paths):
            warnings.warn(
                f"checkpoint {self.folder}: holds parts of another request, backend or version; "
                "they are left alone and not used",
                stacklevel=2,
            )
        for path, data, sums in self._files(_PARTS):
            if sums is not None:
                yield sums
                continue
            warnings.warn(f"checkpoint {path}: is damaged; computing it again", stacklevel=2)
            if _bytes_of(path) == data:  # The fault is in the file, not in the reading.
                with contextlib.suppress(OSError):
                    path.unlink()

    def snapshots(self) -> Iterator[Snapshot]:
        """Batches that were under way, the newest format first. A damaged one begins again."""
        return (snapshot for *_, snapshot in self._files(_SNAPSHOTS) if snapshot)

    def _snapshot_name(self, runs: Runs) -> str:
        word = hashlib.sha256(np.stack([runs.starts, runs.stops]).astype("<i8").tobytes())
        return word.hexdigest()[:16]

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        image = io.BytesIO()
        np.savez(image, fingerprint=self.fingerprint, **arrays)
        self.folder.mkdir(parents=True, exist_ok=True)  # Another process may have cleared it.
        # No wait for the disk: a damaged file is noticed, and costs only its own work.
        path = self.folder / f"{self.fingerprint}-{name}"
        atomic.write_bytes(path, image.getbuffer(), durable=False)

    def save_snapshot(self, snapshot: Snapshot) -> None:
        self._write(self._snapshot_name(snapshot.sums.runs) + _SNAPSHOT, snapshot.to_arrays())

    def drop_snapshot(self, runs: Runs) -> None:
        stem = f"{self.fingerprint}-{self._snapshot_name(runs)}"
        for ending in _SNAPSHOTS:
            (self.folder / f"{stem}{ending}").unlink(missing_ok=True)

    def add(self, sums: Sums) -> None:
        self._pending.append(sums)

    @property
    def interval(self) -> float:
        """The seconds between saves. A kill loses a twentieth of the time spent, within limits."""
        return min(max((time.monotonic() - self._opened) / 20, 1), 60)

    def flush_if_due(self) -> None:
        if time.monotonic() - self._flushed >= self.interval:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        runs = NO_RUNS.joined(*(sums.runs for sums in self._pending))
        arrays = parts.to_arrays(Sums.merged(self._layout, runs, self._pending))
        self._write(f"{self._writer}-{self._written:06}{_PART}", arrays)
        for done in self._pending:
            self.drop_snapshot(done.runs)
        self._pending = []
        self._flushed = time.monotonic()
        self._written += 1

    def adopt_work_under_lower_cap(self) -> None:
        """Take over the finished runs that the folder holds under the cap of a share's `precision`.

        Releases took that cap for every variable. The runs are the same, under other numbers.
        """
        request = self._layout.request
        lower = replace(request, realizations=runs_for_any_share(dict(request.precision)))
        if lower.realizations >= request.realizations or lower.n_graphs != request.n_graphs:
            return
        if not _has_work(self.folder, lower, self._platform):
            return
        earlier = Checkpoint(self.folder, Layout(lower), self._platform)
        for sums in earlier.finished():
            points = sums.runs.starts // lower.realizations
            shift = points * (request.realizations - lower.realizations)
            runs = Runs(sums.runs.starts + shift, sums.runs.stops + shift)
            self.add(Sums(self._layout, runs, sums.arrays))
            self.flush()
        earlier.clear()

    def clear(self) -> None:
        """Remove this request's files, and the folder if nothing else is in it."""
        for path in self.folder.glob(f"{self.fingerprint}-*"):
            path.unlink(missing_ok=True)
        atomic.remove_abandoned(self.folder)
        with contextlib.suppress(OSError):
            self.folder.rmdir()


def _bytes_of(path: Path) -> bytes | None:
    """A file's contents, or None if it is gone or still cannot be read after some tries."""
    for wait in (*_RETRY_SECONDS, None):
        try:
            return path.read_bytes()
        except FileNotFoundError:  # Another process has finished and cleared up.
            break
        except OSError as error:
            if wait is None:
                problem = f"cannot be read ({error.strerror}); it is kept, but computed again"
                warnings.warn(f"checkpoint {path}: {problem}", stacklevel=2)
            time.sleep(wait or 0)
    return None
