"""Atoms for OVITO and ASE: extended XYZ, with a frame for each snapshot."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from pfcflow.analysis.atoms import find_atoms
from pfcflow.analysis.snapshots import read_whole
from pfcflow.errors import InputError
from pfcflow.files import writing_atomically
from pfcflow.progress import Progress

_log = logging.getLogger(__name__)


def write_atoms(run: xr.Dataset, path: Path, snapshots: Sequence[int], threshold: float | None) -> None:
    frames = _frames(run, snapshots, threshold)
    # Found before anything is created, since this is where bad input shows.
    atoms = next(frames, None)
    if atoms is None:
        raise InputError("there are no atoms to export, since the field is not finite: the run diverged")
    done = total = 0
    with writing_atomically(path) as file, Progress("snapshots", 0, 0.0) as progress:
        while atoms is not None:
            _write_frame(file, atoms)
            done, total = done + 1, total + atoms.sizes["atom"]
            progress.update(done, done / len(snapshots))
            atoms = next(frames, None)
    if not total:
        _log.warning(
            "no atoms were found: the field is a liquid, stripes or rods, or --threshold is too high"
        )


def _frames(run: xr.Dataset, snapshots: Sequence[int], threshold: float | None) -> Iterator[xr.Dataset]:
    for snapshot in snapshots:
        one = run.isel(time=snapshot)
        values = read_whole(run, one["u"])
        if np.isfinite(values).all():
            yield find_atoms(one.assign(u=one["u"].copy(data=values)), threshold=threshold)
        else:
            _log.warning("snapshot %d is left out, since it is not finite", snapshot)


def _write_frame(file: IO[bytes], atoms: xr.Dataset) -> None:
    """Axes that the grid lacks have the length 1, and are not periodic."""
    missing = 3 - atoms.sizes["axis"]
    cell = np.diag([*atoms["length"].to_numpy(), *[1.0] * missing])
    periodic = ["T" if atoms.attrs["boundary"] == "periodic" else "F"] * (3 - missing) + ["F"] * missing
    comment = (
        f'Lattice="{" ".join(map(repr, cell.ravel().tolist()))}" '
        "Properties=species:S:1:pos:R:3:height:R:1:coordination:I:1 "
        f'Time={float(atoms["time"])!r} Step={int(atoms["snapshot_step"])} pbc="{" ".join(periodic)}"'
    )
    file.write(f"{atoms.sizes['atom']}\n{comment}\n".encode())
    positions = np.pad(atoms["position"].to_numpy(), ((0, 0), (0, missing)))
    # X is the symbol of an atom of no particular element.
    columns = np.column_stack([positions, atoms["height"], atoms["coordination"]])
    np.savetxt(file, columns, fmt="X %.8f %.8f %.8f %.8f %d")
