"""A guard against a process forked after JAX had started, whose first computation would hang."""

import os
import sys
import threading
from pathlib import Path

_inherited = False


def _jax_has_started() -> bool:
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _note_fork() -> None:
    global _inherited
    _inherited = _jax_has_started()


def _has_only_python_threads() -> bool:
    tasks = Path("/proc/self/task")
    return tasks.is_dir() and len(list(tasks.iterdir())) <= threading.active_count()


def require_unforked_jax() -> None:
    """Raise if this process was forked after JAX had started."""
    if _inherited:
        raise RuntimeError(
            "simulate cannot run in a process that was forked after JAX had started. Start "
            "workers with spawn, as in multiprocessing.get_context('spawn').Pool(); or do "
            "without them, since one call already uses every core or GPU"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
    if _jax_has_started() and _has_only_python_threads():  # It was forked before this import.
        _note_fork()
