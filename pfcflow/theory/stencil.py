"""The energy and ‖Δ_h u‖ by the periodic second difference, with only a few x-planes held at a time."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pfcflow.arrays import Floats, PlaneSource, plane_batches
from pfcflow.physics.grid import Grid
from pfcflow.progress import Progress


def energy_and_mean(field: PlaneSource, grid: Grid, epsilon: float) -> tuple[float, float]:
    """E_h = ¼⟨u⁴,1⟩ − (ε/2)‖u‖² + ½‖(1+Δ_h)u‖², and the mean of u."""
    energies, masses = [], []
    for u, laplacian in _with_laplacian(field, grid):
        laplacian += u
        energies.append(_squares(u * u) / 4 - epsilon * _squares(u) / 2 + _squares(laplacian) / 2)
        masses.append(u.sum())
    return sum(energies) / grid.points * grid.volume, math.fsum(masses) / grid.points


def laplacian_norm(field: PlaneSource, grid: Grid) -> float:
    """‖Δ_h u‖."""
    total = sum(_squares(laplacian) for _, laplacian in _with_laplacian(field, grid))
    return math.sqrt(total / grid.points * grid.volume)


def _squares(values: Floats) -> float:
    return float(np.vdot(values, values))


def _with_laplacian(field: PlaneSource, grid: Grid) -> Iterator[tuple[Floats, Floats]]:
    """u and Δ_h u on each batch of planes in turn: twice (len(batch), *grid.shape[1:])."""
    count = grid.shape[0]
    first, *rest = plane_batches(range(count), grid.shape)
    before, u = field(range(count - 1, count)), field(first)
    done = 0
    with Progress("planes", 0, 0.0) as progress:
        for after in chain(map(field, rest), [u[:1].copy()]):
            yield u, _laplacian(before[-1], u, after[0], grid)
            done += len(u)
            progress.update(done, done / count)
            before, u = u, after


def _laplacian(before: Floats, u: Floats, after: Floats, grid: Grid) -> Floats:
    total = np.zeros(u.shape)
    for axis, spacing in enumerate(grid.spacing):
        if axis == 0:
            padded = np.concatenate([before[np.newaxis], u, after[np.newaxis]])
        else:
            padded = np.concatenate([u.take([-1], axis), u, u.take([0], axis)], axis)
        second_difference = np.diff(padded, 2, axis)
        second_difference /= spacing * spacing
        total += second_difference
    return total
