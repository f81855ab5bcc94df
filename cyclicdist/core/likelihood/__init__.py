"""The negative log-likelihood L(B) and its derivatives."""
