"""A team of MPI ranks, with slabs and transposes from mpi4py-fft. Importing this module starts MPI."""

import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Subcomm

from pfcflow.arrays import Floats
from pfcflow.errors import PfcflowError
from pfcflow.parallel.team import Allocator, Team, Transpose

_Value = TypeVar("_Value")


class MpiTeam(Team):
    def __init__(self) -> None:
        self._comm = MPI.COMM_WORLD
        self.rank, self.size = self._comm.Get_rank(), self._comm.Get_size()

    @staticmethod
    def library() -> str:
        return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())

    def allgather(self, value: _Value) -> list[_Value]:
        return self._comm.allgather(value)

    def allgather_numbers(self, numbers: Sequence[float]) -> Floats:
        gathered = np.empty((self.size, len(numbers)))
        self._comm.Allgather(np.array(numbers, dtype=np.float64), gathered)
        return gathered

    def exchange(self, parcels: list[_Value]) -> list[_Value]:
        return self._comm.alltoall(parcels)

    def transpose(self, shape: tuple[int, int, int], dtype: type, allocate: Allocator) -> Transpose:
        # Without reordering, slabs lie in the order of the ranks, which the store's writers rely on.
        subcomm = Subcomm(self._comm, [1, 0, 1], reorder=False)
        over_planes = Pencil(subcomm, shape, axis=0)
        over_tiles = over_planes.pencil(1)
        transfer = over_planes.transfer(over_tiles, dtype)
        by_planes, by_tiles = allocate(over_planes.subshape, dtype), allocate(over_tiles.subshape, dtype)

        def free() -> None:
            transfer.destroy()
            subcomm.destroy()

        return Transpose(
            planes=range(over_planes.substart[1], over_planes.substart[1] + over_planes.subshape[1]),
            tiles=range(over_tiles.substart[0], over_tiles.substart[0] + over_tiles.subshape[0]),
            by_planes=by_planes,
            by_tiles=by_tiles,
            to_tiles=lambda: transfer.forward(by_planes, by_tiles),
            to_planes=lambda: transfer.backward(by_tiles, by_planes),
            free=free,
        )

    @contextmanager
    def aborting(self) -> Iterator[None]:
        try:
            yield
        except PfcflowError:
            raise  # raised on every rank alike: by `agreeing`, or from values that all ranks share
        except BaseException:
            print(f"pfcflow: rank {self.rank} failed, so every rank is ended.", file=sys.stderr)
            traceback.print_exc()
            sys.stderr.flush()
            time.sleep(0.5)  # launchers drop the output that they have not yet forwarded
            self._comm.Abort(1)
