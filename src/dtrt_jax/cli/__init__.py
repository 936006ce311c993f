"""The `dtrt` command. Only `commands` loads at start, so that `--help` answers at once."""

import contextlib
import os
import signal
import sys
import warnings
from typing import NoReturn


class Terminated(KeyboardInterrupt):
    """SIGTERM, which is handled as Ctrl-C is."""


def _terminate(*_: object) -> NoReturn:
    raise Terminated


def say(message: object) -> None:
    print(f"dtrt: {message}", file=sys.stderr, flush=True)


def _describe(error: BaseException, otherwise: str) -> str:
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    else:
        text = str(error) or otherwise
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
        say(f"error: {_describe(error, 'out of memory')}")
        return 1


def main() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    try:
        sys.exit(run())
    except KeyboardInterrupt as interrupt:
        say(_describe(interrupt, "interrupted"))
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        # The work is saved. An ordinary exit would wait for any compilation under way.
        os._exit(128 + (signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT))
