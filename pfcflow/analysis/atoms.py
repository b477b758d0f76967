"""Atoms: the peaks of a crystal's field, placed between the nodes, and their neighbours."""

from itertools import combinations
from math import ceil
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from pfcflow.analysis.snapshots import deviation_from_mean, labels, select_snapshot
from pfcflow.analysis.structure import contrast_threshold, positive_argument
from pfcflow.arrays import Floats
from pfcflow.errors import InputError
from pfcflow.physics.grid import Grid
from pfcflow.store.reading import stored_config

Indices = NDArray[np.intp]

# Peaks closer than a third of a wavelength are one atom, found from several nodes.
_SAME_ATOM = 2.0
# A peak whose weakest curvature is below this share of its strongest is a ridge: a stripe or a rod.
_ROUNDNESS = 0.05
# Nearest neighbours are 6.3 (square) to 7.7 (BCC, FCC) apart.
_WIDEST_SPACING = 8.5
# In units of that distance: beyond BCC's second shell at 1.15, and short of FCC's at 1.41.
_CUTOFF = 1.3
_LARGEST_CUTOFF = 30.0
# Stripes and one-mode squares look the same upside down; other lattices have a skewness near 1.
_CLEAR_SKEWNESS = 0.1


def find_atoms(
    ds: xr.Dataset, snapshot: int = -1, *, threshold: float | None = None, cutoff: float | None = None
) -> xr.Dataset:
    """The atoms of one snapshot, and for each its neighbours within `cutoff`, across periodic faces too.

    Atoms are peaks that stand `threshold` (by default √ε/2) above the mean, or troughs as far below it
    in an inverted crystal. The result has `position` (atom, axis), `height` and `coordination` (atom),
    and `neighbours` and `distance` (atom, rank), nearest first and padded with −1 and NaN.
    """
    config = stored_config(ds)
    grid = config.grid
    threshold = contrast_threshold(ds, config.model, threshold, share_of_scale=0.5)
    if cutoff is not None and (cutoff := positive_argument("cutoff", cutoff)) > _LARGEST_CUTOFF:
        raise InputError(f"cutoff must be at most {_LARGEST_CUTOFF:g}, not {cutoff:g}")
    field = select_snapshot(ds, grid, snapshot)
    contrast, mean = deviation_from_mean(field)
    sign = _sign_of_atoms(contrast, mean)
    contrast *= sign
    positions, heights = _distinct(*_peaks(contrast, grid, threshold), grid)
    cutoff = cutoff or _CUTOFF * _typical_spacing(positions, grid)
    neighbours, distances = _neighbours(positions, grid, cutoff)
    return xr.Dataset(
        {
            "position": (("atom", "axis"), positions, {"long_name": "position of the atom"}),
            "height": ("atom", mean + sign * heights, {"long_name": "u at the atom"}),
            "coordination": ("atom", (neighbours >= 0).sum(axis=1), {"long_name": "number of neighbours"}),
            "neighbours": (("atom", "rank"), neighbours, {"long_name": "index of the neighbour, or -1"}),
            "distance": (("atom", "rank"), distances, {"long_name": "distance to the neighbour"}),
            "length": ("axis", list(grid.length), {"long_name": "length of the box"}),
        },
        coords={"axis": list(grid.axis_names), **labels(field)},
        attrs={"boundary": grid.boundary, "threshold": threshold, "cutoff": cutoff},
    )


def _sign_of_atoms(contrast: Floats, mean: float) -> float:
    """Atoms fill less space than the gaps between them, so they are the longer tail of the values."""
    flat = contrast.ravel()
    third, second = np.einsum("i,i,i", flat, flat, flat) / flat.size, flat @ flat / flat.size
    if abs(third) > _CLEAR_SKEWNESS * second**1.5:
        return float(np.sign(third))
    return -1.0 if mean > 1e-6 else 1.0


def _peaks(contrast: Floats, grid: Grid, threshold: float) -> tuple[Floats, Floats]:
    """Positions (n, ndim) and heights (n,), from a paraboloid through the nodes around each local maximum."""
    highest = ndimage.maximum_filter(contrast, size=3, mode="wrap" if grid.periodic else "nearest")
    nodes = np.argwhere((contrast == highest) & (contrast > threshold))
    axes = [axis for axis, size in enumerate(grid.shape) if size > 1]
    heights, slopes, curvatures = _derivatives(contrast, nodes, grid, axes)
    principal = np.linalg.eigvalsh(-curvatures)
    rounded = principal.min(axis=1, initial=np.inf) > _ROUNDNESS * principal.max(axis=1, initial=0)
    spacing = np.array(grid.spacing)
    shifts = np.linalg.solve(-curvatures[rounded], slopes[rounded][..., None])[..., 0]
    shifts = np.clip(shifts, -spacing[axes], spacing[axes])
    positions = nodes[rounded] * spacing + [grid.nodes(axis, range(1))[0] for axis in range(grid.ndim)]
    positions[:, axes] += shifts
    return _inside(positions, grid), heights[rounded] + 0.5 * (slopes[rounded] * shifts).sum(axis=1)


