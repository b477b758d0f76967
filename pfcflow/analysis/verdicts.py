"""The verdict on each κ of a sweep, or of any selection of one."""

import numpy as np
import xarray as xr

from pfcflow.errors import InputError
from pfcflow.store.format import MemberStatus
from pfcflow.store.reading import sorted_axes

UNSTABLE = (MemberStatus.ENERGY_RISE, MemberStatus.DIVERGED)


def along_kappa(sweep: xr.Dataset) -> xr.Dataset:
    """The runs' status and extremes in memory, sorted, with `kappa` a dimension even if one was selected."""
    if not isinstance(sweep, xr.Dataset) or "status" not in sweep or "kappa" not in sweep.coords:
        raise InputError("this is not a sweep: it needs the variable `status` and the coordinate `kappa`")
    runs = sweep[[name for name in ("status", "u_min", "u_max") if name in sweep]].compute()
    for key, name in (("kappa", "value of κ"), ("seed", "seed")):
        if runs.sizes.get(key) == 0:
            raise InputError(f"this selection holds no {name}")
    # `where` and `reindex` leave NaN in the place of a run, which is then as good as pending.
    runs["status"] = runs["status"].fillna(MemberStatus.PENDING).astype(np.int8)
    runs = sorted_axes(runs)
    return runs if "kappa" in runs.dims else runs.expand_dims("kappa")


def is_unstable(status: xr.DataArray) -> xr.DataArray:
    return status.isin(UNSTABLE)


def status_over_seeds(sweep: xr.Dataset) -> xr.DataArray:
    """MemberStatus codes without the dimension `seed`. One unstable seed decides; stability needs all."""
    status = along_kappa(sweep)["status"]
    if "seed" not in status.dims:
        return status
    reduced = status.min("seed")
    for decisive in (MemberStatus.ERROR, *UNSTABLE):
        reduced = reduced.where(~(status == decisive).any("seed"), decisive)
    return reduced.astype(np.int8)
