"""The rules that choose λ. `core/registry.py` lists them."""
