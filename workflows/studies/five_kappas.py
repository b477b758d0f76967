"""The five values of κ against ε and τ, over 100 steps. Writes five_kappas.png and a sweep's store."""

import numpy as np
import xarray as xr
from common import WAVES, save, solve, sweep, wants_quick
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pfcflow
from pfcflow.figures.style import BLUE, GREEN, ORANGE, PINK, VERMILION, axis_label

STEPS = 100
STYLES: dict[str, dict[str, object]] = {
    "kappa_theorem": {"color": PINK, "marker": "v"},
    "kappa_lemma": {"color": VERMILION, "marker": "s"},
    "kappa_estimate": {"color": GREEN, "linestyle": "--"},
    "kappa_stable": {"color": BLUE, "marker": "o"},
    "kappa_min": {"color": ORANGE, "marker": "x", "linestyle": ""},
}


def measure(quick: bool) -> xr.Dataset:
    """The five values over `epsilon` and `tau`."""
    swept = {
        "epsilon": [0.25, 0.9] if quick else [0.1, 0.25, 0.4, 0.5, 0.7, 0.9],
        "tau": {"start": 0.1, "stop": 100, "num": 2 if quick else 7, "scale": "log"},
        "kappa": {"start": 0, "stop": 1.2, "num": 4 if quick else 25},
    }
    table = pfcflow.smallest_stable_kappa(
        sweep(WAVES | {"time": {"steps": STEPS}, "sweep": swept}, "five_kappas", quick)
    )
    relaxed = [solve(WAVES, epsilon, tau=100, kappa=1.5, steps=STEPS) for epsilon in table["epsilon"].values]
    table["kappa_estimate"] = "epsilon", [pfcflow.kappa_estimate(run) for run in relaxed]
    time = {"time": {"tau": 100, "kappa": 1.5, "steps": STEPS}}
    proofs = [pfcflow.certify(WAVES | time | {"model": {"epsilon": e}}) for e in table["epsilon"].values]
    table["kappa_theorem"] = "epsilon", [proof.kappa_theorem for proof in proofs]
    return table[list(STYLES)].broadcast_like(table["kappa_stable"])


def draw(top: Axes, bottom: Axes, line: xr.Dataset, along: str, title: str) -> None:
    """The theorem's value is so far above the rest that it gets an axis of its own."""
    for name, style in STYLES.items():
        (top if name == "kappa_theorem" else bottom).plot(line[along], line[name], label=name, **style)
    top.set(
        title=title, ylabel="κ", ylim=(1e5, 3e5), yticks=[1e5, 2e5, 3e5], yticklabels=["1e5", "2e5", "3e5"]
    )
    bottom.set(xlabel=axis_label(along), ylabel="stabiliser κ", xscale="log" if along == "tau" else "linear")


def main(quick: bool) -> None:
    table = measure(quick)
    print(f"{'epsilon':<9}{'tau':<7}" + "".join(f"{name:<16}" for name in reversed(STYLES)))
    for place in np.ndindex(table.sizes["epsilon"], table.sizes["tau"]):
        row = table.isel(epsilon=place[0], tau=place[1])
        values = "".join(f"{float(row[name]):<16.3g}" for name in reversed(STYLES))
        print(f"{float(row['epsilon']):<9g}{float(row['tau']):<7.3g}{values}")
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(1, 4))
    draw(*axes[:, 0], table.sel(tau=100), "epsilon", f"τ = 100, {STEPS} steps")
    draw(*axes[:, 1], table.sel(epsilon=0.9), "tau", f"ε = 0.9, {STEPS} steps")
    figure.legend(handles=[*axes[0, 0].lines, *axes[1, 0].lines], loc="outside lower center", ncols=5)
    save(figure, "five_kappas")


if __name__ == "__main__":
    main(wants_quick(__doc__))
