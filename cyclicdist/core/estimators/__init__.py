"""The estimators, one to a file. `core/registry.py` lists them."""
