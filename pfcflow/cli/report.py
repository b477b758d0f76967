"""`pfcflow report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pfcflow.cli.options import Store
from pfcflow.cli.outputs import output_file


def report(
    store: Store,
    out: Annotated[
        Path, Option("--out", metavar="FILE", help="A page (.html), or one figure (.png, .pdf or .svg).")
    ],
) -> None:
    """Draw a run or a sweep: a page that opens offline, or one figure."""
    out = output_file(out, (".html", ".png", ".pdf", ".svg"))
    from pfcflow.store.reading import open_store

    ds = open_store(store)
    from pfcflow.figures.saving import save_figure, save_page

    if out.suffix.lower() == ".html":
        save_page(ds, out, title=store.expanduser().resolve().name)
    else:
        save_figure(ds, out)
    print(out)
