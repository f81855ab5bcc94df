"""Estimators, and how their λ is chosen."""
