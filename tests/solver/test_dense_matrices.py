"""The solver against the scheme written with dense matrices of the real stencil, which uses no transform."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

import pfcflow
from tests.sweeps.tiny import tiny

EPSILON, KAPPA, TAU, STEPS = 0.4, 0.7, 0.3, 3


def stencil(shape, length):
    """Δ_h on the flattened grid: 3, 5 or 7 points."""
    total = 0
    for axis, (size, extent) in enumerate(zip(shape, length, strict=True)):
        one = np.eye(size)
        second = (np.roll(one, 1, 0) - 2 * one + np.roll(one, -1, 0)) / (extent / size) ** 2
        total = total + reduce(np.kron, [second if i == axis else np.eye(n) for i, n in enumerate(shape)])
    return total


def phi_matrices(a):
    """φ0, φ1 and φ2 of a matrix are the top row of one larger exponential."""
    one, zero = np.eye(len(a)), np.zeros_like(a)
    return np.hsplit(expm(np.block([[-a, one, zero], [zero, zero, one], [zero, zero, zero]]))[: len(a)], 3)


@pytest.mark.parametrize(
    "shape", [(5, 4, 3), (4, 3, 6), (7, 6), (6, 5), (9,), (8,), (1, 5, 2), (3, 1, 1)], ids=str
)
def test_every_stored_value_equals_the_dense_scheme(shape, tmp_path):
    length = [size * spacing for size, spacing in zip(shape, (1.1, 0.9, 1.3), strict=False)]
    u = np.random.default_rng(0).uniform(-0.7, 0.5, shape)
    np.save(tmp_path / "u0.npy", u)
    run = pfcflow.simulate(
        {
            "model": {"epsilon": EPSILON},
            "grid": {"shape": shape, "length": length},
            "time": {"tau": TAU, "kappa": KAPPA, "steps": STEPS},
            "initial": {"kind": "file", "path": str(tmp_path / "u0.npy")},
            "output": {"snapshot_every": 1},
        }
    )

    u, laplacian, cell = u.ravel(), stencil(shape, length), np.prod(length) / u.size
    swift = np.eye(u.size) + laplacian
    phi0, phi1, phi2 = phi_matrices(-TAU * laplacian @ (swift @ swift + KAPPA * np.eye(u.size)))

    def force(v):
        return laplacian @ (v**3 - (EPSILON + KAPPA) * v)

    stage = u
    for step in range(STEPS + 1):
        energy = cell * np.sum(u**4 / 4 - EPSILON * u**2 / 2 + (swift @ u) ** 2 / 2)
        stored = [float(run[name][step]) for name in ("energy", "density", "u_min", "u_max")]
        expected = [energy, u.mean(), min(u.min(), stage.min()), max(u.max(), stage.max())]
        assert stored == pytest.approx(expected, rel=1e-12, abs=1e-13)
        np.testing.assert_allclose(run.u[step].values.ravel(), u, rtol=0, atol=1e-13)
        stage = phi0 @ u + TAU * phi1 @ force(u)
        u = stage + TAU * phi2 @ (force(stage) - force(u))


def test_a_rise_is_judged_against_the_magnitudes_of_the_three_terms_before_the_step(tmp_path):
    def run(*overrides):
        return pfcflow.simulate(tiny(tmp_path, "time.kappa=0.45", "output.snapshot_every=1", *overrides))

    config, rising = tiny(tmp_path), run()
    step, grid = rising.attrs["first_rise_step"], config.grid
    u = rising.u.values[step - 1].ravel()
    terms = u**4 / 4, config.model.epsilon * u**2 / 2, (u + stencil(grid.shape, grid.length) @ u) ** 2 / 2
    share = float(rising.energy[step] - rising.energy[step - 1]) / (grid.volume * sum(terms).mean())
    assert run(f"time.energy_rtol={share * (1 - 1e-8)}").attrs["first_rise_step"] == step
    assert run(f"time.energy_rtol={share * (1 + 1e-8)}").attrs["first_rise_step"] != step
