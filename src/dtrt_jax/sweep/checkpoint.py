"""Finished work on disk, as parts that are written once and never changed.

A part's name begins with a fingerprint of all that decides its numbers, and ends with a random
word of its writer. So parts of different requests never mix, and writers need no locks.
"""

import contextlib
import hashlib
import io
import json
import secrets
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jaxlib
import numpy as np

from .. import _atomic
from ..engines.streams import STREAM_VERSION
from ..request.request import Request
from .runs import Runs
from .tally import Tally

PART_VERSION = 1
_SUFFIX = ".part.npz"


def fingerprint(request: Request, platform: str) -> str:
    decisive, networks = request.to_plain(), request.grid.networks
    if networks:  # The graph counts, not what its file is called.
        identities = [network.identity for network in networks.values()]
        decisive["model"]["network"] = identities[0] if None in networks else identities
    text = json.dumps([decisive, PART_VERSION, STREAM_VERSION, platform, jaxlib.__version__])
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def as_begun(request: Request, folder: Path, platform: str) -> Request:
    """The request in the edition whose work the folder holds, if any."""
    for edition in range(request.edition, 0, -1):
        begun = replace(request, edition=edition)
        if begun.grid.network is None and any(folder.glob(f"{fingerprint(begun, platform)}-*")):
            return begun
    return request


class Checkpoint:
    def __init__(self, folder: Path, request: Request, platform: str):
        self.folder, self._request = folder, request
        self._fingerprint = fingerprint(request, platform)
        self._writer, self._written = secrets.token_hex(6), 0
        self._pending: list[Tally] = []
        self._opened = self._flushed = time.monotonic()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            problem = f"cannot be made a folder: {error.strerror}"
            raise ValueError(f"checkpoint={str(folder)!r}: {problem}") from None
        _atomic.require_writable(folder / f"{self._fingerprint}{_SUFFIX}")

    def _own_parts(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self._fingerprint}-*{_SUFFIX}"))

    def finished(self) -> Iterator[Tally]:
        """Every sound tally of this request. Those of different writers may overlap."""
        parts = self.folder.glob(f"*{_SUFFIX}")
        if any(not part.name.startswith(self._fingerprint) for part in parts):
            warnings.warn(
                f"checkpoint {self.folder}: holds parts of another request, backend or version; "
                "they are left alone and not used",
                stacklevel=2,
            )
        for path in self._own_parts():
            try:
                tally = self._read(path)
            except FileNotFoundError:  # Another process has finished and cleared up.
                continue
            except Exception:  # Zip and NumPy readers raise many kinds on damaged bytes.
                warnings.warn(f"checkpoint {path}: is damaged; computing it again", stacklevel=2)
                with contextlib.suppress(OSError):
                    path.unlink()
                continue
            yield tally

    def _read(self, path: Path) -> Tally:
        with np.load(io.BytesIO(path.read_bytes())) as part:  # Each member has a CRC.
            if part["fingerprint"] != self._fingerprint:
                raise ValueError("renamed from another request")
            runs = Runs(*part["ranges"].T).cut(self._request.realizations)
            shape = (len(runs.starts), self._request.n_strata, -1)
            sums = [_from_plain(part[name]).T.reshape(shape) for name in ("totals", "squares")]
            highs = part["highs"] if self._request.by_agent else np.zeros((shape[0], 0), int)
            return Tally(runs, np.stack(sums, axis=2), highs, part["kept"])

    def add(self, tally: Tally) -> None:
        self._pending.append(tally)

    def flush_if_due(self) -> None:
        """A kill loses about a twentieth of the time spent: from a second to a minute."""
        now = time.monotonic()
        if now - self._flushed >= min(max((now - self._opened) / 20, 1), 60):
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        image, tally = io.BytesIO(), Tally.of(self._pending)
        np.savez(
            image,
            fingerprint=self._fingerprint,
            ranges=np.column_stack([tally.runs.starts, tally.runs.stops]),
            totals=_to_plain(tally.sums[:, :, 0].reshape(len(tally.sums), -1).T),
            squares=_to_plain(tally.sums[:, :, 1].reshape(len(tally.sums), -1).T),
            highs=tally.highs,
            kept=tally.kept,
        )
        name = f"{self._fingerprint}-{self._writer}-{self._written:06}{_SUFFIX}"
        self.folder.mkdir(parents=True, exist_ok=True)  # Another process may have cleared it.
        # No wait for the disk: a damaged part is noticed, and costs only its own work.
        _atomic.write_bytes(self.folder / name, image.getbuffer(), durable=False)
        self._pending, self._flushed = [], time.monotonic()
        self._written += 1

    def clear(self) -> None:
        """Remove this request's parts, and the folder if nothing else is in it."""
        for path in self._own_parts():
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()


def _to_plain(sums: np.ndarray) -> np.ndarray:
    """Integers past 64 bits go as digits, since NumPy would pickle them."""
    return sums.astype(str).astype(bytes) if sums.dtype == object else sums


def _from_plain(sums: np.ndarray) -> np.ndarray:
    return np.frompyfunc(int, 1, 1)(sums) if sums.dtype.kind == "S" else sums
