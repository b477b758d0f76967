"""Printing a sweep's answer."""

import textwrap

import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from pfcflow.analysis.kappa import smallest_stable_kappa
from pfcflow.analysis.summary import describe_trials, sweep_horizon, sweep_notes, table_cell, table_rows

_NOTE_WIDTH = 100


def print_kappa_table(sweep: xr.Dataset) -> None:
    rows = table_rows(smallest_stable_kappa(sweep))
    table = Table(box=box.MARKDOWN, show_edge=False, pad_edge=False)
    for name in rows[0]:
        table.add_column(name, justify="right", style="bold" if name == "kappa_stable" else None)
    for row in rows:
        table.add_row(*(table_cell(name, value) for name, value in row.items()))
    print(f"The smallest stable κ, for this initial field and a horizon of {sweep_horizon(sweep)}:\n")
    Console(width=1000, markup=False, highlight=False).print(table)  # never cut a number to fit a terminal
    if notes := sweep_notes(sweep):
        print("", *map(_bullet, notes), sep="\n")
    if trials := describe_trials(sweep):
        print("\nThe trials behind kappa_refined:", *map(_bullet, trials), sep="\n")


def _bullet(text: str) -> str:
    unbroken = text.replace(" = ", "\0=\0")
    return textwrap.fill(unbroken, _NOTE_WIDTH, initial_indent="- ", subsequent_indent="  ").replace(
        "\0", " "
    )
