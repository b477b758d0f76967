"""Adaptive τ against the largest fixed τ that is as accurate, on a 3-D crystallisation and its relaxation.

Writes adaptive.png.
"""

import logging
import time
from typing import NamedTuple

import numpy as np
import xarray as xr
from common import Tables, save, solve, wants_quick

from pfcflow.figures.style import BLUE, GREEN, GREY, VERMILION, panels

EPSILON, TOLERANCE = 0.25, 0.01
BCC_CELL = 2 * np.pi * np.sqrt(2)
# The noise's own energy, many times that of crystallisation, is gone by this time.
START = 1.0


class Timed(NamedTuple):
    run: xr.Dataset
    cpu_seconds: float

    @property
    def steps(self) -> int:
        return self.run.sizes["step"] - 1


def timed(problem: Tables, **settings: object) -> Timed:
    started = time.process_time()
    return Timed(solve(problem, EPSILON, **settings), time.process_time() - started)


def energy_errors(run: xr.Dataset, reference: xr.Dataset) -> xr.DataArray:
    """At each step after START, as a share of the energy that the reference loses from then on."""
    later = run.set_coords("t").isel(step=run["t"].values >= START)
    drop = np.interp(START, reference["t"], reference["energy"]) - float(reference["energy"][-1])
    return abs(later["energy"] - np.interp(later["t"], reference["t"], reference["energy"])) / drop


def largest_fixed_tau(
    problem: Tables, kappa: float | str, reference: xr.Dataset, error: float, rung: float
) -> Timed:
    """The run with the first of τ = 4, 4/rung, 4/rung², … that is within `error` all the way."""
    t_end, tau = float(reference["t"][-1]), 4.0
    while True:
        # Most values fail during crystallisation, which a short run shows.
        for horizon in (100, t_end):
            fixed = timed(problem, tau=tau, kappa=kappa, t_end=horizon)
            if energy_errors(fixed.run, reference).max() > error:
                break
        else:
            return fixed
        tau /= rung


def draw(contenders: dict[str, Timed], reference: xr.Dataset) -> None:
    figure, (energy, errors, cost) = panels(3)
    later = reference.isel(step=reference["t"].values >= START)
    energy.plot(later["t"], later["energy"], color=GREY)
    energy.set(ylabel="energy", title="The reference run")
    styles = ((BLUE, "-"), (VERMILION, "--"), (GREEN, ":"))
    for (name, (run, _)), (colour, dashes) in zip(contenders.items(), styles, strict=True):
        error = energy_errors(run, reference)
        errors.plot(error["t"], error, dashes, color=colour)
        cost.plot(error["t"], error["step"], dashes, color=colour, label=name)
    errors.set(yscale="log", ylim=(1e-7, 0.1), ylabel="error in the energy, over its drop", title="Error")
    cost.set(yscale="log", ylabel="steps taken", title="Cost")
    cost.legend()
    for ax in (energy, errors, cost):
        ax.set(xscale="log", xlabel="time t")
    save(figure, "adaptive")


def main(quick: bool) -> None:
    logging.getLogger("pfcflow").setLevel(logging.ERROR)
    size, cells, t_end = (10, 1, 500) if quick else (32, 3, 5000)
    problem = {
        "grid": {"shape": [size] * 3, "length": cells * BCC_CELL},
        "initial": {"density": -0.25, "amplitude": 0.1, "seed": 1},
    }
    reference = solve(
        problem, EPSILON, scheme="etdrk4", tau=0.01, kappa=0, t_end=t_end, tolerance=1e-4, tau_max=1
    )
    adaptive = timed(problem, tau=0.1, kappa="auto", t_end=t_end, tolerance=TOLERANCE)
    error = float(energy_errors(adaptive.run, reference).max())
    contenders = {'adaptive τ, "auto"': adaptive}
    for kappa, words in ((1.0, "κ = 1"), ("auto", '"auto"')):
        fixed = largest_fixed_tau(problem, kappa, reference, error, rung=4 if quick else 2**0.25)
        contenders[f"τ = {float(fixed.run['tau'][1]):.3g}, {words}"] = fixed
    print(f"{'':<22}{'error':>9}{'steps':>8}{'ratio':>7}{'CPU s':>8}{'ratio':>7}")
    for name, entry in contenders.items():
        print(
            f"{name:<22}{float(energy_errors(entry.run, reference).max()):9.2e}"
            f"{entry.steps:8}{entry.steps / adaptive.steps:7.1f}"
            f"{entry.cpu_seconds:8.2f}{entry.cpu_seconds / adaptive.cpu_seconds:7.1f}"
        )
    draw(contenders, reference)


if __name__ == "__main__":
    main(wants_quick(__doc__))
