"""What the studies share: their problems, their command line, and how they end."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pfcflow

Tables = dict[str, Any]

# A 3-D field with no symmetry between the axes, which sharpens into a crystal.
WAVES: Tables = {
    "grid": {"shape": [24, 20, 15], "length": [18.0, 16.0, 13.0]},
    "initial": {
        "kind": "expression",
        "formula": "-0.2 + 0.3*cos(6*pi*x/Lx)*cos(2*pi*y/Ly) + 0.25*sin(4*pi*y/Ly + 1)*cos(4*pi*z/Lz)"
        " + 0.1*sin(2*pi*x/Lx + 4*pi*z/Lz)",
    },
}


def wants_quick(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="fewer and shorter runs, to try the script")
    return bool(parser.parse_args().quick)


def solve(problem: Tables, epsilon: float, **time: object) -> xr.Dataset:
    return pfcflow.simulate(problem | {"model": {"epsilon": epsilon}, "time": time})


def sweep(tables: Tables, name: str, quick: bool) -> xr.Dataset:
    """The store is kept, so a study that was interrupted continues."""
    return pfcflow.run_sweep(tables, f"{name}{'_quick' * quick}.sweep.zarr")


def relative_error(field: xr.DataArray, reference: xr.DataArray) -> float:
    """The L2 norm of the difference, over that of the reference about its mean."""
    return float(np.sqrt(np.mean((field.values - reference.values) ** 2)) / reference.std())


def save(figure: Figure, name: str) -> None:
    figure.savefig(path := Path(f"{name}.png"), dpi=90)
    print(f"figure: {path}")
