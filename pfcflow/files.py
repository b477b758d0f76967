"""Paths as users give them, and writing files so that a crash or a second process cannot spoil them."""

import errno
import fcntl
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pfcflow.errors import InputError

PARTIAL_SUFFIX = ".partial"


def user_path(given: object) -> Path:
    """With `~` expanded as a shell would. Raises InputError."""
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"{given!r} is not a path")
    path = Path(os.path.expanduser(given))  # noqa: PTH111 - Path.expanduser raises on an unknown user
    if re.match(r"[a-z][a-z0-9+]+:/", str(path)):
        raise InputError(f"{given} looks like a URL, but pfcflow needs a path on a file system")
    if str(path).startswith("~") and not os.path.lexists(path.parts[0]) and len(path.parts) > 1:
        raise InputError(f"cannot find the home folder {path.parts[0]} of {given}")
    return path


@contextmanager
def writing_atomically(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` whole or not at all, and is on disk before the name points to it."""
    partial = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException as error:
        if partial.exists():
            partial.unlink()
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    with writing_atomically(path) as file:
        file.write(content)


def lock(file: IO[str], *, wait: bool, shared: bool = False) -> bool:
    """Lock `file` until it is closed or the process dies. False where the file system has no locks.

    Raises BlockingIOError if another process holds the lock and `wait` is false.
    """
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            return False
        raise
    return True
