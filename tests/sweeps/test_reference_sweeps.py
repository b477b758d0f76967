"""Sweeps against values from elsewhere: cases B, C and E of docs/validation.md."""

import json

import numpy as np
import pytest

import pfcflow
from pfcflow.analysis.summary import describe_trials, sweep_notes
from tests.support import CASE_B, cli, command, open_plainly

SMALL_GRID = {"shape": [16, 16, 16], "length": 4 * np.pi * np.sqrt(2)}
CASE_E_THRESHOLDS = {1: 0.0, 3: 0.147710, 10: 0.351090, 100: 0.409879}


def test_case_b_from_the_command_line(tmp_path, capsys):
    done = cli("sweep", CASE_B, "--workers", 2, cwd=tmp_path)
    store = tmp_path / "b.sweep.zarr"
    assert "horizon of 100 steps" in done.stdout
    assert "still falling" in done.stdout
    assert (tmp_path / "b.sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "Traceback" not in done.stderr

    expected = [[0, 0, 0.15, 0.2], [0, 0, 0.45, 0.5], [0, 0.15, 0.95, 0.95]]
    sweep = open_plainly(store)
    table = pfcflow.smallest_stable_kappa(sweep)
    assert table.kappa_stable.dims == ("epsilon", "tau")
    assert table.kappa_stable.values.tolist() == table.kappa_min.values.tolist() == expected
    assert sweep.status.sel(epsilon=0.25, kappa=0.15, tau=10) == 1
    assert all("long_name" in sweep[name].attrs for name in sweep.variables)

    results = json.loads(command(capsys, "analyze", store, "--json").out)["results"]
    assert results[7] == {
        "epsilon": 0.5, "tau": 100.0, "kappa_min": 0.5, "kappa_stable": 0.5,
        "kappa_lemma": pytest.approx(1.28, abs=0.005), "monotone": True, "complete": True,
    }  # fmt: skip
    printed = [line.split("|") for line in done.stdout.splitlines() if "yes" in line]
    assert [float(cells[3]) for cells in printed] == np.ravel(expected).tolist()
    assert "300 of 300 done" in command(capsys, "status", store).out


def case_c(tmp_path, **sweep):
    np.save(tmp_path / "u0.npy", -0.45 + 0.5 * np.random.default_rng(1).uniform(-1, 1, (16, 16, 16)))
    return {
        "model": {"epsilon": 0.9},
        "grid": SMALL_GRID,
        "time": {"tau": 1, "steps": 200},
        "initial": {"kind": "file", "path": str(tmp_path / "u0.npy")},
        "sweep": sweep,
    }


def test_case_c_has_stable_islands(tmp_path, client):
    settings = case_c(tmp_path, kappa={"start": 0, "stop": 0.4, "num": 17})
    sweep = pfcflow.run_sweep(settings, tmp_path / "c.zarr", client)
    assert "".join({1: ".", 2: "r"}[code] for code in sweep.status.values.ravel()) == "rrrrrrr..rrrr...."
    table = pfcflow.smallest_stable_kappa(sweep).squeeze()
    assert (table.kappa_min, table.kappa_stable, table.monotone, table.complete) == (
        0.175,
        0.325,
        False,
        True,
    )
    assert any("not monotone" in note for note in sweep_notes(sweep))


def test_refine_climbs_out_of_a_stable_island(tmp_path, client):
    """Bisection from 0 and 0.4 meets the island at 0.2 first, and alone would answer 0.175."""
    sweep = pfcflow.run_sweep(case_c(tmp_path, kappa=[0, 0.4], refine=0.025), tmp_path / "c.zarr", client)
    assert 0.175 in sweep.trial_kappa
    assert pfcflow.smallest_stable_kappa(sweep).kappa_refined.item() == 0.325
    (tried,) = describe_trials(sweep)
    assert all(f"{kappa:g}" in tried for kappa in sweep.trial_kappa.values)


def case_e(**sweep):
    return {
        "model": {"epsilon": 0.25},
        "grid": SMALL_GRID,
        "time": {"steps": 300},
        "initial": {"density": -0.6, "amplitude": 1e-3, "seed": 1},
        "sweep": sweep,
    }


@pytest.mark.parametrize(("tau", "threshold"), CASE_E_THRESHOLDS.items())
def test_case_e_liquid_threshold(tau, threshold, tmp_path, client):
    kappas = [threshold - 0.01, threshold + 0.01] if threshold else [0]
    sweep = pfcflow.run_sweep(case_e(kappa=kappas, tau=tau), tmp_path / "e.zarr", client)
    assert sweep.status.values.ravel().tolist() == ([2, 1] if threshold else [1])


def test_case_e_thresholds_by_refine(tmp_path, client):
    settings = case_e(kappa={"start": 0, "stop": 0.5, "num": 6}, tau=list(CASE_E_THRESHOLDS), refine=0.001)
    sweep = pfcflow.run_sweep(settings, tmp_path / "e.zarr", client)
    refined = pfcflow.smallest_stable_kappa(sweep).kappa_refined.values.ravel()
    assert refined == pytest.approx(list(CASE_E_THRESHOLDS.values()), abs=0.003)
    assert sweep.status.size + sweep.sizes["trial"] < 501 * 4 / 10
    for tau, kappa in zip(sweep.tau.values[1:], refined[1:], strict=True):
        trials = sweep.isel(trial=sweep.trial_tau.values == tau)
        verdicts = dict(zip(trials.trial_kappa.values, trials.trial_status.values, strict=True))
        assert [verdicts[round(kappa + widths / 1000, 3)] for widths in (-1, 0, 1, 3, 10)] == [2, 1, 1, 1, 1]
