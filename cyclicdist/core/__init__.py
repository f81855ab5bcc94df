"""The numerical core: NumPy, SciPy and Numba, with no Dask, Zarr, xarray or plotting."""
