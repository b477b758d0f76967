"""Atoms of relaxed crystals, and of fields whose peaks are known."""

from math import pi, sqrt

import numpy as np
import pytest

import pfcflow
from tests.physics.settings import FCC_MODEL, crystal

RELAX = {"tau": 2.0, "kappa": "auto", "steps": 100}


@pytest.mark.parametrize(("cells", "density"), [(3, -0.3), (3, 0.3), (2, 0.3), (1, -0.3)])
def test_a_relaxed_bcc_crystal_has_two_atoms_to_a_cell(cells, density):
    run = pfcflow.simulate(crystal({"cells": cells}, time=RELAX, lattice="bcc", density=density, noise=0.02))
    atoms, edge = pfcflow.find_atoms(run), 2 * pi * sqrt(2)
    assert atoms.sizes == {"atom": 2 * cells**3, "axis": 3, "rank": 14}
    np.testing.assert_allclose(atoms.distance[:, :8], edge * sqrt(3) / 2, rtol=1e-3)
    np.testing.assert_allclose(atoms.distance[:, 8:], edge, rtol=1e-3)
    assert (atoms.height * density < 0).all()


def test_a_two_mode_fcc_crystal_survives_with_four_atoms_to_a_cell():
    grid, time = {"cells": 2, "laplacian": "spectral"}, {"tau": 10.0, "kappa": "auto", "steps": 200}
    run = pfcflow.simulate(crystal(grid, FCC_MODEL, time, lattice="fcc", density=-0.2, noise=0.05))
    atoms = pfcflow.find_atoms(run)
    assert run.attrs["status"] == "stable"
    assert run.energy[-20] - run.energy[-1] < 1e-9 * abs(run.energy[-1])
    assert atoms.sizes == {"atom": 4 * 2**3, "axis": 3, "rank": 12}
    np.testing.assert_allclose(atoms.distance, 2 * pi * sqrt(3 / 2), rtol=1e-3)


@pytest.mark.parametrize("shift", [(0.0, 0.0), (0.3, -0.17), (4 * pi / sqrt(3) / 20, pi / 8)])
def test_positions_are_good_to_a_fiftieth_of_a_grid_cell(shift):
    """The last shift puts each peak midway between four equal nodes."""
    x, y = f"(x - {shift[0]!r})", f"(y - {shift[1]!r})"
    tables = crystal({"cells": [3, 2], "lattice": "hexagonal"})
    tables["initial"] = {"kind": "expression", "formula": f"0.3*(cos({y}) + 2*cos(sqrt(3)*{x}/2)*cos({y}/2))"}
    atoms = pfcflow.find_atoms(pfcflow.simulate(tables), 0)
    half_cell = np.array([2 * pi / sqrt(3), 2 * pi])
    halves = (atoms.position.values - shift) / half_cell
    assert atoms.sizes["atom"] == 12
    assert np.abs((halves - np.rint(halves)) * half_cell).max() < 0.72 / 50
    assert ((atoms.position >= 0) & (atoms.position < atoms.length)).all()
    np.testing.assert_allclose(atoms.height, 0.9, rtol=0.01)
    for atom, neighbours in enumerate(atoms.neighbours.values):
        assert len(set(neighbours)) == 6
        assert all(atom in atoms.neighbours[other] for other in neighbours)


def test_walls_hold_atoms_but_no_neighbours_lie_beyond_them():
    atoms = pfcflow.find_atoms(
        pfcflow.simulate(crystal({"cells": 3, "boundary": "neumann"}, lattice="stripes"))
    )
    np.testing.assert_allclose(atoms.position[:, 0], 2 * pi * np.arange(4), atol=1e-9)
    assert atoms.coordination.values.tolist() == [1, 2, 2, 1]
    assert atoms.neighbours[0].values.tolist() == [1, -1]
    assert np.isnan(atoms.distance[0, 1])


@pytest.mark.parametrize(
    "tables",
    [
        crystal({"cells": [2, 2]}, lattice="stripes", noise=1e-4),
        crystal({"cells": [2, 1, 1]}, lattice="hexagonal"),
        crystal({"cells": 1, "lattice": "bcc"}, kind="noise"),
        crystal({"shape": 1, "length": 1}, kind="noise"),
    ],
    ids=["stripes", "rods", "liquid", "one node"],
)
def test_ridges_and_liquids_have_no_atoms(tables):
    assert pfcflow.find_atoms(pfcflow.simulate(tables)).sizes["atom"] == 0


def test_the_threshold_and_the_cutoff_can_be_chosen():
    grid = {"cells": [4, 3, 1], "shape": [40, 48, 1]}
    run = pfcflow.simulate(crystal(grid, lattice="hexagonal", amplitude=0.01))
    assert pfcflow.find_atoms(run).sizes["atom"] == 0
    assert pfcflow.find_atoms(run, threshold=0.03, cutoff=13).coordination.values.tolist() == [12] * 24
    for options in (
        {"threshold": 0},
        {"threshold": np.nan},
        {"cutoff": 1e9},
        {"snapshot": 2},
        {"snapshot": 0.5},
    ):
        with pytest.raises(pfcflow.InputError, match=next(iter(options))):
            pfcflow.find_atoms(run, **options)
