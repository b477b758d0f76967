"""Sweeps: their plan, their members, the Dask driver and its clusters."""
