"""Single runs against values from elsewhere: cases A, B, D and F of docs/validation.md."""

import numpy as np
import pytest

import pfcflow
from tests.support import CASE_A, CASE_B

CASE_D_FIELD = (
    "0.07 - 0.02*cos(2*pi*(x-12)/32)*sin(2*pi*(y-1)/32) + 0.02*cos(pi*(x+10)/32)**2*cos(pi*(y+3)/32)**2"
    " - 0.01*sin(4*pi*x/32)**2*sin(4*pi*(y-6)/32)**2"
)


@pytest.mark.parametrize(
    ("laplacian", "expected"),
    [
        (
            "fd2",
            [
                36.75103348443672,
                34.492579110188515,
                7.334961676122351,
                -0.3581309973592084,
                0.854423008699787,
            ],
        ),
        (
            "spectral",
            [
                40.04969267131441,
                37.694325209804035,
                9.499389016984269,
                -0.29671723223961266,
                0.8555178098832683,
            ],
        ),
    ],
)
def test_case_a(laplacian, expected):
    run = pfcflow.simulate(pfcflow.load_config(CASE_A, [f"grid.laplacian={laplacian}"]))
    largest = max(-run.u_min.min(), run.u_max.max())
    assert [*run.energy.values[[0, 1, 40]], run.u.values[-1, 3, 5, 7], float(largest)] == pytest.approx(
        expected, rel=1e-11, abs=0
    )
    assert run.attrs["status"] == "stable"
    np.testing.assert_allclose(run.density, -0.2, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("epsilon", "tau", "kappa", "near"), [(0.5, 10, 0.45, 390), (0.5, 100, 0.5, 460), (0.9, 1, 0.15, 265)]
)
def test_case_b_values_fail_after_the_horizon(epsilon, tau, kappa, near):
    overrides = [f"model.epsilon={epsilon}", f"time.tau={tau}", f"time.kappa={kappa}", "time.steps=500"]
    run = pfcflow.simulate(pfcflow.load_config(CASE_B, overrides))
    assert run.attrs["status"] == "energy_rise"
    assert run.attrs["first_rise_step"] == pytest.approx(near, rel=0.05)
    assert run.sizes["step"] == 501  # a single run goes on to its horizon


def case_d(tau, kappa):
    settings = {
        "model": {"epsilon": 0.025},
        "grid": {"shape": [128, 128], "length": 32},
        "time": {"tau": tau, "kappa": kappa, "t_end": 10},
        "initial": {"kind": "expression", "formula": CASE_D_FIELD},
    }
    return pfcflow.simulate(settings).u.values[-1]


def test_case_d():
    reference = case_d(1 / 256, 0)
    rows = {
        0: [9.45e-7, 2.37e-7, 5.92e-8, 1.48e-8, 3.65e-9],
        1: [1.04e-3, 3.01e-4, 8.17e-5, 2.13e-5, 5.45e-6],
    }
    for kappa, expected in rows.items():
        errors = [32 / 128 * np.linalg.norm(case_d(2.0**-k, kappa) - reference) for k in range(1, 6)]
        assert errors == pytest.approx(expected, rel=0.02, abs=0)


def test_case_f_reaches_the_verified_hexagonal_state():
    length = [32 * np.pi / np.sqrt(3), 20 * np.pi]
    run = pfcflow.simulate(
        {
            "model": {"epsilon": 0.025},
            "grid": {"shape": [128, 128], "length": length, "laplacian": "spectral"},
            "time": {"tau": 10, "kappa": 0.05, "steps": 600},
            "initial": {"kind": "expression", "formula": "0.07 - 0.1*(cos(y) + 2*cos(sqrt(3)*x/2)*cos(y/2))"},
        }
    )
    energy_density = float(run.energy[-1]) / np.prod(length) + 0.025**2 / 4
    assert energy_density == pytest.approx(2.503866396401e-3, rel=1e-12, abs=0)
