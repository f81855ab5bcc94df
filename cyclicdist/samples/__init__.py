"""Chunked samples in Zarr, and their reduction to sufficient statistics on Dask."""
