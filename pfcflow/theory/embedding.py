"""The constants of the embedding lemma on a periodic grid, from the eigenvalues λ of −Δ_h.

max|f| ≤ C2·(|mean f| + ‖Δ_h f‖)        ‖∇_h f‖ ≤ C3·‖Δ_h f‖
"""

import math
from functools import reduce

import numpy as np

from pfcflow.arrays import plane_batches
from pfcflow.physics.grid import Grid


def poincare_constant(grid: Grid) -> float:
    """C3 = 1/√(min λ) over λ ≠ 0. The longest wave attains it."""
    return 1 / math.sqrt(min(grid.eigenvalues(axis)[1] for axis in range(grid.ndim) if grid.shape[axis] > 1))


def zero_mean_embedding_constant(grid: Grid) -> float:
    """√(Σ λ⁻² / |Ω|) over λ ≠ 0, by Cauchy and Schwarz. The field with coefficients λ⁻² attains it."""
    # Modes ℓ and −ℓ share their eigenvalue, so an eighth of a 3-D spectrum is enough.
    (along_x, x_counts), *others = (
        np.unique(grid.eigenvalues(axis), return_counts=True) for axis in range(grid.ndim)
    )
    in_plane = reduce(np.add.outer, (values for values, _ in others), np.zeros(1)).ravel()
    plane_counts = reduce(np.multiply.outer, (counts for _, counts in others), np.ones(1)).ravel()
    sums = []
    for rows in plane_batches(range(len(along_x)), (len(along_x), len(in_plane))):
        eigenvalues = np.add.outer(along_x[rows.start : rows.stop], in_plane)
        if rows.start == 0:
            eigenvalues[0, 0] = np.inf
        sums.append(x_counts[rows.start : rows.stop] @ (1 / eigenvalues**2 @ plane_counts))
    return math.sqrt(math.fsum(sums) / grid.volume)


def embedding_constant(grid: Grid) -> float:
    """C2. A uniform field needs it to be at least 1."""
    return max(1.0, zero_mean_embedding_constant(grid))
