"""The statistics of reading a screen: depth, covariates, and the choice of variables."""
