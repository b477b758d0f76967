"""The fused loops of the two passes.

Spectra come as real views of a tile, (nx, width·len(parts)), and coefficients as (table_rows, width), with
`rows` giving the table row of each index along x. `parts` is (0, 1) for complex values and (0,) for real
ones: a tuple's length is known when compiling, so the innermost loop unrolls and the next one vectorises.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pfcflow.arrays import Floats
from pfcflow.solver.compiling import kernel_compiler

Rows = NDArray[np.int64]
Parts = tuple[int, ...]

_ALL_BUT_SIGN = 0x7FFF_FFFF_FFFF_FFFF


def _tile_signatures(result: str, arrays: int) -> list[str]:
    return [f"{result}({'f8[:, ::1], ' * arrays}i8[::1], UniTuple(i8, {parts}))" for parts in (1, 2)]


with kernel_compiler(Path(__file__)) as kernel:

    @kernel("void(f8[:, :, ::1], i8, f8[:, ::1], b1)")
    def copy_planes(tiles: Floats, first: int, planes: Floats, into_tiles: bool) -> None:
        """Copy between planes (count, columns) and tiles[:, first : first + count] of (tiles, nx, width)."""
        width = tiles.shape[2]
        for tile in range(tiles.shape[0]):
            for plane in range(planes.shape[0]):
                in_plane = planes[plane, tile * width : (tile + 1) * width]
                in_tile = tiles[tile, first + plane]
                source, target = (in_plane, in_tile) if into_tiles else (in_tile, in_plane)
                for column in range(in_plane.size):
                    target[column] = source[column]

    @kernel("void(f8[::1], f8, f8, f8, f8, f8[::1])")
    def apply_cubic(
        u: Floats, centre: float, cubic: float, linear: float, constant: float, out: Floats
    ) -> None:
        """u ← cubic·v³ + linear·v + constant with v = u − centre; out ← Σv, Σv², Σv⁴, min u, max u."""
        first = second = fourth = 0.0
        # A floating-point min or max would stop the loop vectorising, so compare the bits as integers.
        least, most = _ALL_BUT_SIGN, -_ALL_BUT_SIGN
        for index in range(u.size):
            bits = np.float64(u[index]).view(np.int64)
            ordered = bits ^ ((bits >> 63) & _ALL_BUT_SIGN)
            least, most = min(least, ordered), max(most, ordered)
            v = u[index] - centre
            square = v * v
            first += v
            second += square
            fourth += square * square
            u[index] = (cubic * square + linear) * v + constant
        out[0], out[1], out[2] = first, second, fourth
        out[3] = np.int64(least ^ ((least >> 63) & _ALL_BUT_SIGN)).view(np.float64)
        out[4] = np.int64(most ^ ((most >> 63) & _ALL_BUT_SIGN)).view(np.float64)

    @kernel(*_tile_signatures("void", 7))
    def open_step(
        stage: Floats,
        u_hat: Floats,
        f_hat: Floats,
        stage_decay: Floats,
        stage_weight: Floats,
        decay: Floats,
        weight: Floats,
        rows: Rows,
        parts: Parts,
    ) -> None:
        """stage ← stage_decay·û + stage_weight·f̂, and û ← decay·û + weight·f̂."""
        for x in range(rows.size):
            row = rows[x]
            for column in range(weight.shape[1]):
                a, b = stage_decay[row, column], stage_weight[row, column]
                c, d = decay[row, column], weight[row, column]
                for part in range(len(parts)):
                    at = len(parts) * column + part
                    u, f = u_hat[x, at], f_hat[x, at]
                    stage[x, at] = a * u + b * f
                    u_hat[x, at] = c * u + d * f

    @kernel(*_tile_signatures("f8", 5))
    def close_step(
        stage: Floats, u_hat: Floats, f_hat: Floats, weight: Floats, form: Floats, rows: Rows, parts: Parts
    ) -> float:
        """û ← û + weight·f̂, and stage ← û. Returns Σ form·|û|²."""
        total = 0.0
        for x in range(rows.size):
            row = rows[x]
            for column in range(weight.shape[1]):
                a, b = weight[row, column], form[row, column]
                for part in range(len(parts)):
                    at = len(parts) * column + part
                    u = u_hat[x, at] + a * f_hat[x, at]
                    u_hat[x, at] = stage[x, at] = u
                    total += b * u * u
        return total

    @kernel(*_tile_signatures("void", 3))
    def add_product(total: Floats, term: Floats, weight: Floats, rows: Rows, parts: Parts) -> None:
        """total ← total + weight·term."""
        for x in range(rows.size):
            row = rows[x]
            for column in range(weight.shape[1]):
                a = weight[row, column]
                for part in range(len(parts)):
                    at = len(parts) * column + part
                    total[x, at] += a * term[x, at]

    @kernel(*_tile_signatures("f8", 2))
    def quadratic_form(u_hat: Floats, form: Floats, rows: Rows, parts: Parts) -> float:
        """Σ form·|û|²."""
        total = 0.0
        for x in range(rows.size):
            row = rows[x]
            for column in range(form.shape[1]):
                for part in range(len(parts)):
                    u = u_hat[x, len(parts) * column + part]
                    total += form[row, column] * u * u
        return total
