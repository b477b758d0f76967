"""Phase field crystal simulation with stabilised exponential integrators.

The names in `__all__` are the whole Python interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfcflow.errors import InputError, PfcflowError
from pfcflow.version import __version__

if TYPE_CHECKING:
    from pfcflow.analysis.atoms import find_atoms
    from pfcflow.analysis.estimate import kappa_estimate
    from pfcflow.analysis.kappa import smallest_stable_kappa
    from pfcflow.analysis.structure import crystalline_fraction, structure_factor
    from pfcflow.config import Config, load_config
    from pfcflow.figures.field import plot_field, plot_structure_factor
    from pfcflow.figures.history import plot_history
    from pfcflow.figures.stability import plot_stability
    from pfcflow.figures.thresholds import plot_kappa
    from pfcflow.runs.api import simulate
    from pfcflow.store.reading import open_store
    from pfcflow.sweeps.api import run_sweep
    from pfcflow.theory.certificate import certify

__all__ = [
    "Config",
    "InputError",
    "PfcflowError",
    "__version__",
    "certify",
    "crystalline_fraction",
    "find_atoms",
    "kappa_estimate",
    "load_config",
    "open_store",
    "plot_field",
    "plot_history",
    "plot_kappa",
    "plot_stability",
    "plot_structure_factor",
    "run_sweep",
    "simulate",
    "smallest_stable_kappa",
    "structure_factor",
]

# Imported on first use, so that `--help` and MPI ranks do not pay for Dask, xarray and matplotlib.
_HOMES = {
    "Config": "config",
    "certify": "theory.certificate",
    "crystalline_fraction": "analysis.structure",
    "find_atoms": "analysis.atoms",
    "kappa_estimate": "analysis.estimate",
    "load_config": "config",
    "open_store": "store.reading",
    "plot_field": "figures.field",
    "plot_history": "figures.history",
    "plot_kappa": "figures.thresholds",
    "plot_stability": "figures.stability",
    "plot_structure_factor": "figures.field",
    "run_sweep": "sweeps.api",
    "simulate": "runs.api",
    "smallest_stable_kappa": "analysis.kappa",
    "structure_factor": "analysis.structure",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pfcflow' has no attribute {name!r}")
    return getattr(import_module(f"pfcflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
