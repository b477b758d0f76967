"""The box, its nodes, and the eigenvalues of the discrete Laplacian."""

from math import prod
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from pfcflow.arrays import Floats
from pfcflow.settings import Count, KeyProblem, Listed, Name, Positive, Section, as_list, known_keys

AXIS_NAMES = ("x", "y", "z")

# Outside these spacings the sixth-order operator, or the box's volume, leaves the range of a float.
_SPACING_LIMITS = (1e-20, 1e20)


class Grid(Section):
    """A box of one to three axes, with periodic faces or no-flux walls."""

    shape: Annotated[tuple[Count, ...], Listed]
    length: Annotated[tuple[Positive, ...], Listed]
    laplacian: Annotated[Literal["fd2", "spectral"], Name] = "fd2"
    boundary: Annotated[Literal["periodic", "neumann"], Name] = "periodic"

    @model_validator(mode="before")
    @classmethod
    def _one_length_serves_every_axis(cls, written: object) -> dict[str, Any]:
        table = known_keys(written)
        if "shape" in table and "length" in table and len(as_list(table["length"])) == 1:
            table["length"] = as_list(table["length"]) * len(as_list(table["shape"]))
        return table

    @model_validator(mode="after")
    def _axes_agree(self) -> Self:
        if not 1 <= self.ndim <= 3:
            raise KeyProblem("shape", f"must have one, two or three axes, not {self.ndim}")
        if len(self.length) != self.ndim:
            raise KeyProblem("length", f"has {len(self.length)} values for a shape of {self.ndim} axes")
        least, most = _SPACING_LIMITS
        if not all(least <= spacing <= most for spacing in self.spacing):
            raise KeyProblem("length", f"must give a spacing between {least:g} and {most:g}")
        return self

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def axis_names(self) -> tuple[str, ...]:
        return AXIS_NAMES[: self.ndim]

    @property
    def points(self) -> int:
        return prod(self.shape)

    @property
    def volume(self) -> float:
        return prod(self.length)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / size for length, size in zip(self.length, self.shape, strict=True))

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    def nodes(self, axis: int, indices: range | None = None) -> Floats:
        """x = i·h, or the cell centres (i + ½)h between walls, for all i or for `indices`."""
        if indices is None:
            indices = range(self.shape[axis])
        return (np.arange(indices.start, indices.stop) + (0.0 if self.periodic else 0.5)) * self.spacing[axis]

    def mesh(self, planes: range) -> tuple[Floats, ...]:
        """One array of coordinates for each axis; they broadcast to (len(planes), *shape[1:])."""
        return np.ix_(self.nodes(0, planes), *(self.nodes(axis) for axis in range(1, self.ndim)))

    def eigenvalues(self, axis: int) -> Floats:
        """One axis's term of the eigenvalue λ of −Δ_h, in the order of the full transform: (N,).

        With k = 2πℓ/L, or πℓ/L between walls, it is k² (spectral) or (4/h²)·sin²(kh/2) (fd2).
        """
        size, spacing = self.shape[axis], self.spacing[axis]
        index = np.arange(size)
        half_turns = 2 * np.minimum(index, size - index) if self.periodic else index
        wavenumber = np.pi * half_turns / self.length[axis]
        if self.laplacian == "spectral":
            return np.asarray(wavenumber**2)
        return np.asarray((2 / spacing * np.sin(wavenumber * spacing / 2)) ** 2)