def _derivatives(field: Floats, nodes: Indices, grid: Grid, axes: list[int]) -> tuple[Floats, Floats, Floats]:
    """The value (n,), gradient (n, k) and Hessian (n, k, k) along k `axes`, by centred differences."""

    def at(offset: Indices) -> Floats:
        # Beyond a wall lies the mirror image of the last cell.
        mode: Literal["wrap", "clip"] = "wrap" if grid.periodic else "clip"
        return np.asarray(field.flat[np.ravel_multi_index(tuple((nodes + offset).T), grid.shape, mode=mode)])

    steps, spacing = np.eye(grid.ndim, dtype=np.intp)[axes], np.array(grid.spacing)[axes]
    centre = field[tuple(nodes.T)]
    slopes, curvatures = np.empty((len(nodes), len(axes))), np.empty((len(nodes), len(axes), len(axes)))
    for i, step in enumerate(steps):
        slopes[:, i] = (at(step) - at(-step)) / 2
        curvatures[:, i, i] = at(step) - 2 * centre + at(-step)
    for (i, one), (j, other) in combinations(enumerate(steps), 2):
        mixed = (at(one + other) - at(one - other) - at(other - one) + at(-one - other)) / 4
        curvatures[:, i, j] = curvatures[:, j, i] = mixed
    return centre, slopes / spacing, curvatures / np.outer(spacing, spacing)


def _inside(positions: Floats, grid: Grid) -> Floats:
    length = np.array(grid.length)
    if not grid.periodic:
        return np.asarray(np.clip(positions, 0, length))
    wrapped = positions % length
    # An atom on a face belongs at 0, whichever way it was rounded.
    return np.where(wrapped > length * (1 - 1e-12), 0.0, wrapped)


def _distinct(positions: Floats, heights: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Without the lower of any two peaks that are one atom."""
    tree = KDTree(positions, boxsize=np.array(grid.length) if grid.periodic else None)
    first, second = tree.query_pairs(_SAME_ATOM, output_type="ndarray").T
    kept = np.ones(len(positions), dtype=bool)
    kept[np.where(heights[first] < heights[second], first, second)] = False
    return positions[kept], heights[kept]


def _with_images(positions: Floats, grid: Grid, reach: float) -> tuple[Floats, Indices]:
    """The atoms and their periodic images within `reach` of the box, with the atom that each one is.

    A tree that wraps by itself finds only the nearest image, which is too few in a box of one or two cells.
    """
    owners = np.arange(len(positions))
    for axis, length in enumerate(grid.length):
        if grid.periodic and grid.shape[axis] > 1 and length > _SAME_ATOM:
            boxes = np.arange(-ceil(reach / length), ceil(reach / length) + 1)
            moved = positions[:, axis] + length * boxes[:, None]
            box, source = np.nonzero((moved > -reach) & (moved < length + reach))
            positions, owners = positions[source], owners[source]
            positions[:, axis] = moved[box, source]
    return positions, owners


def _typical_spacing(positions: Floats, grid: Grid) -> float:
    if not len(positions):
        return _WIDEST_SPACING
    images, _ = _with_images(positions, grid, _WIDEST_SPACING)
    distances, _ = KDTree(images).query(positions, k=[2])
    return min(float(np.median(distances)), _WIDEST_SPACING)


def _neighbours(positions: Floats, grid: Grid, cutoff: float) -> tuple[Indices, Floats]:
    """Indices and distances, (n, most neighbours of any atom)."""
    images, owners = _with_images(positions, grid, cutoff)
    tree = KDTree(images)
    most = int(np.max(tree.query_ball_point(positions, cutoff, return_length=True), initial=1)) - 1
    if most == 0:
        return np.empty((len(positions), 0), dtype=np.intp), np.empty((len(positions), 0))
    # The nearest point of all is the atom itself. A missing one has the index len(images).
    distances, found = tree.query(positions, k=list(range(2, most + 2)), distance_upper_bound=cutoff)
    return np.append(owners, -1)[found], np.where(np.isfinite(distances), distances, np.nan)
