"""The command line: parsing and printing only."""

from pfcflow.cli.app import main

__all__ = ["main"]
