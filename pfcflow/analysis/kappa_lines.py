"""All that a sweep knows along κ at each value of its other keys: the grid's runs and the trials together."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pfcflow.analysis.verdicts import UNSTABLE, along_kappa
from pfcflow.store.format import TRIAL, MemberStatus
from pfcflow.store.reading import stored_config
from pfcflow.store.sweep_layout import RESULTS


@dataclass
class KappaLine:
    point: dict[str, float]  # the value of every swept key but kappa and seed
    seeds: list[int | None]  # [None] if no seed is swept
    # Every status met at a κ and a seed. There are two where the grid has since grown over a trial.
    runs: dict[float, dict[int | None, set[int]]] = field(default_factory=lambda: defaultdict(dict))
    trials: set[float] = field(default_factory=set)

    def add(self, kappa: float, seed: int | None, status: int) -> None:
        self.runs[kappa].setdefault(seed, set()).add(status)

    def is_stable(self, kappa: float) -> bool | None:
        """None while undecided."""
        found = [self.runs.get(kappa, {}).get(seed, set()) for seed in self.seeds]
        if any(statuses.intersection(UNSTABLE) for statuses in found):
            return False
        return True if all(MemberStatus.STABLE in statuses for statuses in found) else None

    def bracket(self) -> tuple[float, float]:
        """The largest unstable κ, and the smallest stable one above it. NaN where there is none."""
        unstable = max((kappa for kappa in self.runs if self.is_stable(kappa) is False), default=math.nan)
        above = (kappa for kappa in self.runs if self.is_stable(kappa) and not kappa < unstable)
        return unstable, min(above, default=math.nan)

    def has_undecided_trials(self) -> bool:
        return any(self.is_stable(kappa) is None for kappa in self.trials)

    def untried_runs(self, kappa: float) -> list[dict[str, float]]:
        """The swept values of the runs that a verdict on this κ still needs."""
        return [
            self.point | {"kappa": kappa} | ({} if seed is None else {"seed": seed})
            for seed in self.seeds
            if seed not in self.runs.get(kappa, {})
        ]


def has_trials(sweep: xr.Dataset) -> bool:
    """False too if a selection has dropped a key that varies, and so cannot tell its own trials."""
    if f"{TRIAL}status" not in sweep:
        return False
    if "config" not in sweep.attrs:
        names = (str(name).removeprefix(TRIAL) for name in sweep if str(name).startswith(TRIAL))
        return all(name in sweep.coords for name in names if name not in RESULTS)
    settings = stored_config(sweep).sweep
    swept = {} if settings is None else settings.values
    return all(key in sweep.coords for key, values in swept.items() if len(values) > 1)


def kappa_lines(sweep: xr.Dataset) -> list[KappaLine]:
    """In C order over the sweep's dimensions other than kappa and seed."""
    status = along_kappa(sweep)["status"]
    axes = [str(axis) for axis in status.dims if axis not in ("kappa", "seed")]
    seeds = status["seed"].values.reshape(-1).tolist() if "seed" in status.coords else [None]
    cells = status.isel(kappa=0, seed=0, drop=True, missing_dims="ignore").drop_vars("seed", errors="ignore")
    # A selection may have turned a swept key into a scalar, or into a label along another dimension.
    labels = {
        str(key): cells[key].broadcast_like(cells).transpose(*axes).values.reshape(-1).tolist()
        for key in cells.coords
    }
    keys = [key for key in dict.fromkeys([*axes, *labels]) if key in labels]
    lines = [KappaLine({key: labels[key][index] for key in keys}, seeds) for index in range(cells.size)]
    kappas = status["kappa"].values.tolist()
    codes = status.transpose(*axes, "kappa", ...).values.reshape(len(lines), len(kappas) * len(seeds))
    for line, row in zip(lines, codes.tolist(), strict=True):
        for (kappa, seed), code in zip(product(kappas, seeds), row, strict=True):
            line.add(kappa, seed, code)
    if lines and has_trials(sweep) and sweep.sizes.get("trial"):
        _add_trials(lines, sweep, least_kappa=kappas[0])
    return lines


def over_lines(sweep: xr.Dataset, like: xr.DataArray, measure: Callable[[KappaLine], float]) -> xr.DataArray:
    """The measure of each line, in the shape of `like`, a column of the sweep's table of κ."""
    return like.copy(data=np.reshape([measure(line) for line in kappa_lines(sweep)], like.shape))


def _add_trials(lines: list[KappaLine], sweep: xr.Dataset, least_kappa: float) -> None:
    """Trials outside a selection are left out: below its least κ the grid's verdicts are unknown."""
    keys = [key for key in lines[0].point if TRIAL + key in sweep]
    by_point = defaultdict(list)
    for line in lines:
        by_point[tuple(line.point[key] for key in keys)].append(line)
    seeded = f"{TRIAL}seed" in sweep and "seed" in sweep.coords
    seeds = _column(sweep, "seed") if seeded else [None] * sweep.sizes["trial"]
    columns = (_column(sweep, key) for key in ("kappa", "status", *keys))
    for seed, kappa, status, *point in zip(seeds, *columns, strict=True):
        for line in by_point[tuple(point)]:
            if kappa >= least_kappa and seed in line.seeds:
                line.add(kappa, seed, status)
                line.trials.add(kappa)


def _column(sweep: xr.Dataset, key: str) -> list[Any]:
    values = sweep[TRIAL + key]
    # `where` spreads every variable over the dimensions of its condition.
    spread = [axis for axis in values.dims if axis != "trial"]
    return list((values.max(spread) if spread else values).values.tolist())
