"""Checks of the values. Each is a function from a `Selection` to a `Selection`, listed in `read.py`."""
