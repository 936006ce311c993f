"""Write a file whole or not at all."""

import os
import secrets
import tempfile
from pathlib import Path


def require_writable(path: Path) -> None:
    """Refuse now a path that would fail after the computing."""
    try:
        if path.is_dir():
            raise ValueError(f"{path}: is a folder; give the name of a file")
        target = path.resolve()
        if not target.parent.is_dir():
            raise ValueError(f"{path}: cannot be written: there is no folder {target.parent}")
        if target.exists() and not target.is_file():
            raise ValueError(f"{path}: cannot be written: it is not a regular file")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"{path}: cannot be written: {error.strerror}") from None


def write_bytes(path: Path, data: bytes | memoryview, *, durable: bool = True) -> None:
    """Unless it is `durable`, a power cut soon afterwards may damage the new file."""
    target = path.resolve()  # Write through a link, not over it.
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
