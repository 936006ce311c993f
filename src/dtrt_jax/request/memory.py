"""How much memory is left, and the refusal of what would not fit."""

import contextlib
from decimal import Decimal
from pathlib import Path

import psutil


def _cgroup_caps() -> list[int]:
    """Memory caps that a container or a SLURM job puts on this process."""
    caps = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            root = Path("/sys/fs/cgroup", controllers)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):
                    caps.append(int((root / folder / name).read_text()))
    return caps


def available_memory() -> int:
    """Bytes that this process can still take, under every cap that applies to it."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(cap - used.rss for cap in _cgroup_caps())]
    if hasattr(psutil, "RLIMIT_AS"):
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(limit)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return max(0, min(room))


def format_bytes(size: int) -> str:
    if size < 10**9:
        return f"{size / 1e6:.1f} MB"
    return f"{Decimal(size) / 10**9:,.1f} GB"


def require_memory(size: int, what: str, remedy: str) -> None:
    available = available_memory()
    if size > available:
        raise ValueError(
            f"{what} needs about {format_bytes(size)}, past the memory limit of "
            f"{format_bytes(available)} available here; {remedy}"
        )
