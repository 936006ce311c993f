"""The memory and the cores that this process may use, and the refusal of what would not fit."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders whose caps apply: a container's or a SLURM job's, and all above them."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                innermost = Path(group.lstrip("/"))
                yield from (
                    _CGROUPS / controllers / folder for folder in (innermost, *innermost.parents)
                )


def _numbers(folder: Path, *names: str) -> list[int]:
    """The integers in these files; none if one is missing or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _memory_caps() -> list[int]:
    names = ("memory.max", "memory.limit_in_bytes")
    folders = _cgroups("memory")
    return [cap for folder in folders for name in names for cap in _numbers(folder, name)]


def allowed_cores() -> list[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cpu_cores(quota: bool = True) -> int:
    """The number of cores that this process may run on, or that a container's quota keeps busy."""
    cores = len(allowed_cores())
    for folder in _cgroups("cpu") if quota else ():
        share = _numbers(folder, "cpu.max")
        share = share or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(share) == 2 and min(share) > 0:
            cores = min(cores, math.ceil(share[0] / share[1]))
    return cores


def available_memory() -> int:
    """Bytes that this process can still take, under every cap that applies to it."""
    process = psutil.Process()
    used = process.memory_info()
    headrooms = [psutil.virtual_memory().available, *(cap - used.rss for cap in _memory_caps())]
    if hasattr(psutil, "RLIMIT_AS"):
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(limit)[0]
            if cap != psutil.RLIM_INFINITY:
                headrooms.append(cap - taken)
    return max(0, min(headrooms))


def release_free_memory() -> None:
    """Hand freed memory back to the system.

    glibc keeps what a thread has freed for that thread alone, unless it is asked.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def reuse_freed_pages() -> None:
    """Make glibc reuse freed pages for large arrays.

    It takes new pages for each array, which is slow, until it has seen a larger one freed.
    """
    bytes(30 * 2**20)  # Never touched, so it costs nothing.


def format_bytes(size: int) -> str:
    if size < 10**9:
        return f"{size / 1e6:.1f} MB"
    return f"{Decimal(size) / 10**9:,.1f} GB"


def require_memory(size: int, what: str, remedy: str) -> None:
    if size < 2**20:  # Asking takes a millisecond, which a loop of small calls would notice.
        return
    available = available_memory()
    if size > available:
        limit = f"the memory limit of {format_bytes(available)} available here"
        raise ValueError(f"{what} needs about {format_bytes(size)}, past {limit}; {remedy}")
