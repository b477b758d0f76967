"""Tables over this rank's tiles: a scheme's coefficients for given τ and κ, and the quadratic forms."""

import numpy as np

from pfcflow.arrays import Floats, pieces
from pfcflow.physics.models import Model
from pfcflow.solver.layout import Layout
from pfcflow.solver.updates import ENERGY, ERROR, Recipe
from pfcflow.solver.vectors import aligned_zeros

# Smaller decays change nothing, and their products would be slow subnormal numbers.
_NEGLIGIBLE = 1e-100
_BATCH_VALUES = 2**13


def _batches(layout: Layout, tiles: range) -> list[tuple[slice, range]]:
    """Runs of tiles whose temporaries stay in the cache, each with its place among `tiles`."""
    batches = pieces(tiles, max(1, _BATCH_VALUES // (layout.table_rows * layout.width)))
    return [(slice(batch.start - tiles.start, batch.stop - tiles.start), batch) for batch in batches]


def tabulate(recipe: Recipe, model: Model, layout: Layout, tiles: range, tau: float, kappa: float) -> Floats:
    """With a = τ·M·(S + κ): the decays φ0(node·a), then the weights times −τM, in the recipe's order."""
    tables = aligned_zeros((recipe.tables, len(tiles), layout.table_rows, layout.width))
    for place, batch in _batches(layout, tiles):
        eigenvalue = layout.eigenvalues(batch)
        with np.errstate(all="ignore"):  # absurd settings overflow, and the run then reports that it diverged
            rate = tau * model.mobility_symbol(eigenvalue)
            a = rate * (model.stiffness_symbol(eigenvalue) + kappa)
            decays = [np.exp(-node * a) for node in recipe.nodes]
            rows = recipe.scheme.weights(a)
            weights = [rows[stage][term] for stage, term in recipe.weights]
            if recipe.estimates_error:
                weights.append(-sum((w for w in rows[-1][1:] if w is not None), np.zeros(1)))
            tables[:, place] = [
                *(np.where(decay < _NEGLIGIBLE, 0.0, decay) for decay in decays),
                *(-rate * weight for weight in weights if weight is not None),
            ]
    return tables


def quadratic_forms(recipe: Recipe, model: Model, layout: Layout, tiles: range) -> Floats:
    """Weights on |û|² that give the mean of ½·u·Su and, for the error, of u²."""
    forms = aligned_zeros((1 + recipe.estimates_error, len(tiles), layout.table_rows, layout.width))
    for place, batch in _batches(layout, tiles):
        weights = layout.parseval_weights(batch)
        forms[ENERGY, place] = weights * model.stiffness_symbol(layout.eigenvalues(batch)) / 2
        forms[ERROR:, place] = weights
    return forms
