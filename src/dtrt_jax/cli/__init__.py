"""The entry point of the `dtrt` command: its errors, interrupts and exit status.

Only `commands` and `flags` load at the start, so that `--help` answers at once.
"""

import _thread
import contextlib
import io
import os
import signal
import sys
import time
import warnings

from ..support.progress import say

_REPEAT_SECONDS = 0.1


class _Interrupts:
    """The handler that turns Ctrl-C and SIGTERM into a KeyboardInterrupt. Making it installs it.

    Python drops an exception that is raised inside a callback, such as JAX's on garbage collection,
    and some imports turn it into another. So it is raised again until it is being handled.
    """

    def __init__(self) -> None:
        self.received: int | None = None  # The number of the first signal.
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:  # As in a shell's background job.
                signal.signal(number, self._handle)
        report = sys.unraisablehook
        sys.unraisablehook = lambda dropped: None if self.received else report(dropped)

    def _handle(self, number: int, _frame: object) -> None:
        if self.received is None:
            self.received = number
            _thread.start_new_thread(_repeat, (number,))  # `threading` would take locks.
        error = sys.exception()
        while error is not None and not isinstance(error, KeyboardInterrupt):
            error = error.__context__
        if error is None:  # Otherwise the checkpoint is being saved: let it.
            raise KeyboardInterrupt


def _repeat(number: int) -> None:
    while True:
        time.sleep(_REPEAT_SECONDS)
        _thread.interrupt_main(signal.Signals(number))


def _describe(error: OSError | MemoryError) -> str:
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    else:
        text = str(error) or "out of memory"
    return ". ".join([text, *getattr(error, "__notes__", [])])


def run(arguments: list[str] | None = None) -> int:
    """Run a command and give its exit status."""
    from cyclopts import CycloptsError

    from .commands import app

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            return int(app(arguments) or 0)
    except (CycloptsError, ValueError) as error:
        say(f"error: {error}")
        return 2
    except BrokenPipeError:  # The reader of the table has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (OSError, MemoryError) as error:
        say(f"error: {_describe(error)}")
        return 1


def main() -> None:
    """Run the command that this process was started with, and exit."""
    interrupts = _Interrupts()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Any locale can show any path.
    try:
        sys.exit(run())
    except BaseException as error:
        if interrupts.received is None or isinstance(error, SystemExit):
            raise
        say(". ".join(["interrupted", *getattr(error, "__notes__", [])]))
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        # The work is saved. An ordinary exit would wait for any compilation under way.
        os._exit(128 + interrupts.received)
