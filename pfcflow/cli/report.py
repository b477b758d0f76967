"""`pfcflow report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pfcflow.cli.options import Store
from pfcflow.errors import InputError

_SUFFIXES = (".html", ".png", ".pdf", ".svg")


def report(
    store: Store,
    out: Annotated[
        Path, Option("--out", metavar="FILE", help="A page (.html), or one figure (.png, .pdf or .svg).")
    ],
) -> None:
    """Draw a run or a sweep: a page that opens offline, or one figure."""
    out = out.expanduser()
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--out {out} must end in one of {', '.join(_SUFFIXES)}")
    if out.is_dir():
        raise InputError(f"--out {out} is a folder")
    if blocking := next((folder for folder in out.parents if folder.is_file()), None):
        raise InputError(f"--out {out} cannot be written: {blocking} is a file, not a folder")
    from pfcflow.store.reading import open_store

    ds = open_store(store)
    from pfcflow.figures.saving import save_figure, save_page

    if out.suffix.lower() == ".html":
        save_page(ds, out, title=store.expanduser().resolve().name)
    else:
        save_figure(ds, out)
    print(out)
