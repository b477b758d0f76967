"""Recognising a store, and taking the sole right to write it."""

import glob
import logging
import os
import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Self

from pfcflow.errors import InputError, describe
from pfcflow.files import PARTIAL_SUFFIX, lock
from pfcflow.store.format import FORMAT, PRIVATE, Kind
from pfcflow.store.group import METADATA, Group

# A killed job needs a moment to die, and `pfcflow status` holds the lock for an instant.
_PATIENCE_SECONDS = 2.0

_log = logging.getLogger(__name__)


def read_store(path: Path, kind: Kind | None = None) -> Group:
    """The last commit of a pfcflow store, of this kind if one is given. Raises InputError."""
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        if not (path / METADATA).is_file():
            raise InputError(f"{path} exists and is not a pfcflow store")
        group = Group.read(path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {describe(error)}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged or is not a pfcflow store: {error}") from None
    found = group.attributes.get("pfcflow_format")
    if found is None:
        raise InputError(f"{path} exists and is not a pfcflow store")
    if found != FORMAT:
        raise InputError(
            f"{path} has pfcflow_format {found}, and this pfcflow knows only format {FORMAT}; upgrade pfcflow"
        )
    if kind is not None and group.attributes.get("kind") != kind:
        raise InputError(f"{path} holds a {group.attributes.get('kind')}, not a {kind}")
    return group


def find_store(path: Path, kind: Kind) -> Group | None:
    """Like `read_store`, but None where a new store can be made."""
    try:
        vacant = not path.exists() or (path.is_dir() and not any(path.iterdir()))
    except OSError as error:
        raise InputError(f"cannot use {describe(error)}") from None
    return None if vacant else read_store(path, kind)


def is_claimed(path: Path) -> bool:
    """Whether a living process is writing the store."""
    try:
        with (path / PRIVATE / "lock").open("r") as file:
            lock(file, wait=False, shared=True)
    except BlockingIOError:
        return True
    except OSError:
        return False
    return False


class Claim:
    """The operating system drops the lock when its holder dies, so a dead job never blocks a restart."""

    def __init__(self, path: Path, kind: Kind) -> None:
        self._shown, self._path, self._kind = path, path.resolve(), kind
        self._lock_file: IO[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._lock_file is not None:
            self._lock_file.close()

    def take(self) -> Group | None:
        """Lock the store and return it, or None if there is none yet. Nothing in it changes."""
        if find_store(self._shown, self._kind) is None:
            return None
        try:
            self._lock(self._path)
            for partial in self._path.glob(f"**/.*{PARTIAL_SUFFIX}"):
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {self._shown}: {error.strerror}") from None
        return read_store(self._path, self._kind)

    def create(self, lay_out: Callable[[Group], None]) -> Group:
        """Make a new store beside its place and move it there, so that it appears whole."""
        prefix = f".{self._path.name}."
        staging = self._path.with_name(f"{prefix}{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
        group = Group(staging)
        try:
            self._lock(staging)
            lay_out(group)
            group.commit()
            staging.rename(self._path)
        except OSError as error:
            shutil.rmtree(staging, ignore_errors=True)
            if os.path.exists(self._path / METADATA):  # noqa: PTH110 - Path.exists raises on some errors
                raise self._busy() from None
            raise InputError(f"cannot write {self._shown}: {error.strerror}") from None
        for abandoned in self._path.parent.glob(f"{glob.escape(prefix)}{'?' * 12}{PARTIAL_SUFFIX}"):
            shutil.rmtree(abandoned, ignore_errors=True)
        group.folder = self._path
        return group

    def replace(self, old: Group, lay_out: Callable[[Group], None]) -> Group:
        """Start again in the place of `old`. Files that users put in its folder stay."""
        plan = Group(None)
        lay_out(plan)
        # Until the old chunks are gone the store has no arrays, and whoever finds it so starts again too.
        group = Group(self._path, plan.attributes)
        group.commit()
        for name in {*old.names, *plan.names}:
            group.erase(name)
        clear_private(self._path)
        lay_out(group)
        group.commit()
        return group

    def _lock(self, folder: Path) -> None:
        (folder / PRIVATE).mkdir(parents=True, exist_ok=True)
        self._lock_file = (folder / PRIVATE / "lock").open("a")
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                locked = lock(self._lock_file, wait=False)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise self._busy() from None
                time.sleep(0.05)
        if not locked:
            _log.warning("%s is on a file system without locks: start only one job on it", self._shown)
        if not (folder / PRIVATE / METADATA).exists():
            Group(folder / PRIVATE).commit()

    def _busy(self) -> InputError:
        return InputError(
            f"another job is writing {self._shown}; wait for it to end, or choose another --out"
        )


def clear_private(path: Path, keep: str | None = None) -> None:
    """Delete the store's checkpoints and scratch folders, but for the one named `keep`."""
    for entry in (path / PRIVATE).iterdir():
        if entry.is_dir() and entry.name != keep:
            shutil.rmtree(entry, ignore_errors=True)
