"""FFTW plans for the two passes. No transform is normalised."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfcflow.solver.layout import Layout

_PLANNING_SECONDS = 2.0


def _import_pyfftw() -> Any:
    """Import pyFFTW but put off its `interfaces`, which load Dask and SciPy: a second on every rank."""
    name = "pyfftw.interfaces"
    if "pyfftw" in sys.modules:
        return sys.modules["pyfftw"]
    sys.modules[name] = ModuleType(name)
    try:
        package = import_module("pyfftw")
    finally:
        del sys.modules[name]

    def import_on_first_use(attribute: str) -> ModuleType:
        if attribute != "interfaces":
            raise AttributeError(f"module 'pyfftw' has no attribute {attribute!r}")
        return import_module(name)

    vars(package).pop("interfaces", None)
    vars(package)["__getattr__"] = import_on_first_use
    return package


pyfftw = _import_pyfftw()


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line."""
    array: NDArray[Any] = pyfftw.zeros_aligned(shape, dtype, n=64)
    return array


def _plan(
    layout: Layout, source: NDArray[Any], target: NDArray[Any], axes: tuple[int, ...], forward: bool
) -> Any:
    direction: str | list[str] = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
    if not layout.grid.periodic:
        direction = ["FFTW_REDFT10" if forward else "FFTW_REDFT01"] * len(axes)
    flags = ("FFTW_MEASURE", "FFTW_DESTROY_INPUT")
    return pyfftw.FFTW(source, target, axes, direction, flags, planning_timelimit=_PLANNING_SECONDS)


class PlaneTransform:
    """Transforms a block of x-planes over y and z, between its own two buffers."""

    def __init__(self, layout: Layout, planes: int) -> None:
        self.field = aligned_zeros((planes, *layout.plane_shape))
        spectrum = aligned_zeros((planes, *layout.plane_spectrum_shape), layout.dtype)
        self.rows = spectrum.reshape(planes, -1).view(np.float64)
        axes = tuple(range(1, self.field.ndim))
        self.forward = _plan(layout, self.field, spectrum, axes, forward=True).execute
        self.inverse = _plan(layout, spectrum, self.field, axes, forward=False).execute


class TileTransform:
    """Transforms a tile of shape (nx, width) along x: forward into its own buffer, and back in place."""

    def __init__(self, layout: Layout) -> None:
        self._spectrum = aligned_zeros((layout.nx, layout.width), layout.dtype)
        self.spectrum = self._spectrum.view(np.float64)
        tile = aligned_zeros(self._spectrum.shape, layout.dtype)
        self._forward = _plan(layout, tile, self._spectrum, (0,), forward=True)
        self._inverse = _plan(layout, tile, tile, (0,), forward=False)

    def forward(self, tile: NDArray[Any]) -> None:
        self._forward.update_arrays(tile, self._spectrum)
        self._forward.execute()

    def inverse(self, tile: NDArray[Any]) -> None:
        self._inverse.update_arrays(tile, tile)
        self._inverse.execute()
