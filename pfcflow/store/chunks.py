"""The files under a Zarr group: written durably, and checked whenever they are read."""

import asyncio
from collections.abc import Collection
from pathlib import Path

import google_crc32c
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.storage import LocalStore

from pfcflow.errors import PfcflowError
from pfcflow.files import write_atomically


class DamagedStore(PfcflowError):
    """A chunk is missing or corrupt."""


class ChunkFiles(LocalStore):
    """Chunks of the arrays in `summed` end in a CRC-32C, and those in `dense` must all be there.

    Zarr checks the sums too, but its error names no file, and comes out wherever a lazy array is used.
    """

    def __init__(
        self, root: Path, *, read_only: bool, summed: Collection[str] = (), dense: Collection[str] = ()
    ) -> None:
        super().__init__(root, read_only=read_only)
        self._summed, self._dense = summed, dense

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        array, is_chunk, _ = key.partition("/c.")
        if is_chunk and byte_range is None:
            if content is None and array in self._dense:
                raise DamagedStore(f"{self.root / key} is missing")
            if content is not None and array in self._summed and not _sum_holds(content):
                raise DamagedStore(f"{self.root / key} is damaged, by its checksum")
        return content

    async def set(self, key: str, value: Buffer) -> None:
        """Chunks must be on disk before the commit that points to them, or a lost node leaves holes."""
        self._check_writable()
        await asyncio.to_thread(write_atomically, self.root / key, value.as_numpy_array().data)


def _sum_holds(chunk: Buffer) -> bool:
    content = chunk.as_numpy_array()
    return len(content) > 4 and google_crc32c.value(content[:-4]) == int.from_bytes(content[-4:], "little")
