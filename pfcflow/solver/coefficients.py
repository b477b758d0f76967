"""A scheme's coefficients on this rank's tiles, for given τ and κ."""

from typing import NamedTuple

import numpy as np

from pfcflow.arrays import Floats
from pfcflow.physics.models import Model
from pfcflow.schemes import Scheme
from pfcflow.solver.layout import Layout

# Smaller decays change nothing, and their products would be slow subnormal numbers.
_NEGLIGIBLE = 1e-100


class TileCoefficients(NamedTuple):
    """Stage i is decays[i]·ûⁿ + Σ_j weights[i][j]·FFT(p(u_j) − κu_j). Arrays are (table_rows, width)."""

    decays: list[Floats]
    weights: list[list[Floats | None]]


def tabulate(
    scheme: Scheme, model: Model, layout: Layout, tile: int, tau: float, kappa: float
) -> TileCoefficients:
    """With a = τ·M·(S + κ): the decays φ0(node·a), and the scheme's weights times −τM."""
    eigenvalue = layout.eigenvalues(tile)
    with np.errstate(all="ignore"):  # absurd settings overflow, and the run then reports that it diverged
        rate = tau * model.mobility_symbol(eigenvalue)
        a = rate * (model.stiffness_symbol(eigenvalue) + kappa)
        decays = {node: np.exp(-node * a) for node in scheme.nodes}
        weights = [
            [None if weight is None else -rate * weight for weight in row] for row in scheme.weights(a)
        ]
    for decay in decays.values():
        decay[decay < _NEGLIGIBLE] = 0.0
    return TileCoefficients([decays[node] for node in scheme.nodes], weights)


def count_tables(scheme: Scheme) -> int:
    return len(set(scheme.nodes)) + sum(
        weight is not None for row in scheme.weights(np.zeros(1)) for weight in row
    )
