"""Grids, models and initial fields. Formulas only: no files, no MPI."""
