"""Crystals as sums of plane waves: u = m + A·Σ exp(iq·x) + B·Σ exp(iq′·x).

q runs over the shortest reciprocal vectors, with abs(q) = 1, and q′ over the next shortest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from math import comb, pi, sqrt
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from pfcflow.arrays import Floats
from pfcflow.physics.models import PatternModel, TwoModePfc
from pfcflow.settings import Count, KeyProblem, Listed, Name, Section, brief, suggest

_MOST_ROUNDS = 500


@dataclass(frozen=True)
class Lattice:
    cell: tuple[float, ...]  # edges of the rectangular unit cell, which has an atom at its corner
    nodes: tuple[int, ...]  # along each edge by default: eight or more to a wavelength
    shells: tuple[float, float]  # abs(q) and abs(q′)
    needs_second_shell: bool = False  # whether it is stable only where both shells are favoured

    @property
    def ndim(self) -> int:
        return len(self.cell)

    def waves(self, shell: int) -> Floats:
        """One of each pair ±q of shell 0 or 1: (pairs, 3)."""
        indices = [index for index in product(range(-3, 4), repeat=self.ndim) if index > (0,) * self.ndim]
        vectors = np.zeros((len(indices), 3))
        vectors[:, : self.ndim] = 2 * pi * np.array(indices) / self.cell
        return np.asarray(vectors[np.isclose(np.linalg.norm(vectors, axis=1), self.shells[shell])])


LATTICES = {
    "stripes": Lattice((2 * pi,), (8,), (1, 2)),
    "hexagonal": Lattice((4 * pi / sqrt(3), 4 * pi), (10, 16), (1, sqrt(3))),
    "square": Lattice((2 * pi,) * 2, (10,) * 2, (1, sqrt(2)), needs_second_shell=True),
    "bcc": Lattice((2 * pi * sqrt(2),) * 3, (12,) * 3, (1, sqrt(2))),
    "fcc": Lattice((2 * pi * sqrt(3),) * 3, (16,) * 3, (1, 2 / sqrt(3)), needs_second_shell=True),
}


def _known_lattice(name: str) -> str:
    if name not in LATTICES:
        raise ValueError(f"cannot be {brief(name)}; {suggest(name, LATTICES)}")
    return name


LatticeName = Annotated[str, Name, AfterValidator(_known_lattice)]


class UnitCells(Section):
    """A box in unit cells. Along an axis in which the lattice does not vary, a cell is as long as in x."""

    cells: Annotated[tuple[Count, ...], Listed]
    lattice: LatticeName
    shape: Annotated[tuple[Count, ...], Listed] | None = None

    @model_validator(mode="after")
    def _axes_agree(self) -> Self:
        if not 1 <= len(self.cells) <= 3:
            raise KeyProblem("cells", f"must have one, two or three values, not {len(self.cells)}")
        if self.shape is not None and len(self.cells) not in (1, len(self.shape)):
            raise KeyProblem("cells", f"has {len(self.cells)} values for a shape of {len(self.shape)} axes")
        return self

    def shape_and_length(self) -> dict[str, Any]:
        lattice, cells = LATTICES[self.lattice], self.cells
        if len(cells) == 1:
            cells *= lattice.ndim if self.shape is None else len(self.shape)
        edges = [axis if axis < lattice.ndim else 0 for axis in range(len(cells))]
        shape = [count * lattice.nodes[edge] for count, edge in zip(cells, edges, strict=True)]
        return {
            "shape": shape if self.shape is None else self.shape,
            "length": [count * lattice.cell[edge] for count, edge in zip(cells, edges, strict=True)],
        }


def rotations(angles: Floats) -> Floats:
    """R = Rz(φ1)·Rx(Φ)·Rz(φ2), from crystal to box axes: (n, 3) Bunge angles in degrees → (n, 3, 3)."""

    def about(first: int, second: int, angle: Floats) -> Floats:
        matrices = np.tile(np.eye(3), (len(angle), 1, 1))
        matrices[:, first, first] = matrices[:, second, second] = np.cos(angle)
        matrices[:, second, first], matrices[:, first, second] = np.sin(angle), -np.sin(angle)
        return matrices

    turn, tilt, spin = np.radians(angles).T
    return np.asarray(about(0, 1, turn) @ about(1, 2, tilt) @ about(0, 1, spin))


def sum_of_waves(waves: Floats, amplitudes: Floats, offsets: Sequence[Floats]) -> Floats:
    """Σ 2·amplitude·cos(q·x) on the mesh of one array of `offsets` for each axis; `waves` is (n, 3).

    exp(iq·x) is a product over the axes, so the sum is one small matrix product and no cosine for each node.
    """
    *leading, last = (np.exp(1j * np.outer(x, waves[:, axis])) for axis, x in enumerate(offsets))
    rows = 2 * amplitudes.astype(complex)
    for factor in leading:
        rows = rows[..., None, :] * factor
    real_parts = rows.reshape(-1, len(waves)).view(np.float64) @ last.conj().view(np.float64).T
    return np.asarray(real_parts.reshape([len(x) for x in offsets]))


@lru_cache(maxsize=64)
def best_amplitudes(lattice: Lattice, model: PatternModel, density: float) -> tuple[float, float] | None:
    """A and B at the energy's outermost minimum, or None where the liquid is the only one.

    B is 0 but in the two-mode model; then A is the familiar one-mode amplitude.
    """
    # The energy is even in u, so a positive density has the mirror image of a negative one's crystal.
    sign = -1.0 if density > 0 else 1.0
    with np.errstate(all="ignore"):
        energy = _energy_polynomial(lattice, model, -abs(density))
        scale = abs(density) + sqrt(abs(model.epsilon))
        for start in (scale / 16, scale / 8, scale / 4):
            if found := _descend(energy, start, two_modes=isinstance(model, TwoModePfc)):
                return sign * found[0], sign * found[1]
    return None


def _descend(energy: Floats, first: float, *, two_modes: bool) -> tuple[float, float] | None:
    """Minimise over B and over A in turn, from this A. None if A vanishes."""
    second = 0.0
    for _ in range(_MOST_ROUNDS):
        if two_modes:
            second = _outermost_minimum(first ** np.arange(5) @ energy)
        before, first = first, _outermost_minimum(energy @ second ** np.arange(5))
        if not first > 1e-9:
            return None
        if abs(first - before) <= 1e-14 * first:
            break
    return first, second


def _outermost_minimum(quartic: Floats) -> float:
    slope = (quartic * np.arange(5))[:0:-1]
    if not np.isfinite(slope).all():
        return np.nan
    roots = np.roots(slope)
    return float(roots[roots.imag == 0].real.max())


def _energy_polynomial(lattice: Lattice, model: PatternModel, density: float) -> Floats:
    """c[i, j] such that the energy of a unit volume, less the liquid's, is Σ c[i, j]·Aⁱ·Bʲ."""
    moments = _moments(lattice)
    taylor = [0.0, 0.0, (3 * density * density - model.epsilon) / 2, density, 0.25]
    energy = np.zeros((5, 5))
    for i, j in product(range(5), repeat=2):
        if i + j <= 4:
            energy[i, j] = taylor[i + j] * comb(i + j, i) * moments[i, j]
    stiffness = model.stiffness_symbol(np.array(lattice.shells, dtype=float) ** 2)
    energy[2, 0] += stiffness[0] * moments[2, 0] / 2
    energy[0, 2] += stiffness[1] * moments[0, 2] / 2
    return energy


@cache
def _moments(lattice: Lattice) -> Floats:
    """⟨Pⁱ·Qʲ⟩ over a cell, for the two shells' sums P and Q and i + j ≤ 4: counts of closed paths."""
    offsets = [np.arange(16) * edge / 16 for edge in lattice.cell]
    first, second = (
        sum_of_waves(waves, np.ones(len(waves)), offsets).ravel() ** np.arange(5)[:, None]
        for waves in (lattice.waves(0), lattice.waves(1))
    )
    return np.asarray(np.rint(first @ second.T / first.shape[1]))
