"""Exponential Runge–Kutta schemes, each a table of coefficients."""

from pfcflow.schemes.tableaux import SCHEMES, Scheme

__all__ = ["SCHEMES", "Scheme"]
