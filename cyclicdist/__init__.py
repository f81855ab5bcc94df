"""Causal graphs with feedback loops from interventional data.

The names in ``__all__``, which come from ``__init__.pyi``, are the public interface. All else is private.
"""

import lazy_loader as _lazy_loader

from cyclicdist.version import __version__ as __version__

# Each name loads on first use, so that `cyclicdist --help` does not wait for Dask and Numba.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
