"""Draw a 2-D run while it grows and at its end, with the dislocations' atoms marked.

pfcflow run workflows/three_grains.toml
python workflows/crystal_picture.py three_grains.run.zarr
"""

import argparse
import io
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import pfcflow

# Between a hexagonal crystal's first two shells of neighbours, at 7.3 and 12.6.
FIRST_SHELL = 10.7


def draw_field(axes: Axes, run: xr.Dataset, snapshot: int) -> None:
    field, last = run["u"].isel(time=snapshot), run["u"].isel(time=-1)
    # At a positive density the atoms are troughs; either way they come out bright.
    colours = "bone_r" if run["density"][0] > 0 else "bone"
    field.plot.imshow(
        x="x", y="y", ax=axes, cmap=colours, vmin=last.min(), vmax=last.max(), add_colorbar=False,
        interpolation="bicubic",
    )  # fmt: skip
    axes.set_title(f"t = {float(field['time']):g}", loc="left")
    axes.set(title="", xlabel="x", ylabel="y", aspect="equal")


def mark_defects(axes: Axes, run: xr.Dataset) -> None:
    atoms = pfcflow.find_atoms(run, cutoff=FIRST_SHELL)
    for chosen, colour, marker, label in (
        (atoms["coordination"] < 6, "#E69F00", "o", "fewer than 6 neighbours"),
        (atoms["coordination"] > 6, "#56B4E9", "s", "more than 6"),
    ):
        axes.scatter(
            *atoms["position"][chosen].T, s=22, color=colour, marker=marker, linewidths=0, label=label
        )
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0, handletextpad=0
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("store", help="the store of a run on a grid of two axes")
    parser.add_argument("--out", type=Path, default=Path("crystal.png"))
    options = parser.parse_args(arguments)
    run = pfcflow.open_store(options.store)
    if "u" not in run or run["u"].dims != ("time", "x", "y"):
        parser.error(f"{options.store} is not a run on a grid of two axes")

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    growing, grown = figure.subplots(1, 2, sharey=True)
    draw_field(growing, run, int(abs(pfcflow.crystalline_fraction(run) - 0.4).argmin("time")))
    draw_field(grown, run, -1)
    mark_defects(grown, run)
    grown.set_ylabel("")
    # A palette makes the file much smaller.
    figure.savefig(full_colour := io.BytesIO(), format="png", dpi=110)
    Image.open(full_colour).convert("RGB").quantize(80, kmeans=3).save(options.out, optimize=True)
    print(options.out)


if __name__ == "__main__":
    main()
