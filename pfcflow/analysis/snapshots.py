"""One field of a Dataset as an array, and its Fourier modes."""

from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from pfcflow.arrays import Floats
from pfcflow.errors import InputError, PfcflowError, describe
from pfcflow.physics.grid import Grid
from pfcflow.settings import brief


def check_started(run: xr.Dataset) -> None:
    if not (run.sizes["step"] and run.sizes["time"]):
        raise InputError(f"this run has stored no step yet (its status is {run.attrs['status']})")


def fields_of(ds: xr.Dataset) -> xr.DataArray:
    """A run's snapshots, or the last fields of a sweep's members."""
    for name in ("u", "final_u"):
        if name in ds:
            return ds[name]
    raise InputError("this data holds no fields; a sweep keeps them with sweep.keep_fields = true")


def check_single(array: xr.DataArray, along: Iterable[Hashable], things: str) -> None:
    if several := [str(name) for name in along if array.sizes[name] != 1]:
        raise InputError(f"this data holds many {things}; select one along {', '.join(several)} with .sel")


def snapshot_index(snapshot: object, count: int) -> int:
    """The place, from 0, of a snapshot that may be counted from the end."""
    if not isinstance(snapshot, Integral) or not -count <= int(snapshot) < count:
        raise InputError(f"there is no snapshot {brief(snapshot)}: this data has {count}, counted from 0")
    return int(snapshot) % count


def select_snapshot(ds: xr.Dataset, grid: Grid, snapshot: int) -> xr.DataArray:
    """One whole field along (x, y, z), still unread. A Dataset without `time` has one snapshot."""
    field = fields_of(ds)
    snapshot = snapshot_index(snapshot, field.sizes.get("time", 1))
    if "time" in field.dims:
        field = field.isel(time=snapshot)
    others = [name for name in field.dims if name not in grid.axis_names]
    check_single(field, others, "fields")
    field = field.squeeze(others)
    if dict(field.sizes) != dict(zip(grid.axis_names, grid.shape, strict=True)):
        raise InputError(f"this needs the whole field of shape {list(grid.shape)}, not a part of it")
    return field.transpose(*grid.axis_names)


def read_values(array: xr.DataArray) -> NDArray[Any]:
    try:
        return array.to_numpy()
    except (OSError, ValueError, RuntimeError) as error:
        raise PfcflowError(f"the store is damaged: {array.name} cannot be read ({describe(error)})") from None


def read_whole(run: xr.Dataset, field: xr.DataArray) -> NDArray[Any]:
    """Like `read_values`, but a chunk that is missing, and so reads as NaN, is damage too."""
    values = read_values(field)
    if run.attrs["status"] != "diverged" and np.isnan(values).any():
        raise PfcflowError(
            f"the store is damaged: a part of the field at t = {float(field['time']):g} is missing"
        )
    return values


def deviation_from_mean(field: xr.DataArray) -> tuple[Floats, float]:
    """u − ū as a new array, and ū."""
    values = np.array(read_values(field), dtype=np.float64)
    if not np.isfinite(values).all():
        raise InputError("this field is not finite everywhere: its run diverged, or a part was not stored")
    mean = float(values.mean())
    values -= mean
    return values, mean


def labels(field: xr.DataArray) -> dict[Any, xr.DataArray]:
    """The scalar coordinates that say which field this is."""
    return {name: coordinate for name, coordinate in field.coords.items() if coordinate.ndim == 0}


class Modes:
    """An orthonormal transform: half the Fourier spectrum of a periodic box, or cosines between walls."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        spectral = grid.model_copy(update={"laplacian": "spectral"})
        self._squares = [spectral.eigenvalues(axis) for axis in range(grid.ndim)]
        # How many modes of the full spectrum each index of the last axis stands for.
        self.multiplicity = np.ones(grid.shape[-1])
        if grid.periodic:
            self._squares[-1] = self._squares[-1][: grid.shape[-1] // 2 + 1]
            index = np.arange(len(self._squares[-1]))
            self.multiplicity = np.where((index == 0) | (2 * index == grid.shape[-1]), 1.0, 2.0)

    @property
    def resolution(self) -> float:
        """The smallest wavenumber above zero, or 1 on a grid of one point."""
        return min((float(np.sqrt(squares[1])) for squares in self._squares if len(squares) > 1), default=1.0)

    def wavenumbers(self) -> Floats:
        """abs(q), in the shape of a spectrum."""
        return np.asarray(np.sqrt(sum(np.ix_(*self._squares))))

    def forward(self, values: Floats) -> NDArray[Any]:
        if self._grid.periodic:
            return np.asarray(fft.rfftn(values, norm="ortho"))
        return np.asarray(fft.dctn(values, norm="ortho"))

    def filtered(self, values: Floats, gain: Floats) -> Floats:
        """The field with each mode multiplied by `gain`."""
        spectrum = self.forward(values)
        spectrum *= gain
        if self._grid.periodic:
            return np.asarray(fft.irfftn(spectrum, self._grid.shape, norm="ortho", overwrite_x=True))
        return np.asarray(fft.idctn(spectrum, norm="ortho", overwrite_x=True))
