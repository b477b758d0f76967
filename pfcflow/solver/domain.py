"""Who holds which planes and tiles, and the two passes over them, for one process, threads or ranks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np

from pfcflow.arrays import Floats, PlaneSource, share
from pfcflow.parallel.team import Team
from pfcflow.physics.grid import Grid
from pfcflow.solver.fftw import PlaneTransform, TileTransform, aligned_zeros
from pfcflow.solver.kernels import copy_planes
from pfcflow.solver.layout import Layout

# Handing out work costs about 50 µs a pass, which a thread with fewer points does not earn back.
_LEAST_POINTS_PER_THREAD = 2**16


class _Workspace:
    """One thread's plans and buffers."""

    def __init__(self, layout: Layout, blocks: list[range]) -> None:
        self.planes = {size: PlaneTransform(layout, size) for size in {len(block) for block in blocks}}
        self.tile = TileTransform(layout)


class Domain:
    """Holds one work array: a field transformed over y and z but not x. The passes rewrite it in place."""

    def __init__(self, grid: Grid, team: Team | None = None, threads: int = 1) -> None:
        self.grid = grid
        self.team = team or Team()
        self.layout = layout = Layout(grid, self.team.size)
        self._transpose = self.team.transpose(
            (layout.tiles, layout.nx, layout.width), layout.dtype, aligned_zeros
        )
        self.planes, self.tiles = self._transpose.planes, self._transpose.tiles
        self.blocks = layout.blocks(len(self.planes))
        self._by_planes = self._transpose.by_planes.view(np.float64)
        self._by_tiles = self._transpose.by_tiles.view(np.float64)
        threads = max(1, min(threads, grid.points // self.team.size // _LEAST_POINTS_PER_THREAD))
        self._workspaces = [_Workspace(layout, self.blocks) for _ in range(threads)]
        self._pool = ThreadPoolExecutor(max(1, threads - 1), thread_name_prefix="pfcflow")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._pool.shutdown()
        self._transpose.free()

    def new_spectrum(self) -> Floats:
        """Zeros for this rank's tiles, as a real view: (len(tiles), nx, width or 2·width)."""
        return aligned_zeros(self._by_tiles.shape)

    def pass_over_planes(self, rewrite: Callable[[int, Floats], None]) -> None:
        """Pass 1: `rewrite(block, u)` changes each block's real values, a flat array, in place."""

        def work(space: _Workspace, index: int) -> None:
            block = self.blocks[index]
            transform = self._to_real(space, block)
            rewrite(index, transform.field.reshape(-1))
            self._from_real(transform, block)

        self._share_out(work, len(self.blocks))

    def pass_over_tiles(
        self, combine: Callable[[int, Floats, Floats], None], *, reads: bool = True, writes: bool = True
    ) -> None:
        """Pass 2: `combine(tile, spectrum, out)` gets the work array's spectrum and puts the new one in `out`.

        Without `reads` the spectrum is undefined, and without `writes` the work array is left undefined.
        """

        def work(space: _Workspace, index: int) -> None:
            tile = self._transpose.by_tiles[index]
            if reads:
                space.tile.forward(tile)
            combine(index, space.tile.spectrum, self._by_tiles[index])
            if writes:
                space.tile.inverse(tile)

        if reads:
            self._transpose.to_tiles()
        self._share_out(work, len(self.tiles))
        if writes:
            self._transpose.to_planes()

    def write_planes(self, source: PlaneSource) -> None:
        """Fill the work array with this rank's part of a field, scaled to give Fourier coefficients."""
        for block in self.blocks:
            transform = self._workspaces[0].planes[len(block)]
            values = source(self.planes[block.start : block.stop]).reshape(transform.field.shape)
            np.divide(values, self.layout.round_trip_gain, out=transform.field)
            self._from_real(transform, block)

    def read_planes(self, planes: range) -> Floats:
        """A copy of some of this rank's planes of the work array's field: (len(planes), *shape[1:])."""
        values = np.empty((len(planes), *self.layout.plane_shape))
        start, stop = planes.start - self.planes.start, planes.stop - self.planes.start
        for block in self.blocks:
            low, high = max(block.start, start), min(block.stop, stop)
            if low < high:
                field = self._to_real(self._workspaces[0], block).field
                values[low - start : high - start] = field[low - block.start : high - block.start]
        return values.reshape(len(planes), *self.grid.shape[1:])

    def _to_real(self, space: _Workspace, block: range) -> PlaneTransform:
        transform = space.planes[len(block)]
        copy_planes(self._by_planes, block.start, transform.rows, False)
        transform.inverse()
        return transform

    def _from_real(self, transform: PlaneTransform, block: range) -> None:
        transform.forward()
        copy_planes(self._by_planes, block.start, transform.rows, True)

    def _share_out(self, work: Callable[[_Workspace, int], None], count: int) -> None:
        def work_through(thread: int) -> None:
            space = self._workspaces[thread]
            for index in share(count, len(self._workspaces), thread):
                work(space, index)

        others = [self._pool.submit(work_through, thread) for thread in range(1, len(self._workspaces))]
        work_through(0)
        for other in others:
            other.result()
