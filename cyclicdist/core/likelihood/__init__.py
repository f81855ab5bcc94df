"""The negative log-likelihood L(B) under each noise model, and its derivatives."""
