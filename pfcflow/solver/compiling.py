"""Compiling kernels with numba, into a cache that many processes can share."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

import llvmlite.binding
import numba

from pfcflow.files import lock

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, which vectorises them, but NaN and infinity must still come through.
_FAST_MATH = {"reassoc", "contract"}


class Compiler(Protocol):
    def __call__(self, *signatures: str) -> Callable[[_Function], _Function]: ...


@contextmanager
def kernel_compiler(source: Path) -> Iterator[Compiler]:
    """Give the decorator `kernel(*signatures)`, which compiles a function of `source` to run without the GIL.

    Each source file, processor and compiler has its own cache folder, filled by one process at a time:
    numba numbers its files in the order of writing, so two writers at once can mismatch them.
    """
    processor = llvmlite.binding.get_host_cpu_name() + llvmlite.binding.get_host_cpu_features().flatten()
    identity = (
        source,
        source.stat().st_mtime,
        source.read_bytes(),
        numba.__version__,
        sys.version,
        processor,
    )
    folder = _usable_folder(hashlib.sha256(repr(identity).encode()).hexdigest()[:16])
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        with _sole_writer(folder):
            yield lambda *signatures: numba.njit(
                list(signatures), nogil=True, fastmath=_FAST_MATH, cache=folder is not None
            )
    finally:
        numba.config.CACHE_DIR = users_choice


@contextmanager
def _sole_writer(folder: Path | None) -> Iterator[None]:
    if folder is None or (complete := folder / "complete").exists():
        yield
        return
    with (folder / "lock").open("a") as file:
        lock(file, wait=True)
        if complete.exists():
            file.close()  # the holder filled it meanwhile, and readers need not queue
        yield
        complete.touch()


def _usable_folder(name: str) -> Path | None:
    """A folder of this user's in the cache directory or, failing that, among the temporary files."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    for parent in (lambda: Path(home).expanduser() / "pfcflow", _private_temporary_folder):
        try:
            folder = parent() / name
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            continue
        return folder
    return None


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"pfcflow-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user, and cached kernels are code")
    return folder
