"""Statistics in, fits out: the estimators behind an xarray interface."""
