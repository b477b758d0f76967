"""Analysis of stored results: xarray in, xarray or words out."""
