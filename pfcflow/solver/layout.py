"""How a grid's spectrum is cut into pieces that fit in a core's cache.

Transforming an x-plane gives one row of `columns` values. The columns are stored in tiles, in an array
of shape (tiles, nx, width) whose last tile is padded with zeros. Pass 1 works on blocks of x-planes and
pass 2 on single tiles, each of which is contiguous and holds whole lines along x.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from math import ceil, prod

import numpy as np
from numpy.typing import NDArray

from pfcflow.arrays import Floats, share
from pfcflow.physics.grid import Grid

_TILE_BYTES = 2**17
_NARROWEST_TILE = 20
_BLOCK_POINTS = 2**14


@dataclass(frozen=True)
class Layout:
    grid: Grid
    ranks: int = 1

    @property
    def nx(self) -> int:
        return self.grid.shape[0]

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """A plane of a 1-D grid is a single node."""
        return self.grid.shape[1:] or (1,)

    @property
    def plane_spectrum_shape(self) -> tuple[int, ...]:
        *leading, last = self.plane_shape
        return (*leading, last // 2 + 1 if self.grid.periodic else last)

    @property
    def dtype(self) -> type:
        return np.complex128 if self.grid.periodic else np.float64

    @property
    def columns(self) -> int:
        return prod(self.plane_spectrum_shape)

    @property
    def most_ranks(self) -> int:
        return min(self.nx, self.columns)

    @cached_property
    def width(self) -> int:
        if self.columns == 1:
            return 1
        wanted = max(_TILE_BYTES // (16 * self.nx), _NARROWEST_TILE)
        even_share = ceil(self.columns / (self.ranks * ceil(self.columns / (self.ranks * wanted))))
        # An odd number of cache lines, so that a line along x spreads over all of the cache's sets.
        return even_share + (4 - even_share) % 8

    @property
    def tiles(self) -> int:
        return max(ceil(self.columns / self.width), self.ranks)

    @property
    def round_trip_gain(self) -> int:
        """What an unnormalised forward and inverse transform multiply a field by."""
        return prod(size if self.grid.periodic else 2 * size for size in (self.nx, *self.plane_shape))

    @property
    def table_rows(self) -> int:
        """Coefficients are even in the wavenumber along x, so periodic tables hold half of it."""
        return self.nx // 2 + 1 if self.grid.periodic else self.nx

    @property
    def planes_per_block(self) -> int:
        return max(1, _BLOCK_POINTS // prod(self.plane_shape))

    def blocks(self, planes: int) -> list[range]:
        """range(planes) in blocks of at most two different sizes."""
        count = ceil(planes / self.planes_per_block)
        return [share(planes, count, block) for block in range(count)]

    def row_of_plane(self) -> NDArray[np.int64]:
        """The table row for each index along x: (nx,)."""
        index = np.arange(self.nx)
        return np.minimum(index, self.nx - index) if self.grid.periodic else index

    def eigenvalues(self, tile: int) -> Floats:
        """λ on a tile: (table_rows, width)."""
        return np.add.outer(self._row_eigenvalues, self._column_eigenvalues[tile])

    def parseval_weights(self, tile: int) -> Floats:
        """w with mean(u²) = Σ w·|û|² over all stored modes, on a tile: (table_rows, width)."""
        return np.multiply.outer(
            self._weights(self.nx, halved=False)[: self.table_rows], self._column_weights[tile]
        )

    @cached_property
    def _row_eigenvalues(self) -> Floats:
        return self.grid.eigenvalues(0)[: self.table_rows]

    @cached_property
    def _column_eigenvalues(self) -> Floats:
        stored = self.plane_spectrum_shape
        axes = [self.grid.eigenvalues(axis)[: stored[axis - 1]] for axis in range(1, self.grid.ndim)]
        return self._tiled(reduce(np.add.outer, axes, np.zeros(1)))

    @cached_property
    def _column_weights(self) -> Floats:
        *leading, last = self.plane_shape
        axes = [*(self._weights(size, halved=False) for size in leading), self._weights(last, halved=True)]
        return self._tiled(reduce(np.multiply.outer, axes))

    def _weights(self, size: int, *, halved: bool) -> Floats:
        """How many modes of the full spectrum each stored mode of one axis stands for."""
        if not self.grid.periodic:
            return np.where(np.arange(size) == 0, 1.0, 2.0)
        if not halved:
            return np.ones(size)
        return np.where(2 * np.arange(size // 2 + 1) % size == 0, 1.0, 2.0)

    def _tiled(self, per_column: Floats) -> Floats:
        padded = np.zeros(self.tiles * self.width)
        padded[: self.columns] = per_column.ravel()
        return padded.reshape(self.tiles, self.width)
