"""What the solver allocates, known before it does."""

from math import ceil, prod

import numpy as np

from pfcflow.config import Config
from pfcflow.schemes import SCHEMES
from pfcflow.solver.coefficients import count_tables
from pfcflow.solver.layout import Layout

_COEFFICIENT_CACHE_BYTES = 2**27
_MOST_COEFFICIENT_SETS = 16
# The interpreter, the libraries and the buffers of one stored chunk.
PROCESS_BYTES = 250 * 2**20


def _table_bytes(layout: Layout) -> int:
    return ceil(layout.tiles / layout.ranks) * layout.table_rows * layout.width * 8


def cached_coefficient_sets(layout: Layout, tables: int) -> int:
    """How many pairs of τ and κ keep their coefficients while these vary."""
    return max(1, min(_COEFFICIENT_CACHE_BYTES // (tables * _table_bytes(layout)), _MOST_COEFFICIENT_SETS))


def bytes_per_rank(config: Config, ranks: int = 1, threads: int = 1) -> int:
    """An estimate of the peak memory of the rank that holds most."""
    layout, time = Layout(config.grid, ranks), config.time
    scheme = SCHEMES[time.scheme]
    tile = layout.nx * layout.width * np.dtype(layout.dtype).itemsize
    spectra = max(len(scheme.nodes), 2) + (ranks > 1) + time.controlled + time.adaptive
    tables = count_tables(scheme)
    tables *= cached_coefficient_sets(layout, tables) if time.controlled else 1
    scratch = threads * (2 * tile + 32 * layout.planes_per_block * prod(layout.plane_shape))
    temporaries = 5 * tile + 32 * prod(layout.plane_shape)
    held = spectra * ceil(layout.tiles / ranks) * tile + (tables + 1 + time.adaptive) * _table_bytes(layout)
    return PROCESS_BYTES + held + scratch + temporaries
