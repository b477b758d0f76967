"""The trials that narrow each `kappa_stable`. They follow from the store, so a restart repeats none."""

import math

import xarray as xr

from pfcflow.analysis.kappa_lines import KappaLine, kappa_lines
from pfcflow.config.sweep import rounded

# Stability is not monotone, so an answer stands only once these many widths above it are stable too.
CONFIRMATIONS = (1, 3, 10)


def next_trials(sweep: xr.Dataset, width: float) -> list[dict[str, float]]:
    """The swept values of each run to do next; none once every answer is as narrow as it can be made."""
    return [
        run
        for line in kappa_lines(sweep)
        for kappa in _next_kappas(line, width)
        for run in line.untried_runs(kappa)
    ]


def _next_kappas(line: KappaLine, width: float) -> list[float]:
    unstable, stable = line.bracket()
    if math.isnan(unstable) or math.isnan(stable):
        return []
    if stable - unstable > width * (1 + 1e-6):
        middle = (unstable + stable) / 2
        # A multiple of the width makes a round answer.
        for kappa in (rounded(round(middle / width) * width), rounded(middle)):
            if unstable < kappa < stable:
                return [kappa]
    return sorted({rounded(stable + widths * width) for widths in CONFIRMATIONS})
